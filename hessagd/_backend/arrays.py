"""Small array helpers that every layer uses. They take NumPy's arrays as well as JAX's."""

import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.blas import quietly
from hessagd._backend.namespace import is_jax, namespace, xp

T = TypeVar("T")
PyTree = Any

# One reduction serves many sums, but it adds in sequence. From this length on that is slow, and in float32 inexact.
_LONG = 2048
# Up to this length Python is quicker than NumPy.
_SHORT = 64


def dot(a: Array, b: Array) -> Array:
    """A product at full precision: GPUs otherwise round float32 inputs to ten bits."""
    if is_jax(a, b):
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
    if a.ndim == b.ndim == 2:
        return quietly(np.matmul, a, b)
    # For two long vectors BLAS would wake its threads, which then spin while XLA's need the cores.
    return np.einsum("i,i", a, b) if a.ndim == b.ndim == 1 and is_long(a) else a @ b


def is_long(v: Array) -> bool:
    """Whether each sum over this vector is a pass of its own."""
    return v.size > _LONG


def _sums(a: list[Array], b: list[Array]) -> list[Array]:
    return list(map(jax.lax.add, a, b))


def _sums_and_maximum(a: list[Array], b: list[Array]) -> list[Array]:
    return [*_sums(a[:-1], b[:-1]), jax.lax.max(a[-1], b[-1])]


def _maxima(a: list[Array], b: list[Array]) -> list[Array]:
    return list(map(jax.lax.max, a, b))


def dots(*pairs: tuple[Array, Array], largest: Array | None = None) -> list[Array]:
    """The inner product of each pair of vectors, then the largest of some sizes, in one kernel if they are short."""
    like, sizes = pairs[0][0], [] if largest is None else [largest]
    if is_long(like) or not is_jax(*pairs[0]):
        return [dot(a, b) for a, b in pairs] + list(map(xp.max, sizes))
    terms = [a * b for a, b in pairs] + sizes
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, _sums_and_maximum if sizes else _sums, (0,))


def maxima(*arrays: Array) -> list[Array]:
    """The largest entry of each array along its last axis, in one pass and one kernel. NaN is largest."""
    if not is_jax(*arrays):
        return [array.max(axis=-1) for array in arrays]
    lowest = [np.full((), -np.inf, array.dtype) for array in arrays]
    return jax.lax.reduce(list(arrays), lowest, _maxima, (arrays[0].ndim - 1,))


def norm(v: Any) -> Any:
    """The Euclidean norm, without overflow or underflow."""
    if is_jax(v):
        return root(*dots(*squares(v)))
    if v.size <= _SHORT and v.dtype == np.float64:
        return np.float64(math.hypot(*v.tolist()))
    with np.errstate(all="ignore"):
        return np.sqrt(plain) if is_in_range(plain := dot(v, v)) else root(*dots(*squares(v)))


@functools.cache
def _scale(dtype: Any) -> float:
    return 2.0 ** (5 * jnp.finfo(dtype).maxexp // 8)


def squares(v: Array) -> list[tuple[Array, Array]]:
    """For `dots`: v.v enlarged, as it is, and shrunk. At least one of the three is in range."""
    scale = _scale(v.dtype)
    # The clip keeps XLA from merging the factors into one that overflows.
    enlarged, shrunk = (xp.minimum(xp.abs(v) * factor, scale) for factor in (scale, 1 / scale))
    return [(enlarged, enlarged), (v, v), (shrunk, shrunk)]


def is_in_range(plain: Array) -> Array:
    """Whether `root` needs only the plain one of its sums."""
    scale = _scale(plain.dtype)
    return (plain >= 1 / scale) & (plain < scale)


def root(enlarged: Array, plain: Array, shrunk: Array) -> Array:
    """The norm, from the sums of `squares`."""
    scale = _scale(plain.dtype)
    # NaN takes the plain sum, since a clip may lose it.
    total, unit = select(
        plain < 1 / scale,
        (enlarged, 1 / scale),
        select(plain >= scale, (shrunk, scale), (plain, 1)),
    )
    return xp.sqrt(total) * unit


def diagonal(matrix: Array) -> Array:
    """As a slice, which unlike `jnp.diag` needs no kernel of its own."""
    flat, stride = matrix.ravel(), len(matrix) + 1
    return jax.lax.slice(flat, (0,), flat.shape, (stride,)) if is_jax(flat) else flat[::stride]


def scrambled(like: Any, seed: Any, rows: int | None = None) -> Any:
    """A random array like this one, or several in rows. `jax.random` would take most of a second to compile.

    The entries are near 1 in size, which measures the rows of a matrix best. Exact signs could repeat a vector.
    """
    shape, new = like.shape if rows is None else (rows, *like.shape), namespace(like, seed)
    offset = (new.asarray(seed, np.uint32).reshape(1) + 1) * np.uint32(0x9E3779B9)
    bits = new.arange(math.prod(shape), dtype=np.uint32) + offset
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    centred = 0.8 * ((bits >> 8).astype(np.float32) / 2**24 - 0.5)
    return (centred + new.copysign(0.7, centred)).astype(like.dtype).reshape(shape)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one structure, for a scalar condition."""
    if not is_jax(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def rounding(value: Any, eps: float) -> Any:
    """How far rounding alone may have moved a computed value: a few units in its last place."""
    return 8 * eps * abs(value)


@functools.cache
def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_coarse(eps: float) -> bool:
    """Whether a rounding error is larger than that of float64."""
    return eps > epsilon(np.float64)


def count(value: Any) -> Array:
    """A counter or a code. Always int32, so that state has the same dtypes with and without x64."""
    if type(value) is np.int32:
        return value  # type: ignore[return-value]
    return (
        np.int32(value)
        if type(value) is int or not is_jax(value)
        else jnp.asarray(value, jnp.int32)
    )  # type: ignore[return-value]


def is_array(leaf: Any) -> bool:
    """Whether a pytree leaf is an array that JAX can compute with."""
    if isinstance(leaf, jax.Array):
        return True
    return isinstance(leaf, np.ndarray | np.generic) and (
        leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a plain Python number. Booleans and enums are settings, not numbers."""
    return type(leaf) in (int, float, complex)


def is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def abstract(aval: Any) -> jax.ShapeDtypeStruct:
    """Stands in, for tracing, for an array of this type."""
    sharding, axes = (
        (None, None) if aval.sharding.mesh.empty else (aval.sharding, aval.manual_axis_type)
    )
    return jax.ShapeDtypeStruct(
        aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding, manual_axis_type=axes
    )
