"""Between the user's pytree and the one real vector that the methods work on."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._runtime.arrays import PyTree, is_array, is_number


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
        self._others = sorted(set(range(structure.num_leaves)) - {slot.position for slot in slots})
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
        return {index: leaves[index] for index in self._others}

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


# Equal layouts must be one object, to serve as cache keys.
_layout = functools.lru_cache(maxsize=256)(Layout)


def layout_of(tree: PyTree, name: str = "x0") -> tuple[Layout, list[Any]]:
    """The layout of a start, and its leaves.

    Numeric arrays and Python numbers are optimised, and integers become floats. The exception is a Python number
    inside a model object that also holds arrays (a dropout rate, a width): like any other leaf, it is a setting.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds: list[Any] = [
        (leaf.shape, leaf.dtype) if is_array(leaf) else type(leaf) if is_number(leaf) else None for leaf in leaves
    ]
    if any(map(is_number, leaves)) and any(map(_is_numeric_array, kinds)):
        in_model = _inside_models(tree)
        kinds = [None if b and is_number(leaf) else a for a, b, leaf in zip(kinds, in_model, leaves, strict=True)]
    layout = _layout_for(structure, tuple(kinds), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if layout.size == 0:
        raise ValueError(f"`{name}` is empty: it holds no numbers to optimise. Pass an array or a pytree of arrays.")
    return layout, leaves


def _is_numeric_array(kind: Any) -> bool:
    return isinstance(kind, tuple) and jnp.issubdtype(kind[1], jnp.number)


@functools.lru_cache(maxsize=256)  # so that a warm call pays nothing
def _layout_for(structure: Any, kinds: tuple[Any, ...], _x64: bool) -> Layout:
    """The kind of a leaf is the shape and dtype of an array, the type of a number, or None for a setting."""
    arrays = {index: kind for index, kind in enumerate(kinds) if _is_numeric_array(kind)}
    floats = [dtype for _, dtype in arrays.values() if jnp.issubdtype(dtype, jnp.floating)]
    # Numbers with no float dtype of their own follow the arrays beside them.
    default = max(floats, key=_bits) if floats else np.dtype(float)
    numbers = {
        index: ((), complex if kind is complex else int) for index, kind in enumerate(kinds) if isinstance(kind, type)
    }
    slots = (
        Slot(index, shape, jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else default))
        for index, (shape, dtype) in sorted((arrays | numbers).items())
    )
    return _layout(structure, tuple(slots))


def _inside_models(tree: PyTree) -> list[bool]:
    """For each leaf, whether it lies in a node other than a dict, list or tuple."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: not isinstance(node, dict | list | tuple))
    return [leaf is not node for node in nodes for leaf in jax.tree.leaves(node)]
