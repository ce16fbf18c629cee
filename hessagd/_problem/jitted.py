"""A jitted function has declared itself pure, so it is traced once for each type of arguments."""

import functools
import weakref
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from hessagd._backend.arrays import is_array, is_traced
from hessagd._backend.cache import Recent
from hessagd._backend.control import varying_axes
from hessagd._backend.devices import Placement
from hessagd._backend.types import Leaf, PyTree, Tensor, TreeDef, UserFunction
from hessagd._problem.call import Call
from hessagd._problem.tracing import Found, Signature, trace_problem

_JITTED = type(jax.jit(lambda: None))
# The Python numbers that are passed as data, in the order tried: the function may want some static.
_NUMBERS_AS_DATA: tuple[tuple[type, ...], ...] = ((int, float, complex), (float, complex), ())


class _Witness:
    """Tells whether JAX still has the same trace of a function. It has not after `clear_cache`."""

    def __init__(self, function: UserFunction) -> None:
        self._function: weakref.ref = weakref.ref(function)

    def __call__(self, *args: PyTree, **keywords: PyTree) -> PyTree:
        """Stands in for the function while it is traced."""
        self._args, self._keywords = jax.tree.map(
            lambda leaf: jax.typeof(leaf) if is_traced(leaf) else leaf, (args, keywords)
        )
        output = self._alive()(*args, **keywords)
        self._jaxpr = weakref.ref(self._trace())
        return output

    def _alive(self) -> jax.stages.Wrapped:
        function = self._function()
        assert function is not None
        return function

    def _trace(self) -> ClosedJaxpr:
        return self._alive().trace(*self._args, **self._keywords).jaxpr

    def holds(self) -> bool:
        return self._trace() is self._jaxpr()


class _Entry(NamedTuple):
    found: Found | None  # None if the function cannot take these arguments as data
    witnesses: list[_Witness]


_entries: Recent[_Entry] = Recent()


class _Arguments:
    """The leaves of a call, divided into data and those that are compiled in."""

    def __init__(
        self, leaves: list[Leaf], structure: TreeDef, number_types: tuple[type, ...]
    ) -> None:
        self._leaves = leaves
        self._structure = structure
        #: For each leaf: the type of a number that is data, `np.ndarray` for any array, or None.
        self._roles: list[type | None] = []
        self._arrays = []
        self._static = []
        for leaf in leaves:
            if type(leaf) in number_types:
                self._roles.append(type(leaf))
            elif is_array(leaf):
                self._roles.append(np.ndarray)
                self._arrays.append(leaf)
            else:
                self._roles.append(None)
                self._static.append(_weakly(leaf))
        # Numbers travel as one vector for each type, however long the list that holds them.
        self._types = [kind for kind in number_types if kind in self._roles]
        self.data = [*self._arrays, *map(self._vector, self._types)]

    def _vector(self, kind: type) -> np.ndarray:
        numbers = [leaf for leaf in self._leaves if type(leaf) is kind]
        return np.array(numbers, jax.dtypes.canonicalize_dtype(kind))

    def key(self, variables: list[Leaf]) -> Hashable:
        return (
            self._structure,
            tuple(self._roles),
            tuple(self._static),
            tuple(map(jax.typeof, self._arrays)),
            Placement.of([*variables, *self._arrays]),
            varying_axes(variables),
        )

    def filled(self, *data: Tensor) -> Call:
        """The call, with these in place of its data."""
        n_arrays = len(self._arrays)
        queues: dict[type, Iterator[Tensor]] = {np.ndarray: iter(data[:n_arrays])}
        for kind, vector in zip(self._types, data[n_arrays:], strict=True):
            # `full_like` gives a number back the weak type that it has in Python.
            queues[kind] = map(functools.partial(jax.lax.full_like, kind(0)), vector)
        pairs = zip(self._leaves, self._roles, strict=True)
        leaves = [leaf if role is None else next(queues[role]) for leaf, role in pairs]
        return jax.tree.unflatten(self._structure, leaves)


def _weakly(leaf: Leaf) -> object:
    return weakref.ref(leaf) if type(leaf) is _JITTED else (type(leaf), leaf)


def known(signature: Signature, variables: list[Leaf], call: Call) -> Found | None:
    """What a jitted call traces to, with all of its data. None if it must be traced each time."""
    if not all(type(function) is _JITTED for function in call.functions):
        return None
    leaves, structure = jax.tree.flatten(call)
    for number_types in _NUMBERS_AS_DATA:
        try:
            arguments = _Arguments(leaves, structure, number_types)
            key = signature, arguments.key(variables)
            entry = _entries.get(key)
        except (TypeError, OverflowError):  # a leaf that `jax.jit` would not take either
            return None
        if entry is None or not all(witness.holds() for witness in entry.witnesses):
            entry = _traced_once(key, signature, variables, call, arguments)
        if (found := entry.found) is not None:
            return Found(found.problem, (*arguments.data, *found.data), found.aux_form)
    return None


def _traced_once(
    key: Hashable, signature: Signature, variables: list[Leaf], call: Call, arguments: _Arguments
) -> _Entry:
    witnesses = {function: _Witness(function) for function in call.functions}

    def witnessed(*data: Tensor) -> Call:
        return arguments.filled(*data).wrapped(witnesses.__getitem__)

    try:
        found = trace_problem(signature, variables, call, arguments.data, witnessed)
    except Exception:  # the next way of tracing raises it again, if it is the user's
        entry = _Entry(None, [])
    else:
        if any(map(is_traced, found.data)):  # they must not outlive their trace
            return _Entry(found, [])
        with jax.ensure_compile_time_eval():
            captured = Placement.of(found.data).upload(found.data)
        entry = _Entry(found._replace(data=captured), list(witnesses.values()))
    weakref.finalize(call.fun.function, _entries.evict, key)
    return _entries.put(key, entry)
