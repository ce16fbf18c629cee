"""The entries of a sparse Hessian, from products under a pattern."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from hessagd._backend.arrays import epsilon, is_traced, scrambled
from hessagd._backend.cache import Recent, content
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Matrix, PyTree, SciPySparse, Vector
from hessagd._curvature.checked_pattern import CheckedPattern, nearby
from hessagd._curvature.derivatives import JaxDerivatives, product_counts
from hessagd._curvature.sparse_metric import Entries
from hessagd._problem.box import off_bounds
from hessagd._problem.objective import Problem
from hessagd._problem.point import Point
from hessagd._problem.run import Counts
from hessagd._sparse.colouring import Colouring, wrong_rows
from hessagd._sparse.coupling import Coupling
from hessagd._sparse.factor import SLIGHT_GROWTH, Permit, always_permit
from hessagd._sparse.fill import Fill, analysis
from hessagd._sparse.matrix import SparseMatrix, times
from hessagd._sparse.search import as_pattern, search

# Compiled code cannot tell a false alarm by searching, so its check is this much more lenient.
_STAGED_LENIENCE = 30


class Structure(NamedTuple):
    """A Hessian's pattern, with all that follows from it."""

    colouring: Colouring
    fill: Fill
    search_products: int = 0

    @classmethod
    def of(cls, pattern: SciPySparse, search_products: int = 0) -> "Structure":
        colouring = Colouring(pattern)
        upper = colouring.upper(np.ones(colouring.rows.size, bool))
        return cls(colouring, analysis(upper).fill, search_products)

    @property
    def products(self) -> int:
        return self.colouring.count + 1

    @property
    def entries(self) -> int:
        return self.colouring.pattern.nnz


_given: Recent[Structure] = Recent()


def structure_of(matrix: PyTree) -> Structure:
    """Of a pattern that the user gives. Stored zeros of a sparse matrix count as entries."""
    if any(map(is_traced, jax.tree.leaves(matrix))):
        raise TypeError(
            "`pattern` must be known before tracing: make the SparseHessian outside the "
            "transformation."
        )
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"`pattern` must be a square matrix, of shape (d, d), but it has shape {shape}."
        )
    size = shape[0]
    if hasattr(matrix, "update_layout"):  # JAX's, which pads with indices out of range
        indices = np.asarray(matrix.indices)
        rows, columns = indices[(indices < size).all(axis=1)].T
    elif scipy.sparse.issparse(matrix):
        rows, columns = matrix.tocoo().coords
    else:
        rows, columns = np.nonzero(np.asarray(matrix))
    key = size, content(np.stack([rows, columns]))
    return _given.get(key) or _given.put(key, Structure.of(as_pattern(rows, columns, size)))


def check_structure(structure: Structure | None, problem: Problem) -> None:
    """Raise unless the given pattern fits this problem, or one can be found for it."""
    if structure is None and not problem.has_products:
        raise ValueError(
            "Finding a sparsity pattern needs forward-mode derivatives of the gradient, and JAX "
            "cannot take them for `fun` (it may use a callback). Give the pattern, as "
            "SparseHessian(pattern)."
        )
    if structure is not None and structure.colouring.size != problem.size:
        raise ValueError(
            f"`pattern` must have shape {(problem.size, problem.size)}, but it has "
            f"{structure.colouring.pattern.shape}."
        )


def _tolerance(problem: Problem) -> float:
    """Of the check, on a Hessian scaled to a unit diagonal."""
    return epsilon(problem.dtype) ** (0.45 if problem.has_products else 0.2)


def _positive(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, scales.max() or 1)


