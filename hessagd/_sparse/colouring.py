"""Recovers a sparse matrix from few products: columns that share no row share a product.

See Curtis, Powell and Reid (1974).
"""

import functools
import hashlib
import itertools
from collections.abc import Iterable

import jax
import numpy as np
import scipy.sparse

from hessagd._backend.namespace import is_jax, xp
from hessagd._backend.types import Mask, Matrix, SciPySparse, Vector

# Columns are converted to Python integers this many at a time, which bounds the memory.
_BATCH = 2**15


def hubs_of(pattern: SciPySparse) -> np.ndarray:
    """The columns, such as shared parameters, so full that each is best given its own product."""
    degrees = np.diff(pattern.indptr)
    fullest_first = np.argsort(-degrees, kind="stable")
    # With k hubs, the products number at least k plus the largest degree that is left.
    n_hubs = np.argmin(np.arange(degrees.size) + degrees[fullest_first])
    is_hub = np.zeros(degrees.size, bool)
    is_hub[fullest_first[:n_hubs]] = True
    return is_hub


def fewest_groups(pattern: SciPySparse) -> int:
    """A bound from below on those of a `Colouring`."""
    is_hub = hubs_of(pattern)
    plain = np.flatnonzero(~is_hub)
    return int(is_hub.sum() + np.diff(pattern[plain][:, plain].indptr).max())


def greedy(transposed: SciPySparse) -> np.ndarray:
    """The group of each column of a pattern: the lowest that none of its rows has seen."""
    n_columns, n_rows = transposed.shape
    seen = [0] * n_rows  # a bit for each group
    groups = []
    for first in range(0, n_columns, _BATCH):
        bounds = transposed.indptr[first : first + _BATCH + 1]
        indices = transposed.indices[bounds[0] : bounds[-1]].tolist()
        for start, end in itertools.pairwise((bounds - bounds[0]).tolist()):
            rows = indices[start:end]
            taken = 0
            for row in rows:
                taken |= seen[row]
            lowest_free = ~taken & (taken + 1)
            for row in rows:
                seen[row] |= lowest_free
            groups.append(lowest_free.bit_length() - 1)
    return np.array(groups, np.int32)


class Recovery:
    """Which product, and which row of it, gives each entry of a matrix."""

    def __init__(self, groups: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> None:
        """Each entry is read in one of the `rows`, from the group of one of the `columns`."""
        #: The group of each column.
        self.groups = groups
        #: How many groups there are, and so products.
        self.count = int(groups.max()) + 1
        self.source_groups = groups[columns]
        self.source_rows = rows
        self._places: np.ndarray | None = None

    def entries(self, images: Matrix) -> Vector:
        """From the product with each group's sum of unit vectors, in rows. More rows may follow."""
        if isinstance(images, jax.Array):
            return images[self.source_groups, self.source_rows]
        if self._places is None:
            self._places = self.source_groups.astype(np.int64) * images.shape[1] + self.source_rows
        return images.take(self._places)

    def streamed_entries(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """The same from products that arrive in turn, and that together may not fit in memory."""
        values = np.empty(self.source_rows.size)
        for image, (entries, rows) in zip(images, self._by_group, strict=True):
            values[entries] = image[rows]
        return values

    @functools.cached_property
    def _by_group(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group: the entries that its product gives, and the rows in which they stand."""
        order = np.argsort(self.source_groups, kind="stable")
        starts = np.searchsorted(self.source_groups[order], np.arange(1, self.count))
        return [(entries, self.source_rows[entries]) for entries in np.split(order, starts)]


def wrong_rows(image: Vector, terms: Vector, rows: np.ndarray, tolerance: float) -> Mask:
    """Where a true product differs from that with the recovered matrix.

    The latter is given as its `terms`, each with the row to which it adds.
    """

    def by_row(values: Vector) -> Vector:
        if is_jax(values):
            return jax.ops.segment_sum(values, rows, image.size)
        return np.bincount(rows, values, image.size)

    return xp.abs(image - by_row(terms)) > tolerance * by_row(xp.abs(terms))


class Triangle:
    """The entries of a symmetric pattern: those of its upper triangle, column by column."""

    def __init__(self, pattern: SciPySparse) -> None:
        self.pattern = pattern
        self.size = pattern.shape[0]
        lower = scipy.sparse.tril(pattern, format="coo")
        self.rows = lower.col.astype(np.int32)
        self.columns = lower.row.astype(np.int32)
        self._starts = np.searchsorted(self.columns, np.arange(self.size + 1)).astype(np.int32)
        #: Which of the entries lie on the diagonal.
        self.diagonal = self._starts[1:] - 1

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of these entries among them all."""
        keys = self.columns.astype(np.int64) * self.size + self.rows
        return np.searchsorted(keys, columns.astype(np.int64) * self.size + rows)

    def upper(self, entries: np.ndarray) -> SciPySparse:
        return scipy.sparse.csc_array((entries, self.rows, self._starts), self.pattern.shape)


class Colouring(Triangle, Recovery):
    """Of a symmetric pattern. Equal patterns are equal, so that they share compiled code."""

    def __init__(self, pattern: SciPySparse) -> None:
        Triangle.__init__(self, pattern)
        self._key = hashlib.blake2b(np.stack([self.rows, self.columns]).tobytes()).digest()

        is_hub = hubs_of(pattern)
        plain = np.flatnonzero(~is_hub)
        groups = np.empty(self.size, np.int32)
        groups[plain] = greedy(pattern[plain][:, plain] if is_hub.any() else pattern)
        groups[is_hub] = groups[plain].max() + 1 + np.arange(is_hub.sum())
        # The row of a hub is read as its column.
        is_mirrored = is_hub[self.rows]
        Recovery.__init__(
            self,
            groups,
            columns=np.where(is_mirrored, self.rows, self.columns),
            rows=np.where(is_mirrored, self.columns, self.rows),
        )

    @property
    def source_columns(self) -> np.ndarray:
        return self.rows + self.columns - self.source_rows

    def spread(self, v: np.ndarray) -> np.ndarray:
        """Its products are over the variables themselves, unlike those of a `Folding`."""
        return v

    def gathered(self, image: np.ndarray) -> np.ndarray:
        return image

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Colouring) and self._key == other._key
