"""The sparse factor on the host: that of H + shift * diag, with about the least shift that makes it definite."""

import collections
import copy
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from hessagd._backend.arrays import norm, scrambled
from hessagd._backend.lanczos import krylov
from hessagd._sparse.cholesky import Cholesky
from hessagd._sparse.coupling import Coupling, Woodbury
from hessagd._sparse.fill import analysis

#: Below this size a dense Hessian costs no more than the calls that a sparse one needs.
SMALLEST_SPARSE = 256
# The first step may be this many times as long as the last. It is far more than a dense metric allows, since here
# each trial of a shift costs a factorisation, and a line search is cheaper.
_TRUST = 1e3
# A shift that fails grows by at least this factor. The next refresh starts this much lower, or by its cube if the
# first shift that was tried sufficed.
_GROWTH = 8
_LANCZOS_STEPS = 20
# Negative curvature beyond this is strong. One shift for all variables is the safe cure, but it slows them all. So
# after this many Hessians that needed it, each bad spot gets a shift of its own.
_STRONG, _PATIENCE = 1e-2, 3
# Such a shift grows by this factor while its pivot fails, and falls by that one at each refresh.
_LOCAL_GROWTH, _LOCAL_DECAY = 4, 10
# No entry of the scaled matrix exceeds 1, so a sound one is definite long before this many attempts.
_ATTEMPTS = 40
# A solver up to this size is kept for the next run with its pattern.
_KEPT_BYTES = 1e8
#: A pattern that grows by less than this factor keeps its prediction of the fill.
SLIGHT_GROWTH = 1.02


def upper_of(matrix: Any, size: int) -> Any:
    """The upper triangle of the symmetric part of a matrix, in CSC form and with the whole diagonal.

    It is given as one of SciPy's, or as indices and values. Indices out of range are padding.
    """
    (rows, columns), values = (
        (matrix.tocoo().coords, matrix.tocoo().data) if scipy.sparse.issparse(matrix) else matrix
    )
    is_entry = (rows < size) & (columns < size)
    rows, columns, values, diagonal = (
        rows[is_entry],
        columns[is_entry],
        values[is_entry],
        np.arange(size),
    )
    values = np.append(np.where(rows == columns, 1, 0.5) * values, np.zeros(size))
    indices = (np.append(pick(rows, columns), diagonal) for pick in (np.minimum, np.maximum))
    return scipy.sparse.csc_array((values, tuple(indices)), shape=(size, size))


def times(upper: Any, v: np.ndarray) -> np.ndarray:
    """With a vector, or with several in rows."""
    return (upper @ v.T + upper.T @ v.T).T - upper.data[upper.indptr[1:] - 1] * v


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A copy, since SciPy's constructor would check the indices again."""
    new = copy.copy(matrix)
    new.data = values
    return new


class Matrix(NamedTuple):
    """A sparse Hessian, and perhaps a term of low rank."""

    upper: Any
    coupling: Coupling | None = None

    def times(self, v: np.ndarray) -> np.ndarray:
        return times(self.upper, v) + (self.coupling.times(v) if self.coupling else 0)

    @property
    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self.upper.data).all()
            and np.isfinite(self.coupling.weights if self.coupling else 0).all()
        )


class Shifts(NamedTuple):
    """What made a Hessian definite, and what the next one starts from."""

    uniform: float = 0.0
    guess: float = 0.0  # the uniform shift to try first at the next refresh
    strain: float = 0.0  # how many Hessians have needed a strong one
    local: Any = 0.0  # a further shift for each variable

    def vector(self, size: int) -> np.ndarray:
        return np.append(self[:-1], np.broadcast_to(self.local, size))

    @classmethod
    def of(cls, vector: np.ndarray) -> "Shifts":
        *numbers, local = np.split(vector.astype(float), [1, 2, 3])
        return cls._make([*(number.item() for number in numbers), local])


