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
# A third of the rows with more entries than this, or than this share of all, make the matrix dense.
_FULLEST_ROW, _FULLEST_SHARE = 400, 0.2
_FEWEST_BUCKETS, _MOST_BUCKETS = 8, 1024
# The chance that the ratio from a bucket with several entries passes for a tag.
_FALSE_TAG = 2e-3
# Tags start at an irrational number, since what is left of rounding has few digits and so gives simple ratios.
_OFFSET = math.sqrt(0.5)
# A small entry can hide behind a large one in one deal, but hardly in three.
_QUIET_ROUNDS = 3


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
    both = (
        np.concatenate(parts).astype(np.int32)
        for parts in ((rows, columns, diagonal), (columns, rows, diagonal))
    )
    return scipy.sparse.csr_array(
        (np.ones(2 * len(rows) + diagonal.size, bool), tuple(both)), shape=(size, size)
    )


def _read_columns(products: Products, columns: np.ndarray, size: int) -> list[np.ndarray]:
    groups = np.full(size, -1, np.int32)
    groups[columns] = np.arange(len(columns))
    return [np.flatnonzero(image) for image in products(groups, np.ones(size), len(columns))]


def search(products: Products, is_open: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that join two open variables, and perhaps of some more."""
    size, rng = is_open.size, np.random.default_rng(0)
    known, quiet = scipy.sparse.csr_array((size, size)), np.where(is_open, 0, _QUIET_ROUNDS)
    buckets, gross = _FEWEST_BUCKETS // 2, known
    is_stalled = True
    while (left := np.flatnonzero(quiet < _QUIET_ROUNDS)).size > max(4 * buckets, _SMALL):
        if is_stalled:
            sample = _read_columns(products, rng.choice(left, _SAMPLE, replace=False), size)
            counts = np.sort([np.sum(quiet[rows] < _QUIET_ROUNDS) for rows in sample])
            if (
                counts[-_SAMPLE // 3] > min(_FULLEST_ROW, _FULLEST_SHARE * size)
                or buckets > _MOST_BUCKETS
            ):
                raise DenseError
            buckets = max(2 * buckets, math.ceil(1.5 * np.median(counts)))
        found, is_loud = _one_round(products, known, left, buckets, eps, rng)
        before, known, gross = known.nnz, known + found, gross + abs(found)
        quiet = np.where(is_loud, 0, quiet + 1)
        # Rows that are much fuller than the buckets are many give nothing away.
        is_stalled = known.nnz - before < is_loud.sum() / 4 and is_loud.sum() > 4 * buckets
    left = np.flatnonzero(quiet < _QUIET_ROUNDS)
    # A false entry adds much fill. Later rounds have cancelled it, unless its row or column is now read whole.
    rest, (rows, columns) = (
        _read_columns(products, left, size),
        (abs(known) > gross / 100).tocoo().coords,
    )
    is_kept = np.minimum(quiet[rows], quiet[columns]) >= _QUIET_ROUNDS
    return np.concatenate([rows[is_kept], *rest]), np.append(
        columns[is_kept], np.repeat(left, list(map(len, rest)))
    )


def _one_round(
    products: Products, known: Any, left: np.ndarray, buckets: int, eps: float, rng: Any
) -> Any:
    """The entries that one deal gives away, and the rows that held something unknown."""
    size, tolerance = known.shape[0], eps**0.7
    dealt = rng.permutation(left)  # column `dealt[tag * buckets + bucket]` has that tag
    groups, tags = np.full(size, -1, np.int32), np.zeros(size, np.int64)
    tags[dealt], groups[dealt] = np.divmod(np.arange(left.size), buckets)
    # A tag is sent in digits, each short enough for the precision.
    digits = max(1, math.ceil(math.log(tags.max() + 1) / math.log(_FALSE_TAG / tolerance)))
    base = max(math.ceil((tags.max() + 1) ** (1 / digits)), 2)
    weights = rng.uniform(1, 2, size) * rng.choice([-1, 1], size)
    probes = [weights] + [
        weights * (_OFFSET + tags // base**place % base / base) for place in range(digits)
    ]
    is_loud, parts, roots = np.zeros(size, bool), [], np.sqrt(np.abs(known.diagonal()))
    for bucket, images in enumerate(
        zip(*(products(groups, probe, buckets) for probe in probes), strict=True)
    ):
        members = dealt[bucket::buckets]
        block = known[members].T
        plain, *tagged = (
            image - block @ probe[members] for image, probe in zip(images, probes, strict=True)
        )
        noise = tolerance * (abs(block) @ np.abs(weights[members]))
        rows = np.flatnonzero((groups >= 0) & ~(np.abs(plain) <= noise))
        # Terms that cancel leave an error in proportion to the diagonal, however small their sum.
        typical = roots[rows] * np.min(
            roots[members], where=roots[members] > 0, initial=roots.max()
        )
        is_loud[rows[~(np.abs(plain[rows]) <= 4 * tolerance * typical)]] = True
        with np.errstate(all="ignore"):
            read = (np.array([image[rows] for image in tagged]) / plain[rows] - _OFFSET) * base
            places = np.rint(read)
            slack = base * (tolerance + 16 * eps * typical / np.abs(plain[rows]))
            slack = np.where(slack < 1, np.minimum(slack, 10 * _FALSE_TAG), base * tolerance)
            is_whole = (np.abs(read - places) <= slack) & (places >= 0) & (places < base)
            tag = base ** np.arange(digits) @ places
        is_named = is_whole.all(axis=0) & (tag < members.size)
        rows, columns = rows[is_named], members[tag[is_named].astype(int)]
        is_loud[rows[noise[rows] == 0]] = True
        parts.append((rows, columns, plain[rows] / weights[columns]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    # An entry that was found from both sides counts once.
    _, first = np.unique(
        np.minimum(rows, columns) * size + np.maximum(rows, columns), return_index=True
    )
    rows, columns, values = rows[first], columns[first], values[first]
    half = scipy.sparse.csr_array(
        (np.where(rows == columns, 0.5, 1) * values, (rows, columns)), shape=(size, size)
    )
    return half + half.T, is_loud
