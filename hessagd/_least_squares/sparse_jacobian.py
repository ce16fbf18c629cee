"""Sparse Gauss-Newton matrices, from a Jacobian whose pattern is found, checked and mended.

Columns that share no residual share a product (Curtis, Powell and Reid, 1974). That takes far fewer products than the
same trick on J^T J would.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from hessagd._backend import memory
from hessagd._backend.arrays import epsilon, scrambled
from hessagd._curvature.checked_pattern import CheckedPattern, nearby
from hessagd._curvature.derivatives import CompiledDerivatives
from hessagd._least_squares import gauss_newton
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point
from hessagd._sparse.colouring import greedy
from hessagd._sparse.coupling import Coupling
from hessagd._sparse.factor import Matrix, with_values
from hessagd._sparse.fill import analysis
from hessagd._sparse.search import DenseError, search

# A call of the kernel takes at most this many products, which hold at most this many numbers.
_BLOCK, _BLOCK_NUMBERS = 16, 4_000_000
# The Jacobian is dense if most of this many columns touch this share of the residuals.
_SAMPLE, _FULL_SHARE = 8, 0.2
# Up to this many residuals may each depend on more than that many variables. They are kept as a term of low rank.
_MOST_FULL_ROWS, _FULL_ROW = 32, 128


def _kernel(
    problem: Problem, for_errors: bool, x: Array, data: Data, v: Array, u: Array, used: Array
) -> Any:
    """J times the first rows of v, and its transpose times the first of u."""
    forward, backward = gauss_newton.linearised(problem, x, data, for_errors)
    return (
        jax.lax.fori_loop(
            0, used[0], lambda k, images: images.at[k].set(forward(v[k])), jnp.zeros_like(u)
        ),
        jax.lax.fori_loop(
            0, used[1], lambda k, images: images.at[k].set(backward(u[k])), jnp.zeros_like(v)
        ),
    )


class _Structure:
    """A Jacobian's pattern, its groups of columns, and where each product of two entries lands in J^T J."""

    def __init__(self, pattern: Any, products: int = 0) -> None:
        self.pattern, self.products, size = pattern, products, pattern.shape[1]
        is_full = np.diff(pattern.indptr) > _FULL_ROW
        self.full_rows = np.flatnonzero(is_full if is_full.sum() <= _MOST_FULL_ROWS else [])
        is_kept = ~np.isin(np.arange(pattern.shape[0]), self.full_rows)
        self.rows, self.columns = (
            part[is_kept[pattern.tocoo().row]].astype(np.int64) for part in pattern.tocoo().coords
        )
        self.groups = greedy(pattern[is_kept].T.tocsr())
        self.count = int(self.groups.max()) + 1
        self.places = self.groups[self.columns].astype(np.int64) * pattern.shape[0] + self.rows
        later = np.searchsorted(self.rows, self.rows, "right") - np.arange(
            self.rows.size
        )  # in its row, itself included
        if (
            later.sum() > _FULL_SHARE * pattern.shape[0] * size**2 / 2
            or 64.0 * later.sum() > memory.limit()
        ):
            raise DenseError
        self.first = np.repeat(np.arange(self.rows.size), later)
        self.second = (
            self.first + np.arange(self.first.size) - np.repeat(np.cumsum(later) - later, later)
        )
        keys = np.append(
            self.columns[self.second] * size + self.columns[self.first],
            np.arange(size) * (size + 1),
        )
        keys, targets = np.unique(keys, return_inverse=True)
        self.targets, starts = targets[:-size], np.searchsorted(keys, np.arange(size + 1) * size)
        indices = (keys % size).astype(np.int32), starts.astype(np.int32)
        self.upper = scipy.sparse.csc_array((np.ones(keys.size, bool), *indices), (size, size))
        self.fill, self.sizes = analysis(self.upper).fill, (self.count + 1, self.first.size // 4)

    def gram(self, entries: np.ndarray) -> Any:
        values = np.bincount(
            self.targets, entries.take(self.first) * entries.take(self.second), self.upper.nnz
        )
        return with_values(self.upper, values.astype(float, copy=False))


class JacobianSource(CheckedPattern):
    """As `Source` is for Hessians."""

    def __init__(
        self,
        derivatives: CompiledDerivatives,
        before: Callable[[float], None] = lambda cost: None,
        for_errors: bool = False,
    ) -> None:
        super().__init__(
            derivatives.problem, epsilon(derivatives.problem.dtype) ** 0.6, before, True
        )
        self._derivatives, self._for_errors = derivatives, for_errors
        self._shape = self._problem.n_residuals, self._problem.size
        self._block = int(np.clip(_BLOCK_NUMBERS // sum(self._shape), 1, _BLOCK))
        self._blank = [
            np.zeros((self._block, size), self._problem.dtype) for size in self._shape[::-1]
        ]

    def _products(self, point: Point, v: Any, u: Any = ()) -> list[np.ndarray]:
        """For a block of rows at most."""
        self._before(0)
        self.spent += max(len(v), len(u))
        rows = [
            np.vstack([part, blank[len(part) :]], dtype=blank.dtype) if len(part) else blank
            for part, blank in zip((v, u), self._blank, strict=True)
        ]
        found = self._derivatives.call(
            _kernel,
            point.x,
            *rows,
            np.array([len(v), len(u)], np.int32),
            options=(self._for_errors,),
        )
        return [images[: len(part)] for images, part in zip(found, (v, u), strict=True)]

    def _blocks(self, rows: Callable[[np.ndarray], np.ndarray], count: int) -> Iterator[np.ndarray]:
        return (
            rows(np.arange(first, min(first + self._block, count))[:, None])
            for first in range(0, count, self._block)
        )

    def _augmented(
        self, point: Point, groups: np.ndarray, weights: np.ndarray, count: int
    ) -> Iterator[np.ndarray]:
        """With the symmetric matrix that has J and its transpose off the diagonal."""
        for rows in self._blocks(lambda chosen: (groups == chosen) * weights, count):
            yield from np.hstack(
                self._products(point, *np.split(rows, [self._shape[1]], axis=1))[::-1]
            )

    def _searched(self, point: Point) -> Any:
        m, size = self._shape
        found = search(
            functools.partial(self._augmented, point),
            np.ones(m + size, bool),
            epsilon(point.x.dtype),
        )
        columns, rows = np.sort(found, axis=0)
        is_entry = (columns < size) & (rows >= size)
        return scipy.sparse.csr_array(
            (np.ones(is_entry.sum(), bool), (rows[is_entry] - size, columns[is_entry])), (m, size)
        )

    def _found(self, point: Point) -> _Structure:
        size, before = self._shape[1], self.spent
        sample = np.arange(size) == np.linspace(0, size - 1, _SAMPLE + 2, dtype=int)[1:-1, None]
        for moved in nearby(point, self._derivatives.box):
            columns = np.vstack(
                [
                    self._products(moved, v)[0]
                    for v in self._blocks(lambda k: sample[k[:, 0]], _SAMPLE)
                ]
            )
            if np.isfinite(columns).all():
                if np.median(np.mean(columns != 0, axis=1)) > _FULL_SHARE and size > _FULL_ROW:
                    raise DenseError
                return _Structure(self._searched(moved), self.spent - before)
        raise ValueError(
            "The Jacobian holds NaN or infinity at and around this point, so it has no pattern."
        )

    def _recovered(self, point: Point) -> tuple[Matrix, np.ndarray]:
        known, (m, size) = self.structure, self._shape
        check = scrambled(np.empty(size, self._problem.dtype), 0)
        seeds = self._blocks(
            lambda chosen: np.where(chosen < known.count, known.groups == chosen, check),
            known.count + 1,
        )
        parts = [self._products(point, v)[0] for v in seeds]
        images = parts[0] if len(parts) == 1 else np.vstack(parts)
        entries = images.take(known.places).astype(float, copy=False)
        terms = entries * check[known.columns]
        is_wrong = abs(
            images[-1] - np.bincount(known.rows, terms, m)
        ) > self._tolerance * np.bincount(known.rows, abs(terms), m)
        is_wrong[known.full_rows], coupling = False, None
        if known.full_rows.size:
            units = self._blocks(
                lambda chosen: np.arange(m) == known.full_rows[chosen], known.full_rows.size
            )
            vectors = np.vstack([self._products(point, (), u)[1] for u in units]).astype(float)
            coupling = Coupling(vectors, np.where(np.isfinite(vectors).all(axis=1), 1.0, np.nan))
        return Matrix(known.gram(entries), coupling), is_wrong

    def _mended(self, point: Point, is_wrong: np.ndarray) -> _Structure | None:
        pattern = self.structure.pattern + self._searched(point)
        return _Structure(pattern) if pattern.nnz > self.structure.pattern.nnz else None

    def hessian(self, point: Point) -> Matrix:
        return self._checked(point)


def sparse_source(
    derivatives: CompiledDerivatives, point: Point, is_asked: bool, **options: Any
) -> JacobianSource | None:
    """With its pattern found. None if the Jacobian is not sparse, unless that `is_asked` for."""
    if not gauss_newton.has_columns(derivatives.problem):
        return None
    source = JacobianSource(derivatives, **options)
    try:
        source.establish(point)
    except ValueError:
        if is_asked:
            raise
        return None
    return source
