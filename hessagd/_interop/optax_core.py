"""What the two optax transformations share: their options, and how they read a call."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._adaptive.config import Config, oracle_by_size, require_memory, sized_config
from hessagd._adaptive.driver import Driver, Iterate
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.schedule import RefreshCost, Schedule, refresh_cost
from hessagd._adaptive.state import first_state
from hessagd._backend.arrays import PyTree, count, epsilon, rounding
from hessagd._backend.checks import UNLIMITED, check_budget, check_type
from hessagd._curvature import oracles
from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.oracles import (
    HessianArgument,
    JvpHessian,
    SparseHessian,
    dense_oracle,
    parse_oracle,
)
from hessagd._interop.accumulation import tilted
from hessagd._interop.stored import FORMAT, restore, store
from hessagd._problem.binding import Binding, bind
from hessagd._problem.box import box_of
from hessagd._problem.objective import Data, Problem
from hessagd._problem.outputs import Returns
from hessagd._problem.parameters import EVERY_ARRAY, Start, starts
from hessagd._problem.run import Limits, Point, Run


class Call(NamedTuple):
    """One call of `update`, flattened."""

    x: Array
    data: Data
    given: Point  # the caller's value and gradient, which are infinite if they cannot be used
    limits: Limits
    cost: RefreshCost

    def driver(self, problem: Problem, config: Config) -> Driver:
        derivatives = _WithoutExtras(
            problem, self.data, oracles.block_size(config.oracle, problem.size)
        )
        return Driver(config, derivatives, self.limits, self.cost)

    def restored(self, config: Config, stored: dict[str, Array]) -> Iterate:
        return restore(stored, _first(config, self.x))


class _WithoutExtras(Derivatives):
    def evaluate(self, x: Array) -> Point:
        return super().evaluate(x)._replace(extras=())


def read_params(params: PyTree) -> Start:
    return next(starts(params, EVERY_ARRAY))


def _first(config: Config, x: Array) -> Iterate:
    best, stats = Run.starting_at(Point.unevaluated(x, (), config.is_bounded))
    return Iterate(first_state(config, best, count(0)), stats, Schedule.first(count(0), x.dtype))


class Options:
    def __init__(
        self,
        name: str,
        method: Adaptive,
        hessian: HessianArgument,
        max_hessians: Any,
        bounds: Any = None,
    ) -> None:
        check_type("method", method, Adaptive, "Adaptive(...)")
        self._name, self._method = name, method
        self._oracle, self._supplied = parse_oracle(hessian)
        if isinstance(self._oracle, SparseHessian):
            raise ValueError(
                f"{name} cannot use a sparse Hessian: its factor lives on the host, outside the optimizer's state. Use "
                "hessagd.minimize_critical, or another `hessian`."
            )
        self._bounds = bounds
        self._max_hessians = (
            UNLIMITED if max_hessians is None else check_budget("max_hessians", max_hessians, 0)
        )

    def first_state(self, params: PyTree) -> dict[str, Array]:
        """`init` has no objective to look at, so every shape follows from the size of `params`."""
        layout, leaves = start = read_params(params)
        if not layout.size:
            return {"format": jnp.int32(FORMAT)}
        require_memory(self._oracle, layout.size, layout.dtype, self._method.memory)
        oracle = self._oracle or oracle_by_size(layout.size, JvpHessian())
        config = sized_config(
            oracle,
            layout.size,
            self._method.memory,
            epsilon(layout.dtype),
            box_of(self._bounds, start) is not None,
        )
        return store(_first(config, jnp.asarray(layout.ravel(layout.variables(leaves)))))

    def read(
        self,
        params: PyTree,
        accumulated: PyTree = None,
        /,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> Any:
        """The `Binding`, the `Config` and the `Call` that the arguments of `update` stand for."""
        if params is None or value_fn is None:
            raise TypeError(
                f"{self._name} needs `params` and `value_fn`, to search and to take Hessians. Call it as "
                "optimizer.update(grads, state, params, value=value, grad=grads, value_fn=loss). A caller that cannot "
                "pass `value_fn`, such as NumPyro's SVI, cannot use it: give the loss, or the model's negative log "
                "density, to hessagd.minimize_critical."
            )
        hessian = None if self._supplied is None else _with_keywords(self._supplied, extra)
        try:
            loss = _with_keywords(value_fn, extra)
            if accumulated is not None:
                loss, value = tilted(loss, params, accumulated), None
            binding = bind(loss, params, (), hessian, Returns(), EVERY_ARRAY, self._bounds)
        except Exception as error:
            error.add_note(
                f"{self._name} called value_fn(params, **keywords). Under optax.masked, params has a MaskedNode at "
                "each frozen leaf, and value_fn must fill those in."
            )
            raise
        problem = binding.problem
        if binding.host_hessian:
            raise TypeError(
                f"{self._name} needs a `hessian` that JAX can trace, and this one gives a matrix of SciPy's."
            )
        oracle = self._oracle or oracle_by_size(problem.size, dense_oracle(problem))
        oracles.check_oracle(oracle, problem)
        config = sized_config(
            oracle, problem.size, self._method.memory, problem.value_epsilon, problem.is_bounded
        )
        cost = (
            problem.built(refresh_cost, config, False)
            .overridden(self._method.hessian_cost)
            .typed(problem.dtype)
        )
        limits = Limits(jnp.zeros((), problem.dtype), count(UNLIMITED), count(self._max_hessians))
        given, box = _given(binding, value, grad), problem.box(binding.data)
        if box is not None:  # `params` may lie outside, and what was given is then of no use
            given = given._replace(
                x=problem.layout.ravel(problem.layout.variables(jax.tree.leaves(params)))
            )
            given = box.projected(given)._replace(
                value=jnp.where(jnp.all(given.x == binding.x), given.value, jnp.inf)
            )
        return binding, config, Call(binding.x, binding.data, given, limits, cost)


def _with_keywords(function: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
    """A chain hands every keyword to every link, so the function gets only those that it takes."""
    if not extra:
        return function
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return functools.partial(
        function, **{key: extra[key] for key in extra if takes_all or key in parameters}
    )


def flatten_gradient(binding: Binding, tree: PyTree) -> Array | None:
    """None if the tree does not match the parameters, as `grad` does not under `optax.masked`."""
    layout, leaves = binding.problem.layout, jax.tree.leaves(tree)
    if len(leaves) == layout.structure.num_leaves:
        leaves = layout.variables(leaves)
    fits = [jnp.shape(leaf) for leaf in leaves] == [slot.shape for slot in layout.slots]
    return layout.ravel_gradient(list(map(jnp.asarray, leaves))) if fits else None


def _given(binding: Binding, value: Any, grad: PyTree) -> Point:
    flat = None if value is None else flatten_gradient(binding, grad)
    if flat is None:
        return Point.unevaluated(binding.x)
    return Point.of(binding.x, jnp.asarray(value, flat.dtype).reshape(()), flat)


def with_own_gradient(problem: Problem, call: Call) -> Call:
    """Callers pass complex gradients as `jax.grad` gives them, or conjugated as `optax.lbfgs` wants them."""
    is_complex = any(slot.is_complex for slot in problem.layout.slots)
    return (
        call._replace(given=_WithoutExtras(problem, call.data).evaluate(call.x))
        if is_complex
        else call
    )


def is_same_value(problem: Problem, a: Array, b: Array) -> Array:
    """Whether two values could be one, computed by different code."""
    return jnp.abs(a - b) <= 4 * rounding(a, problem.value_epsilon)


def still_holds(problem: Problem, point: Point, data: Data) -> Array:
    """Whether a remembered value is that of the present objective. It costs one call without a gradient."""
    return is_same_value(problem, problem.value_and_extras(point.x, data)[0], point.value)
