"""Traces the user's functions into a `Problem`, and checks what they return."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._problem.cache import SMALL_ARRAY
from hessagd._problem.layout import Layout
from hessagd._problem.objective import Data, Problem, Traced
from hessagd._runtime import cost
from hessagd._runtime.arrays import PyTree, is_array, is_traced

#: A function of (x, *arguments), with x the flat vector.
FlatFunction = Callable[..., Any]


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


def _is_embedded(constant: Any) -> bool:
    """Small constants are compiled in, as `jax.jit` does. XLA then folds and rounds them as in the user's own code."""
    if isinstance(constant, jax.Array) and (is_traced(constant) or constant.committed):
        return False
    return constant.size <= SMALL_ARRAY


def _replay(traced: Any, n_arguments: int, captured: list[Any]) -> Callable[[Array, Data], list[Array]]:
    """A closed jaxpr as a function of (x, data). The constants that must be data are appended to `captured`."""
    jaxpr, embedded, positions = traced.jaxpr, {}, {}
    for index, constant in enumerate(traced.consts):
        if _is_embedded(constant):
            embedded[index] = constant
        else:
            positions[index] = n_arguments + len(captured)
            captured.append(constant)

    def function(x: Array, data: Data) -> list[Array]:
        constants = embedded | {index: data[position] for index, position in positions.items()}
        return jax.core.eval_jaxpr(jaxpr, [constants[index] for index in sorted(constants)], x, *data[:n_arguments])

    return function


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
    captured: list[Any] = []
    replay, replay_hessian, primitives = _replay(value, len(arguments), captured), None, cost.primitives(value.jaxpr)
    if hessian is not None:
        traced = _trace("hessian", lambda *inputs: _checked_hessian(hessian(*inputs), layout), x, arguments)
        replay_hessian = _replay(traced, len(arguments), captured)
        primitives |= cost.primitives(traced.jaxpr)
    functions = Traced(replay, replay_hessian, outputs.aux, value.out_avals[0].dtype, primitives)
    return Problem(layout, functions, x, (*arguments, *captured)), tuple(captured)
