"""Predicts the size and the cost of a sparse factor from its pattern, before it is allocated."""

import collections
import functools
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse import csgraph

from hessagd._backend import memory
from hessagd._backend.cache import Recent, content
from hessagd._backend.types import SciPySparse
from hessagd._sparse import supernodes
from hessagd._sparse.colouring import hubs_of
from hessagd._sparse.ordering import (
    EliminationTree,
    cyclic_reduction,
    elimination_tree,
    minimum_degree,
    part,
)

# A band with no more than this many entries for each of the pattern's needs no better ordering.
_NARROW_BAND = 3
# One that holds this share of the matrix shows that there may be no small separators.
_WIDE_BAND = 0.1
# Supernodes are looked at only if the usual entry lies in a column of this length.
_LONG_COLUMN = 24
# For each entry of the factor: its value and index, and a copy or the places of updates.
_BYTES_PER_ENTRY = 48
# A factor serves about this many solves.
_SOLVES = 8

# In nanoseconds, for QDLDL: each squared length of a column, each entry in a solve, and each
# variable in either.
_OPERATION = 0.4
_ENTRY = 3.0
_VARIABLE = 12.0
# A supernodal solve takes this long for each column, and half as long as QDLDL's for an entry.
_COLUMN = 150.0
# A step's return to the host.
_ROUND_TRIP = 1e5


class Fill(NamedTuple):
    size: int
    entries: float
    operations: float
    supernodal_cost: float = np.inf

    @classmethod
    def of(cls, column_counts: np.ndarray) -> "Fill":
        counts = column_counts.astype(float)
        return cls(size=counts.size, entries=counts.sum(), operations=np.sum(counts**2))

    @property
    def bytes(self) -> float:
        return _BYTES_PER_ENTRY * (self.entries + 4 * self.size)

    def require_memory(self) -> None:
        what = f"A sparse factor of this Hessian, with {self.entries:,.0f} entries,"
        memory.require(self.bytes, what, 'Use hessian="auto" or "low_rank"')

    @property
    def is_supernodal(self) -> bool:
        """Whether supernodes are quicker than QDLDL, over a factorisation and its solves."""
        extra_per_solve = _COLUMN * self.size - _ENTRY * self.entries / 2
        return self.supernodal_cost + _SOLVES * extra_per_solve < self._cost_by_columns

    @property
    def _cost_by_columns(self) -> float:
        return _OPERATION * self.operations + 4 * (_ENTRY * self.entries + _VARIABLE * self.size)

    @property
    def solve_cost(self) -> float:
        if self.is_supernodal:
            return _ROUND_TRIP + _ENTRY / 2 * self.entries + (_VARIABLE + _COLUMN) * self.size
        return _ROUND_TRIP + _ENTRY * self.entries + _VARIABLE * self.size

    @property
    def factor_cost(self) -> float:
        own = self.supernodal_cost if self.is_supernodal else self._cost_by_columns
        return 4 * _ROUND_TRIP + own


class Analysis:
    """Of the pattern of an upper triangle. Each stage is worked out only when needed."""

    def __init__(self, upper: SciPySparse) -> None:
        ones = np.ones(upper.nnz, bool)
        self._upper = scipy.sparse.csc_array((ones, upper.indices, upper.indptr), upper.shape)
        #: A solver that a run has finished with, and that has ordered this pattern already.
        self.idle: collections.deque[qdldl.Solver] = collections.deque(maxlen=1)

        # The hubs come last in any order. The others are first ordered into a band.
        pattern = self._pattern()
        is_hub = hubs_of(pattern)
        plain = np.flatnonzero(~is_hub)
        self._hubs = np.flatnonzero(is_hub)
        self._plain = plain[csgraph.reverse_cuthill_mckee(part(pattern, plain), True)]
        ordered = part(pattern, np.append(self._plain, self._hubs))
        size = ordered.shape[0]
        first_columns = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        band = Fill.of(np.cumsum(np.bincount(first_columns, minlength=size) - 1))
        self._width = int(np.max((np.arange(size) - first_columns)[: plain.size], initial=1))
        self._is_narrow = self._width * plain.size <= _NARROW_BAND * pattern.nnz
        self._is_tangled = band.entries > _WIDE_BAND * size**2

        self.fill = band
        if band.entries > _NARROW_BAND * pattern.nnz or _has_long_columns(band):
            self.fill = Fill.of(self._tree.counts)
            if _has_long_columns(self.fill):
                self.fill = self.fill._replace(supernodal_cost=self._supernodes.cost)

    def _pattern(self) -> SciPySparse:
        return (self._upper + self._upper.T).tocsr()

    @functools.cached_property
    def _order(self) -> np.ndarray:
        if self._is_narrow:
            plain = self._plain[cyclic_reduction(self._plain.size, self._width)]
        else:
            plain = np.sort(self._plain)
            plain = plain[minimum_degree(part(self._pattern(), plain), self._is_tangled)]
        return np.append(plain, self._hubs)

    @functools.cached_property
    def _tree(self) -> EliminationTree:
        return elimination_tree(part(self._pattern(), self._order))

    @functools.cached_property
    def _supernodes(self) -> supernodes.Supernodes:
        return supernodes.amalgamate(self._tree)

    @functools.cached_property
    def plan(self) -> supernodes.Plan:
        return supernodes.plan(self._upper, self._order, self._tree.parents, self._supernodes.tops)


def _has_long_columns(fill: Fill) -> bool:
    return fill.operations > _LONG_COLUMN * fill.entries


# A plan is about as large as its factor, so few are kept.
_analyses: Recent[Analysis] = Recent(4)


def analysis(upper: SciPySparse) -> Analysis:
    starts = upper.indptr.astype(np.int32, copy=False)
    rows = upper.indices.astype(np.int32, copy=False)
    key = content(starts), content(rows)
    return _analyses.get(key) or _analyses.put(key, Analysis(upper))
