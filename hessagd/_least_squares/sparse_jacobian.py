"""Sparse Gauss-Newton matrices, from a Jacobian whose pattern is found, checked and mended.

Colouring the columns of J takes far fewer products than colouring those of J^T J would.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from hessagd._backend import memory
from hessagd._backend.arrays import count, epsilon, scrambled
from hessagd._backend.types import Count, LinearMap, Matrix, SciPySparse, Vector
from hessagd._curvature.checked_pattern import CheckedPattern, nearby
from hessagd._curvature.derivatives import JaxDerivatives
from hessagd._least_squares.gauss_newton import Jacobian, has_columns
from hessagd._least_squares.residuals import n_residuals
from hessagd._problem.objective import Data, Problem
from hessagd._problem.point import Point
from hessagd._problem.run import Counts
from hessagd._sparse.colouring import Recovery, greedy, wrong_rows
from hessagd._sparse.coupling import Coupling
from hessagd._sparse.factor import Permit, always_permit
from hessagd._sparse.fill import analysis
from hessagd._sparse.matrix import SparseMatrix, with_values
from hessagd._sparse.search import DenseError, search

# A call of the kernel takes at most this many products, which hold at most that many numbers.
_BLOCK = 16
_BLOCK_NUMBERS = 4_000_000
# The Jacobian is dense if most of this many columns touch that share of the residuals.
_SAMPLE = 8
_FULL_SHARE = 0.2
# A residual is full if it depends on more than this many variables.
_FULL_ROW = 128
# Up to this many full ones are kept as a term of low rank.
_MOST_FULL_ROWS = 32
# For each product of two entries: their indices, its own, and copies while those are sorted.
_BYTES_PER_PAIR = 64.0


def _kernel(
    problem: Problem,
    for_errors: bool,
    x: Vector,
    data: Data,
    right: Matrix,
    left: Matrix,
    used: tuple[Count, Count],
) -> tuple[Matrix, Matrix]:
    """J times the first rows of `right`, and its transpose times the first of `left`."""
    jacobian = Jacobian.at(problem, x, data, for_errors)

    def images(product: LinearMap, rows: Matrix, n_used: Count, like: Matrix) -> Matrix:
        def add(row: Count, found: jax.Array) -> jax.Array:
            return found.at[row].set(product(rows[row]))

        return jax.lax.fori_loop(0, n_used, add, jnp.zeros_like(like))

    n_right, n_left = used
    forward = images(jacobian.forward, right, n_right, like=left)
    return forward, images(jacobian.backward, left, n_left, like=right)


class _Structure:
    """A Jacobian's pattern, its colouring, and where each product of two entries lands in J^T J."""

    def __init__(self, pattern: SciPySparse, search_products: int = 0) -> None:
        self.pattern = pattern
        self.search_products = search_products
        is_full = np.diff(pattern.indptr) > _FULL_ROW
        if is_full.sum() > _MOST_FULL_ROWS:
            is_full[:] = False
        self.full_rows = np.flatnonzero(is_full)
        entries = pattern.tocoo()
        is_kept = ~is_full[entries.row]
        #: Of the entries outside the full rows, row by row.
        self.rows = entries.row[is_kept].astype(np.int64)
        self.columns = entries.col[is_kept].astype(np.int64)
        self.recovery = Recovery(greedy(pattern[~is_full].T.tocsr()), self.columns, self.rows)
        self._pair_entries()
        self._place_pairs()
        self.fill = analysis(self._upper).fill
        self.products = self.recovery.count + 1
        self.entries = self._first.size // 4  # a pair costs a quarter of an entry of a Hessian

    def _pair_entries(self) -> None:
        """Each entry meets itself, and those after it in its row."""
        n_rows, size = self.pattern.shape
        numbers = np.arange(self.rows.size)
        partners = np.searchsorted(self.rows, self.rows, "right") - numbers
        n_pairs = partners.sum()
        is_dense = n_pairs > _FULL_SHARE * n_rows * size**2 / 2
        if is_dense or _BYTES_PER_PAIR * n_pairs > memory.limit():
            raise DenseError
        self._first = np.repeat(numbers, partners)
        offsets = np.arange(n_pairs) - np.repeat(np.cumsum(partners) - partners, partners)
        self._second = self._first + offsets

    def _place_pairs(self) -> None:
        size = self.pattern.shape[1]
        keys = self.columns[self._second] * size + self.columns[self._first]
        diagonal = np.arange(size) * (size + 1)
        keys, targets = np.unique(np.append(keys, diagonal), return_inverse=True)
        self._targets = targets[:-size]
        rows = (keys % size).astype(np.int32)
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        self._upper = scipy.sparse.csc_array((np.ones(keys.size, bool), rows, starts), (size, size))

    def gram(self, entries: np.ndarray) -> SciPySparse:
        """The upper triangle of J^T J, without the full rows."""
        pairs = entries.take(self._first) * entries.take(self._second)
        values = np.bincount(self._targets, pairs, self._upper.nnz)
        return with_values(self._upper, values.astype(float, copy=False))


