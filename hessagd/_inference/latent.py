"""The Hessian of a joint density over its latent variables u, in compiled code.

It is dense, or sparse with a factor on the host.
"""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend import cost
from hessagd._backend.arrays import epsilon, identity_for, scrambled
from hessagd._backend.control import loop, map_in_chunks
from hessagd._backend.host import on_host
from hessagd._backend.linalg import cholesky
from hessagd._backend.types import Count, Flag, Matrix, Scalar, SciPySparse, Tensor, Vector
from hessagd._curvature.decomposition import FLAT, in_scales, natural_scales
from hessagd._sparse.factor import Factor, Shifts
from hessagd._sparse.fill import analysis
from hessagd._sparse.folding import Folding
from hessagd._sparse.matrix import SparseMatrix, diagonal_places, with_values

#: Minus the logarithm of the density, at (x, u).
Joint = Callable[[Vector, Vector], Scalar]

# Products are taken together while the function's largest array, for all, has so many numbers.
_BATCH_NUMBERS = 2**18
# The shift of an indefinite dense Hessian starts here, and grows by that factor.
_FIRST_SHIFT = 1e-4
_GROWTH = 4


class LatentHessian(Protocol):
    @property
    def entries(self) -> Callable[[Vector, Vector], Tensor]:
        """At (x, u), as a function that can be differentiated."""

    def is_complete(self, x: Vector, u: Vector, entries: Tensor) -> Flag:
        """Whether those are all that there are."""

    def solve(self, entries: Tensor, b: Vector) -> tuple[Vector, Flag]:
        """With a shift if need be. Also whether none was."""

    def logdet(self, entries: Tensor) -> tuple[Scalar, Tensor]:
        """It is NaN if the Hessian is singular. Also its derivative by the entries."""


def _product(joint: Joint, x: Vector, u: Vector, v: Vector) -> Vector:
    _, image = jax.jvp(jax.grad(functools.partial(joint, x)), (u,), (v,))
    return image


