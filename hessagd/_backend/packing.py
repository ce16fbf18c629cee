"""Carries a pytree of many scalars as two short vectors.

A jitted call costs microseconds for each array that goes in or out, and a loop pays for each array that it carries.
On a small problem that would be most of the time.
"""

import dataclasses
import functools
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import is_traced
from hessagd._backend.devices import read
from hessagd._backend.namespace import has_tracers

T = TypeVar("T")


class _Form:
    """Where each leaf lies. Equal forms are one object, which a jitted call compares at no cost."""

    def __init__(self, structure: Any, dtypes: tuple[Any, ...]) -> None:
        self.structure, kinds = structure, [dtype.kind for dtype in dtypes]
        #: The indices of the floats, then of the integers, then of the booleans.
        self.order = [
            index for kind in "fib" for index in range(len(kinds)) if kinds[index] == kind
        ]
        self.back, self.floats, self.integers = (
            np.argsort(self.order).tolist(),
            kinds.count("f"),
            kinds.count("i"),
        )


_form = functools.cache(_Form)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[T]):
    floats: Array
    integers: Array  # and booleans
    form: _Form = dataclasses.field(metadata={"static": True})


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    return _packed(_form(structure, tuple([leaf.dtype for leaf in leaves])), leaves)


def _packed(form: _Form, leaves: list[Any]) -> Packed[Any]:
    leaves = [leaves[index] for index in form.order]
    floats, rest = leaves[: form.floats], leaves[form.floats :]
    if has_tracers(leaves):
        return Packed(jnp.stack(floats), jnp.stack([leaf.astype(np.int32) for leaf in rest]), form)
    return Packed(np.array(floats), np.array(rest, np.int32), form)  # type: ignore[arg-type]


def unpack(scalars: T | Packed[T]) -> T:
    """The pytree, whether or not it is packed. Outside a trace its leaves are NumPy's."""
    if not isinstance(scalars, Packed):
        return scalars
    form = scalars.form
    floats, rest = map(
        list,
        map(jnp.unstack if is_traced(scalars.floats) else read, (scalars.floats, scalars.integers)),
    )
    leaves = floats + rest[: form.integers] + [flag != 0 for flag in rest[form.integers :]]
    return jax.tree.unflatten(form.structure, [leaves[index] for index in form.back])


def pack_like(example: T | Packed[T], tree: T) -> T | Packed[T]:
    return _packed(example.form, jax.tree.leaves(tree)) if isinstance(example, Packed) else tree


def flags_as_integers(tree: T) -> T:
    """As they are packed. Outside the kernel that makes them, each flag would take a kernel of its own."""
    return jax.tree.map(lambda leaf: leaf.astype(np.int32) if leaf.dtype == bool else leaf, tree)
