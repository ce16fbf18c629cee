"""Loops and branches: Python's own on concrete values, and otherwise lazy under `vmap` and typed for `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import is_traced, select
from hessagd._backend.namespace import has_tracers, namespace, xp

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of `shard_map` along which any leaf differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(
        *(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree))
    )


def varied(tree: T, axes: frozenset[Any]) -> T:
    """Every leaf typed as differing along these axes."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def loop(goes_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, in which all of the carry differs between shards if any of it does."""
    if not has_tracers(jax.tree.leaves(first)):
        while goes_on(first):
            first = body(first)
        return first
    axes = varying_axes(first)

    def judged(carry: T) -> tuple[Any, T]:
        """Under `vmap`, XLA would work the condition out again for each array of the carry."""
        carry = varied(carry, axes)
        return varied(goes_on(jax.tree.map(jnp.asarray, carry)), axes), carry

    return jax.lax.while_loop(
        lambda both: both[0], lambda both: judged(body(both[1])), judged(first)
    )[1]


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    return condition


@for_any_member.def_vmap
def _(_size: int, _is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(condition)), False


@jax.custom_batching.custom_vmap
def _for_this_member(condition: Array) -> Array:
    """Inside a branch on `for_any_member`. Without a batch it is known to hold, so XLA drops what selects by it."""
    return jnp.ones((), bool)


@_for_this_member.def_vmap
def _(_size: int, _is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, True


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` where the condition holds, and no work at all if it holds for no member of a batch.

    A plain `lax.cond` runs both branches under `vmap`. A loop of at most one pass does not, but XLA moves out of it
    whatever does not depend on the pass, which for a Hessian is everything.
    """
    if not is_traced(condition):
        return change(value) if condition else value
    axes = varying_axes((condition, value))
    value = varied(value, axes)

    def changed() -> T:
        return varied(select(_for_this_member(condition), change(value), value), axes)

    return jax.lax.cond(for_any_member(condition), changed, lambda: value)


def masked(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`when` for cheap work, which compiled code does in any case and without a branch."""
    return select(condition, change(value), value) if is_traced(condition) or condition else value


def either_way(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, in which a branch does no work if no member of a batch takes it."""
    if not is_traced(condition):
        return if_true() if condition else if_false()
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(if_true))
    return when(~condition, lambda _: if_false(), when(condition, lambda _: if_true(), blank))


def map_in_chunks(function: Callable[[Array], Array], items: Array, chunk: int) -> Array:
    """`vmap(function)(items)` in the memory of `chunk` items, or with 0 one by one and without `vmap`.

    The last chunk is padded, where `lax.map` would compile `function` a second time for the remainder.
    """
    if not chunk:
        return (
            jax.lax.map(function, items)
            if is_traced(items)
            else xp.stack(list(map(function, items)))
        )
    total, chunks = len(items), -(-len(items) // chunk)
    if chunks == 1:
        return jax.vmap(function)(items)
    chunk = -(-total // chunks)
    padded = jnp.concatenate([items, items[: chunks * chunk - total]])
    results = jax.lax.map(jax.vmap(function), padded.reshape(chunks, chunk, *items.shape[1:]))
    return results.reshape(chunks * chunk, *results.shape[2:])[:total]


def map_over_basis(function: Callable[[Array], Array], like: Array, chunk: int) -> Array:
    """`function` at each unit vector, without forming the identity matrix."""
    indices = namespace(like).arange(like.size)
    return map_in_chunks(
        lambda index: function((indices == index).astype(like.dtype)), indices, chunk
    )
