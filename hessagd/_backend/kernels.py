"""Two computations in forms that suit XLA's CPU back end. Other devices get the plain forms.

Here and in the rest of this folder, a figure is the time of a solve of the chained Rosenbrock
function without the work-around, over the time with it, taken in turns on two cores.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import count, is_traced, select
from hessagd._backend.control import for_any_member, varied, varying_axes
from hessagd._backend.namespace import has_tracers
from hessagd._backend.types import Count, Flag, Matrix, PyTree, Scalar, TreeDef

T = TypeVar("T")
#: Scalars, by the name of their dtype.
_Slots = dict[str, list[Scalar]]

# XLA shares a kernel that writes more entries than this among threads.
_SERIAL_ENTRIES = 2**14

# The phases of an item: what its slots hold.
_BLANK = count(0)
_INPUTS = count(1)
_OUTPUTS = count(2)


class _Item(NamedTuple):
    """What the reduction in `fused` combines."""

    phase: Count
    slots: _Slots


def fused(function: Callable[..., T], *scalars: PyTree, options: tuple[Hashable, ...] = ()) -> T:
    """`function(*options, *scalars)` as one kernel.

    The function takes pytrees of scalars, returns another, and is defined once, in a module.

    XLA gives each result of a computation a kernel of its own, at some 10 ms to compile and 50 ns
    to launch. The exception is a reduction over several arrays, whose reducer is emitted whole. So
    the function is run as the reducer of two copies of its inputs.

    It pays only within a step. Without it for the judgement of a trial, a small solve takes 1.15 to
    1.5 times as long, and its first call 1.4 to 1.8 times. Without it for the coefficients of BFGS,
    up to 1.5 times (at d = 40 and 60). In L-BFGS, the driver and the final test it gains nothing.
    """
    leaves, structure = jax.tree.flatten(scalars)
    if not has_tracers(leaves):
        return function(*options, *scalars)
    inputs = [_without_weak_type(leaf) for leaf in leaves]
    kernel = _kernel(function, options, structure, tuple(leaf.dtype for leaf in inputs))
    if axes := varying_axes(inputs):  # a reducer cannot be typed for `shard_map`
        return varied(kernel.plain(inputs), axes)
    return jax.lax.platform_dependent(
        cpu=lambda: kernel.as_reduction(inputs), default=lambda: kernel.plain(inputs)
    )


def _without_weak_type(leaf: Scalar) -> Scalar:
    return jax.lax.convert_element_type(leaf, jax.typeof(leaf).dtype)


class _Kernel:
    """A function of a flat list of scalars, in both of its forms."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        options: tuple[Hashable, ...],
        structure: TreeDef,
        dtypes: tuple[np.dtype, ...],
    ) -> None:
        self.plain = jax.jit(lambda inputs: function(*options, *structure.unflatten(inputs)))
        self._example = [np.zeros((), dtype) for dtype in dtypes]

    def as_reduction(self, inputs: list[Scalar]) -> PyTree:
        outputs, structure = jax.tree.flatten(self.plain.eval_shape(inputs))
        blank = _Item(_BLANK, _zeros_for_either(inputs, outputs))
        item = _Item(_INPUTS, _stored(blank.slots, inputs))
        two_copies = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), item)
        reduced = jax.lax.reduce(two_copies, blank, self._reducer, (0,))
        # This uses every result. StableHLO fails to prune an unused one that feeds the others.
        reduced = jax.lax.optimization_barrier(reduced)
        return jax.tree.unflatten(structure, _loaded(reduced.slots, outputs))

    def _reducer(self, left: _Item, right: _Item) -> _Item:
        """Two inputs give the outputs. Otherwise the later phase wins, so blank is an identity."""
        is_pair = (left.phase == _INPUTS) & (right.phase == _INPUTS)
        choose = functools.partial(jax.lax.select, right.phase > left.phase)
        later = jax.tree.map(choose, right, left)
        outputs = jax.tree.leaves(self.plain(_loaded(later.slots, self._example)))
        return select(is_pair, _Item(_OUTPUTS, _stored(later.slots, outputs)), later)


# JAX keeps each reducer that it has traced, so a new one for each call would leak.
_kernel = functools.lru_cache(maxsize=256)(_Kernel)


def _zeros_for_either(inputs: Sequence[Scalar], outputs: Sequence[Scalar]) -> _Slots:
    for_inputs = Counter(leaf.dtype.name for leaf in inputs)
    for_outputs = Counter(leaf.dtype.name for leaf in outputs)
    return {name: [np.zeros((), name)] * n for name, n in (for_inputs | for_outputs).items()}


def _stored(slots: _Slots, leaves: Sequence[Scalar]) -> _Slots:
    """With the leaves in the first slots of their dtypes."""
    new = {name: [leaf for leaf in leaves if leaf.dtype.name == name] for name in slots}
    return {name: new[name] + old[len(new[name]) :] for name, old in slots.items()}


def _loaded(slots: _Slots, like: Sequence[Scalar]) -> list[Scalar]:
    queues = {name: iter(leaves) for name, leaves in slots.items()}
    return [next(queues[leaf.dtype.name]) for leaf in like]


def rewritten(
    function: Callable[..., Matrix], matrix: Matrix, *columns: Matrix, changes: Flag = np.True_
) -> Matrix:
    """`function(matrix, *columns)`, of which each row depends only on that row of the arguments.

    It is written in place and on one thread. Waking others takes longer than the work, and moves
    the matrix out of the cache from which the next step reads it. Where `changes` is false,
    `function` must be the identity. Without this, BFGS at d = 170 takes 1.1 to 1.2 times as long.
    """
    rows = len(matrix)
    blocks = -(-matrix.size // _SERIAL_ENTRIES)
    if blocks == 1 or not is_traced(matrix):
        return function(matrix, *columns)
    height = -(-rows // blocks)

    def rewrite_block(block: jax.Array, matrix: Matrix) -> Matrix:
        # The last block is moved up to fit, and must not rewrite a row twice.
        top = jnp.minimum(block * height, rows - height)
        is_due = top + jnp.arange(height, dtype=top.dtype) >= block * height
        old = jax.lax.dynamic_slice_in_dim(matrix, top, height)
        parts = [jax.lax.dynamic_slice_in_dim(column, top, height) for column in columns]
        new = jnp.where(is_due[:, None], function(old, *parts), old)
        return jax.lax.dynamic_update_slice_in_dim(matrix, new, top, 0)

    due = jnp.where(for_any_member(changes), np.uint32(blocks), np.uint32(0))
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(np.uint32(0), due, rewrite_block, matrix),
        default=lambda: function(matrix, *columns),
    )
