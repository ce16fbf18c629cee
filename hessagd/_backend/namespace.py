"""One array namespace over NumPy and JAX, so that a computation is written once for both.

`xp.sqrt(a)` is `jax.numpy`'s if any argument is a JAX array or a tracer, and otherwise NumPy's. A plain call gives
NumPy arrays to whatever is done seldom, which then needs no compilation. Under a trace the same code is staged.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from hessagd._backend.blas import quietly

# Looking a type up takes a fifth of the time of `isinstance`, which matters beside an operation on scalars.
_SCALAR_TYPES = frozenset({np.float64, np.float32, np.int32, np.bool_, float, int, bool})
_HOST_TYPES = _SCALAR_TYPES | {np.ndarray}
_COMMON_TYPES = {
    (a, b): np.result_type(a(0), b(0)).type for a in _SCALAR_TYPES for b in _SCALAR_TYPES
}


def is_jax(*values: Any) -> bool:
    """Whether any value, or any item of a list among them, is a JAX array or a tracer."""
    return _any_jax(values)


def _any_jax(values: Sequence[Any]) -> bool:
    if _HOST_TYPES.issuperset(map(type, values)):
        return False
    return any(
        _any_jax(value) if type(value) is list else isinstance(value, jax.Array) for value in values
    )


def has_tracers(leaves: Sequence[Any]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)) - _HOST_TYPES)


def namespace(*like: Any) -> Any:
    """For making new arrays beside these."""
    return jnp if _any_jax(like) else np


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    chosen, other = (if_true, if_false) if condition else (if_false, if_true)
    if (kind := _COMMON_TYPES.get((type(chosen), type(other)))) is None:
        return np.where(condition, if_true, if_false)[()]
    return chosen if type(chosen) is kind else kind(chosen)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda array, axis=None, **keywords: ufunc.reduce(array, axis, **keywords)


# NumPy's own functions spend several times as long on their arguments as on a short array.
_LEAN: dict[str, Callable[..., Any]] = {
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "any": _reduction(np.logical_or),
    "all": _reduction(np.logical_and),
    "clip": lambda array, least, most: np.minimum(np.maximum(array, least), most),
    "zeros_like": lambda array, dtype=None: np.zeros(array.shape, dtype or array.dtype),
    "stack": np.array,
}


class _Dispatcher:
    def __init__(self, on_host: Any, on_device: Any) -> None:
        self._modules = on_host, on_device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        on_host, on_device = (getattr(module, name) for module in self._modules)
        on_host = _LEAN.get(name, on_host)
        on_scalars = _where if name == "where" else on_host

        def function(*args: Any, **keywords: Any) -> Any:
            kinds = set(map(type, args))
            if kinds <= _SCALAR_TYPES:
                return on_scalars(*args, **keywords)
            if not kinds <= _HOST_TYPES and _any_jax(args):
                return on_device(*args, **keywords)
            result = on_host(*args, **keywords)
            return (
                result[()] if type(result) is np.ndarray and not result.ndim else result
            )  # scalars are far quicker

        setattr(self, name, function)
        return function


xp = _Dispatcher(np, jnp)
linalg = _Dispatcher(np.linalg, jnp.linalg)


def solve_triangular(matrix: Any, right: Any, lower: bool = False, trans: int = 0) -> Any:
    if is_jax(matrix, right):
        return jax.scipy.linalg.solve_triangular(matrix, right, trans=trans, lower=lower)
    # SciPy's own wrapper takes ten times as long on a small system.
    return scipy.linalg.get_lapack_funcs("trtrs", (matrix,))(
        matrix, right, lower=lower, trans=trans
    )[0]


def cholesky(matrix: Any) -> Any:
    """The lower factor, or NaN if the matrix is not positive definite."""
    if is_jax(matrix):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    try:
        return quietly(np.linalg.cholesky, matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def eigh(matrix: Any) -> tuple[Any, Any]:
    """From the lower triangle. The eigenvalues are NaN if it is not finite, since LAPACK may then never return."""
    is_finite = xp.all(xp.isfinite(matrix))
    matrix = xp.where(is_finite, matrix, 0)
    values, vectors = (
        jnp.linalg.eigh(matrix, symmetrize_input=False)
        if is_jax(matrix)
        else quietly(np.linalg.eigh, matrix)
    )
    return xp.where(is_finite, values, np.nan), vectors


def with_row(array: Any, index: Any, row: Any) -> Any:
    """`array[index] = row`. The array that is passed must not be used again: NumPy's is written in place."""
    if is_jax(array, index, row):
        return jax.lax.dynamic_update_index_in_dim(array, row, index, 0)
    array = array if array.flags.writeable else array.copy()
    array[index] = row
    return array
