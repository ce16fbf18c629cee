"""Small array helpers that every layer uses."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
PyTree = Any


def dot(a: Array, b: Array) -> Array:
    """A product at full precision: GPUs otherwise round float32 inputs to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def norm(v: Array) -> Array:
    """The Euclidean norm, scaled so that the squares neither overflow nor underflow."""
    tiny = jnp.finfo(v.dtype).tiny
    # The scale is the 1-norm, as a product: on a CPU that is one operation, where a reduction is several.
    # Its upper clip keeps 1 / scale a normal number, since XLA divides by multiplying and flushes subnormals.
    scale = jnp.clip(dot(v, jnp.sign(v)), tiny, 0.25 / tiny)
    scaled = v / scale
    return scale * jnp.sqrt(dot(scaled, scaled))


def any_nonzero(v: Array) -> Array:
    """`jnp.any(v != 0)` as a product. NaN is not zero."""
    return dot(v, jnp.sign(v)) != 0


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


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
