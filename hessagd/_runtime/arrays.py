"""Small array helpers that every layer uses."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
PyTree = Any

# One reduction serves many sums, but it adds in sequence. From this length on that is slow, and in float32 inexact.
_LONG = 2048


def dot(a: Array, b: Array) -> Array:
    """A product at full precision: GPUs otherwise round float32 inputs to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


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
    if is_long(like):
        return [dot(a, b) for a, b in pairs] + list(map(jnp.max, sizes))
    terms = [a * b for a, b in pairs] + sizes
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, _sums_and_maximum if sizes else _sums, (0,))


def maxima(*arrays: Array) -> list[Array]:
    """The largest entry of each array along its last axis, in one pass and one kernel. NaN is largest."""
    lowest = [np.full((), -np.inf, array.dtype) for array in arrays]
    return jax.lax.reduce(list(arrays), lowest, _maxima, (arrays[0].ndim - 1,))


def norm(v: Array) -> Array:
    """The Euclidean norm, without overflow or underflow."""
    return root(*dots(*squares(v)))


def _scale(dtype: Any) -> float:
    return 2.0 ** (5 * jnp.finfo(dtype).maxexp // 8)


def squares(v: Array) -> list[tuple[Array, Array]]:
    """For `dots`: v.v enlarged, as it is, and shrunk. At least one of the three is in range."""
    scale = _scale(v.dtype)
    # The clip keeps XLA from merging the factors into one that overflows.
    enlarged, shrunk = (jnp.minimum(jnp.abs(v) * factor, scale) for factor in (scale, 1 / scale))
    return [(enlarged, enlarged), (v, v), (shrunk, shrunk)]


def is_in_range(plain: Array) -> Array:
    """Whether `root` needs only the plain one of its sums."""
    scale = _scale(plain.dtype)
    return (plain >= 1 / scale) & (plain < scale)


def root(enlarged: Array, plain: Array, shrunk: Array) -> Array:
    """The norm, from the sums of `squares`."""
    scale = _scale(plain.dtype)
    # NaN takes the plain sum, since a clip may lose it.
    total, unit = select(plain < 1 / scale, (enlarged, 1 / scale), select(plain >= scale, (shrunk, scale), (plain, 1)))
    return jnp.sqrt(total) * unit


def diagonal(matrix: Array) -> Array:
    """As a slice, which unlike `jnp.diag` needs no kernel of its own."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def scrambled(shape: tuple[int, ...], seed: Any, dtype: Any) -> Array:
    """Numbers of size 0.5 to 1 and of either sign, in no order. `jax.random` would take most of a second to compile."""
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32) + (jnp.asarray(seed, jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    centred = (bits >> 8).astype(np.float32) / 2**24 - 0.5
    return (centred + jnp.where(centred < 0, -0.5, 0.5)).astype(dtype).reshape(shape)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def either(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` for the host."""
    return if_true if condition else if_false


@functools.cache
def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_coarse(eps: float) -> bool:
    """Whether a rounding error is larger than that of float64."""
    return eps > epsilon(np.float64)


def count(value: Any) -> Array:
    """A counter or a code. Always int32, so that state has the same dtypes with and without x64."""
    return jnp.asarray(value, jnp.int32)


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


def map_in_chunks(function: Callable[[Array], Array], items: Array, chunk: int) -> Array:
    """`vmap(function)(items)` in the memory of `chunk` items, or with 0 one by one and without `vmap`.

    The last chunk is padded, where `lax.map` would compile `function` a second time for the remainder.
    """
    if not chunk:
        return jax.lax.map(function, items)
    total, chunks = len(items), -(-len(items) // chunk)
    if chunks == 1:
        return jax.vmap(function)(items)
    chunk = -(-total // chunks)
    padded = jnp.concatenate([items, items[: chunks * chunk - total]])
    results = jax.lax.map(jax.vmap(function), padded.reshape(chunks, chunk, *items.shape[1:]))
    return results.reshape(chunks * chunk, *results.shape[2:])[:total]


def map_over_basis(function: Callable[[Array], Array], like: Array, chunk: int) -> Array:
    """`function` at each unit vector, without forming the identity matrix."""
    indices = jnp.arange(like.size)
    return map_in_chunks(lambda index: function((indices == index).astype(like.dtype)), indices, chunk)


def abstract(aval: Any) -> jax.ShapeDtypeStruct:
    """Stands in, for tracing, for an array of this type."""
    sharding, axes = (None, None) if aval.sharding.mesh.empty else (aval.sharding, aval.manual_axis_type)
    return jax.ShapeDtypeStruct(
        aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding, manual_axis_type=axes
    )
