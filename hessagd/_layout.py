"""Between the user's pytree and the one real vector that the methods work on."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._arrays import PyTree, is_array, is_number


class Slot(NamedTuple):
    """One optimised leaf."""

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)


class Layout:
    """Which leaves of a pytree are optimised, and where they lie in the vector.

    Leaves follow in JAX's order, each raveled; a complex leaf gives its real parts and then its imaginary parts.
    """

    def __init__(self, structure: Any, slots: tuple[Slot, ...]) -> None:
        self.structure = structure
        self.slots = slots
        self.size = sum(slot.size for slot in slots)
        reals = sorted((np.dtype(jnp.finfo(slot.dtype).dtype) for slot in slots if slot.size), key=_bits)
        #: The dtype of the vector. Half precision cannot hold the solver's own sums.
        self.dtype = max([np.dtype(np.float32), *reals], key=_bits)
        self.coarsest = reals[0] if reals else self.dtype
        #: The pytree is the vector already, so that a plain call can skip two dispatches.
        self.is_vector = jax.tree_util.treedef_is_leaf(structure) and slots == (Slot(0, (self.size,), self.dtype),)

    def variables(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaves[slot.position] for slot in self.slots]

    def settings(self, leaves: Sequence[Any]) -> dict[int, Any]:
        """The leaves that are not optimised, by position."""
        taken = {slot.position for slot in self.slots}
        return {index: leaf for index, leaf in enumerate(leaves) if index not in taken}

    def ravel(self, variables: Sequence[Any]) -> Array:
        parts = []
        for slot, leaf in zip(self.slots, variables, strict=True):
            flat = jnp.ravel(jnp.asarray(leaf))
            parts += [flat.real, flat.imag] if slot.is_complex else [flat]
        return jnp.concatenate([part.astype(self.dtype) for part in parts])

    def unravel(self, vector: Array) -> list[Array]:
        variables, start = [], 0
        for slot in self.slots:
            part = vector[start : start + slot.size]
            if slot.is_complex:
                part = jax.lax.complex(*jnp.split(part, 2))
            variables.append(part.reshape(slot.shape).astype(slot.dtype))
            start += slot.size
        return variables

    def ravel_gradient(self, variables: Sequence[Array]) -> Array:
        return self.ravel([jnp.conj(leaf) for leaf in variables])

    def unravel_gradient(self, vector: Array) -> list[Array]:
        """In the convention of `jax.grad`, which conjugates complex leaves."""
        return [jnp.conj(leaf) for leaf in self.unravel(vector)]

    def tree(self, variables: Sequence[Any], settings: dict[int, Any] | None = None) -> PyTree:
        """The pytree with these variables. Without `settings`, its other leaves are None."""
        leaves = (settings or {}) | {slot.position: leaf for slot, leaf in zip(self.slots, variables, strict=True)}
        return jax.tree.unflatten(self.structure, [leaves.get(i) for i in range(self.structure.num_leaves)])


def _bits(dtype: np.dtype) -> int:
    return jnp.finfo(dtype).nmant


# A warm call must not pay for building a Layout, and equal layouts must be one object to serve as cache keys.
_layout = functools.lru_cache(maxsize=256)(Layout)


def layout_of(tree: PyTree, name: str = "x0") -> tuple[Layout, list[Any]]:
    """The layout of a start, and its leaves.

    Numeric arrays and Python numbers are optimised, and integers become floats. The exception is a Python number
    inside a model object that also holds arrays (a dropout rate, a width): like any other leaf, it is a setting.
    """
    leaves, structure = jax.tree.flatten(tree)
    numeric = [is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.number) for leaf in leaves]
    if any(map(is_number, leaves)):
        in_model = _inside_models(tree) if any(numeric) else [False] * len(leaves)
        numeric = [a or (is_number(leaf) and not b) for a, b, leaf in zip(numeric, in_model, leaves, strict=True)]
    floats = [leaf.dtype for leaf in leaves if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)]
    # Numbers with no float dtype of their own follow the arrays beside them.
    default = max(floats, key=_bits) if floats else np.dtype(float)
    slots = tuple(Slot(i, np.shape(leaf), _dtype(leaf, default)) for i, leaf in enumerate(leaves) if numeric[i])
    layout = _layout(structure, slots)
    if layout.size == 0:
        raise ValueError(f"`{name}` is empty: it holds no numbers to optimise. Pass an array or a pytree of arrays.")
    return layout, leaves


def _dtype(leaf: Any, default: np.dtype) -> np.dtype:
    if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jax.dtypes.canonicalize_dtype(leaf.dtype)
    return jax.dtypes.canonicalize_dtype(complex if isinstance(leaf, complex) else default)


def _inside_models(tree: PyTree) -> list[bool]:
    """For each leaf, whether it lies in a node other than a dict, list or tuple."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: not isinstance(node, dict | list | tuple))
    return [leaf is not node for node in nodes for leaf in jax.tree.leaves(node)]
