"""Recovers a sparse symmetric matrix from few products: columns that share no row share a product."""

import functools
import hashlib
from typing import Any

import numpy as np
import scipy.sparse

# Columns are converted to Python integers this many at a time, which bounds the memory.
_BATCH = 2**15


def hubs_of(pattern: Any) -> np.ndarray:
    """The columns, such as shared parameters, that are so full that each is best given its own product."""
    degrees = np.diff(pattern.indptr)
    order = np.argsort(-degrees, kind="stable")
    is_hub = np.zeros(degrees.size, bool)
    is_hub[order[: np.argmin(np.arange(degrees.size) + degrees[order])]] = True
    return is_hub


def greedy(pattern: Any) -> np.ndarray:
    """Each column takes the lowest colour that none of its rows has seen. The pattern is given transposed."""
    size = pattern.shape[0]
    seen, colours = [0] * pattern.shape[1], []
    for first in range(0, size, _BATCH):
        bounds = pattern.indptr[first : first + _BATCH + 1]
        indices, ends = (
            pattern.indices[bounds[0] : bounds[-1]].tolist(),
            (bounds - bounds[0]).tolist(),
        )
        for rows in map(indices.__getitem__, map(slice, ends, ends[1:])):
            taken = 0
            for row in rows:
                taken |= seen[row]
            bit = ~taken & (taken + 1)
            for row in rows:
                seen[row] |= bit
            colours.append(bit.bit_length() - 1)
    return np.array(colours, np.int32)


class Colouring:
    """A pattern, with the group of each column. Equal patterns are equal, so that they share compiled code."""

    def __init__(self, pattern: Any) -> None:
        self.pattern, self.size, is_hub = pattern, pattern.shape[0], hubs_of(pattern)
        plain = np.flatnonzero(~is_hub)
        self.groups = np.empty(self.size, np.int32)
        self.groups[plain] = greedy(pattern[plain][:, plain] if is_hub.any() else pattern)
        self.groups[is_hub] = self.groups[plain].max() + 1 + np.arange(is_hub.sum())
        self.count = int(self.groups.max()) + 1
        #: The entries of the upper triangle, column by column.
        self.columns, self.rows = (
            part.astype(np.int32) for part in scipy.sparse.tril(pattern, format="coo").coords
        )
        #: Each entry is read from this row of the product with this group. The row of a hub is read as its column.
        self.source_rows = np.where(is_hub[self.rows], self.columns, self.rows)
        self.source_groups = self.groups[np.where(is_hub[self.rows], self.rows, self.columns)]
        self.starts = np.searchsorted(self.columns, np.arange(self.size + 1)).astype(np.int32)
        self._key = hashlib.blake2b(np.stack([self.rows, self.columns]).tobytes()).digest()

    @functools.cached_property
    def by_group(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group: the entries that its product gives, and the rows in which they stand."""
        order = np.argsort(self.source_groups, kind="stable")
        parts = np.split(
            order, np.searchsorted(self.source_groups[order], np.arange(1, self.count))
        )
        return [(entries, self.source_rows[entries]) for entries in parts]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Colouring) and self._key == other._key
