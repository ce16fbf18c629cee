"""Traces the user's functions, checks what they return, and finds or makes the `Problem` of that program."""

import functools
import traceback
from collections.abc import Callable, Hashable, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend import cost
from hessagd._backend.arrays import PyTree, abstract
from hessagd._backend.cache import Recent
from hessagd._backend.control import varied, varying_axes
from hessagd._problem.layout import Layout
from hessagd._problem.objective import Data, Problem, Traced
from hessagd._problem.outputs import OutputError, Outputs, Returns
from hessagd._problem.program import Program, detached

#: A function of (x, *arguments), with x the flat vector.
FlatFunction = Callable[..., Any]
#: What JAX raises when a function needs the value of a traced array.
NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

_problems: Recent[Problem] = Recent()


def checked_sparse(matrix: Any, size: int) -> Any:
    if matrix.shape != (size, size) or jnp.issubdtype(matrix.dtype, jnp.complexfloating):
        raise OutputError(
            f"`hessian` must return a real matrix of shape ({size}, {size}), but it returned {matrix!r}."
        )
    return matrix


def _entries(matrix: Any, layout: Layout) -> tuple[Array, Array]:
    if hasattr(checked_sparse(matrix, layout.size), "tocoo"):  # SciPy's
        indices, values = jnp.stack(matrix.tocoo().coords), matrix.tocoo().data
    else:
        matrix = (matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).update_layout(
            n_batch=0, n_dense=0
        )
        indices, values = matrix.indices.T, matrix.data
    return indices.astype(jnp.int32), jnp.asarray(values, layout.dtype)


def _checked_hessian(hessian: PyTree, layout: Layout) -> Any:
    """A (d, d) matrix from a matrix, or from the blocks that `jax.hessian` gives for a pytree. Or sparse entries."""
    if any(hasattr(hessian, method) for method in ("tocoo", "to_bcoo", "update_layout")):
        return _entries(hessian, layout)
    d, slots = layout.size, layout.slots
    blocks = [jnp.asarray(block) for block in jax.tree.leaves(hessian)]
    shapes = [block.shape for block in blocks]
    if not any(map(jnp.iscomplexobj, blocks)):
        if shapes == [(d, d)] or (d == 1 and [block.size for block in blocks] == [1]):
            return blocks[0].reshape(d, d).astype(layout.dtype)
        if shapes == [()] * d**2:
            return jnp.stack(blocks).reshape(d, d).astype(layout.dtype)
        if shapes == [a.shape + b.shape for a in slots for b in slots] and not any(
            a.is_complex for a in slots
        ):
            pieces = iter(blocks)
            rows = [
                [next(pieces).reshape(a.size, b.size).astype(layout.dtype) for b in slots]
                for a in slots
            ]
            return jnp.block(rows)
    raise OutputError(
        f"`hessian` must return a real matrix of shape ({d}, {d}), or what `jax.hessian(fun)` returns, but it "
        f"returned shape {shapes[0] if len(shapes) == 1 else shapes}."
    )


class UntraceableError(TypeError):
    """A function needs the value of a traced array."""


def checked_trace(name: str, function: FlatFunction, *inputs: Any) -> Any:
    try:
        return jax.make_jaxpr(function)(*inputs)
    except NEEDS_VALUES as error:
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
        if any({"pandas", "xarray"} & set(PurePath(file).parts) for file in files):
            advice = (
                "it combines the parameters with a pandas or xarray object, which passes them to NumPy. Convert that "
                "object first, with `.to_numpy()`"
            )
        else:
            advice = (
                "it passes a traced array to NumPy, `math`, `float` or a Python `if`. Write it with jax.numpy and "
                "`jnp.where`, or give a NumPy function to scipy.optimize.minimize with `method=hessagd.scipy_method`"
            )
        cause = str(error).splitlines()[0]
        raise UntraceableError(
            f"`{name}` cannot be traced by JAX: {advice}. The cause: {cause}"
        ) from error


class Found(NamedTuple):
    problem: Problem
    captured: Data  # follows the arguments in the problem's data
    outputs: Outputs


def trace_problem(
    layout: Layout,
    fun: FlatFunction,
    hessian: FlatFunction | None,
    x: Any,
    arguments: Sequence[Any],
    returns: Returns,
    context: Hashable,
    is_bounded: bool,
) -> Found:
    """Trace the functions at a vector like `x`. Code is shared between equal programs in an equal `context`."""
    outputs = Outputs(returns)
    name, is_squares = "fun" if returns.loss is None else "residuals", returns.loss is not None
    jaxprs = [
        checked_trace(
            name, lambda *inputs: outputs.flatten(fun(*inputs), returns.f_scale), x, *arguments
        )
    ]
    if jax.sharding.get_abstract_mesh().manual_axes:
        own, of_value = varying_axes(x), jaxprs[0].out_avals[0].manual_axis_type.varying
        if of_value - own:  # each shard has a problem of its own, and so needs a vector of its own
            return trace_problem(
                layout, fun, hessian, varied(x, of_value), arguments, returns, context, is_bounded
            )
        if own - of_value:
            raise ValueError(
                f"`x0` differs between shards along {sorted(own - of_value)}, but `fun` has one value for them all. "
                "Shard the data, and give every shard the whole of `x0`."
            )
    if hessian is not None:
        jaxprs.append(
            checked_trace(
                "hessian", lambda *inputs: _checked_hessian(hessian(*inputs), layout), x, *arguments
            )
        )
    program = Program(*jaxprs)
    key, captured = (layout, program.key, context, is_bounded, is_squares), tuple(program.data)
    problem = _problems.get(key) or _problems.put(
        key, _problem(layout, program, jaxprs, captured, is_bounded, is_squares)
    )
    return Found(problem, captured, outputs)


def _problem(
    layout: Layout,
    program: Program,
    jaxprs: list[Any],
    captured: Data,
    is_bounded: bool,
    is_squares: bool,
) -> Problem:
    x, *arguments = map(abstract, jaxprs[0].in_avals)
    data = (*arguments, *(abstract(jax.typeof(leaf)) for leaf in captured), *[x] * (2 * is_bounded))

    def run(jaxpr: Any, x: Array, data: Data) -> list[Array]:
        return program.run(
            jaxpr, data[len(arguments) :][: len(captured)], x, *data[: len(arguments)]
        )

    # Traced once more, so that the problem keeps none of this call's data alive.
    value, *hessian = (
        detached(jax.make_jaxpr(functools.partial(run, jaxpr))(x, data)) for jaxpr in jaxprs
    )
    primitives = set().union(*(cost.primitives(jaxpr.jaxpr) for jaxpr in jaxprs))
    return Problem(
        layout,
        Traced(value, hessian[0] if hessian else None, primitives, is_bounded, is_squares),
        x,
        data,
    )
