"""Between the user's pytree and the one real vector that the methods work on."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import is_number
from hessagd._backend.namespace import xp
from hessagd._backend.types import Leaf, PyTree, Tensor, TreeDef, Vector

#: The leaves that are not optimised, by their position.
Settings = dict[int, Leaf]
#: Of a leaf: the shape and dtype of an array, the type of a number, or None if it is fixed.
_Type = tuple[tuple[int, ...], np.dtype] | type | None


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
        """In real numbers."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)


class Layout:
    """Which leaves of a pytree are optimised, and where they lie in the vector.

    Those are its *variables*. They follow in JAX's order, each raveled. A complex one gives its
    real parts and then its imaginary parts.
    """

    def __init__(self, structure: TreeDef, slots: tuple[Slot, ...]) -> None:
        self.structure = structure
        self.slots = slots
        self._others = sorted(set(range(structure.num_leaves)) - {slot.position for slot in slots})
        self.size = sum(slot.size for slot in slots)
        self.has_complex = any(slot.is_complex for slot in slots)
        reals = [np.dtype(jnp.finfo(slot.dtype).dtype) for slot in slots if slot.size]
        #: The dtype of the vector. Half precision cannot hold the solver's own sums.
        self.dtype: np.dtype = max([np.dtype(np.float32), *reals], key=_bits)
        self.coarsest: np.dtype = min(reals, key=_bits, default=self.dtype)
        #: The pytree is the vector already, so that a plain call can skip two dispatches.
        whole = Slot(0, (self.size,), self.dtype)
        self.is_vector = jax.tree_util.treedef_is_leaf(structure) and slots == (whole,)

    def variables(self, leaves: Sequence[Leaf]) -> list[Leaf]:
        return [leaves[slot.position] for slot in self.slots]

    def settings(self, leaves: Sequence[Leaf]) -> Settings:
        return {position: leaves[position] for position in self._others}

    def mask(self) -> PyTree:
        """The value of `trainable` that chooses the same leaves."""
        return self.tree([True] * len(self.slots), dict.fromkeys(self._others, False))

    def ravel(self, variables: Sequence[Tensor]) -> Vector:
        parts = []
        for slot, leaf in zip(self.slots, variables, strict=True):
            flat = xp.ravel(leaf)
            parts += [flat.real, flat.imag] if slot.is_complex else [flat]
        return xp.concatenate([part.astype(self.dtype) for part in parts])

    def unravel(self, vector: Vector) -> list[Tensor]:
        variables = []
        start = 0
        for slot in self.slots:
            part = vector[start : start + slot.size]
            if slot.is_complex:
                part = _complex(*xp.split(part, 2))
            variables.append(part.reshape(slot.shape).astype(slot.dtype))
            start += slot.size
        return variables

    def ravel_gradient(self, variables: Sequence[Tensor]) -> Vector:
        """From the convention of `jax.grad`, which conjugates complex leaves."""
        return self.ravel([xp.conj(leaf) for leaf in variables])

    def unravel_gradient(self, vector: Vector) -> list[Tensor]:
        return [xp.conj(leaf) for leaf in self.unravel(vector)]

    def tree(self, variables: Sequence[Leaf], settings: Settings | None = None) -> PyTree:
        """The pytree with these variables. Without `settings`, its other leaves are None."""
        leaves: list[Leaf] = [None] * self.structure.num_leaves
        for position, leaf in (settings or {}).items():
            leaves[position] = leaf
        for slot, leaf in zip(self.slots, variables, strict=True):
            leaves[slot.position] = leaf
        return jax.tree.unflatten(self.structure, leaves)


def _complex(real: Vector, imag: Vector) -> Vector:
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imag)
    pairs = np.stack([real, imag], axis=-1)  # 1j * inf would give NaN
    return pairs.view(np.result_type(real, 1j))[:, 0]


def _bits(dtype: np.dtype) -> int:
    return jnp.finfo(dtype).nmant


# Equal layouts must be one object, to serve as cache keys.
_layout = functools.lru_cache(maxsize=256)(Layout)


def layout_of(structure: TreeDef, leaves: Sequence[Leaf], chosen: Sequence[bool]) -> Layout:
    """The layout that optimises the chosen leaves. Integers become floats."""
    types = tuple(
        _type(leaf) if is_chosen else None for leaf, is_chosen in zip(leaves, chosen, strict=True)
    )
    return _layout_for(structure, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _type(leaf: Leaf) -> _Type:
    return type(leaf) if is_number(leaf) else (leaf.shape, leaf.dtype)


@functools.lru_cache(maxsize=256)  # so that a warm call pays nothing
def _layout_for(structure: TreeDef, types: tuple[_Type, ...], _x64: bool) -> Layout:
    dtypes = [dtype for _, dtype in (kind for kind in types if isinstance(kind, tuple))]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    # Numbers with no float dtype of their own follow the arrays beside them.
    default = max(floats, key=_bits, default=np.dtype(float))
    slots = []
    for position, kind in enumerate(types):
        if kind is None:
            continue
        if isinstance(kind, type):
            kind = (), np.dtype(complex) if kind is complex else default
        shape, dtype = kind
        dtype = dtype if jnp.issubdtype(dtype, jnp.inexact) else default
        slots.append(Slot(position, shape, jax.dtypes.canonicalize_dtype(dtype)))
    return _layout(structure, tuple(slots))
