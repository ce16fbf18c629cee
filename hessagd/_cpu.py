"""Two computations, each in a form that suits XLA's CPU back end. Other devices get the plain form."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# XLA shares a kernel that writes more entries than this among threads.
_SERIAL_ENTRIES = 2**14


def fused(function: Callable[..., T], *scalars: Any, options: tuple[Hashable, ...] = ()) -> T:
    """`function(*options, *scalars)` as one kernel. It is a module's function from pytrees of scalars to another.

    XLA gives each result of a computation a kernel of its own, at some 10 ms to compile and 50 ns to launch. The
    exception is a reduction over several arrays, whose reducer is emitted whole.
    """
    leaves, structure = jax.tree.flatten(scalars)
    inputs = [jax.lax.convert_element_type(leaf, jax.typeof(leaf).dtype) for leaf in leaves]  # without weak types
    flat, reducer = _forms(function, options, structure)

    def as_reduction() -> T:
        item = (np.True_, inputs, _zeros(flat.eval_shape(inputs)))
        # Two items, since XLA drops the reducer of a single one.
        items = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), item)
        # The barrier uses every result: StableHLO fails to prune an unused one that feeds the others.
        return jax.lax.optimization_barrier(jax.lax.reduce(items, _zeros(item), reducer, (0,)))[2]

    return jax.lax.platform_dependent(cpu=as_reduction, default=lambda: flat(inputs))


@functools.lru_cache(maxsize=256)  # JAX keeps each reducer that it has traced, so a new one for each call would leak
def _forms(function: Callable[..., Any], options: tuple[Hashable, ...], structure: Any) -> tuple[Any, Any]:
    flat = jax.jit(lambda inputs: function(*options, *jax.tree.unflatten(structure, inputs)))

    def reducer(left: Any, right: Any) -> Any:
        # An item holds the inputs or is blank, so every order of reduction ends with the same outputs.
        chosen = [jax.lax.select(right[0], b, a) for a, b in zip(left[1], right[1], strict=True)]
        return left[0] | right[0], chosen, flat(chosen)

    return flat, reducer


def _zeros(scalars: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), scalars)


def rewritten(function: Callable[..., Array], matrix: Array, *columns: Array) -> Array:
    """`function(matrix, *columns)`, where each row of the result depends on that row of the arguments alone.

    It is written in place and on one thread. Waking others takes longer than the work, and moves the matrix out of
    the cache from which the next step reads it.
    """
    rows, blocks = len(matrix), -(-matrix.size // _SERIAL_ENTRIES)
    if blocks == 1:
        return function(matrix, *columns)
    height = -(-rows // blocks)

    def rewrite_block(block: Array, matrix: Array) -> Array:
        # The last block is moved up to fit, and must not rewrite a row twice.
        top = jnp.minimum(block * height, rows - height)
        old, *parts = (jax.lax.dynamic_slice_in_dim(array, top, height) for array in (matrix, *columns))
        is_due = top + jnp.arange(height, dtype=top.dtype) >= block * height
        return jax.lax.dynamic_update_slice_in_dim(
            matrix, jnp.where(is_due[:, None], function(old, *parts), old), top, 0
        )

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(np.uint32(0), np.uint32(blocks), rewrite_block, matrix),
        default=lambda: function(matrix, *columns),
    )
