"""Finds where a symmetric matrix is not zero, from its products with vectors alone.

The columns are dealt into random buckets. Each bucket is multiplied once with random weights, and again with the
weights times a tag of each column. Where a row has one unknown entry in a bucket, the ratio of the two names its
column. Known entries are subtracted, by symmetry too, and the columns are dealt again until few rows are left.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

#: (groups, weights, n) -> for each group below n, in turn, H times the weights of that group's columns.
Products = Callable[[np.ndarray, np.ndarray, int], Iterator[np.ndarray]]

# The columns that are read first, to see how full a typical one is.
_SAMPLE = 8
# Up to this size every column is read, so that even a dense matrix has a pattern.
_SMALL = 128
# A typical row with more entries than this, or than this share of all, makes the matrix dense.
_FULLEST_ROW, _FULLEST_SHARE = 400, 0.2
_FEWEST_BUCKETS, _MOST_BUCKETS = 8, 1024
# The chance that the ratio from a bucket with several entries passes for a tag.
_FALSE_TAG = 2e-3
# A small entry can hide behind a large one in one deal, but hardly in two.
_QUIET_ROUNDS = 2


class DenseError(ValueError):
    """The matrix has too many entries to be worth finding."""

    def __init__(self) -> None:
        super().__init__(
            "The Hessian of `fun` is dense: most of its variables interact with hundreds of others, or with a large "
            'share of them. Use hessian="auto".'
        )


def as_pattern(rows: np.ndarray, columns: np.ndarray, size: int, with_diagonal: bool = True) -> Any:
    """Symmetric, and in canonical CSR form."""
    diagonal = np.arange(size * with_diagonal)
    both = (np.concatenate(parts).astype(np.int32) for parts in ((rows, columns, diagonal), (columns, rows, diagonal)))
    return scipy.sparse.csr_array((np.ones(2 * len(rows) + diagonal.size, bool), tuple(both)), shape=(size, size))


def _read_columns(products: Products, columns: np.ndarray, size: int) -> list[np.ndarray]:
    groups = np.full(size, -1, np.int32)
    groups[columns] = np.arange(len(columns))
    return [np.flatnonzero(image) for image in products(groups, np.ones(size), len(columns))]


def search(products: Products, is_open: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that join two open variables, and perhaps of some more."""
    size, rng = is_open.size, np.random.default_rng(0)
    known, quiet = scipy.sparse.csr_array((size, size)), np.where(is_open, 0, _QUIET_ROUNDS)
    buckets = _FEWEST_BUCKETS
    if is_open.sum() > _SMALL:
        sample = _read_columns(products, rng.choice(np.flatnonzero(is_open), _SAMPLE, replace=False), size)
        typical = np.median([len(rows) for rows in sample])
        if typical > min(_FULLEST_ROW, _FULLEST_SHARE * size):
            raise DenseError
        buckets = max(buckets, math.ceil(1.5 * typical))
        while (left := np.flatnonzero(quiet < _QUIET_ROUNDS)).size > 4 * buckets:
            if buckets > _MOST_BUCKETS:
                raise DenseError
            found, is_loud = _one_round(products, known, left, buckets, eps, rng)
            before, known = known.nnz, known + found
            quiet = np.where(is_loud, 0, quiet + 1)
            # Rows that are much fuller than the buckets are many give nothing away.
            if known.nnz - before < is_loud.sum() / 4 and is_loud.sum() > 4 * buckets:
                buckets *= 2
    left = np.flatnonzero(quiet < _QUIET_ROUNDS)
    rest, entries = _read_columns(products, left, size), known.tocoo()
    return np.concatenate([entries.row, *rest]), np.concatenate([entries.col, np.repeat(left, list(map(len, rest)))])


def _one_round(products: Products, known: Any, left: np.ndarray, buckets: int, eps: float, rng: Any) -> Any:
    """The entries that one deal gives away, and the rows that held something unknown."""
    size, tolerance = known.shape[0], eps**0.7
    dealt = rng.permutation(left)  # column `dealt[tag * buckets + bucket]` has that tag
    groups, tags = np.full(size, -1, np.int32), np.zeros(size, np.int64)
    tags[dealt], groups[dealt] = np.divmod(np.arange(left.size), buckets)
    # A tag is sent in digits, each short enough for the precision.
    digits = max(1, math.ceil(math.log(tags.max() + 1) / math.log(_FALSE_TAG / tolerance)))
    base = max(math.ceil((tags.max() + 1) ** (1 / digits)), 2)
    weights = rng.uniform(1, 2, size) * rng.choice([-1, 1], size)
    probes = [weights] + [weights * (1 + tags // base**place % base / base) for place in range(digits)]
    is_loud, parts = np.zeros(size, bool), []
    for bucket, images in enumerate(zip(*(products(groups, probe, buckets) for probe in probes), strict=True)):
        members = dealt[bucket::buckets]
        block = known[members].T
        plain, *tagged = (image - block @ probe[members] for image, probe in zip(images, probes, strict=True))
        noise = tolerance * (abs(block) @ np.abs(weights[members]))
        rows = np.flatnonzero((groups >= 0) & ~(np.abs(plain) <= noise))
        is_loud[rows] = True
        with np.errstate(all="ignore"):
            read = (np.array([image[rows] for image in tagged]) / plain[rows] - 1) * base
            places = np.rint(read)
            is_whole = (np.abs(read - places) <= tolerance * base) & (places >= 0) & (places < base)
            tag = base ** np.arange(digits) @ places
        is_named = is_whole.all(axis=0) & (tag < members.size)
        rows, columns = rows[is_named], members[tag[is_named].astype(int)]
        parts.append((rows, columns, plain[rows] / weights[columns]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    # An entry that was found from both sides counts once.
    _, first = np.unique(np.minimum(rows, columns) * size + np.maximum(rows, columns), return_index=True)
    rows, columns, values = rows[first], columns[first], values[first]
    half = scipy.sparse.csr_array((np.where(rows == columns, 0.5, 1) * values, (rows, columns)), shape=(size, size))
    return half + half.T, is_loud
