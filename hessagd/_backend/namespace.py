"""One array namespace over NumPy and JAX, so that a computation is written once for both.

`xp.sqrt(a)` is `jax.numpy`'s if any argument is a JAX array or a tracer, and otherwise NumPy's. A
plain call gives NumPy's arrays to whatever is done seldom, which then needs no compilation. Under a
trace the same code is staged.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

#: A function of NumPy or of `jax.numpy`. Their signatures have no type in common.
_ArrayFunction = Callable[..., Any]

# Looking a type up takes a fifth of the time of `isinstance`, which shows on a scalar.
_SCALAR_TYPES: frozenset[type] = frozenset(
    {np.float64, np.float32, np.int32, np.bool_, float, int, bool}
)
_HOST_TYPES = _SCALAR_TYPES | {np.ndarray}
_COMMON_TYPES = {
    (a, b): np.result_type(a(0), b(0)).type for a in _SCALAR_TYPES for b in _SCALAR_TYPES
}


def is_jax(*values: object) -> bool:
    """Whether any value, or any item of a list among them, is a JAX array or a tracer."""
    return _any_jax(values)


def _any_jax(values: Sequence[object]) -> bool:
    if _HOST_TYPES.issuperset(map(type, values)):
        return False
    return any(
        _any_jax(value) if type(value) is list else isinstance(value, jax.Array) for value in values
    )


def has_tracers(leaves: Sequence[object]) -> bool:
    others = set(map(type, leaves)) - _HOST_TYPES
    return any(issubclass(kind, jax.core.Tracer) for kind in others)


def namespace(*like: object) -> ModuleType:
    """For making new arrays beside these."""
    return jnp if _any_jax(like) else np


def _where_on_scalars(condition: bool, if_true: ArrayLike, if_false: ArrayLike) -> ArrayLike:
    kind = _COMMON_TYPES[type(if_true), type(if_false)]
    chosen = if_true if condition else if_false
    return chosen if type(chosen) is kind else kind(chosen)


def _reduction(ufunc: np.ufunc) -> _ArrayFunction:
    return lambda array, axis=None, **keywords: ufunc.reduce(array, axis, **keywords)


# NumPy's own functions spend several times as long on their arguments as on a short array.
_LEAN: dict[str, _ArrayFunction] = {
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "any": _reduction(np.logical_or),
    "all": _reduction(np.logical_and),
    "clip": lambda array, least, most: np.minimum(np.maximum(array, least), most),
    "zeros_like": lambda array, dtype=None: np.zeros(array.shape, dtype or array.dtype)[()],
    "stack": np.array,
}


class _Dispatcher:
    """Makes each function when it is first asked for."""

    #: Python's own serves both libraries, but a type checker cannot follow it through a union.
    abs: _ArrayFunction = staticmethod(abs)

    def __getattr__(self, name: str) -> _ArrayFunction:
        on_device = getattr(jnp, name)
        on_host = _LEAN.get(name) or getattr(np, name)
        on_scalars = _where_on_scalars if name == "where" else on_host

        def function(*args: Any, **keywords: Any) -> Any:
            kinds = set(map(type, args))
            if kinds <= _SCALAR_TYPES:
                return on_scalars(*args, **keywords)
            if not kinds <= _HOST_TYPES and _any_jax(args):
                return on_device(*args, **keywords)
            result = on_host(*args, **keywords)
            # NumPy's scalars are far quicker than its arrays with no axes.
            return result[()] if type(result) is np.ndarray and not result.ndim else result

        setattr(self, name, function)
        return function


xp = _Dispatcher()
