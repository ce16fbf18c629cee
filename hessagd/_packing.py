"""Carries a pytree of many small arrays as a few large ones.

A jitted call costs microseconds for each array that goes in or out, which on a small problem is most of the time.
"""

import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from hessagd._tune import P

T = TypeVar("T")
Packed = tuple[Array, ...]

# Copying an array of this many numbers costs about as much as passing it by itself.
_SMALL = P("small", 1)


class Packing(Generic[T]):
    """Joins the small leaves of each dtype into one vector, for pytrees shaped like `example`."""

    def __init__(self, example: Any):
        self._leaves, self._structure = jax.tree.flatten(example)
        groups: dict[Any, list[int]] = {}
        for index, leaf in enumerate(self._leaves):
            is_small = leaf.size <= _SMALL and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
            groups.setdefault(leaf.dtype if is_small else index, []).append(index)
        self._groups = list(groups.values())

    def pack(self, tree: T) -> Packed:
        leaves = jax.tree.leaves(tree)
        return tuple(
            leaves[group[0]] if len(group) == 1 else jnp.concatenate([leaves[i].ravel() for i in group])
            for group in self._groups
        )

    def unpack(self, packed: Packed) -> T:
        leaves = {}
        for group, array in zip(self._groups, packed, strict=True):
            start = 0
            for index in group:
                shape = self._leaves[index].shape
                leaves[index] = array if len(group) == 1 else array[start : start + math.prod(shape)].reshape(shape)
                start += math.prod(shape)
        return jax.tree.unflatten(self._structure, [leaves[index] for index in range(len(leaves))])
