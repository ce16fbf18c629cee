"""Carries a pytree of many scalars as two short vectors.

A jitted call costs microseconds for each array that goes in or out, and a loop pays for each array that it carries.
On a small problem that would be most of the time.
"""

import dataclasses
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    floats: Array
    integers: Array  # int32, booleans included
    structure: Any = dataclasses.field(metadata={"static": True})
    kinds: str = dataclasses.field(metadata={"static": True})  # NumPy's letter for the dtype of each leaf


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    floats = jnp.stack([leaf for leaf in leaves if leaf.dtype.kind == "f"])
    integers = jnp.stack([leaf.astype(jnp.int32) for leaf in leaves if leaf.dtype.kind != "f"])
    return Packed(floats, integers, structure, "".join(leaf.dtype.kind for leaf in leaves))


def unpack(scalars: T | Packed[T]) -> T:
    """The pytree, whether or not it is packed."""
    if not isinstance(scalars, Packed):
        return scalars
    floats, integers = iter(jnp.unstack(scalars.floats)), iter(jnp.unstack(scalars.integers))
    leaves = [
        next(floats) if kind == "f" else next(integers) != 0 if kind == "b" else next(integers)
        for kind in scalars.kinds
    ]
    return jax.tree.unflatten(scalars.structure, leaves)


def pack_like(example: T | Packed[T], tree: T) -> T | Packed[T]:
    return pack(tree) if isinstance(example, Packed) else tree
