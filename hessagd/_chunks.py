"""`vmap` in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def map_in_chunks(function: Callable[[Array], Array], items: Array, chunk: int) -> Array:
    """`vmap(function)(items)` in the memory of `chunk` items.

    The last chunk is padded, where `lax.map` would compile `function` a second time for the remainder.
    """
    total = len(items)
    chunks = -(-total // chunk)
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
