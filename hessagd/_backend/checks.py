"""Checks of scalar options. Each error names the argument and what it must be."""

import inspect
import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import is_array, is_traced

#: Stands for "no cap". It leaves int32 counters room to add without overflow.
UNLIMITED = 2**30


def _scalar(name: str, value: Any, wanted: str) -> Any:
    if type(value) in (int, float):
        return value
    if is_traced(value):
        raise TypeError(f"`{name}` must be {wanted} known before tracing, not a traced value.")
    if is_array(value) and value.ndim == 0:
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be {wanted}, but it is {value!r}.")
    return value


def check_number(name: str, value: Any, *, positive: bool = False, finite: bool = True) -> float:
    """Return `value` as a float, if it is at least zero (above zero with `positive`)."""
    wanted = ("a finite number" if finite else "a number") + (
        " above 0" if positive else " of at least 0"
    )
    value = float(_scalar(name, value, wanted))
    if not (value > 0 if positive else value >= 0) or (finite and math.isinf(value)):
        raise ValueError(f"`{name}` must be {wanted}, but it is {value!r}.")
    return value


def check_integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, if it is a whole number (1e6 is one) of at least `minimum`."""
    wanted = f"a whole number of at least {minimum}"
    value = _scalar(name, value, wanted)
    if not (minimum <= value < math.inf) or value != int(value):
        raise ValueError(f"`{name}` must be {wanted}, but it is {value!r}.")
    return int(value)


def check_budget(name: str, value: Any, minimum: int) -> Any:
    """A cap on a counter. A traced one cannot be refused, so it is clipped."""
    if is_traced(value):
        return jnp.clip(value, minimum, UNLIMITED)
    is_infinite = isinstance(value, float) and value == math.inf
    return UNLIMITED if is_infinite else min(check_integer(name, value, minimum), UNLIMITED)


def check_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {wanted}, but it is {value!r}.")


def callers_level() -> int:
    """For a warning: the `stacklevel` of the first frame outside this package."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("hessagd."):
        level, frame = level + 1, frame.f_back
    return level
