"""Predicts the size and the cost of a sparse factor from its pattern, before anything is allocated."""

from typing import Any, NamedTuple

import numpy as np
import pymetis
import scipy.sparse
from scipy.sparse import csgraph

from hessagd._curvature.sparse.colouring import hubs_of

# A band with no more than this many entries for each of the pattern's needs no better ordering to be judged.
_NARROW_BAND = 3
# For each entry of the factor: its value and index, and the copy from which the pivots are read.
_BYTES_PER_ENTRY = 48
# Nanoseconds for each multiply-add of the factorisation, each entry in a solve, and each variable in either.
_MULTIPLY_ADD, _ENTRY, _VARIABLE = 0.9, 3.0, 12.0
# A call of the host from compiled code.
_CALLBACK = 1e5


class Fill(NamedTuple):
    size: int
    entries: float
    operations: float

    @classmethod
    def of(cls, column_counts: np.ndarray) -> "Fill":
        counts = column_counts.astype(float)
        return cls(counts.size, counts.sum(), np.sum(counts**2))

    @property
    def bytes(self) -> float:
        return _BYTES_PER_ENTRY * (self.entries + 4 * self.size)

    @property
    def solve_cost(self) -> float:
        return _CALLBACK + _ENTRY * self.entries + _VARIABLE * self.size

    @property
    def factor_cost(self) -> float:
        return _MULTIPLY_ADD * self.operations + 4 * self.solve_cost


def predict(pattern: Any) -> Fill:
    """Under a band ordering if that is good, and otherwise under nested dissection.

    The factorisation chooses its own order, by minimum degree. Its fill is seldom more than twice this.
    """
    is_hub = hubs_of(pattern)
    plain, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    order = np.append(plain[csgraph.reverse_cuthill_mckee(pattern[plain][:, plain], symmetric_mode=True)], hubs)
    ordered = pattern[order][:, order]
    first = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
    band = Fill.of(np.cumsum(np.bincount(first, minlength=order.size) - 1))
    if band.entries <= _NARROW_BAND * pattern.nnz:
        return band
    graph = (scipy.sparse.triu(pattern, 1) + scipy.sparse.tril(pattern, -1)).tocsr()
    order = np.asarray(pymetis.nested_dissection(adjacency=pymetis.CSRAdjacency(graph.indptr, graph.indices))[0])
    return min(band, Fill.of(column_counts(pattern[order][:, order])))


def _elimination_tree(lower: Any) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each column (a root's is the size), and the columns in postorder.

    Columns join into trees just as they do along a minimum spanning forest whose weights are the later ends.
    """
    size = lower.shape[0]
    weighted = scipy.sparse.coo_array((lower.row + 1.0, lower.coords), lower.shape)
    ends = np.sort(csgraph.minimum_spanning_tree(weighted).tocoo().coords, axis=0)
    parent, root = [size] * size, list(range(size))
    for child, column in ends[:, np.argsort(ends[1], kind="stable")].T.tolist():
        while root[child] != child:
            root[child] = root[root[child]]
            child = root[child]
        parent[child] = root[child] = column
    below, end = [1] * (size + 1), [0] * (size + 1)
    for column in range(size):
        below[parent[column]] += below[column]
    place, end[size] = [0] * size, size
    for column in reversed(range(size)):
        end[column] = place[column] = end[parent[column]] - 1
        end[parent[column]] -= below[column]
    return np.array(parent), np.argsort(place)


def _range_maxima(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    found, width = np.zeros_like(starts), 1
    while (fits := ends - starts >= width).any():
        found[fits] = np.maximum(values[starts[fits]], values[ends[fits] - width])
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return found


def column_counts(pattern: Any) -> np.ndarray:
    """The entries below the diagonal in each column of the Cholesky factor (Gilbert, Ng and Peyton, 1994).

    A row of the factor is the union of the tree's paths up from its entries. Paths that are neighbours in postorder
    merge at their lowest common ancestor, so a column's count is a sum of ones and minus ones over its subtree.
    """
    size = pattern.shape[0]
    parent, postorder = _elimination_tree(scipy.sparse.tril(pattern, -1, format="coo"))
    lower = scipy.sparse.tril(pattern, format="coo")
    rows, places = np.divmod(np.sort(lower.row.astype(np.int64) * size + np.argsort(postorder)[lower.col]), size)
    follows = rows[1:] == rows[:-1]
    ancestors = _range_maxima(parent[postorder], places[:-1][follows], places[1:][follows])
    counts = (np.bincount(lower.col, minlength=size + 1) - np.bincount(ancestors, minlength=size + 1) - 1).tolist()
    for column, above in enumerate(parent.tolist()):
        counts[above] += counts[column]
    return np.array(counts[:size])
