"""Where the entries of a sparse Hessian come from: products under a pattern that is checked and mended."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from hessagd._backend.arrays import epsilon, is_traced, scrambled
from hessagd._backend.cache import Recent
from hessagd._curvature.checked_pattern import CheckedPattern, nearby
from hessagd._curvature.derivatives import CompiledDerivatives, Derivatives
from hessagd._curvature.sparse_metric import Entries
from hessagd._problem.fingerprint import content
from hessagd._problem.objective import Problem
from hessagd._problem.run import Point
from hessagd._sparse.colouring import Colouring
from hessagd._sparse.coupling import Coupling
from hessagd._sparse.factor import SLIGHT_GROWTH, Matrix, times
from hessagd._sparse.fill import Fill, analysis
from hessagd._sparse.search import as_pattern, search

NO_PRODUCTS = (
    "Finding a sparsity pattern needs forward-mode derivatives of the gradient, and JAX cannot take them for `fun` (it "
    "may use a callback). Give the pattern, as SparseHessian(pattern)."
)


class Structure(NamedTuple):
    colouring: Colouring
    fill: Fill
    products: int = 0  # that the search took

    @property
    def sizes(self) -> tuple[int, int]:
        """The products for one Hessian, and the entries that it handles."""
        return self.colouring.count + 1, self.colouring.pattern.nnz

    @classmethod
    def of(cls, pattern: Any, products: int = 0) -> "Structure":
        colouring = Colouring(pattern)
        upper = scipy.sparse.csc_array(
            (np.ones(colouring.rows.size, bool), colouring.rows, colouring.starts), pattern.shape
        )
        return cls(colouring, analysis(upper).fill, products)


_given: Recent[Structure] = Recent()


def structure_of(matrix: Any) -> Structure:
    """Of a pattern that the user gives. Stored zeros of a sparse matrix count as entries."""
    if any(map(is_traced, jax.tree.leaves(matrix))):
        raise TypeError(
            "`pattern` must be known before tracing: make the SparseHessian outside the transformation."
        )
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"`pattern` must be a square matrix, of shape (d, d), but it has shape {shape}."
        )
    if hasattr(matrix, "update_layout"):
        indices = np.asarray(matrix.indices)
        coords = indices[(indices < shape[0]).all(axis=1)].T
    else:
        coords = (
            matrix.tocoo().coords
            if scipy.sparse.issparse(matrix)
            else np.nonzero(np.asarray(matrix))
        )
    key = shape, content(np.stack(coords))
    return _given.get(key) or _given.put(
        key, Structure.of(as_pattern(coords[0], coords[1], shape[0]))
    )


def _tolerance(problem: Problem) -> float:
    """Of the check, on a Hessian scaled to a unit diagonal."""
    return epsilon(problem.dtype) ** (0.45 if problem.has_products else 0.2)


class Source(CheckedPattern):
    """The sparse Hessians of one run, for a Python driver."""

    foreign_share = 0.1

    def __init__(
        self,
        derivatives: Any,
        structure: Structure | None = None,
        remembers: bool = True,
        before: Callable[[float], None] = lambda cost: None,
    ) -> None:
        super().__init__(derivatives.problem, _tolerance(derivatives.problem), before, remembers)
        self._whole, self._derivatives, self._rank, self._most_rank = derivatives, derivatives, 0, 0
        self.structure = structure

    def _multiply(
        self, point: Point, groups: np.ndarray, weights: np.ndarray, count: int
    ) -> Iterator[np.ndarray]:
        product, weights = (
            self._derivatives.block_product(point),
            weights.astype(self._problem.dtype),
        )
        for first in range(0, count, block := self._derivatives.block):
            chosen = np.arange(first, min(first + block, count), dtype=groups.dtype)
            self._before(0)
            self.spent += chosen.size
            yield from product((groups == chosen[:, None]) * weights)

    def _product(self, point: Point, v: np.ndarray) -> np.ndarray:
        return next(self._multiply(point, np.zeros(v.size, np.int32), v, 1))

    def search_near(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        for moved in nearby(point, self._derivatives.box):
            if np.isfinite(self._product(moved, self._weights)).all():
                is_open = np.ones(point.x.size, bool)
                return search(
                    functools.partial(self._multiply, moved), is_open, epsilon(point.x.dtype)
                )
        raise ValueError(
            "The Hessian of `fun` holds NaN or infinity at and around this point, so it has no pattern."
        )

    def establish(self, point: Point) -> None:
        if self._derivatives is self._whole and (local := self._problem.local):
            self._problem, self._most_rank = local
            self._derivatives = CompiledDerivatives(
                self._whole.binding._replace(problem=self._problem), self._whole.block
            )
        super().establish(point)

    def _found(self, point: Point) -> Structure:
        before = self.spent
        return Structure.of(
            as_pattern(*self.search_near(point), self._problem.size), self.spent - before
        )

    def _recovered(self, point: Point) -> tuple[Any, np.ndarray]:
        """The matrix is an upper triangle."""
        colouring = self.structure.colouring
        size, values = colouring.size, np.empty(len(colouring.rows))
        # A difference moves each variable by a share of its own size.
        weights: Any = (
            np.ones(size) if self._problem.has_products or point.sizes is None else point.sizes
        )
        for image, (entries, rows) in zip(
            self._multiply(point, colouring.groups, weights, colouring.count),
            colouring.by_group,
            strict=True,
        ):
            values[entries] = image[rows]
        if not self._problem.has_products:
            values /= weights[colouring.rows + colouring.columns - colouring.source_rows]
        is_used, box = np.full(size, True), self._derivatives.box
        if box is not None:  # second derivatives often blow up on a bound
            is_used = box.is_inside(point.x) | np.isfinite(values[colouring.starts[1:] - 1])
            values[~(is_used[colouring.rows] & is_used[colouring.columns])] = 0
        upper = scipy.sparse.csc_array(
            (values, colouring.rows, colouring.starts), shape=(size, size)
        )
        with np.errstate(all="ignore"):
            scales = np.sqrt(np.abs(values[colouring.starts[1:] - 1]))
            v = self._weights / np.where(scales > 0, scales, scales.max() or 1)
            v = (is_used * v).astype(self._problem.dtype)
            error = np.abs(self._product(point, v) - times(upper, v))
            is_wrong = is_used & (error > self._tolerance * scales)
            if is_wrong.any():
                is_wrong &= error > self._tolerance * times(abs(upper), np.abs(v))
        return upper, is_wrong

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return scrambled(np.empty(self._problem.size), 0)

    def hessian(self, point: Point) -> Matrix:
        """It raises if mending shows that the Hessian is dense, or that its factor would not fit."""
        upper, box = self._checked(point), self._whole.box
        if not self._most_rank:
            return Matrix(upper)
        product, is_inside = (
            self._whole.block_product(point),
            True if box is None else box.is_inside(point.x),
        )
        scales = np.sqrt(abs(upper.diagonal()))
        is_used = is_inside | (scales > 0)

        def rest(rows: np.ndarray) -> np.ndarray:
            rows, self.spent = (is_used * rows).astype(point.x.dtype), self.spent + len(rows)
            return np.where(is_used, product(rows) - times(upper, rows), 0)

        scales = np.where(scales > 0, scales, scales.max() or 1)
        coupling = Coupling.of(rest, scales, self._rank, self._most_rank, epsilon(point.x.dtype))
        self._rank = len(coupling.weights)
        return Matrix(upper, coupling)

    def _mended(self, point: Point, is_wrong: np.ndarray) -> Structure | None:
        if not self._problem.has_products:
            return None
        old, found = (
            self.structure,
            search(functools.partial(self._multiply, point), is_wrong, epsilon(point.x.dtype)),
        )
        pattern = old.colouring.pattern + as_pattern(*found, is_wrong.size)
        if pattern.nnz == old.colouring.pattern.nnz:
            return None
        is_slight = pattern.nnz < SLIGHT_GROWTH * old.colouring.pattern.nnz
        return old._replace(colouring=Colouring(pattern)) if is_slight else Structure.of(pattern)


def entries_at(derivatives: Derivatives, point: Point, colouring: Colouring) -> Entries:
    """The Hessian under a given pattern, in compiled code. There the pattern can be checked, but not mended."""
    problem, size = derivatives.problem, colouring.size
    product = derivatives.product(point, problem.has_products)
    groups, weights = jnp.asarray(colouring.groups), scrambled(point.x, 0)
    images = jax.lax.map(
        lambda group: product(
            jnp.where(group < 0, weights, (groups == group).astype(problem.dtype))
        ),
        jnp.arange(-1, colouring.count, dtype=jnp.int32),
    )
    rows, columns = colouring.rows, colouring.columns
    # One triangle stands for both, so its entries off the diagonal count twice.
    values = images[colouring.source_groups + 1, colouring.source_rows] * np.where(
        rows == columns, 1, 2
    ).astype(problem.dtype)
    terms, places = (
        jnp.append(values * weights[columns], values * weights[rows]) / 2,
        np.append(rows, columns),
    )
    expected, sizes = (jax.ops.segment_sum(part, places, size) for part in (terms, jnp.abs(terms)))
    is_complete = ~jnp.any(jnp.abs(images[0] - expected) > 30 * _tolerance(problem) * sizes)
    return Entries(jnp.asarray(np.stack([rows, columns])), values, is_complete)
