"""Carries a pytree of many scalars as one short vector for each kind of number.

A jitted call costs microseconds for each array that goes in or out, and a loop pays for each array that it carries.
On a small problem that would be most of the time.
"""

import dataclasses
import functools
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class _Form:
    """Where each leaf lies. Equal forms are one object, which a jitted call compares at no cost."""

    def __init__(self, structure: Any, kinds: str) -> None:
        self.structure = structure
        self.kinds = kinds  # NumPy's letter for the dtype of each leaf
        self.order = sorted(set(kinds))


_form = functools.cache(_Form)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[T]):
    vectors: list[Array]
    form: _Form = dataclasses.field(metadata={"static": True})


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    form = _form(structure, "".join(leaf.dtype.kind for leaf in leaves))
    return Packed([jnp.stack([leaf for leaf in leaves if leaf.dtype.kind == kind]) for kind in form.order], form)


def unpack(scalars: T | Packed[T]) -> T:
    """The pytree, whether or not it is packed."""
    if not isinstance(scalars, Packed):
        return scalars
    form = scalars.form
    leaves = {kind: iter(jnp.unstack(vector)) for kind, vector in zip(form.order, scalars.vectors, strict=True)}
    return jax.tree.unflatten(form.structure, [next(leaves[kind]) for kind in form.kinds])


def pack_like(example: T | Packed[T], tree: T) -> T | Packed[T]:
    return pack(tree) if isinstance(example, Packed) else tree
