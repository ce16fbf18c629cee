"""Where a run's arrays live. Data keep their sharding, and the solver's own state is replicated beside them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from hessagd._runtime.arrays import is_traced

# Up to this length, comparing a vector takes less time than uploading it.
_SHORT = 2048


class Placement(NamedTuple):
    #: Replication over the mesh of the inputs, or the device that they are committed to, or None.
    sharding: Any = None

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "Placement":
        found = None
        for leaf in leaves:
            if is_traced(leaf):
                mesh = jax.typeof(leaf).sharding.mesh
                if mesh.explicit_axes:
                    return cls(NamedSharding(mesh, PartitionSpec()))
            elif isinstance(leaf, jax.Array) and leaf.committed:
                if isinstance(leaf.sharding, NamedSharding):
                    return cls(NamedSharding(leaf.sharding.mesh, PartitionSpec()))
                found = leaf.sharding
        return cls(found)

    @property
    def mesh(self) -> Any:
        return getattr(self.sharding, "mesh", None)

    @property
    def typed_sharding(self) -> Any:
        """The sharding to trace with: only on a mesh with explicit axes is it part of an array's type."""
        return self.sharding if self.mesh is not None and self.mesh.explicit_axes else None

    @property
    def spans_processes(self) -> bool:
        return isinstance(self.mesh, jax.sharding.Mesh) and not self.sharding.is_fully_addressable

    def upload(self, leaves: tuple[Any, ...]) -> tuple[Any, ...]:
        """Move host data to the device once, and not at each stage. Device arrays stay where they are."""
        return tuple(_in_precision(leaf) if isinstance(leaf, jax.Array) else self.replicate(leaf) for leaf in leaves)

    def replicate(self, leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf if self.typed_sharding is None else jax.sharding.reshard(leaf, self.sharding)
        if self.mesh is not None and not isinstance(self.mesh, jax.sharding.Mesh):  # known only abstractly
            return leaf
        if isinstance(leaf, jax.Array) and self.sharding is None:
            return leaf
        if self.spans_processes and not isinstance(leaf, jax.Array):
            # device_put would compare the processes' copies, which costs a round trip and fails on NaN.
            return jax.make_array_from_callback(np.shape(leaf), self.sharding, np.asarray(leaf).__getitem__)
        return jax.device_put(leaf, self.sharding)

    def constant(self, vector: Any) -> Any:
        """A vector on the device. A short one is uploaded once."""
        if is_traced(vector) or vector.size > _SHORT:
            return self.replicate(vector)
        return _vector(self, vector.tobytes(), vector.dtype)

    def scalar(self, value: float, dtype: Any) -> Array:
        """A constant on the device. Must not be called under a trace."""
        return _scalar(self, value, dtype)


def _in_precision(array: Array) -> Array:
    """A 64-bit array keeps its dtype once x64 is switched off, but the code that is traced for it does not."""
    dtype: Any = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return array if array.dtype == dtype else array.astype(dtype)


@functools.lru_cache(maxsize=256)  # an upload costs as much as twenty steps on a small problem
def _scalar(placement: Placement, value: float, dtype: Any) -> Array:
    with np.errstate(over="ignore"):
        return placement.replicate(np.asarray(value, dtype))


@functools.lru_cache(maxsize=256)
def _vector(placement: Placement, content: bytes, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return placement.replicate(np.frombuffer(content, dtype))


def read(array: Array) -> np.ndarray:
    """`device_get` takes five times as long, and only other devices have a transfer for it to declare."""
    return np.asarray(array) if jax.default_backend() == "cpu" else jax.device_get(array)
