"""A jitted function has declared itself pure, so it is traced once for each type of arguments, as JAX traces it."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hessagd._backend.arrays import is_array, is_traced
from hessagd._backend.cache import Recent
from hessagd._backend.control import varying_axes
from hessagd._backend.devices import Placement
from hessagd._problem.call import Call
from hessagd._problem.tracing import Found

_JITTED = type(jax.jit(lambda: None))
# The Python numbers that a jitted function is given as data, in the order tried: it may want some to be static.
_NUMBERS_AS_DATA: tuple[tuple[type, ...], ...] = ((int, float, complex), (float, complex), ())


class _Witness:
    """Tells whether JAX still has the same trace of a function. It has not after `clear_cache`."""

    def __init__(self, function: Any) -> None:
        self._function = weakref.ref(function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Stands in for the function while it is traced."""
        function: Any = self._function()
        self._types = jax.tree.map(lambda a: jax.typeof(a) if is_traced(a) else a, (args, keywords))
        output = function(*args, **keywords)
        self._jaxpr = weakref.ref(self._trace())
        return output

    def _trace(self) -> Any:
        function: Any = self._function()
        return function.trace(*self._types[0], **self._types[1]).jaxpr

    def holds(self) -> bool:
        return self._trace() is self._jaxpr()


class _Entry(NamedTuple):
    found: Found | None  # None if the function cannot take these arguments as data
    witnesses: list[_Witness]


_entries: Recent[_Entry] = Recent()


def known(
    call: Call, trace: Callable[..., Found], context: Hashable, variables: list[Any]
) -> tuple[Found, list[Any]] | None:
    """What a jitted call traces to, and its arguments as data. None if it must be traced like any other."""
    if not all(part is None or type(part[0]) is _JITTED for part in call[:2]):
        return None
    leaves, structure = jax.tree.flatten(call)
    for types in _NUMBERS_AS_DATA:
        roles = [
            type(leaf) if type(leaf) in types else np.ndarray if is_array(leaf) else None
            for leaf in leaves
        ]
        arrays = [leaf for leaf, role in zip(leaves, roles, strict=True) if role is np.ndarray]
        static = tuple(
            _weakly(leaf) for leaf, role in zip(leaves, roles, strict=True) if role is None
        )
        try:
            # Numbers travel as one vector for each type, however long the list that holds them.
            numbers = {
                t: np.array([v for v in leaves if type(v) is t], _dtype(t))
                for t in types
                if t in roles
            }
            shapes = (
                tuple(map(jax.typeof, arrays)),
                Placement.of([*variables, *arrays]),
                varying_axes(variables),
            )
            key: Any = (context, structure, tuple(roles), static, shapes)
            entry = _entries.get(key)
        except (TypeError, OverflowError):  # a leaf that `jax.jit` would not take either
            return None
        arguments = [*arrays, *numbers.values()]
        if entry is None or not all(witness.holds() for witness in entry.witnesses):
            filled = functools.partial(_filled, structure, leaves, roles, list(numbers))
            entry = _traced_once(key, call, functools.partial(trace, call, arguments), filled)
        if entry.found is not None:
            return entry.found, arguments
    return None


def _weakly(leaf: Any) -> Any:
    return weakref.ref(leaf) if type(leaf) is _JITTED else (type(leaf), leaf)


def _dtype(kind: type) -> Any:
    return jax.dtypes.canonicalize_dtype(kind)


def _filled(
    structure: Any, leaves: list[Any], roles: list[Any], types: list[type], *arguments: Array
) -> Call:
    first = len(arguments) - len(types)
    # `full_like` gives a number back the weak type that it has in Python.
    queues: dict[Any, Any] = {
        t: map(functools.partial(jax.lax.full_like, t(0)), v)
        for t, v in zip(types, arguments[first:], strict=True)
    }
    queues[np.ndarray] = iter(arguments[:first])
    return jax.tree.unflatten(
        structure,
        [next(queues[role]) if role else leaf for leaf, role in zip(leaves, roles, strict=True)],
    )


def _traced_once(
    key: Hashable, call: Call, trace: Callable[..., Found], filled: Callable[..., Call]
) -> _Entry:
    witnesses = [_Witness(part[0]) for part in call[:2] if part]

    def witnessed(*arguments: Array) -> Call:
        call = filled(*arguments)
        fun, hessian = (
            part and (witnesses[which], *part[1:]) for which, part in enumerate(call[:2])
        )
        return call._replace(fun=fun, hessian=hessian)

    try:
        found = trace(witnessed)
    except Exception:  # the next way of tracing raises it again, if it is the user's
        entry = _Entry(None, [])
    else:
        if any(map(is_traced, found.captured)):
            return _Entry(found, [])
        with jax.ensure_compile_time_eval():
            entry = _Entry(
                found._replace(captured=Placement.of(found.captured).upload(found.captured)),
                witnesses,
            )
    weakref.finalize(call.fun[0], _entries.evict, key)
    return _entries.put(key, entry)