def _products(joint: Joint, x: Vector, u: Vector, groups: np.ndarray) -> Matrix:
    """With the sum of each group's unit vectors. A reverse pass repeats them, and stores none."""
    width = cost.largest_array(jax.make_jaxpr(joint)(x, u).jaxpr)

    @jax.checkpoint
    def with_group(group: Count) -> Vector:
        return _product(joint, x, u, (groups == group).astype(u.dtype))

    numbers = jnp.arange(groups.max() + 1, dtype=jnp.int32)
    return map_in_chunks(with_group, numbers, _BATCH_NUMBERS // width)


def _is_regular(scaled_variances: Vector, dtype: np.dtype) -> Flag:
    return scaled_variances.max() * FLAT * epsilon(dtype) < 1


class _Attempt(NamedTuple):
    lower: Matrix  # NaN if the factorisation failed
    next_shift: Scalar


class DenseLatent:
    def __init__(self, joint: Joint) -> None:
        def entries(x: Vector, u: Vector) -> Matrix:
            return _products(joint, x, u, np.arange(u.size, dtype=np.int32))

        self.entries = jax.jit(entries)

    def is_complete(self, x: Vector, u: Vector, entries: Matrix) -> Flag:
        return np.True_

    def solve(self, entries: Matrix, b: Vector) -> tuple[Vector, Flag]:
        scales = natural_scales(entries)
        scaled = in_scales(entries, scales)

        def has_failed(last: _Attempt) -> Flag:
            # No scaled eigenvalue is beyond the size, so a larger shift cannot help.
            return jnp.isnan(last.lower[-1, -1]) & (last.next_shift < _GROWTH**2 * b.size)

        def attempt(last: _Attempt) -> _Attempt:
            lower = cholesky(scaled + last.next_shift * identity_for(b))
            return _Attempt(lower, jnp.maximum(_GROWTH * last.next_shift, _FIRST_SHIFT))

        found = loop(has_failed, attempt, _Attempt(jnp.nan * scaled, jnp.zeros((), b.dtype)))
        solution = jax.scipy.linalg.cho_solve((found.lower, True), b / scales) / scales
        return solution, found.next_shift <= _FIRST_SHIFT

    def logdet(self, entries: Matrix) -> tuple[Scalar, Matrix]:
        lower = cholesky(entries)
        inverse = jax.scipy.linalg.cho_solve((lower, True), identity_for(lower[0]))
        is_regular = _is_regular(jnp.diagonal(inverse) * jnp.diagonal(entries), entries.dtype)
        return jnp.where(is_regular, 2 * jnp.sum(jnp.log(jnp.diagonal(lower))), jnp.nan), inverse


class _HostFactor:
    """Its methods are pure functions. The last factor and its inverse only save time."""

    def __init__(self, upper: SciPySparse) -> None:
        self._upper = upper
        self._rows, self._columns = upper.tocoo().coords
        self._free = np.ones(upper.shape[0], bool)
        self._lock = threading.Lock()
        self._for_steps = Factor()
        # Only supernodes give the inverse.
        is_supernodal = analysis(upper).fill.is_supernodal
        self._for_inverse = self._for_steps if is_supernodal else Factor(is_supernodal=True)
        self._loaded = np.zeros(0)
        self._shifts: Shifts | None = None
        self._logdet: tuple[float, np.ndarray] | None = None

    def _matrix(self, entries: np.ndarray) -> SparseMatrix:
        return SparseMatrix(with_values(self._upper, entries))

    def _load(self, entries: np.ndarray) -> bool:
        """Returns whether they are positive definite as they are."""
        if not np.array_equal(entries, self._loaded):
            self._loaded = np.zeros(0)  # in case this is interrupted
            self._logdet = None
            self._shifts = None
            if self._for_steps.load(self._matrix(entries), epsilon(float)):
                self._shifts = self._for_steps.factorise(self._free, Shifts())
            self._loaded = entries
        return self._shifts is not None and self._shifts.uniform <= 2 * epsilon(float)

    def solve(self, entries: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, bool]:
        with self._lock:
            is_definite = self._load(entries)
            solution = np.nan * b if self._shifts is None else self._for_steps.solve(b)
            return solution, is_definite

    def logdet(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        with self._lock:
            if not self._load(entries):
                return np.nan, np.nan * entries
            self._logdet = self._logdet or self._inverted(entries)
            return self._logdet

    def _inverted(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        factor = self._for_inverse
        if factor is not self._for_steps:
            factor.load(self._matrix(entries), epsilon(float))
            if not factor.attempt(self._free, 0.0):
                return np.nan, np.nan * entries
        plan = factor.solver.plan
        scales = factor.scales
        inverse = factor.solver.selected_inverse()
        # One triangle stands for both.
        times = np.where(self._rows == self._columns, 1, 2)
        by_entries = times * inverse[plan.entries] / scales[self._rows] / scales[self._columns]
        if not _is_regular(inverse[plan.diagonal], entries.dtype):
            return np.nan, by_entries
        return factor.solver.logdet() + 2 * np.log(scales).sum(), by_entries


class Copied(NamedTuple):
    """A joint density over copies of u, as `_problem/lifting.py` makes them."""

    joint: Joint
    values: Callable[[Vector, Vector], Vector]  # of the copies, at (x, u)
    origins: np.ndarray


class SparseLatent:
    """Its entries are those of the upper triangle."""

    def __init__(self, joint: Joint, copied: Copied, pattern: SciPySparse) -> None:
        """`pattern` is that of the Hessian over the copies."""
        self._joint = joint
        self._copied = copied
        self._folding = Folding(pattern, copied.origins)
        self.upper = self._folding.upper(np.ones(self._folding.rows.size))
        analysis(self.upper).fill.require_memory()
        self._host = _HostFactor(self.upper)
        self.entries = jax.jit(self._entries)

    def _entries(self, x: Vector, u: Vector) -> Vector:
        copied = self._copied
        images = _products(copied.joint, x, copied.values(x, u), self._folding.groups)
        return self._folding.entries(images)

    def is_complete(self, x: Vector, u: Vector, entries: Vector) -> Flag:
        """Whether one random product finds no entry outside the pattern."""
        rows = self._folding.rows
        columns = self._folding.columns
        scales = jnp.sqrt(entries[diagonal_places(self.upper)])
        v = scrambled(u, 0) / scales
        halved = np.where(rows == columns, 0.5, 1).astype(u.dtype) * entries
        expected = jnp.zeros_like(u).at[rows].add(halved * v[columns])
        expected = expected.at[columns].add(halved * v[rows])
        error = (_product(self._joint, x, u, v) - expected) / scales
        return ~jnp.any(abs(error) > epsilon(u.dtype) ** 0.45)

    def solve(self, entries: Vector, b: Vector) -> tuple[Vector, Flag]:
        return on_host(self._host.solve, (b, np.True_), entries, b)

    def logdet(self, entries: Vector) -> tuple[Scalar, Vector]:
        return on_host(self._host.logdet, (entries.dtype.type(0), entries), entries)
