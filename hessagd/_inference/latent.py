"""The Hessian of a joint density over its latent variables, in compiled code: dense, or sparse with a host's factor.

Both kinds give its entries as a function that can be differentiated, Newton's step, and the inverse at those entries.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend import cost
from hessagd._backend.arrays import diagonal, epsilon, scrambled
from hessagd._backend.control import loop, map_in_chunks
from hessagd._backend.host import on_host
from hessagd._backend.namespace import cholesky
from hessagd._curvature.checked_pattern import require_factor
from hessagd._curvature.decomposition import FLAT, equilibrated
from hessagd._sparse.colouring import Colouring
from hessagd._sparse.factor import Factor, Matrix, Shifts, upper_of, with_values
from hessagd._sparse.fill import analysis

Joint = Callable[[Array, Array], Array]

# Products are taken together while the function's largest array, for all of them, holds at most this many numbers.
_BATCH_NUMBERS = 2**18
# The shift of an indefinite dense Hessian starts here, and grows by that factor.
_FIRST_SHIFT, _GROWTH = 1e-4, 4


def _products(joint: Joint, x: Array, u: Array, groups: np.ndarray) -> Array:
    """With the sum of the unit vectors of each group. A reverse pass works each out again, and so stores none."""
    width = cost.largest_array(jax.make_jaxpr(joint)(x, u).jaxpr)

    @jax.checkpoint
    def product(group: Array) -> Array:
        return jax.jvp(
            jax.grad(functools.partial(joint, x)), (u,), ((groups == group).astype(u.dtype),)
        )[1]

    return map_in_chunks(
        product, jnp.arange(groups.max() + 1, dtype=jnp.int32), _BATCH_NUMBERS // width
    )


def _is_regular(scaled_variances: Any, dtype: Any) -> Any:
    return scaled_variances.max() * FLAT * epsilon(dtype) < 1


class DenseLatent:
    def __init__(self, joint: Joint) -> None:
        self.entries = jax.jit(
            lambda x, u: _products(joint, x, u, np.arange(u.size, dtype=np.int32))
        )

    def is_complete(self, x: Array, u: Array, entries: Array) -> Any:
        return np.True_

    def solve(self, entries: Array, b: Array) -> tuple[Array, Array]:
        """With a shift if need be. Also returns whether none was."""
        (scales, scaled), identity = equilibrated(entries), jnp.eye(b.size, dtype=b.dtype)

        def attempt(carry: Any) -> Any:
            return jnp.maximum(_GROWTH * carry[0], _FIRST_SHIFT), cholesky(
                scaled + carry[0] * identity
            )

        first = jnp.zeros((), b.dtype), jnp.nan * scaled
        shift, lower = loop(
            lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < _GROWTH**2 * b.size),
            attempt,
            first,
        )
        return jax.scipy.linalg.cho_solve((lower, True), b / scales) / scales, shift <= _FIRST_SHIFT

    def logdet(self, entries: Array) -> tuple[Array, Array]:
        """Also its derivative by the entries. It is NaN if the Hessian is singular."""
        lower = cholesky(entries)
        inverse = jax.scipy.linalg.cho_solve((lower, True), jnp.eye(len(lower), dtype=lower.dtype))
        is_regular = _is_regular(diagonal(inverse) * diagonal(entries), entries.dtype)
        return jnp.where(is_regular, 2 * jnp.sum(jnp.log(diagonal(lower))), jnp.nan), inverse


class _HostFactor:
    """Its methods are pure functions. The last factor and its inverse are kept only to save time."""

    def __init__(self, upper: Any) -> None:
        self._upper, self._lock, self._loaded = upper, threading.Lock(), np.zeros(0)
        self._steps, self._free = Factor(), np.ones(upper.shape[0], bool)
        self._inverse = (
            self._steps if analysis(upper).fill.is_supernodal else Factor(is_supernodal=True)
        )
        self._shifts: Any = None
        self._logdet: Any = None
        self._rows, self._columns = upper.tocoo().coords

    def _load(self, entries: np.ndarray) -> bool:
        """Returns whether they are positive definite as they are."""
        if not np.array_equal(entries, self._loaded):
            self._loaded, self._logdet = np.zeros(0), None
            is_finite = self._steps.load(Matrix(with_values(self._upper, entries)), epsilon(float))
            self._shifts, self._loaded = (
                is_finite and self._steps.factorise(self._free, Shifts()),
                entries,
            )
        return bool(self._shifts) and self._shifts.uniform <= 2 * epsilon(float)

    def solve(self, entries: np.ndarray, b: np.ndarray) -> tuple[Any, bool]:
        with self._lock:
            is_definite = self._load(entries)
            return self._steps.solve(b) if self._shifts else np.nan * b, is_definite

    def logdet(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        with self._lock:
            if not self._load(entries):
                return np.nan, np.nan * entries
            self._logdet = self._logdet or self._inverted(entries)
            return self._logdet

    def _inverted(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        factor, rows, columns = self._inverse, self._rows, self._columns
        if factor is not self._steps:
            factor.load(Matrix(with_values(self._upper, entries)), epsilon(float))
            if not factor.attempt(self._free, 0.0):
                return np.nan, np.nan * entries
        inverse, plan, scales = factor.solver.selected_inverse(), factor.solver.plan, factor.scales
        logdet = factor.solver.logdet() + 2 * np.log(scales).sum()
        slopes = (
            np.where(rows == columns, 1, 2) * inverse[plan.entries] / scales[rows] / scales[columns]
        )
        return logdet if _is_regular(inverse[plan.diagonal], entries.dtype) else np.nan, slopes


class SparseLatent:
    """`copied(x, u[origins])` is the joint density, and has a Hessian with this `pattern`. Entries are one triangle."""

    def __init__(self, joint: Joint, copied: Joint, origins: np.ndarray, pattern: Any) -> None:
        self._joint, self._copied, self._origins, size = (
            joint,
            copied,
            origins,
            int(origins.max()) + 1,
        )
        colouring = Colouring(pattern)
        ends = np.sort(origins[np.stack([colouring.rows, colouring.columns])], axis=0).astype(
            np.int64
        )
        self.upper = upper_of((ends, np.ones(ends.shape[1])), size)
        require_factor(analysis(self.upper).fill)
        self._rows, self._columns = (part.astype(np.int32) for part in self.upper.tocoo().coords)
        targets = np.searchsorted(
            self._columns.astype(np.int64) * size + self._rows, ends[1] * size + ends[0]
        )
        sources = colouring.source_groups.astype(np.int64) * origins.size + colouring.source_rows
        # An entry between two copies of one variable lies twice on its diagonal.
        is_twice = (ends[0] == ends[1]) & (colouring.rows != colouring.columns)
        self._sources, self._targets = (
            np.append(part, part[is_twice]) for part in (sources, targets)
        )
        self._groups, self._host, self.entries = (
            colouring.groups,
            _HostFactor(self.upper),
            jax.jit(self._entries),
        )

    def _entries(self, x: Array, u: Array) -> Array:
        images = _products(self._copied, x, u[self._origins], self._groups)
        return jax.ops.segment_sum(images.ravel()[self._sources], self._targets, self.upper.nnz)

    def is_complete(self, x: Array, u: Array, entries: Array) -> Array:
        """Whether one random product finds no entry outside the pattern."""
        scales = jnp.sqrt(entries[self.upper.indptr[1:] - 1])
        v, rows, columns = scrambled(u, 0) / scales, self._rows, self._columns
        halves = np.where(rows == columns, 0.5, 1).astype(u.dtype) * entries
        expected = (
            jnp.zeros_like(u).at[rows].add(halves * v[columns]).at[columns].add(halves * v[rows])
        )
        error = (
            jax.jvp(jax.grad(functools.partial(self._joint, x)), (u,), (v,))[1] - expected
        ) / scales
        return ~jnp.any(abs(error) > epsilon(u.dtype) ** 0.45)

    def solve(self, entries: Array, b: Array) -> tuple[Array, Array]:
        return on_host(self._host.solve, (b, np.True_), entries, b)

    def logdet(self, entries: Array) -> tuple[Array, Array]:
        return on_host(self._host.logdet, (entries.dtype.type(0), entries), entries)
