"""A loop whose batch does not wait for its slowest member.

Under `vmap`, `lax.while_loop` runs every member until the last has finished, which often takes
twice or three times the passes of the usual one. Here a pool of members runs, and those that finish
make room for others. Without that, batches of 1,000 small fits take 1.7 to 2.1 times as long.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from hessagd._backend.control import loop
from hessagd._backend.devices import is_cpu
from hessagd._backend.namespace import has_tracers
from hessagd._backend.types import Flag, Mask, Tensor

T = TypeVar("T")
_Leaves = list[Tensor]

# The pool holds this share of a batch, and at least so many members, to repay each kernel's launch.
_SHARE = 1 / 16
_NARROWEST = 64
# A smaller batch runs as a whole.
_SMALLEST_BATCH = 4 * _NARROWEST
# The pool is filled up when only this share of it is still running.
_REFILL_SHARE = 0.6


def pooled_loop(goes_on: Callable[[T], Flag], body: Callable[[T], T], first: T) -> T:
    """`loop`, with the same result."""
    leaves, structure = jax.tree.flatten(first)
    # A GPU has room for all members at once, and those of a sharded batch must stay where they are.
    is_one_cpu = is_cpu() and jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if not (has_tracers(leaves) and is_one_cpu):
        return loop(goes_on, body, first)

    def with_condition(carry: T) -> _Leaves:
        carry = jax.tree.map(jnp.asarray, carry)
        return [jnp.asarray(goes_on(carry)), *jax.tree.leaves(carry)]

    def one_pass(_condition: Flag, *leaves: Tensor) -> _Leaves:
        return with_condition(body(jax.tree.unflatten(structure, leaves)))

    carry = with_condition(first)
    closed = jax.make_jaxpr(one_pass)(*carry)
    if closed.effects:  # a member that runs on in vain would show
        return loop(goes_on, body, first)
    whole = jax.custom_batching.custom_vmap(functools.partial(_alone, closed.jaxpr))
    whole.def_vmap(functools.partial(_batched, closed.jaxpr))
    _, *last = whole(list(closed.consts), carry)
    return jax.tree.unflatten(structure, last)


def _alone(one_pass: Jaxpr, constants: _Leaves, first: _Leaves) -> _Leaves:
    """The first leaf of a carry says whether to go on."""

    def advanced(carry: _Leaves) -> _Leaves:
        return jax.core.eval_jaxpr(one_pass, constants, *carry)

    return jax.lax.while_loop(lambda carry: carry[0], advanced, first)


def _batched(
    one_pass: Jaxpr, size: int, is_batched: list[list[bool]], constants: _Leaves, first: _Leaves
) -> tuple[_Leaves, list[bool]]:
    is_own, is_apart = is_batched
    first = [
        leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
        for leaf, has_axis in zip(first, is_apart, strict=True)
    ]
    axes = [0 if has_axis else None for has_axis in is_own]
    if size < _SMALLEST_BATCH:
        last = jax.vmap(functools.partial(_alone, one_pass), (axes, 0))(constants, first)
    else:
        last = _Pool(one_pass, constants, axes, first).run()
    return last, [True] * len(last)


class _Members(NamedTuple):
    """Their carries. With the scalars side by side, moving them takes few kernels to compile."""

    is_running: Mask
    scalars: dict[str, jax.Array]  # by the name of their dtype
    arrays: _Leaves


class _Pool:
    def __init__(
        self, one_pass: Jaxpr, constants: _Leaves, axes: list[int | None], first: _Leaves
    ) -> None:
        self._one_pass = one_pass
        self._constants = constants
        self._axes = axes
        self._first = first
        self._size = len(first[0])
        self._width = max(int(_SHARE * self._size), _NARROWEST)
        #: For each leaf after the first: the name of its dtype if it is a scalar, or else None.
        self._kinds = [leaf.dtype.name if leaf.ndim == 1 else None for leaf in first[1:]]

    def run(self) -> _Leaves:
        def any_running(members: _Members) -> Flag:
            return jnp.any(members.is_running)

        first = jax.vmap(self._packed)(self._first)
        return jax.vmap(self._unpacked)(jax.lax.while_loop(any_running, self._one_filling, first))

    def _packed(self, carry: _Leaves) -> _Members:
        """Of one member, as is `_unpacked`."""
        is_running, *leaves = carry
        by_kind: dict[str | None, _Leaves] = {None: []}
        for kind, leaf in zip(self._kinds, leaves, strict=True):
            by_kind.setdefault(kind, []).append(leaf)
        scalars = {kind: jnp.stack(some) for kind, some in by_kind.items() if kind is not None}
        return _Members(is_running, scalars, arrays=by_kind[None])

    def _unpacked(self, member: _Members) -> _Leaves:
        queues = {kind: iter(jnp.unstack(vector)) for kind, vector in member.scalars.items()}
        arrays = iter(member.arrays)
        leaves = [next(arrays if kind is None else queues[kind]) for kind in self._kinds]
        return [member.is_running, *leaves]

    def _advanced(self, constants: _Leaves, member: _Members) -> _Members:
        """A member that has finished stays as it is."""
        carry = jax.core.eval_jaxpr(self._one_pass, constants, *self._unpacked(member))
        keep = functools.partial(jnp.where, member.is_running)
        return jax.tree.map(keep, self._packed(carry), member)

    def _one_filling(self, everyone: _Members) -> _Members:
        """Fill the pool, and run it until it is worth filling again."""
        chosen = self._chosen(everyone.is_running)

        def taken(leaf: Tensor) -> Tensor:
            return jnp.asarray(leaf).at[chosen].get(mode="promise_in_bounds")

        def put_back(leaf: jax.Array, part: Tensor) -> Tensor:
            return leaf.at[chosen].set(part, mode="promise_in_bounds", unique_indices=True)

        constants = [
            leaf if axis is None else taken(leaf)
            for leaf, axis in zip(self._constants, self._axes, strict=True)
        ]
        any_waits = jnp.sum(everyone.is_running) > self._width
        fewest = jnp.where(any_waits, int(_REFILL_SHARE * self._width), 0)
        pool = jax.lax.while_loop(
            lambda pool: jnp.sum(pool.is_running) > fewest,
            functools.partial(jax.vmap(self._advanced, (self._axes, 0)), constants),
            jax.tree.map(taken, everyone),
        )
        return jax.tree.map(put_back, everyone, pool)

    def _chosen(self, is_running: Mask) -> Tensor:
        """The first members that are running, and if those are too few, some that are not."""
        numbers = np.arange(self._size, dtype=np.int32)
        so_far = jnp.cumsum(is_running, dtype=np.int32)
        places = jnp.where(is_running, so_far - 1, so_far[-1] + numbers - so_far)
        return jnp.zeros(self._width, np.int32).at[places].set(numbers, mode="drop")
