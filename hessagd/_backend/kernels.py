"""Two computations, each in a form that suits XLA's CPU back end. Other devices get the plain form."""

import functools
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import is_traced, select
from hessagd._backend.control import for_any_member, varied, varying_axes
from hessagd._backend.namespace import has_tracers

T = TypeVar("T")
_Slots = dict[str, list[Any]]  # scalars by dtype
# The phases of an item in `fused`: what its slots hold.
_BLANK, _INPUTS, _OUTPUTS = np.arange(3, dtype=np.int32)

# XLA shares a kernel that writes more entries than this among threads.
_SERIAL_ENTRIES = 2**14


def fused(function: Callable[..., T], *scalars: Any, options: tuple[Any, ...] = ()) -> T:
    """`function(*options, *scalars)` as one kernel. It is a module's function from pytrees of scalars to another.

    XLA gives each result of a computation a kernel of its own, at some 10 ms to compile and 50 ns to launch. The
    exception is a reduction over several arrays, whose reducer is emitted whole.
    """
    leaves, structure = jax.tree.flatten(scalars)
    if not has_tracers(leaves):
        return function(*options, *scalars)
    inputs = [
        jax.lax.convert_element_type(leaf, jax.typeof(leaf).dtype) for leaf in leaves
    ]  # without weak types
    axes = varying_axes(inputs)
    flat, reducer = _forms(function, options, structure, tuple(leaf.dtype for leaf in inputs))

    def as_reduction() -> T:
        outputs, shape = jax.tree.flatten(flat.eval_shape(inputs))
        item = (_INPUTS, _stored(_blank([inputs, outputs]), inputs))
        items = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), item)
        # The barrier uses every result: StableHLO fails to prune an unused one that feeds the others.
        _, slots = jax.lax.optimization_barrier(
            jax.lax.reduce(items, (_BLANK, _blank([inputs, outputs])), reducer, (0,))
        )
        return jax.tree.unflatten(shape, _loaded(slots, outputs))

    if axes:  # a reducer cannot be typed for `shard_map`
        return varied(flat(inputs), axes)
    return jax.lax.platform_dependent(cpu=as_reduction, default=lambda: flat(inputs))


@functools.lru_cache(
    maxsize=256
)  # JAX keeps each reducer that it has traced, so a new one for each call would leak
def _forms(
    function: Callable[..., Any], options: tuple[Any, ...], structure: Any, dtypes: tuple[Any, ...]
) -> Any:
    flat = jax.jit(lambda inputs: function(*options, *jax.tree.unflatten(structure, inputs)))

    def reducer(left: Any, right: Any) -> Any:
        """Two copies of the inputs give the outputs, and otherwise the later phase wins. So blank is an identity."""
        is_right, is_pair = right[0] > left[0], (left[0] == _INPUTS) & (right[0] == _INPUTS)
        later = jax.tree.map(functools.partial(jax.lax.select, is_right), right, left)
        outputs = flat(_loaded(later[1], [np.zeros((), dtype) for dtype in dtypes]))
        return select(is_pair, (_OUTPUTS, _stored(later[1], jax.tree.leaves(outputs))), later)

    return flat, reducer


def _blank(contents: list[list[Any]]) -> _Slots:
    """Enough zeros of each dtype to hold any one of the contents."""
    needs = functools.reduce(
        operator.or_, (Counter(leaf.dtype.name for leaf in leaves) for leaves in contents)
    )
    return {name: [np.zeros((), name)] * number for name, number in needs.items()}


def _stored(slots: _Slots, leaves: list[Any]) -> _Slots:
    new = {name: [leaf for leaf in leaves if leaf.dtype.name == name] for name in slots}
    return {name: new[name] + old[len(new[name]) :] for name, old in slots.items()}


def _loaded(slots: _Slots, like: list[Any]) -> list[Any]:
    queues = {name: iter(leaves) for name, leaves in slots.items()}
    return [next(queues[leaf.dtype.name]) for leaf in like]


def rewritten(
    function: Callable[..., Array], matrix: Array, *columns: Array, changes: Any = True
) -> Array:
    """`function(matrix, *columns)`, where each row of the result depends on that row of the arguments alone.

    It is written in place and on one thread. Waking others takes longer than the work, and moves the matrix out of
    the cache from which the next step reads it. Where `changes` is false, `function` must be the identity.
    """
    rows, blocks = len(matrix), -(-matrix.size // _SERIAL_ENTRIES)
    if blocks == 1 or not is_traced(matrix):
        return function(matrix, *columns)
    height = -(-rows // blocks)

    def rewrite_block(block: Array, matrix: Array) -> Array:
        # The last block is moved up to fit, and must not rewrite a row twice.
        top = jnp.minimum(block * height, rows - height)
        old, *parts = (
            jax.lax.dynamic_slice_in_dim(array, top, height) for array in (matrix, *columns)
        )
        is_due = top + jnp.arange(height, dtype=top.dtype) >= block * height
        return jax.lax.dynamic_update_slice_in_dim(
            matrix, jnp.where(is_due[:, None], function(old, *parts), old), top, 0
        )

    due = jnp.where(for_any_member(changes), np.uint32(blocks), np.uint32(0))
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(np.uint32(0), due, rewrite_block, matrix),
        default=lambda: function(matrix, *columns),
    )
