"""When two host callbacks are interchangeable, so that code compiled for one serves the other.

A callback that is written inside `fun`, or wrapped by JAX, is a new object at each trace. A wrong
"no" here costs a compilation, and a wrong "yes" would call the wrong function. So anything that
could change must be the same object.
"""

import dataclasses
import dis
import functools
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_IMMUTABLE = (int, str, bytes, np.dtype, jax.tree_util.PyTreeDef, jax.ShapeDtypeStruct)
# JAX wraps a callback twice or so. The limit ends the walk on a function that refers to itself.
_DEPTH = 12


class Callback:
    """A part of a key. Both sides are looked at afresh at each comparison."""

    def __init__(self, function: object) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self._function, other._function, _DEPTH)


def _same(a: object, b: Any, depth: int, is_private: bool = False) -> bool:
    """`is_private` says that both belong to a wrapper of JAX's, so that nobody changes them."""
    if a is b:
        return True
    if not (depth and _have_one_type(a, b)):
        return False
    if isinstance(a, _IMMUTABLE):
        return bool(a == b)
    if type(a) is float:
        return a.hex() == b.hex()
    if isinstance(a, types.FunctionType):
        return _same_function(a, b, depth)
    if isinstance(a, types.MethodType):
        return a.__func__ is b.__func__ and a.__self__ is b.__self__
    if isinstance(a, functools.partial):
        mine = a.func, a.args, a.keywords
        return _all_same(mine, (b.func, b.args, b.keywords), depth, is_private=True)
    if dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        names = [field.name for field in dataclasses.fields(a)]
        return all(_same(getattr(a, name), getattr(b, name), depth - 1) for name in names)
    if is_private and isinstance(a, dict):
        return _all_same(list(a.items()), list(b.items()), depth)
    if type(a) is tuple or (is_private and type(a) is list):
        return _all_same(a, b, depth)
    return False


def _have_one_type(a: object, b: object) -> bool:
    return type(a) is type(b)


def _all_same(
    left: Sequence[object], right: Sequence[object], depth: int, is_private: bool = False
) -> bool:
    if len(left) != len(right):
        return False
    return all(_same(a, b, depth - 1, is_private) for a, b in zip(left, right, strict=True))


def _same_function(a: types.FunctionType, b: types.FunctionType, depth: int) -> bool:
    if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    cells = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
    unshared = [(mine, theirs) for mine, theirs in cells if mine is not theirs]
    if unshared and _rebinds_a_closure(a.__code__):
        return False
    try:
        contents = [(mine.cell_contents, theirs.cell_contents) for mine, theirs in unshared]
    except ValueError:  # a variable that is not assigned yet
        return False
    is_jax = a.__globals__.get("__name__", "").startswith("jax.")
    return (
        all(_same(mine, theirs, depth - 1, is_jax) for mine, theirs in contents)
        and _same(a.__defaults__, b.__defaults__, depth - 1, is_private=True)
        and _same(a.__kwdefaults__, b.__kwdefaults__, depth - 1, is_private=True)
    )


@functools.lru_cache(maxsize=256)
def _rebinds_a_closure(code: types.CodeType) -> bool:
    for step in dis.get_instructions(code):
        if step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars:
            return True
    nested = [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return any(map(_rebinds_a_closure, nested))
