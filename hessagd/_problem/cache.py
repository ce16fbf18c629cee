"""Remembers traced problems, so that a function and its shapes compile once, in bounded memory."""

import collections
import functools
import threading
import types
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# Each entry holds compiled code of a few megabytes, and the arrays that its function captures.
_CAPACITY = 64
# How many references deep `snapshot` looks: function -> helper -> its settings object -> a field.
_DEPTH = 4
# Containers longer than this are data, and are compared by identity alone.
_LONGEST = 64
#: Up to this size a NumPy array is compared by content, so that a change in place is noticed.
SMALL_ARRAY = 2**14
_PLAIN = (int, float, complex, str, bytes, bool, type(None))


def key_of(leaf: Any) -> Hashable:
    """A key for a leaf that is not an array. It holds no function alive."""
    if isinstance(leaf, types.MethodType):  # made anew at each attribute access
        return id(leaf.__func__), id(leaf.__self__)
    if callable(leaf):
        return id(leaf)
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return id(type(leaf)), leaf


def _read_by(thing: Any, home: dict[str, Any] | None) -> Sequence[Any]:
    """The values that tracing may read through `thing`. `home` is the globals of the user's own module."""
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, *thing.args, *thing.keywords.values()
    if isinstance(thing, types.FunctionType):
        names = _names(thing.__code__) if thing.__globals__ is home else ()
        return *_cell_contents(thing), *(thing.__defaults__ or ()), *(home[n] for n in names if home and n in home)
    if isinstance(thing, dict | list | tuple):
        return () if len(thing) > _LONGEST else tuple(thing.values() if isinstance(thing, dict) else thing)
    if isinstance(thing, np.ndarray) and thing.size <= SMALL_ARRAY:
        return (thing.tobytes(),)
    if isinstance(thing, types.ModuleType | type) or hasattr(thing, "shape"):
        return ()
    return tuple(getattr(thing, "__dict__", {}).values())


def _cell_contents(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # a variable that is not assigned yet
            continue


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


#: For each object by id, the values read through it.
Snapshot = dict[int, Sequence[Any]]


def snapshot(leaves: Sequence[Any]) -> Snapshot:
    """The Python values that tracing may bake in, as far as they are cheap to find."""
    found: Snapshot = {}
    queue: collections.deque[tuple[Any, int, Any]] = collections.deque(
        (part, _DEPTH, None) for leaf in leaves for part in _parts(leaf)
    )
    while queue:
        thing, depth, home = queue.popleft()
        if depth and not isinstance(thing, _PLAIN) and id(thing) not in found:
            home = thing.__globals__ if home is None and isinstance(thing, types.FunctionType) else home
            found[id(thing)] = _read_by(thing, home)
            queue.extend((value, depth - 1, home) for value in found[id(thing)])
    return found


def _identities(values: Sequence[Any]) -> list[Hashable]:
    return [(id(type(value)), value) if isinstance(value, _PLAIN) else id(value) for value in values]


class _Entry(NamedTuple):
    value: Any
    reads: dict[int, list[Hashable]]
    anchors: list[Any]  # keeps each id in the key and the snapshot from being used again


class TraceCache(Generic[T]):
    """A least-recently-used cache whose entries die with the functions that they were traced from.

    An entry also goes stale when a variable that one of those functions reads is bound to something new. `jax.jit`
    would go on with the old value, and the solver would then report success on the wrong problem.
    """

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self._lock = threading.RLock()  # re-entrant: the garbage collector may evict at any moment

    def get(self, key: Hashable, leaves: Sequence[Any]) -> T | None:
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None:
                return None
            now = snapshot(leaves)
            if any(_identities(now[owner]) != reads for owner, reads in entry.reads.items() if owner in now):
                return None
            self._entries[key] = entry
            return entry.value

    def put(self, key: Hashable, leaves: Sequence[Any], before: Snapshot, value: T) -> None:
        """Store `value`, which was traced from the non-array `leaves` after the snapshot `before`."""
        after = snapshot(leaves)
        # What tracing itself changed, such as a counter of calls, is an output and not an input.
        reads = {owner: _identities(after[owner]) for owner in before if owner in after}
        reads = {owner: found for owner, found in reads.items() if found == _identities(before[owner])}
        things = [part for leaf in leaves for part in _parts(leaf)] + [v for owner in reads for v in after[owner]]
        anchors = [self._anchor(key, thing) for thing in things if not isinstance(thing, _PLAIN)]
        with self._lock:
            self._entries[key] = _Entry(value, reads, anchors)
            while len(self._entries) > _CAPACITY:
                self._entries.popitem(last=False)

    def _anchor(self, key: Hashable, thing: Any) -> Any:
        try:
            return weakref.ref(thing, lambda _: self._evict(key))
        except TypeError:
            return thing

    def _evict(self, key: Hashable) -> None:
        with self._lock:
            self._entries.pop(key, None)


def _parts(leaf: Any) -> tuple[Any, ...]:
    return (leaf.__func__, leaf.__self__) if isinstance(leaf, types.MethodType) else (leaf,)
