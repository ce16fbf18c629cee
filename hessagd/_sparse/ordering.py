"""Orders of elimination that keep a factor sparse, and the tree that follows from one."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from hessagd._backend.types import SciPySparse

# Minimum degree takes seconds on a graph of more than this size that has no small separators.
_QUICK = 6000
# Such a graph is thinned until its mean degree is this.
_FULL = 100
# Each round of thinning takes from this share of the lowest degrees.
_LOWEST = 0.3


def part(pattern: SciPySparse, indices: np.ndarray) -> SciPySparse:
    """These rows and columns, in this order."""
    return pattern[indices][:, indices]


def cyclic_reduction(size: int, width: int) -> np.ndarray:
    """For a band. Its own order gives less fill, but a tree as high as the matrix is long."""
    blocks = np.arange(size) // width + 1
    lowest_bits = blocks & -blocks
    return np.argsort(lowest_bits, kind="stable")


def minimum_degree(pattern: SciPySparse, is_tangled: bool) -> np.ndarray:
    """A graph that `is_tangled` is first thinned. If much is left, any order fills it in."""
    rng = np.random.default_rng(0)
    left = np.arange(pattern.shape[0])
    done: list[np.ndarray] = []
    while is_tangled and left.size > _QUICK:
        if pattern.nnz > _FULL * left.size and done:
            return np.concatenate([*done, left])
        degrees = np.diff(pattern.indptr) + rng.random(left.size)
        # Local minima are no neighbours, so they can be eliminated together.
        is_chosen = degrees == np.minimum.reduceat(degrees[pattern.indices], pattern.indptr[:-1])
        is_chosen &= degrees < np.quantile(degrees, _LOWEST) + 1
        rows = pattern[~is_chosen]
        links = rows[:, is_chosen]
        pattern = (rows[:, ~is_chosen] + links @ links.T).tocsr()
        done.append(left[is_chosen])
        left = left[~is_chosen]
    if left.size:
        done.append(left[_multiple_minimum_degree(pattern)])
    return np.concatenate(done or [left])


def _multiple_minimum_degree(pattern: SciPySparse) -> np.ndarray:
    """SuperLU's (Liu, 1985). SciPy offers it only with a factor, so this asks for an empty one."""
    matrix = scipy.sparse.csc_array(1e-12 * pattern + scipy.sparse.eye_array(pattern.shape[0]))
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    factor = spilu(
        matrix,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    return np.argsort(factor.perm_c)


class EliminationTree(NamedTuple):
    """For each column of a Cholesky factor."""

    parents: np.ndarray  # that of a root is the size
    counts: np.ndarray  # of its entries below the diagonal


def elimination_tree(pattern: SciPySparse) -> EliminationTree:
    """The counts follow Gilbert, Ng and Peyton (1994).

    A row of the factor is the union of the tree's paths up from its entries. Paths that are
    neighbours in postorder merge at their lowest common ancestor, so a column's count is a sum of
    ones and minus ones over its subtree.
    """
    size = pattern.shape[0]
    parents = _parents(scipy.sparse.tril(pattern, -1, format="coo"))
    places = _places_in_postorder(parents)
    lower = scipy.sparse.tril(pattern, format="coo")
    keys = np.sort(lower.row.astype(np.int64) * size + places[lower.col])
    rows, entries = np.divmod(keys, size)
    is_same_row = rows[1:] == rows[:-1]
    ancestors = _range_maxima(
        np.array(parents)[np.argsort(places)],
        starts=entries[:-1][is_same_row],
        ends=entries[1:][is_same_row],
    )
    beginning = np.bincount(lower.col, minlength=size + 1)
    merging = np.bincount(ancestors, minlength=size + 1)
    counts = (beginning - merging - 1).tolist()
    for column, parent in enumerate(parents):
        counts[parent] += counts[column]
    return EliminationTree(np.array(parents), np.array(counts[:size]))


def _parents(lower: SciPySparse) -> list[int]:
    """Columns join just as they do along a minimum spanning forest weighted by the later ends."""
    size = lower.shape[0]
    weighted = scipy.sparse.coo_array((lower.row + 1.0, lower.coords), lower.shape)
    earlier, later = np.sort(csgraph.minimum_spanning_tree(weighted).tocoo().coords, axis=0)
    order = np.argsort(later, kind="stable")
    parents = [size] * size
    roots = list(range(size))
    for child, column in zip(earlier[order].tolist(), later[order].tolist(), strict=True):
        while roots[child] != child:
            roots[child] = roots[roots[child]]
            child = roots[child]
        parents[child] = column
        roots[child] = column
    return parents


def _places_in_postorder(parents: list[int]) -> np.ndarray:
    size = len(parents)
    subtree_sizes = [1] * (size + 1)
    for column, parent in enumerate(parents):
        subtree_sizes[parent] += subtree_sizes[column]
    places = [0] * size
    ends = [0] * size + [size]  # of the room that is left for each column's children
    for column in reversed(range(size)):
        parent = parents[column]
        places[column] = ends[parent] - 1
        ends[column] = places[column]
        ends[parent] -= subtree_sizes[column]
    return np.array(places)


def _range_maxima(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The largest of `values[start:end]` for each range, from maxima over doubling widths."""
    found = np.zeros_like(starts)
    width = 1
    while (fits := ends - starts >= width).any():
        found[fits] = np.maximum(values[starts[fits]], values[ends[fits] - width])
        values = np.maximum(values[:-width], values[width:])
        width *= 2
    return found
