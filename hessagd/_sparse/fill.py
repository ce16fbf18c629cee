"""Predicts the size and the cost of a sparse factor from its pattern, before anything is allocated."""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from hessagd._backend.cache import Recent
from hessagd._problem.fingerprint import content
from hessagd._sparse import supernodes
from hessagd._sparse.colouring import hubs_of
from hessagd._sparse.ordering import (
    cyclic_reduction,
    minimum_degree,
    part,
    tree_and_counts,
)

# A band with no more than this many entries for each of the pattern's needs no better ordering.
_NARROW_BAND = 3
# One that holds this share of the matrix shows that there may be no small separators.
_WIDE_BAND = 0.1
# For each entry of the factor: its value and index, and a copy or the places of updates.
_BYTES_PER_ENTRY = 48
# For QDLDL, nanoseconds for each squared length of a column, each entry in a solve, and each variable in either.
_OPERATION, _ENTRY, _VARIABLE = 0.4, 3.0, 12.0
# A step's return to the host.
_ROUND_TRIP = 1e5
# Supernodes are looked at only if the usual entry lies in a column of this length.
_LONG_COLUMN = 24
# A supernodal solve takes this long for each column, and half as long as QDLDL for an entry. A factor serves so many.
_COLUMN, _SOLVES = 150.0, 8


class Fill(NamedTuple):
    size: int
    entries: float
    operations: float
    supernodal_cost: float = np.inf

    @classmethod
    def of(cls, column_counts: np.ndarray) -> "Fill":
        counts = column_counts.astype(float)
        return cls(counts.size, counts.sum(), np.sum(counts**2))

    @property
    def bytes(self) -> float:
        return _BYTES_PER_ENTRY * (self.entries + 4 * self.size)

    @property
    def is_supernodal(self) -> bool:
        return (
            self.supernodal_cost + _SOLVES * (_COLUMN * self.size - _ENTRY * self.entries / 2)
            < self._by_columns
        )

    @property
    def _by_columns(self) -> float:
        return _OPERATION * self.operations + 4 * (_ENTRY * self.entries + _VARIABLE * self.size)

    @property
    def solve_cost(self) -> float:
        entry, variable = (
            (_ENTRY / 2, _VARIABLE + _COLUMN) if self.is_supernodal else (_ENTRY, _VARIABLE)
        )
        return _ROUND_TRIP + entry * self.entries + variable * self.size

    @property
    def factor_cost(self) -> float:
        return 4 * _ROUND_TRIP + (self.supernodal_cost if self.is_supernodal else self._by_columns)


class Analysis:
    """Of the pattern of an upper triangle, in CSC form and with the whole diagonal."""

    def __init__(self, upper: Any) -> None:
        self._upper = scipy.sparse.csc_array(
            (np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape
        )
        #: A solver of QDLDL's that a run has finished with, and that has ordered this pattern already.
        self.idle: collections.deque[Any] = collections.deque(maxlen=1)
        pattern = self._pattern()
        is_hub = hubs_of(pattern)
        self._plain, self._hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
        self._plain = self._plain[
            csgraph.reverse_cuthill_mckee(part(pattern, self._plain), symmetric_mode=True)
        ]
        ordered = part(pattern, np.append(self._plain, self._hubs))
        first = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        self.fill = band = Fill.of(np.cumsum(np.bincount(first, minlength=first.size) - 1))
        width = int(np.max((np.arange(first.size) - first)[: self._plain.size], initial=1))
        self._width = width if width * self._plain.size <= _NARROW_BAND * pattern.nnz else 0
        self._is_tangled = band.entries > _WIDE_BAND * first.size**2
        if (
            band.entries > _NARROW_BAND * pattern.nnz
            or band.operations > _LONG_COLUMN * band.entries
        ):
            self.fill = Fill.of(self._tree[2])
            if self.fill.operations > _LONG_COLUMN * self.fill.entries:
                self.fill = self.fill._replace(supernodal_cost=self._supernodes[1])

    def _pattern(self) -> Any:
        return (self._upper + self._upper.T).tocsr()

    @functools.cached_property
    def _tree(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of elimination, and in it each column's parent and length."""
        pattern, plain = self._pattern(), self._plain
        if self._width:
            plain = plain[cyclic_reduction(plain.size, self._width)]
        else:
            plain = np.sort(plain)
            plain = plain[minimum_degree(part(pattern, plain), self._is_tangled)]
        order = np.append(plain, self._hubs)
        return order, *tree_and_counts(part(pattern, order))

    @functools.cached_property
    def _supernodes(self) -> tuple[np.ndarray, float]:
        return supernodes.amalgamate(*self._tree[1:])

    @functools.cached_property
    def plan(self) -> supernodes.Plan:
        return supernodes.plan(self._upper, *self._tree[:2], self._supernodes[0])


# A plan is about as large as its factor, so few are kept.
_analyses: Recent[Analysis] = Recent(4)


def analysis(upper: Any) -> Analysis:
    key = tuple(
        content(part.astype(np.int32, copy=False)) for part in (upper.indptr, upper.indices)
    )
    return _analyses.get(key) or _analyses.put(key, Analysis(upper))