class JacobianPattern(CheckedPattern[_Structure]):
    def __init__(
        self, derivatives: JaxDerivatives, permit: Permit = always_permit, for_errors: bool = False
    ) -> None:
        problem = derivatives.problem
        super().__init__(problem, epsilon(problem.dtype) ** 0.6, permit, remembers=True)
        self._derivatives = derivatives
        self._for_errors = for_errors
        self._dtype = problem.dtype
        self._size = problem.size
        self._n_rows = n_residuals(problem)
        self._block = int(np.clip(_BLOCK_NUMBERS // (self._n_rows + self._size), 1, _BLOCK))
        self._blank_right = np.zeros((self._block, self._size), self._dtype)
        self._blank_left = np.zeros((self._block, self._n_rows), self._dtype)

    def _counts(self, products: int) -> Counts:
        return Counts.of(n_hvp=products)

    def _both_ways(
        self, x: Vector, right: np.ndarray, left: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """J times the rows of `right`, and its transpose times those of `left`. A block at most."""
        self._permit(0)
        self._products += max(len(right), len(left))
        forward, backward = self._derivatives.call(
            _kernel,
            x,
            _padded(right, self._blank_right),
            _padded(left, self._blank_left),
            (count(len(right)), count(len(left))),
            options=(self._for_errors,),
        )
        return forward[: len(right)], backward[: len(left)]

    def _forward(self, x: Vector, rows: np.ndarray) -> np.ndarray:
        images, _ = self._both_ways(x, rows, self._blank_left[:0])
        return images

    def _backward(self, x: Vector, rows: np.ndarray) -> np.ndarray:
        _, images = self._both_ways(x, self._blank_right[:0], rows)
        return images

    def _blocks(self, total: int) -> Iterator[np.ndarray]:
        """The numbers below `total`, a block at a time, each as a column."""
        for first in range(0, total, self._block):
            yield np.arange(first, min(first + self._block, total))[:, None]

    def _augmented(
        self, x: Vector, groups: np.ndarray, weights: np.ndarray, n_groups: int
    ) -> Iterator[np.ndarray]:
        """Products with the symmetric matrix that has J and its transpose off the diagonal."""
        for chosen in self._blocks(n_groups):
            right, left = np.split((groups == chosen) * weights, [self._size], axis=1)
            forward, backward = self._both_ways(x, right, left)
            yield from np.hstack([backward, forward])

    def _searched(self, x: Vector) -> SciPySparse:
        size = self._size
        is_open = np.ones(size + self._n_rows, bool)
        found = search(functools.partial(self._augmented, x), is_open, epsilon(self._dtype))
        columns, rows = np.sort(found, axis=0)
        is_entry = (columns < size) & (rows >= size)
        places = rows[is_entry] - size, columns[is_entry]
        return scipy.sparse.csr_array((np.ones(is_entry.sum(), bool), places), (self._n_rows, size))

    def _found(self, point: Point) -> _Structure:
        size = self._size
        before = self._products
        sample = np.linspace(0, size - 1, _SAMPLE + 2, dtype=int)[1:-1]
        for x in nearby(point.x, self._derivatives.box):
            units = (np.arange(size) == sample[chosen] for chosen in self._blocks(_SAMPLE))
            columns = np.vstack([self._forward(x, rows) for rows in units])
            if not np.isfinite(columns).all():
                continue
            if np.median(np.mean(columns != 0, axis=1)) > _FULL_SHARE and size > _FULL_ROW:
                raise DenseError
            pattern = self._searched(x)
            return _Structure(pattern, self._products - before)
        raise ValueError(
            "The Jacobian holds NaN or infinity at and around this point, so it has no pattern."
        )

    def _recovered(self, point: Point) -> tuple[SparseMatrix, np.ndarray]:
        structure = self.structure
        recovery = structure.recovery
        v = scrambled(np.empty(self._size, self._dtype), 0)
        # The product for the check follows those of the groups.
        parts = [
            self._forward(point.x, np.where(chosen < recovery.count, recovery.groups == chosen, v))
            for chosen in self._blocks(recovery.count + 1)
        ]
        images = parts[0] if len(parts) == 1 else np.vstack(parts)
        entries = np.asarray(recovery.entries(images), float)
        terms = entries * v[structure.columns]
        is_wrong = np.asarray(wrong_rows(images[-1], terms, structure.rows, self.tolerance))
        is_wrong[structure.full_rows] = False
        return SparseMatrix(structure.gram(entries), self._full_rows(point.x)), is_wrong

    def _full_rows(self, x: Vector) -> Coupling | None:
        full = self.structure.full_rows
        if not full.size:
            return None
        units = (np.arange(self._n_rows) == full[chosen] for chosen in self._blocks(full.size))
        vectors = np.vstack([self._backward(x, rows) for rows in units]).astype(float)
        return Coupling(vectors, weights=np.where(np.isfinite(vectors).all(axis=1), 1.0, np.nan))

    def _mended(self, point: Point, is_wrong: np.ndarray) -> _Structure | None:
        old = self.structure.pattern
        pattern = old + self._searched(point.x)
        return _Structure(pattern) if pattern.nnz > old.nnz else None


def _padded(rows: np.ndarray, blank: np.ndarray) -> np.ndarray:
    return np.vstack([rows, blank[len(rows) :]], dtype=blank.dtype) if len(rows) else blank


def jacobian_pattern(
    derivatives: JaxDerivatives,
    x: Vector,
    is_asked: bool,
    permit: Permit = always_permit,
    for_errors: bool = False,
) -> JacobianPattern | None:
    """Found near x. None if the Jacobian is not sparse, which is an error if that `is_asked`."""
    if not has_columns(derivatives.problem):
        return None
    pattern = JacobianPattern(derivatives, permit, for_errors)
    try:
        pattern.establish(Point.unevaluated(x))
    except ValueError:
        if is_asked:
            raise
        return None
    return pattern
