"""When two host callbacks are interchangeable, so that code compiled for one may serve for the other.

A callback that is written inside `fun`, or wrapped by JAX, is a new object at each trace. A wrong "no" here costs a
compilation, and a wrong "yes" would call the wrong function. So anything that could change must be the same object.
"""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

_IMMUTABLE = (int, str, bytes, np.dtype, jax.tree_util.PyTreeDef, jax.ShapeDtypeStruct)
# JAX wraps a callback twice or so. The limit ends the walk on a function that refers to itself.
_DEPTH = 12


class Callback:
    """A part of a key. Both sides are looked at afresh at each comparison."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self._function, other._function, _DEPTH)


def _same(a: Any, b: Any, depth: int, is_private: bool = False) -> bool:
    """`is_private` says that a and b belong to a wrapper of JAX's, so that nobody changes them."""
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, _IMMUTABLE):
        return bool(a == b)
    if type(a) is float:
        return a.hex() == b.hex()

    def all_same(left: Any, right: Any, is_private: bool = False) -> bool:
        return len(left) == len(right) and all(
            _same(x, y, depth - 1, is_private) for x, y in zip(left, right, strict=True)
        )

    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        cells = [
            pair
            for pair in zip(a.__closure__ or (), b.__closure__ or (), strict=True)
            if pair[0] is not pair[1]
        ]
        if cells and _rebinds_a_closure(a.__code__):
            return False
        try:
            left, right = ([pair[side].cell_contents for pair in cells] for side in (0, 1))
        except ValueError:  # a variable that is not assigned yet
            return False
        is_jax = a.__globals__.get("__name__", "").startswith("jax.")
        return all_same(left, right, is_jax) and all_same(
            (a.__defaults__, a.__kwdefaults__), (b.__defaults__, b.__kwdefaults__), True
        )
    if isinstance(a, types.MethodType):
        return a.__func__ is b.__func__ and a.__self__ is b.__self__
    if isinstance(a, functools.partial):
        return all_same((a.func, a.args, a.keywords), (b.func, b.args, b.keywords), True)
    if dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        left, right = (
            [getattr(side, field.name) for field in dataclasses.fields(a)] for side in (a, b)
        )
        return all_same(left, right)
    if is_private and isinstance(a, dict):
        return all_same(list(a.items()), list(b.items()))
    return (type(a) is tuple or (is_private and type(a) is list)) and all_same(a, b)


@functools.lru_cache(maxsize=256)
def _rebinds_a_closure(code: types.CodeType) -> bool:
    steps = dis.get_instructions(code)
    if any(
        step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars
        for step in steps
    ):
        return True
    return any(
        _rebinds_a_closure(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)
    )
