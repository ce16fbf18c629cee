"""From the arguments of one call to a traced `Problem`, a flat start and data."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hessagd._problem.cache import TraceCache, key_of, snapshot
from hessagd._problem.layout import Layout, layout_of
from hessagd._problem.objective import Data, Problem
from hessagd._problem.tracing import OutputError, trace_problem
from hessagd._runtime.arrays import PyTree, is_array, is_number, is_traced
from hessagd._runtime.checks import check_type
from hessagd._runtime.devices import Placement

_problems: TraceCache[tuple[Problem, Data]] = TraceCache()


class Binding(NamedTuple):
    problem: Problem
    x: Array
    data: Data
    settings: dict[int, Any]  # the leaves of x0 that are not optimised
    placement: Placement

    def tree(self, x: Array) -> PyTree:
        """A vector as the user's pytree."""
        layout = self.problem.layout
        return x if layout.is_vector else layout.tree(self.problem.jitted(_by_layout, Layout.unravel)(x), self.settings)

    def gradient_tree(self, grad: Array) -> PyTree:
        layout = self.problem.layout
        return grad if layout.is_vector else layout.tree(self.problem.jitted(_by_layout, Layout.unravel_gradient)(grad))


def _by_layout(problem: Problem, method: Callable[..., Any], arrays: Any) -> Any:
    return method(problem.layout, arrays)


class _Reading:
    """One way to read a call: which leaves are traced data, and which are fixed while tracing."""

    def __init__(self, x0: PyTree, call: tuple[Any, ...], traced_numbers: tuple[type, ...]) -> None:
        self.layout, start = layout_of(x0)
        self.variables, self.settings = self.layout.variables(start), self.layout.settings(start)
        self._leaves, self._structure = jax.tree.flatten((call, self.settings))
        # Settings of x0 come last, and their numbers are always fixed.
        first_setting = len(self._leaves) - len(self.settings)
        self._is_data = [
            is_array(leaf)
            or (type(leaf) in traced_numbers and index < first_setting and (type(leaf) is not int or abs(leaf) < 2**31))
            for index, leaf in enumerate(self._leaves)
        ]
        self.arguments = [leaf for leaf, is_data in zip(self._leaves, self._is_data, strict=True) if is_data]
        self.fixed = [leaf for leaf, is_data in zip(self._leaves, self._is_data, strict=True) if not is_data]

    def key(self) -> Hashable:
        types = tuple(map(jax.typeof, self.arguments))
        return self.layout, self._structure, tuple(self._is_data), types, tuple(map(key_of, self.fixed))

    def flat(self, which: int) -> Callable[..., Any]:
        """`fun` (0) or `hessian` (1) as a function of the vector and the arguments."""

        def function(x: Array, *arguments: Any) -> Any:
            given = iter(arguments)
            leaves = [next(given) if data else leaf for leaf, data in zip(self._leaves, self._is_data, strict=True)]
            (*functions, args), settings = jax.tree.unflatten(self._structure, leaves)
            return _called(functions[which], self.layout.tree(self.layout.unravel(x), settings), args)

        return function


class _Partial(NamedTuple):
    """A `functools.partial` as a pytree, so that a new one around the same function compiles nothing."""

    function: Any
    args: tuple[Any, ...]
    keywords: dict[str, Any]


def _opened(function: Any) -> Any:
    if type(function) is functools.partial:
        return _Partial(function.func, function.args, function.keywords)
    return function


def _called(function: Any, x: PyTree, args: tuple[Any, ...]) -> Any:
    if isinstance(function, _Partial):
        return function.function(*function.args, x, *args, **function.keywords)
    return function(x, *args)


def _readings(x0: PyTree, call: tuple[Any, ...]) -> Iterator[_Reading]:
    """The readings to try, in order.

    Python numbers in `args` are data if `fun` allows it, and are fixed if it uses them as shapes or in an `if`. A
    list of numbers is a pytree if `fun` allows it, and otherwise the vector that a SciPy user means by it.
    """
    choices: list[tuple[type, ...]] = [(int, float, complex)]
    yield _Reading(x0, call, choices[0])
    present = set(map(type, jax.tree.leaves(call)))
    choices += [(float, complex)] if int in present else []
    choices += [()] if present & {float, complex} else []
    for traced_numbers in choices[1:]:
        yield _Reading(x0, call, traced_numbers)
    if isinstance(x0, list | tuple) and all(is_number(v) or isinstance(v, np.number) for v in jax.tree.leaves(x0)):
        try:
            array = np.array(x0)
        except ValueError:  # ragged
            return
        if array.dtype != object:
            for traced_numbers in choices:
                yield _Reading(array, call, traced_numbers)


def bind(fun: Callable[..., Any], x0: PyTree, args: Any, hessian: Callable[..., Any] | None, has_aux: bool) -> Binding:
    """Trace `fun`, or find it traced. `args` that is not a plain tuple is the one argument."""
    check_type("fun", fun, Callable, "a function fun(x, *args)")
    call = (_opened(fun), _opened(hessian), args if type(args) is tuple else (args,))
    tried: list[tuple[_Reading, Hashable, Placement]] = []
    for reading in _readings(x0, call):
        placement = Placement.of([*reading.variables, *reading.arguments])
        key: Hashable = (reading.key(), len(tried), has_aux, placement.mesh, jax.dtypes.canonicalize_dtype(float))
        if (found := _problems.get(key, reading.fixed)) is not None:
            return _binding(reading, placement, *found)
        tried.append((reading, key, placement))
    errors = []
    for reading, key, placement in tried:
        before = snapshot(reading.fixed)
        try:
            flat_hessian = None if hessian is None else reading.flat(1)
            problem, captured = trace_problem(
                reading.layout, reading.flat(0), flat_hessian, reading.arguments, has_aux, placement.typed_sharding
            )
        except Exception as error:  # anything can come from the user's code, and another reading may avoid it
            errors.append(error)
            continue
        if not any(map(is_traced, captured)):
            # Host callbacks change Python state as they run, and read it live, so there it is not watched.
            _problems.put(key, reading.fixed, {} if problem.calls_host else before, (problem, captured))
        return _binding(reading, placement, problem, captured)
    raise next((error for error in errors if isinstance(error, OutputError)), errors[-1])


def _binding(reading: _Reading, placement: Placement, problem: Problem, captured: Data) -> Binding:
    layout = reading.layout
    if captured:
        placement = Placement.of([*reading.variables, *reading.arguments, *captured])
    variables = [
        placement.replicate(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, slot.dtype))
        for slot, leaf in zip(layout.slots, reading.variables, strict=True)
    ]
    x = variables[0]
    if not (layout.is_vector and x.dtype == layout.dtype and not jax.typeof(x).weak_type):
        x = problem.jitted(_by_layout, Layout.ravel)(variables)
    data = tuple(map(placement.upload, (*reading.arguments, *captured)))
    return Binding(problem, x, data, reading.settings, placement)
