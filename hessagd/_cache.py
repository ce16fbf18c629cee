"""Remembers traced problems, so that a function and its shapes compile once, in bounded memory."""

import collections
import functools
import threading
import types
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")

# Each entry holds compiled code of a few megabytes, and the arrays that its function captures.
_CAPACITY = 64
# How many references deep `_reads` looks: function -> helper -> its settings object -> a field.
_DEPTH = 4
# Containers longer than this are data, and are compared by identity alone.
_LONGEST = 64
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


def _reads(thing: Any, depth: int, home: Any = None) -> Iterator[Any]:
    """The Python values that tracing `thing` may have baked in, as far as they are cheap to find."""
    if isinstance(thing, types.MethodType):
        inner: Any = (thing.__func__, thing.__self__)
    elif isinstance(thing, functools.partial):
        inner = (thing.func, *thing.args, *thing.keywords.values())
    elif isinstance(thing, types.FunctionType):
        inner = [*_cell_contents(thing), *(thing.__defaults__ or ())]
        # Globals are followed in the user's own module only, and not through the libraries that it calls.
        home = thing.__globals__ if home is None else home
        if thing.__globals__ is home:
            inner += [home[name] for name in _names(thing.__code__) if name in home]
    elif isinstance(thing, dict | list | tuple):
        inner = () if len(thing) > _LONGEST else thing.values() if isinstance(thing, dict) else thing
    elif isinstance(thing, types.ModuleType | type) or hasattr(thing, "shape"):
        return
    else:
        inner = getattr(thing, "__dict__", {}).values()
    for value in inner:
        yield value
        if depth > 1 and not isinstance(value, _PLAIN):
            yield from _reads(value, depth - 1, home)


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


def _snapshot(leaves: Sequence[Any]) -> list[Any]:
    return [value for leaf in leaves if not isinstance(leaf, _PLAIN) for value in _reads(leaf, _DEPTH)]


class _Entry(NamedTuple):
    value: Any
    snapshot: list[Hashable]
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
            if entry is None or entry.snapshot != list(map(_identity, _snapshot(leaves))):
                return None
            self._entries[key] = entry
            return entry.value

    def put(self, key: Hashable, leaves: Sequence[Any], value: T) -> None:
        """Store `value`, which was traced from the non-array `leaves`."""
        snapshot = _snapshot(leaves)
        owners = [part for leaf in leaves for part in _parts(leaf)]
        anchors = [self._anchor(key, thing) for thing in (*owners, *snapshot) if not isinstance(thing, _PLAIN)]
        with self._lock:
            self._entries[key] = _Entry(value, list(map(_identity, snapshot)), anchors)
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


def _identity(value: Any) -> Hashable:
    return (id(type(value)), value) if isinstance(value, _PLAIN) else id(value)
