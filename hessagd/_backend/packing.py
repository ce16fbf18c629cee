"""Carries a pytree of many scalars as two short vectors.

A jitted call costs microseconds for each array that goes in or out, and a loop pays for each array
that it carries. On a small problem the first would be most of the time. The second makes a solve
take 1.06 to 1.16 times as long, and its first call 1.2 times.
"""

import dataclasses
import functools
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import is_traced
from hessagd._backend.devices import read
from hessagd._backend.namespace import has_tracers
from hessagd._backend.types import Scalar, TreeDef, Vector

T = TypeVar("T")


class _Order:
    """Where each leaf lies in the two vectors."""

    def __init__(self, structure: TreeDef, dtypes: tuple[np.dtype, ...]) -> None:
        def indices(kind: str) -> list[int]:
            return [index for index, dtype in enumerate(dtypes) if dtype.kind == kind]

        self.structure = structure
        self.floats = indices("f")
        self.first_flag = len(indices("i"))
        self.integers_and_flags = indices("i") + indices("b")
        #: For each leaf, its place among the floats, the integers and the flags.
        self.places = np.argsort(self.floats + self.integers_and_flags).tolist()


# Equal orders are one object, which a jitted call compares at no cost.
_order = functools.cache(_Order)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[T]):
    floats: Vector
    integers: Vector  # and then the flags
    order: _Order = dataclasses.field(metadata={"static": True})


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    return _packed(_order(structure, tuple([leaf.dtype for leaf in leaves])), leaves)


def repack(like: Packed[T], tree: T) -> Packed[T]:
    """In the same order. The flags of `tree` may be integers already."""
    return _packed(like.order, jax.tree.leaves(tree))


def _packed(order: _Order, leaves: list[Scalar]) -> Packed:
    floats = [leaves[index] for index in order.floats]
    rest = [leaves[index] for index in order.integers_and_flags]
    if has_tracers(leaves):
        return Packed(jnp.stack(floats), jnp.stack([leaf.astype(np.int32) for leaf in rest]), order)
    return Packed(np.array(floats), np.array(rest, np.int32), order)


def unpack(packed: Packed[T]) -> T:
    """Outside a trace the leaves are NumPy's."""
    order = packed.order
    floats = _entries(packed.floats)
    rest = _entries(packed.integers)
    flags = [flag != 0 for flag in rest[order.first_flag :]]
    leaves = floats + rest[: order.first_flag] + flags
    return jax.tree.unflatten(order.structure, [leaves[place] for place in order.places])


def _entries(vector: Vector) -> list[Scalar]:
    return list(jnp.unstack(vector) if is_traced(vector) else read(vector))


def flags_as_integers(tree: T) -> T:
    """As they are packed.

    Outside the kernel that makes them, each would take one of its own, and a solve at d <= 40 would
    take 1.05 to 1.2 times as long.
    """
    return jax.tree.map(lambda leaf: leaf.astype(np.int32) if leaf.dtype == bool else leaf, tree)
