"""What the two optax transformations share: their options, their stored state and how they read a call."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd import _oracles
from hessagd._adaptive import stage
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.plan import Plan, make_plan, rank_of, require_memory, stored_rules
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.stage import Carry
from hessagd._arrays import PyTree, count, epsilon
from hessagd._binding import Binding, bind
from hessagd._checks import check_budget
from hessagd._layout import Layout, layout_of
from hessagd._metric import Metric
from hessagd._oracles import HessianArgument, LowRankHessian, Oracle, parse_oracle
from hessagd._problem import Data, Problem
from hessagd._run import UNLIMITED, Limits, Point, Run

#: The version of the stored state. A change to its keys, shapes or meaning needs a new one, and a migration.
FORMAT = 1


class Core(NamedTuple):
    carry: Carry
    metric: Metric | None


def _named(core: Core) -> dict[str, Any]:
    leaves = jax.tree.flatten_with_path(core)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def store(core: Core) -> dict[str, Array]:
    """One flat dict. Its dotted keys also keep `optax.tree.get(state, "value")` from finding the solver's own."""
    return _named(core) | {"format": count(FORMAT)}


def _first_core(layout: Layout, oracle: Oracle | None, memory: int, x: Array) -> Core:
    rules = stored_rules(layout.size, rank_of(oracle, layout.size), memory, epsilon(layout.dtype))
    return Core(stage.begin(rules, Run.starting_at(Point.unevaluated(x))), stage.first_metric(rules, x))


def _stored_form(problem: Problem, oracle: Oracle | None, memory: int) -> tuple[Any, dict[str, tuple[int, ...]]]:
    """The structure of a core, and the shape under each key."""
    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    like = jax.eval_shape(functools.partial(_first_core, problem.layout, oracle, memory), x)
    return jax.tree.structure(like), {key: leaf.shape for key, leaf in _named(like).items()}


class Call(NamedTuple):
    """One call of `update`, flattened."""

    x: Array
    data: Data
    given: Point  # the caller's value and gradient, with a value of NaN if they cannot be used
    limits: Limits
    price: Price


class Options:
    def __init__(self, name: str, method: Adaptive, hessian: HessianArgument, max_hessians: Any) -> None:
        if not isinstance(method, Adaptive):
            raise TypeError(f"`method` of {name} must be Adaptive(...), but it is {method!r}.")
        self._name, self._method = name, method
        self._oracle, self._supplied = parse_oracle(hessian)
        self._max_hessians = UNLIMITED if max_hessians is None else check_budget("max_hessians", max_hessians, 0)

    def begin(self, params: PyTree) -> Core:
        """`init` has no objective to look at, so every shape follows from the size of `params`."""
        layout, leaves = layout_of(params, "params")
        require_memory(self._oracle, layout.size, layout.dtype, self._method.memory)
        return _first_core(layout, self._oracle, self._method.memory, layout.ravel(layout.variables(leaves)))

    def restore(self, stored: dict[str, Array], binding: Binding) -> Core:
        structure, shapes = binding.problem.built(_stored_form, self._oracle, self._method.memory)
        if any(key not in stored or jnp.shape(stored[key]) != shape for key, shape in shapes.items()):
            raise ValueError(
                f"`state` does not fit: it must come from `init` of {self._name} with the same options and params."
            )
        return jax.tree.unflatten(structure, [stored[key] for key in shapes])

    def read(
        self, params: PyTree, value: Any, grad: PyTree, value_fn: Callable[..., Any] | None, extra: dict[str, Any]
    ) -> tuple[Binding, Plan, Call]:
        if params is None or value_fn is None:
            raise TypeError(
                f"{self._name} needs `params` and `value_fn`, to search and to take Hessians. Call it as "
                "optimizer.update(grads, state, params, value=value, grad=grads, value_fn=loss)."
            )
        hessian = None if self._supplied is None else _with_keywords(self._supplied, extra)
        try:
            binding = bind(_with_keywords(value_fn, extra), params, (), hessian, False)
        except Exception as error:
            error.add_note(
                f"{self._name} called value_fn(params, **keywords). Under optax.masked, params has a MaskedNode at "
                "each frozen leaf, and value_fn must fill those in."
            )
            raise
        problem = binding.problem
        rank = rank_of(self._oracle, problem.size)
        oracle = self._oracle or (LowRankHessian(rank) if rank else _oracles.dense_oracle(problem))
        plan = problem.built(make_plan, oracle, self._method.memory, True)
        limits = Limits(jnp.zeros((), problem.dtype), count(UNLIMITED), count(self._max_hessians))
        price = plan.price(self._method, jnp.asarray, problem.dtype)
        return binding, plan, Call(binding.x, binding.data, _given(binding, value, grad), limits, price)


def _with_keywords(function: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
    """A chain hands every keyword to every link, so the function gets only those that it takes."""
    if not extra:
        return function
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return functools.partial(function, **{key: extra[key] for key in extra if takes_all or key in parameters})


def flatten_gradient(binding: Binding, tree: PyTree) -> Array | None:
    """None if the tree does not match the parameters, as `grad` does not under `optax.masked`."""
    layout, leaves = binding.problem.layout, jax.tree.leaves(tree)
    if len(leaves) == layout.structure.num_leaves:
        leaves = layout.variables(leaves)
    return (
        layout.ravel_gradient(leaves)
        if [jnp.shape(leaf) for leaf in leaves] == [s.shape for s in layout.slots]
        else None
    )


def _given(binding: Binding, value: Any, grad: PyTree) -> Point:
    flat = None if value is None else flatten_gradient(binding, grad)
    if flat is None:
        return Point.unevaluated(binding.x)._replace(value=jnp.full((), jnp.nan, binding.x.dtype))
    return Point.of(binding.x, jnp.asarray(value, flat.dtype).reshape(()), flat)


def evaluate(problem: Problem, x: Array, data: Data) -> Point:
    return problem.evaluate(x, data)._replace(extras=())


def is_same_value(problem: Problem, a: Array, b: Array) -> Array:
    """Whether two values could be one, computed by different code."""
    return jnp.abs(a - b) <= 32 * problem.value_epsilon * jnp.abs(a)


def still_holds(problem: Problem, point: Point, data: Data) -> Array:
    """Whether a remembered value is that of the present objective. It costs one call without a gradient."""
    return is_same_value(problem, problem.value_and_extras(point.x, data)[0], point.value)
