"""Between the user's pytree and the one real vector that the methods work on."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import PyTree, is_number
from hessagd._backend.namespace import is_jax, xp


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
        reals = sorted(
            (np.dtype(jnp.finfo(slot.dtype).dtype) for slot in slots if slot.size), key=_bits
        )
        #: The dtype of the vector. Half precision cannot hold the solver's own sums.
        self.dtype = max([np.dtype(np.float32), *reals], key=_bits)
        self.coarsest = reals[0] if reals else self.dtype
        #: The pytree is the vector already, so that a plain call can skip two dispatches.
        self.is_vector = jax.tree_util.treedef_is_leaf(structure) and slots == (
            Slot(0, (self.size,), self.dtype),
        )

    def variables(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaves[slot.position] for slot in self.slots]

    def settings(self, leaves: Sequence[Any]) -> dict[int, Any]:
        """The leaves that are not optimised, by position."""
        return {index: leaves[index] for index in self._others}

    def mask(self) -> PyTree:
        """The value of `trainable` that chooses the same leaves."""
        return self.tree([True] * len(self.slots), dict.fromkeys(self._others, False))

    def ravel(self, variables: Sequence[Any]) -> Array:
        parts = []
        for slot, leaf in zip(self.slots, variables, strict=True):
            flat = xp.ravel(leaf)
            parts += [flat.real, flat.imag] if slot.is_complex else [flat]
        return xp.concatenate([part.astype(self.dtype) for part in parts])

    def unravel(self, vector: Array) -> list[Array]:
        variables, start = [], 0
        for slot in self.slots:
            part = vector[start : start + slot.size]
            if slot.is_complex:
                part = _complex(*xp.split(part, 2))
            variables.append(part.reshape(slot.shape).astype(slot.dtype))
            start += slot.size
        return variables

    def ravel_gradient(self, variables: Sequence[Array]) -> Array:
        return self.ravel([xp.conj(leaf) for leaf in variables])

    def unravel_gradient(self, vector: Array) -> list[Array]:
        """In the convention of `jax.grad`, which conjugates complex leaves."""
        return [xp.conj(leaf) for leaf in self.unravel(vector)]

    def tree(self, variables: Sequence[Any], settings: dict[int, Any] | None = None) -> PyTree:
        """The pytree with these variables. Without `settings`, its other leaves are None."""
        leaves = (settings or {}) | {
            slot.position: leaf for slot, leaf in zip(self.slots, variables, strict=True)
        }
        return jax.tree.unflatten(
            self.structure, [leaves.get(i) for i in range(self.structure.num_leaves)]
        )


def _complex(real: Array, imag: Array) -> Any:
    if is_jax(real):
        return jax.lax.complex(real, imag)
    return np.stack([real, imag], axis=-1).view(np.result_type(real, 1j))[
        :, 0
    ]  # 1j * inf would give NaN


def _bits(dtype: np.dtype) -> int:
    return jnp.finfo(dtype).nmant


# Equal layouts must be one object, to serve as cache keys.
_layout = functools.lru_cache(maxsize=256)(Layout)


def layout_of(structure: Any, leaves: Sequence[Any], chosen: Sequence[bool]) -> Layout:
    """The layout that optimises the chosen leaves. Integers become floats."""
    kinds: Any = tuple(
        None if not is_chosen else type(leaf) if is_number(leaf) else (leaf.shape, leaf.dtype)
        for leaf, is_chosen in zip(leaves, chosen, strict=True)
    )
    return _layout_for(structure, kinds, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=256)  # so that a warm call pays nothing
def _layout_for(structure: Any, kinds: tuple[Any, ...], _x64: bool) -> Layout:
    """The kind of a leaf is the shape and dtype of an array, the type of a number, or None if it is fixed."""
    arrays = {index: kind for index, kind in enumerate(kinds) if isinstance(kind, tuple)}
    floats = [dtype for _, dtype in arrays.values() if jnp.issubdtype(dtype, jnp.floating)]
    # Numbers with no float dtype of their own follow the arrays beside them.
    default = max(floats, key=_bits) if floats else np.dtype(float)
    numbers = {
        index: ((), complex if kind is complex else int)
        for index, kind in enumerate(kinds)
        if isinstance(kind, type)
    }
    slots = (
        Slot(
            index,
            shape,
            jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else default),
        )
        for index, (shape, dtype) in sorted((arrays | numbers).items())
    )
    return _layout(structure, tuple(slots))
