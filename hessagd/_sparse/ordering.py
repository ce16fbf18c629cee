"""Orders of elimination that keep a factor sparse, and the tree and the column counts that follow from one."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

# Minimum degree takes seconds on a graph of more than this size that has no small separators.
_QUICK = 6000
# Such a graph is thinned until its mean degree is this. Each round takes from this share of the lowest degrees.
_FULL, _LOWEST = 100, 0.3


def part(pattern: Any, indices: np.ndarray) -> Any:
    return pattern[indices][:, indices]


def cyclic_reduction(size: int, width: int) -> np.ndarray:
    """For a band. Its own order gives less fill, but a tree as high as the matrix is long."""
    blocks = np.arange(size) // width + 1
    return np.argsort(blocks & -blocks, kind="stable")


def minimum_degree(pattern: Any, is_tangled: bool) -> np.ndarray:
    """A graph that `is_tangled` is first thinned. If much is left then, its factor is dense in any order."""
    left, rng = np.arange(pattern.shape[0]), np.random.default_rng(0)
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
        done.append(left[is_chosen])
        pattern, left = (rows[:, ~is_chosen] + links @ links.T).tocsr(), left[~is_chosen]
    return np.concatenate([*done, left[_multiple_minimum_degree(pattern)] if left.size else left])


def _multiple_minimum_degree(pattern: Any) -> np.ndarray:
    """SuperLU's (Liu, 1985). SciPy offers it only with a factor, so this asks for one that drops every entry."""
    matrix = scipy.sparse.csc_array(1e-12 * pattern + scipy.sparse.eye_array(pattern.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {
        "diag_pivot_thresh": 0,
        "relax": 1,
        "panel_size": 1,
        "options": {"SymmetricMode": True, "Equil": False},
    }
    return np.argsort(spilu(matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c)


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


def tree_and_counts(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each column of the Cholesky factor, and its entries below the diagonal (Gilbert and others, 1994).

    A row of the factor is the union of the tree's paths up from its entries. Paths that are neighbours in postorder
    merge at their lowest common ancestor, so a column's count is a sum of ones and minus ones over its subtree.
    """
    size = pattern.shape[0]
    parent, postorder = _elimination_tree(scipy.sparse.tril(pattern, -1, format="coo"))
    lower = scipy.sparse.tril(pattern, format="coo")
    rows, places = np.divmod(
        np.sort(lower.row.astype(np.int64) * size + np.argsort(postorder)[lower.col]), size
    )
    follows = rows[1:] == rows[:-1]
    ancestors = _range_maxima(parent[postorder], places[:-1][follows], places[1:][follows])
    counts = (
        np.bincount(lower.col, minlength=size + 1) - np.bincount(ancestors, minlength=size + 1) - 1
    ).tolist()
    for column, above in enumerate(parent.tolist()):
        counts[above] += counts[column]
    return parent, np.array(counts[:size])
