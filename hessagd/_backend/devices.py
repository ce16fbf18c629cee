"""Where a run's arrays live. Data keep their sharding, and the solver's own state is replicated beside them."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from hessagd._backend.arrays import is_traced

T = TypeVar("T")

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
        return tuple(
            _in_precision(leaf) if isinstance(leaf, jax.Array) else self.replicate(leaf)
            for leaf in leaves
        )

    def replicate(self, leaf: Any) -> Any:
        if is_traced(leaf):
            return (
                leaf if self.typed_sharding is None else jax.sharding.reshard(leaf, self.sharding)
            )
        if self.mesh is not None and not isinstance(
            self.mesh, jax.sharding.Mesh
        ):  # known only abstractly
            return leaf
        if isinstance(leaf, jax.Array) and self.sharding is None:
            return leaf
        if self.spans_processes and not isinstance(leaf, jax.Array):
            # device_put would compare the processes' copies, which costs a round trip and fails on NaN.
            return jax.make_array_from_callback(
                np.shape(leaf), self.sharding, np.asarray(leaf).__getitem__
            )
        return jax.device_put(leaf, self.sharding)

    def arguments(self, tree: T) -> T:
        """For a jitted call. On a CPU it takes NumPy's arrays as they are, at a tenth of the cost of an upload."""
        return tree if self.is_host else jax.tree.map(self.replicate, tree)

    def results(self, tree: T) -> T:
        """Every leaf as a JAX array, for the user. A jitted identity has no kernel to compile."""
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
            return tree
        with self.transfers():
            return _identity(self.arguments(tree))

    def transfers(self) -> Any:
        """A context in which `arguments` set off no `jax.transfer_guard`: on a CPU they are no transfer."""
        return (
            jax.transfer_guard_host_to_device("allow") if self.is_host else contextlib.nullcontext()
        )

    @property
    def is_host(self) -> bool:
        return self.sharding is None and is_cpu()

    def constant(self, vector: Any) -> Any:
        """A vector on the device. A short one is uploaded once."""
        if is_traced(vector) or vector.size > _SHORT:
            return self.replicate(vector)
        return _vector(self, vector.tobytes(), vector.dtype)


_identity = jax.jit(lambda tree: tree)


def _in_precision(array: Array) -> Array:
    """A 64-bit array keeps its dtype once x64 is switched off, but the code that is traced for it does not."""
    dtype: Any = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return array if array.dtype == dtype else array.astype(dtype)


@functools.lru_cache(maxsize=256)
def _vector(placement: Placement, content: bytes, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return placement.replicate(np.frombuffer(content, dtype))


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def read(array: Any) -> Any:
    """`device_get` takes five times as long, and only other devices have a transfer for it to declare."""
    return (
        np.asarray(array) if is_cpu() or not isinstance(array, jax.Array) else jax.device_get(array)
    )


def fetch(tree: T) -> T:
    """Every leaf as an array of NumPy's. On a CPU nothing is copied."""
    return jax.tree.map(read, tree)


def computed(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)` as JAX arrays. NumPy does the work where it can, since each eager operation would compile."""
    leaves = jax.tree.leaves(arrays)
    if any(map(is_traced, leaves)) or not (placement := Placement.of(leaves)).is_host:
        return function(*arrays)
    with np.errstate(all="ignore"):
        return placement.results(function(*fetch(arrays)))
