"""Remembers what was compiled, in bounded memory."""

import collections
import hashlib
import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hessagd._backend.arrays import is_traced

T = TypeVar("T")

# A problem holds compiled code of a few megabytes.
_CAPACITY = 64


class Recent(Generic[T]):
    """The entries that were used last."""

    def __init__(self, capacity: int | None = None) -> None:
        self._capacity = capacity
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        # It is re-entrant, since the garbage collector may evict at any moment.
        self._lock = threading.RLock()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._entries[key] = value
            while len(self._entries) > (self._capacity or _CAPACITY):
                self._entries.popitem(last=False)
        return value

    def evict(self, key: Hashable) -> None:
        with self._lock:
            self._entries.pop(key, None)


def content(value: ArrayLike) -> Hashable:
    """A key that is equal only for equal arrays. That of a traced one is equal to nothing."""
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return object()
    if isinstance(value, jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = jax.device_get(jax.random.key_data(value) if is_key else value)
    array = np.asarray(value)
    digest = hashlib.blake2b(array.tobytes()).digest() if array.ndim else array.tobytes()
    return array.dtype, array.shape, digest
