"""The user's function as a traced objective on a flat vector.

`fun` is traced once. Every array that it reads, from `args` or from its closure, becomes part of `data`, which is
an argument of all compiled code. So new data compile nothing, sharded data stay sharded, and derivatives reach
captured values.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hessagd import _cost
from hessagd._arrays import PyTree, epsilon, is_array
from hessagd._layout import Layout
from hessagd._run import Point, Run

T = TypeVar("T")
Data = tuple[Any, ...]
#: A function of (x, *arguments), with x the flat vector.
FlatFunction = Callable[..., Any]

# Directions in one pass of a forward-mode gradient: enough to vectorise, few enough to bound memory.
_FORWARD_CHUNK = 64


class Problem:
    """An objective and its derivatives. It holds no data and no reference to the user's function."""

    def __init__(self, layout: Layout, value: Any, hessian: Any, outputs: "_Outputs", sizes: tuple[int, int]) -> None:
        self.layout = layout
        self.size, self.dtype = layout.size, layout.dtype
        self._value, self._hessian, self._outputs = value, hessian, outputs
        self._n_value_constants, self._n_arguments = sizes
        self._built: dict[Any, Any] = {}
        value_dtype = value.outvars[0].aval.dtype
        #: The relative rounding error of a value.
        self.value_epsilon = max(epsilon(self.dtype), epsilon(value_dtype))
        self.keeps_raw_value = value_dtype != self.dtype

    def trace_gradient(self, x: Any, data: Data) -> None:
        """Trace in reverse mode, or in forward mode where that fails, as it does for `lax.while_loop`."""
        self._example = jax.tree.map(_abstract, (x, data))
        try:
            self._gradient = jax.make_jaxpr(self._reverse_mode)(*self._example)
        except (ValueError, NotImplementedError, TypeError) as reverse_error:
            try:
                self._gradient = jax.make_jaxpr(self._forward_mode)(*self._example)
            except (ValueError, NotImplementedError, TypeError):
                raise TypeError(
                    "JAX cannot differentiate `fun` in reverse or in forward mode. Give the part at fault a "
                    f"`jax.custom_vjp`, or use `hessagd.scipy_method`. The cause: {reverse_error}"
                ) from reverse_error
        self.gradient_cost = _cost.estimate(self._gradient.jaxpr)
        self.is_predictable = _cost.is_predictable(self._gradient.jaxpr)

    def built(self, build: Callable[..., T], *options: Any) -> T:
        """`build(self, *options)`, made once. Compiled functions live here, and so die with the problem."""
        key = (build, *options)
        if key not in self._built:
            self._built[key] = build(self, *options)
        return self._built[key]

    def jitted(self, function: Callable[..., T], *options: Any) -> Callable[..., T]:
        """`function(self, *options, ...)`, jitted once."""
        return self.built(_jit, function, *options)

    def value_and_extras(self, x: Array, data: Data) -> tuple[Array, tuple[Array, ...]]:
        arguments = data[: self._n_arguments]
        constants = data[self._n_arguments : self._n_arguments + self._n_value_constants]
        value, *aux = jax.core.eval_jaxpr(self._value, constants, x, *arguments)
        return value.astype(self.dtype), (value, *aux) if self.keeps_raw_value else tuple(aux)

    def evaluate(self, x: Array, data: Data) -> Point:
        """One value-and-gradient call."""
        # Without the barrier XLA may recompute x inside `fun` with other rounding than the x that is kept.
        x = jax.lax.optimization_barrier(x)
        value, grad, *extras = self.gradient_outputs(x, data)
        return Point.of(x, value, grad, tuple(extras))

    def gradient(self, x: Array, data: Data) -> Array:
        return self.gradient_outputs(x, data)[1]

    def run_from(self, start: Run | Array) -> Run:
        """A new run from a vector that is not evaluated yet, or else the run itself."""
        if isinstance(start, Run):
            return start
        extras = tuple(jnp.zeros(aval.shape, aval.dtype) for aval in self._gradient.out_avals[2:])
        return Run.starting_at(Point.unevaluated(start, extras))

    def supplied_hessian(self, x: Array, data: Data) -> Array:
        constants = data[self._n_arguments + self._n_value_constants :]
        return jax.core.eval_jaxpr(self._hessian, constants, x, *data[: self._n_arguments])[0]

    def outputs(self, point: Point) -> tuple[Array, PyTree]:
        """The value in the dtype that `fun` gave it, and `aux`."""
        value, *aux = point.extras if self.keeps_raw_value else (point.value, *point.extras)
        return value, self._outputs.aux(aux)

    @functools.cached_property
    def _product(self) -> Any:
        """The jaxpr of a Hessian-vector product, or None if JAX cannot differentiate the gradient."""

        def product(x: Array, data: Data, v: Array) -> Array:
            return jax.jvp(lambda x: self.gradient(x, data), (x,), (v,))[1]

        try:
            jaxpr = jax.make_jaxpr(product)(*self._example, self._example[0]).jaxpr
        except (ValueError, NotImplementedError, TypeError):
            return None
        # Forward mode through a custom_vjp traces without complaint, and leaves a primitive that cannot be compiled.
        return None if any(eqn.primitive.name == "custom_lin" for eqn, _ in _cost.equations(jaxpr)) else jaxpr

    @property
    def has_products(self) -> bool:
        return self._product is not None

    def product_cost(self, batch: int) -> float:
        """The cost of one Hessian-vector product among `batch` at the same point."""
        return max(_cost.estimate(self._product, batch) - _cost.estimate(self._gradient.jaxpr, batch), 1.0)

    def gradient_outputs(self, x: Array, data: Data) -> list[Array]:
        return jax.core.eval_jaxpr(self._gradient.jaxpr, self._gradient.consts, x, *data)

    def _reverse_mode(self, x: Array, data: Data) -> tuple[Array, ...]:
        (value, extras), grad = jax.value_and_grad(self.value_and_extras, has_aux=True)(x, data)
        return value, grad, *extras

    def _forward_mode(self, x: Array, data: Data) -> tuple[Array, ...]:
        value, slope, extras = jax.linearize(lambda x: self.value_and_extras(x, data), x, has_aux=True)
        return value, map_over_basis(slope, x, _FORWARD_CHUNK), *extras