class Factor:
    """Of one Hessian at a time. The ordering is kept while the pattern stays the same."""

    def __init__(
        self, is_supernodal: bool = False, before: Callable[[float], None] = lambda cost: None
    ) -> None:
        """QDLDL serves where columns are short, unless this `is_supernodal`. `before` may forbid a factorisation."""
        self._is_supernodal, self._before = is_supernodal, before
        #: A `Cholesky` of the scaled matrix, or QDLDL's.
        self.solver: Any = None
        self.woodbury: Woodbury | None = None
        self._upper: Any = None
        self._analysis: Any = None
        self._free: np.ndarray | None = None
        self.shift = 0.0
        self.fill: Any = None
        self._shifts = Shifts()

    def load(self, matrix: Matrix, eps: float) -> bool:
        """Take a new Hessian, and scale it as a dense one is. Returns whether it is finite."""
        (upper, coupling), old, self._eps, is_finite = matrix, self._upper, eps, matrix.is_finite
        if old is None or not (
            np.array_equal(old.indptr, upper.indptr) and np.array_equal(old.indices, upper.indices)
        ):
            self.solver, self._ends = None, upper.indptr[1:] - 1
            is_alike = (
                old is not None
                and not self._is_supernodal
                and old.nnz <= upper.nnz < SLIGHT_GROWTH * old.nnz
            )
            self._analysis = None if is_alike and not self.fill.is_supernodal else analysis(upper)
            self.fill = self._analysis.fill if self._analysis else self.fill
            self._columns = np.repeat(
                np.arange(upper.shape[0], dtype=np.int32), np.diff(upper.indptr)
            )
        values = upper.data.astype(float, copy=False) if is_finite else np.zeros(upper.nnz)
        sizes, rows, columns = np.abs(values), upper.indices, self._columns
        squares = sizes[self._ends]
        roots = np.sqrt(squares)
        # Only an indefinite matrix has an entry above the geometric mean of its two diagonal entries.
        large = np.flatnonzero(sizes > 1.001 * roots[rows] * roots[columns])
        for own, other in ((rows[large], columns[large]), (columns[large], rows[large])):
            np.maximum.at(
                squares,
                own,
                sizes[large] * (sizes[large] / np.maximum(sizes[self._ends[other]], sizes[large])),
            )
        coupling = coupling if is_finite and coupling and coupling.weights.size else None
        if coupling:  # it sets the scale only of a variable that has no curvature of its own
            squares = np.where(squares > 0, squares, abs(coupling.diagonal()))
        self.scales = np.sqrt(
            np.where(squares > eps**4 * squares.max(), squares, squares.max() or 1)
        )
        self._upper = with_values(upper, values / self.scales[rows] / self.scales[columns])
        self._coupling = coupling and coupling._replace(vectors=coupling.vectors / self.scales)
        return is_finite

    def _block(self, free: np.ndarray) -> Any:
        """The scaled Hessian on the free variables, and the identity on the others."""
        if free.all():
            return self._upper
        values = np.where(free[self._upper.indices] & free[self._columns], self._upper.data, 0)
        values[self._ends[~free]] = 1
        return with_values(self._upper, values)

    def attempt(self, free: np.ndarray, shift: float, local: Any = 0.0) -> bool:
        """Factorise with this shift, and another for each variable. Returns whether the sparse part is definite."""
        shifted = with_values(self._upper, self._block(free).data.copy())
        shifted.data[self._ends] += shift + local
        self._free, self.shift, self._failed = free, shift, np.ones(free.size, bool)
        coupling, grounded = None, np.zeros(0, int)
        if self._coupling:
            coupling, grounded = self._coupling._replace(
                vectors=self._coupling.vectors * free
            ).grounded()
        shifted.data[self._ends[grounded]] += 1
        is_definite = self._factorised(shifted)
        self.woodbury = (
            Woodbury.of(coupling, self.solver.solve) if coupling and is_definite else None
        )
        return is_definite

    def _factorised(self, matrix: Any) -> bool:
        if self._is_supernodal or self.fill.is_supernodal:
            self.solver = None  # so that two factors are never held
            self.solver = Cholesky.of(self._analysis.plan, matrix.data)
            return self.solver is not None
        if self.solver is None:
            is_kept = self._analysis and self.fill.bytes <= _KEPT_BYTES
            idle = self._analysis.idle if is_kept else collections.deque()
            try:
                self.solver = idle.pop()
                self.solver.update(matrix, upper=True)
            except IndexError:
                try:
                    self.solver = qdldl.Solver(matrix, upper=True)
                except RuntimeError:  # a pivot of exactly zero
                    return False
            if is_kept:
                weakref.finalize(self, idle.append, self.solver)
        else:
            self.solver.update(matrix, upper=True)
        _, pivots, order = self.solver.factors()
        self._failed[order] = ~(pivots > 0)
        return bool(np.all(pivots > 0))

    def _make_definite(
        self, free: np.ndarray, shifts: Shifts, before: Callable[[float], None]
    ) -> Shifts | None:
        """Raise the shifts until the factor is positive definite."""
        shift, local, seen = max(shifts.uniform, 2 * self._eps), shifts.local, None
        for number in range(_ATTEMPTS):
            before(self.fill.factor_cost)
            if self.attempt(free, shift, local):
                has_grown = number and shift > max(shifts.uniform, 2 * self._eps)
                return Shifts(
                    shift, shift / _GROWTH ** (1 if has_grown else 3), shifts.strain, local
                )
            if seen is None:
                seen = -2 * _lowest_curvature(self._block(free), local)
            if seen > _STRONG and shifts.strain >= _PATIENCE:
                local = np.where(
                    self._around_failures(), np.maximum(_LOCAL_GROWTH * local, seen), local
                )
            else:  # negative curvature too slight for Lanczos to see could lie anywhere above the rounding
                shift = max(seen, shift * _GROWTH, min(shift**0.65, 1e-5))
        return None

    def _around_failures(self) -> np.ndarray:
        is_near, rows = self._failed.copy(), self._upper.indices
        touches = is_near[rows] | is_near[self._columns]
        is_near[rows[touches]] = is_near[self._columns[touches]] = True
        return is_near

    def prepare(self, free: np.ndarray, before: Shifts, grad: Any, last_step: Any) -> Shifts | None:
        """Factorise for a step from here, after a Hessian that needed those shifts. None if that did not work."""
        local = np.where(before.local > _STRONG, before.local / _LOCAL_DECAY, 0)
        with np.errstate(all="ignore"):
            shifts = self._make_definite(
                free, before._replace(uniform=before.guess, local=local), self._before
            )
            shifts = shifts and self._limit_step(free, shifts, grad, last_step)
        if shifts:
            self._shifts = shifts = shifts._replace(
                strain=shifts.strain + (shifts.uniform > _STRONG)
            )
        return shifts

    def _limit_step(
        self, free: np.ndarray, shifts: Shifts, grad: np.ndarray, last_step: np.ndarray
    ) -> Shifts | None:
        step = self._solved(np.where(free, grad / self.scales, 0))
        length, radius = norm(step), _TRUST * norm(self.scales * last_step)
        if length > 2 * radius > 0:
            # One step of Newton's method on the secular equation.
            step = step / length
            shift = shifts.uniform + (length / radius - 1) / np.sum(step * self._solved(step))
            return (
                self._make_definite(free, shifts._replace(uniform=shift), self._before)
                if np.isfinite(shift)
                else None
            )
        return shifts if np.isfinite(length) else None

    def factorise(self, free: np.ndarray, shifts: Shifts) -> Shifts | None:
        """With these shifts, or with larger ones if need be, which it returns. No step is limited."""
        self._shifts = shifts
        return self._make_definite(free.copy(), shifts, lambda cost: None)

    def solve(self, v: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
        """A change of the free variables needs a new factor, but no new Hessian."""
        if free is not None and not np.array_equal(free, self._free):  # type: ignore[arg-type]
            self.factorise(free, self._shifts)
        return self._solved(v / self.scales) / self.scales

    def _solved(self, v: np.ndarray) -> np.ndarray:
        solved = self.solver.solve(v)
        return self.woodbury.made_definite().corrected(solved) if self.woodbury else solved


def _lowest_curvature(upper: Any, local: Any) -> float:
    """An estimate from above, by a few steps of Lanczos."""
    lower, diagonal, v = upper.T, upper.diagonal() - local, scrambled(upper.diagonal(), 0)
    return float(
        krylov(
            lambda v: upper @ v + lower @ v - diagonal * v, v / norm(v), _LANCZOS_STEPS, v.size
        ).values[0]
    )