class HessianPattern(CheckedPattern[Structure]):
    """If a few numbers couple many variables, the pattern is that of the Hessian's local part."""

    foreign_share = 0.1

    def __init__(
        self,
        derivatives: JaxDerivatives,
        given: Structure | None = None,
        remembers: bool = True,
        permit: Permit = always_permit,
    ) -> None:
        problem = derivatives.problem
        super().__init__(problem, _tolerance(problem), permit, remembers)
        self._structure = given
        self._whole = derivatives
        self._local = derivatives
        self._rank = 0  # of the last coupling
        self._size = problem.size
        self._dtype = problem.dtype
        self._weights = scrambled(np.empty(problem.size), 0)

    def establish(self, point: Point) -> None:
        local = self._whole.problem.local
        if local is not None and self._local is self._whole:
            self._local = self._whole.of(local.problem)
            self._local.block = self._whole.block
        super().establish(point)

    def matrix(self, point: Point) -> SparseMatrix:
        matrix = super().matrix(point)
        local = self._whole.problem.local
        if local is None:
            return matrix
        return SparseMatrix(matrix.upper, self._coupling(point, matrix.upper, local.most_rank))

    def search_near(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries."""
        for x in nearby(point.x, self._local.box):
            moved = point._replace(x=x)
            if np.isfinite(self._product(moved, self._weights)).all():
                return self._search(moved, np.ones(self._size, bool))
        raise ValueError(
            "The Hessian of `fun` holds NaN or infinity at and around this point, so it has no "
            "pattern."
        )

    def _search(self, point: Point, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return search(functools.partial(self._multiply, point), is_open, epsilon(self._dtype))

    def _multiply(
        self, point: Point, groups: np.ndarray, weights: Vector, n_groups: int
    ) -> Iterator[np.ndarray]:
        """H times the weights of each group's columns, in turn."""
        product = self._local.block_product(point)
        weights = weights.astype(self._dtype)
        block = self._local.block
        for first in range(0, n_groups, block):
            chosen = np.arange(first, min(first + block, n_groups), dtype=groups.dtype)
            self._permit(0)
            self._products += chosen.size
            yield from product((groups == chosen[:, None]) * weights)

    def _product(self, point: Point, v: Vector) -> np.ndarray:
        return next(self._multiply(point, np.zeros(v.size, np.int32), v, 1))

    def _counts(self, products: int) -> Counts:
        return product_counts(products, self._whole.has_products, self._whole.box is not None)

    def _found(self, point: Point) -> Structure:
        before = self._products
        rows, columns = self.search_near(point)
        return Structure.of(as_pattern(rows, columns, self._size), self._products - before)

    def _recovered(self, point: Point) -> tuple[SparseMatrix, np.ndarray]:
        colouring = self.structure.colouring
        # A difference moves each variable by a share of its own size.
        sizes = None if self._local.has_products else point.sizes
        weights = np.ones(self._size) if sizes is None else sizes
        images = self._multiply(point, colouring.groups, weights, colouring.count)
        values = colouring.streamed_entries(images)
        if sizes is not None:
            values /= sizes[colouring.source_columns]
        is_used = np.full(self._size, True)
        if (box := self._local.box) is not None:  # second derivatives often blow up on a bound
            is_used = box.is_inside(point.x) | np.isfinite(values[colouring.diagonal])
            values[~(is_used[colouring.rows] & is_used[colouring.columns])] = 0
        upper = colouring.upper(values)
        with np.errstate(all="ignore"):
            scales = np.sqrt(np.abs(values[colouring.diagonal]))
            return SparseMatrix(upper), self._checked_rows(point, upper, scales, is_used)

    def _checked_rows(
        self, point: Point, upper: SciPySparse, scales: np.ndarray, is_used: np.ndarray
    ) -> np.ndarray:
        """The rows that are wrong beside their diagonal, and then beside their own terms too."""
        v = (is_used * (self._weights / _positive(scales))).astype(self._dtype)
        image = self._product(point, v)
        is_wrong = is_used & (np.abs(image - times(upper, v)) > self._tolerance * scales)
        if is_wrong.any():
            colouring = self.structure.colouring
            is_wrong &= _misses(colouring, upper.data, v, image, self._tolerance)
        return is_wrong

    def _mended(self, point: Point, is_wrong: np.ndarray) -> Structure | None:
        if not self._local.has_products:
            return None
        old = self.structure
        rows, columns = self._search(point, is_wrong)
        pattern = old.colouring.pattern + as_pattern(rows, columns, self._size)
        if pattern.nnz == old.entries:
            return None
        if pattern.nnz < SLIGHT_GROWTH * old.entries:
            return old._replace(colouring=Colouring(pattern))
        return Structure.of(pattern)

    def _coupling(self, point: Point, upper: SciPySparse, most_rank: int) -> Coupling:
        """What the whole Hessian has beyond its local part."""
        product = self._whole.block_product(point)
        scales = np.sqrt(abs(upper.diagonal()))
        is_used = off_bounds(self._whole.box, point.x) | (scales > 0)

        def rest(rows: Matrix) -> Matrix:
            rows = (is_used * rows).astype(self._dtype)
            self._products += len(rows)
            return np.where(is_used, product(rows) - times(upper, rows), 0)

        found = Coupling.of(rest, _positive(scales), self._rank, most_rank, epsilon(self._dtype))
        self._rank = len(found.weights)
        return found


def _misses(
    colouring: Colouring, values: Vector, v: Vector, image: Vector, tolerance: float
) -> Vector:
    """The rows in which `image` is not the product of v with the matrix of these entries."""
    rows = colouring.rows
    columns = colouring.columns
    halved = np.where(rows == columns, 0.5, 1).astype(values.dtype) * values
    terms = xp.concatenate([halved * v[columns], halved * v[rows]])
    return wrong_rows(image, terms, np.append(rows, columns), tolerance)


def entries_at(derivatives: JaxDerivatives, point: Point, colouring: Colouring) -> Entries:
    """The Hessian in compiled code. There a pattern can be checked, but not mended."""
    problem = derivatives.problem
    product = derivatives.product(point, problem.has_products)
    groups = jnp.asarray(colouring.groups)
    v = scrambled(point.x, 0)

    def image(group: Count) -> Vector:
        """One more follows those of the groups, for the check."""
        return product(jnp.where(group < colouring.count, (groups == group).astype(v.dtype), v))

    images = jax.lax.map(image, jnp.arange(colouring.count + 1, dtype=jnp.int32))
    values = colouring.entries(images)
    is_wrong = _misses(colouring, values, v, images[-1], _STAGED_LENIENCE * _tolerance(problem))
    # One triangle stands for both, so its entries off the diagonal count twice.
    weights = np.where(colouring.rows == colouring.columns, 1, 2).astype(v.dtype)
    indices = jnp.asarray(np.stack([colouring.rows, colouring.columns]))
    return Entries(indices, values * weights, is_complete=~jnp.any(is_wrong))