def _jit(problem: Problem, function: Callable[..., T], *options: Any) -> Callable[..., T]:
    return jax.jit(functools.partial(function, problem, *options))


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    sharding = None if aval.sharding.mesh.empty else aval.sharding
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)


def map_in_chunks(function: Callable[[Array], Array], items: Array, chunk: int) -> Array:
    """`vmap(function)(items)` in the memory of `chunk` items.

    The last chunk is padded, where `lax.map` would compile `function` a second time for the remainder.
    """
    total = len(items)
    chunks = -(-total // chunk)
    if chunks == 1:
        return jax.vmap(function)(items)
    chunk = -(-total // chunks)
    padded = jnp.concatenate([items, items[: chunks * chunk - total]])
    results = jax.lax.map(jax.vmap(function), padded.reshape(chunks, chunk, *items.shape[1:]))
    return results.reshape(chunks * chunk, *results.shape[2:])[:total]


def map_over_basis(function: Callable[[Array], Array], like: Array, chunk: int) -> Array:
    """`function` at each unit vector, without forming the identity matrix."""
    indices = jnp.arange(like.size)
    return map_in_chunks(lambda index: function((indices == index).astype(like.dtype)), indices, chunk)


class _Outputs:
    """Checks what `fun` returns while it is traced, and remembers how to put `aux` together again."""

    def __init__(self, has_aux: bool) -> None:
        self._has_aux = has_aux

    def flatten(self, output: Any) -> list[Array]:
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if self._has_aux and not is_pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        value, aux = output if self._has_aux else (output, None)
        leaves, self._structure = jax.tree.flatten(aux)
        self._settings = {index: leaf for index, leaf in enumerate(leaves) if not is_array(leaf)}
        return [_checked_value(value), *filter(is_array, leaves)]

    def aux(self, arrays: Sequence[Array]) -> PyTree:
        leaves = list(arrays)
        for index, leaf in self._settings.items():
            leaves.insert(index, leaf)
        return jax.tree.unflatten(self._structure, leaves)


class OutputError(TypeError, ValueError):
    """A function ran, and returned the wrong kind of thing: a wrong type or a wrong shape."""


def _checked_value(value: Any) -> Array:
    if not (is_array(value) or isinstance(value, int | float | complex)):
        hint = " If it returns (value, aux), pass `has_aux=True`." if isinstance(value, tuple | list) else ""
        raise OutputError(f"`fun` must return a real scalar, but it returned a {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise OutputError(
            f"`fun` must return a real scalar, but it returned shape {value.shape}. Reduce it to one number: for "
            "residuals r, return jnp.sum(r**2)."
        )
    if jnp.iscomplexobj(value):
        raise OutputError("`fun` must return a real scalar, but it returned a complex one. Take jnp.real or jnp.abs.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise OutputError(f"`fun` must return a real floating-point scalar, but it returned {value.dtype}.")
    return value.reshape(())


def _checked_hessian(hessian: PyTree, layout: Layout) -> Array:
    """A (d, d) matrix from a matrix, or from the blocks that `jax.hessian` gives for a pytree."""
    d, slots = layout.size, layout.slots
    blocks = [jnp.asarray(block) for block in jax.tree.leaves(hessian)]
    shapes = [block.shape for block in blocks]
    if not any(map(jnp.iscomplexobj, blocks)):
        if shapes == [(d, d)] or (d == 1 and [block.size for block in blocks] == [1]):
            return blocks[0].reshape(d, d).astype(layout.dtype)
        if shapes == [()] * d**2:
            return jnp.stack(blocks).reshape(d, d).astype(layout.dtype)
        if shapes == [a.shape + b.shape for a in slots for b in slots] and not any(a.is_complex for a in slots):
            pieces = iter(blocks)
            rows = [[next(pieces).reshape(a.size, b.size).astype(layout.dtype) for b in slots] for a in slots]
            return jnp.block(rows)
    raise OutputError(
        f"`hessian` must return a real matrix of shape ({d}, {d}), or what `jax.hessian(fun)` returns, but it "
        f"returned shape {shapes[0] if len(shapes) == 1 else shapes}."
    )


def _trace(name: str, function: FlatFunction, x: Any, arguments: Sequence[Any]) -> Any:
    try:
        return jax.make_jaxpr(function)(x, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX: it passes a traced array to NumPy, `math`, `float` or a Python `if`. "
            "Write it with jax.numpy and `jnp.where`, or give a NumPy function to scipy.optimize.minimize with "
            f"`method=hessagd.scipy_method`. The cause: {str(error).splitlines()[0]}"
        ) from error


def trace_problem(
    layout: Layout,
    fun: FlatFunction,
    hessian: FlatFunction | None,
    arguments: Sequence[Any],
    has_aux: bool = False,
    sharding: Any = None,
) -> tuple[Problem, Data]:
    """Trace the functions. Returns the problem and the arrays that they capture: data is `arguments` + those."""
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype, sharding=sharding)
    outputs = _Outputs(has_aux)
    value = _trace("fun", lambda *inputs: outputs.flatten(fun(*inputs)), x, arguments)
    captured, hessian_jaxpr = tuple(value.consts), None
    if hessian is not None:
        traced = _trace("hessian", lambda *inputs: _checked_hessian(hessian(*inputs), layout), x, arguments)
        captured, hessian_jaxpr = (*captured, *traced.consts), traced.jaxpr
    problem = Problem(layout, value.jaxpr, hessian_jaxpr, outputs, (len(value.consts), len(arguments)))
    problem.trace_gradient(x, (*arguments, *captured))
    return problem, captured
