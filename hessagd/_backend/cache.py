"""Remembers what was compiled, in bounded memory."""

import collections
import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

# A problem holds compiled code of a few megabytes.
_CAPACITY = 64


class Recent(Generic[T]):
    """The entries that were used last."""

    def __init__(self, capacity: int | None = None) -> None:
        self._capacity = capacity
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._lock = threading.RLock()  # re-entrant: the garbage collector may evict at any moment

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
