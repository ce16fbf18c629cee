"""The plan of a supernodal Cholesky factor: which columns share a dense panel, and where each update lands.

A supernode is a set of columns that are stored with the same rows, zeros included (Ashcraft and Grimes, 1989). Those
at one height of the elimination tree are independent. So they are padded to a few shapes, and each shape is one batch
for NumPy: the time in Python follows the height of the tree, and not the number of columns.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

# Nanoseconds for a multiply-add in a panel, an entry of its update, an entry of the panel itself over a factorisation
# and the solves with it, and a member of a batch.
_MULTIPLY_ADD, _UPDATE, _STORED, _MEMBER = 0.06, 4.0, 6.0, 3e3
# A batch costs this much, which its members share. Merging for that reason alone stops at this many columns.
_BATCH, _NARROW = 2e5, 48
# Padded sizes grow by this factor, and the updates of a batch hold about this many numbers, so that they stay in cache.
_PADDING, _BATCH_NUMBERS = 1.3, 2**18
#: From this many columns on a supernode is factorised in place by LAPACK, and not in a batch.
WIDE = 48


class Batch(NamedTuple):
    """Supernodes with k columns and r further rows each. Their panels, of shape (k + r, k), lie end to end."""

    start: int
    columns: np.ndarray  # padded with the size of the matrix
    rows: np.ndarray  # padded by repeating the last
    targets: np.ndarray  # where in the storage the lower triangle of rows x rows lies

    def panels(self, storage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the diagonal blocks, and of what lies below them."""
        (members, k), r = self.columns.shape, self.rows.shape[1]
        whole = storage[self.start : self.start + members * (k + r) * k].reshape(members, k + r, k)
        return whole[:, :k], whole[:, k:]

    @property
    def is_wide(self) -> bool:
        return self.columns.shape[1] >= WIDE


class Plan(NamedTuple):
    batches: list[Batch]  # in the order of elimination
    length: int  # of the storage
    entries: np.ndarray  # where those of the matrix lie in it
    diagonal: np.ndarray  # where each variable's does
    padding: np.ndarray  # and the diagonal entries of the padded columns


def lower_triangle(size: int) -> np.ndarray:
    """Its places in a flat square matrix."""
    return _small_triangle(size) if size <= 4 * WIDE else np.flatnonzero(np.tri(size, dtype=bool))


@functools.cache
def _small_triangle(size: int) -> np.ndarray:
    return np.flatnonzero(np.tri(size, dtype=bool))


def _cost(k: Any, r: Any) -> Any:
    return (
        _MULTIPLY_ADD * k * (k * k / 3 + r * (k + r)) / 2
        + _UPDATE * r * r / 2
        + _STORED * k * (k + r)
        + _MEMBER
    )


def amalgamate(parents: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """For each column the last one of its supernode, and the estimated time of a factorisation.

    A supernode joins its parent's where that saves time.
    """
    size, heights = len(parents), [*counts.tolist(), 0]
    widths, below, tops, total = [1] * (size + 1), [1] * (size + 1), list(range(size)), 0.0
    for column, parent in enumerate(parents.tolist()):
        k, merged = widths[column], widths[column] + widths[parent]
        below[parent] += below[column]
        # A subtree has at most size / below others like it beside it.
        own, shared = _cost(k, heights[column]), _BATCH * below[column] / size
        extra = _cost(merged, heights[parent]) - _cost(widths[parent], heights[parent])
        if parent < size and extra <= own + shared * (merged < _NARROW):
            widths[parent], tops[column] = merged, parent
        else:
            total += own + shared
    for column in reversed(range(size)):
        tops[column] = tops[tops[column]]
    return np.array(tops), total


def _padded(sizes: np.ndarray) -> np.ndarray:
    steps = np.ceil(np.log(np.maximum(sizes, 1)) / np.log(_PADDING) - 1e-9)
    return np.where(sizes > 0, np.maximum(sizes, np.floor(_PADDING**steps)), 0).astype(int)


def _structure(
    keys: np.ndarray, node: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all supernodes, as sorted keys node * size + row, from those of the matrix. Also their heights."""
    size, parents = node.size, above.tolist()
    depths, heights = [0] * (len(parents) + 1), [0] * (len(parents) + 1)
    for child in reversed(range(len(parents))):
        depths[child] = depths[parents[child]] + 1
    for child, parent in enumerate(parents):
        heights[parent] = max(heights[parent], heights[child] + 1)
    levels = np.array(depths)[keys // size]
    order, found = np.argsort(-levels, kind="stable"), [keys[:0]]
    for own in np.split(
        keys[order], np.cumsum(np.bincount(levels, minlength=max(depths) + 1)[::-1])
    ):
        children, rows = np.divmod(found[-1], size)
        both = np.sort(np.append(own, above[children] * size + rows))
        both = both[np.diff(both, prepend=-1) > 0]
        found.append(both[node[both % size] != both // size])
    return np.sort(np.concatenate(found)), np.array(heights[:-1])


def _groups(heights: np.ndarray, widths: np.ndarray, depths: np.ndarray) -> Iterator[np.ndarray]:
    """The members of each batch."""
    shapes = np.stack([_padded(depths), _padded(widths), heights])
    order = np.lexsort(shapes)
    for group in np.split(order, np.flatnonzero(np.diff(shapes[:, order]).any(axis=0)) + 1):
        r, k, _ = shapes[:, group[0]]
        most = 1 if widths[group].max() >= WIDE else max(_BATCH_NUMBERS // (k + r) ** 2, 1)
        yield from (group[first : first + most] for first in range(0, len(group), most))


def plan(upper: Any, order: np.ndarray, parents: np.ndarray, tops: np.ndarray) -> Plan:
    """For matrices with the pattern of this upper triangle. The tree and its supernodes are for this `order`."""
    size, (last, node), by_node = (
        len(order),
        np.unique(tops, return_inverse=True),
        np.argsort(tops, kind="stable"),
    )
    above = np.append(node, len(last))[parents[last]]
    # From here on variables are numbered so that each supernode is a range.
    variables, node = order[by_node], node[by_node]
    number, widths = np.argsort(variables), np.bincount(node)
    firsts, pairs = (
        np.cumsum(widths) - widths,
        number[np.stack(scipy.sparse.coo_array(upper).coords)],
    )
    columns, rows = pairs.min(axis=0), pairs.max(axis=0)
    keys, heights = _structure(node[columns] * size + rows, node, above)
    starts, within = (
        np.searchsorted(keys, np.arange(len(last) + 1) * size),
        np.arange(size) - firsts[node],
    )
    depths, offsets, strides, length = (
        np.diff(starts),
        np.zeros_like(widths),
        np.zeros_like(widths),
        0,
    )
    groups = list(_groups(heights, widths, depths))
    for group in groups:
        strides[group], r = widths[group].max(), depths[group].max()
        k = strides[group[0]]
        offsets[group], length = (
            length + np.arange(len(group)) * (k + r) * k,
            length + len(group) * (k + r) * k,
        )
    index = np.int32 if length < 2**31 else np.int64

    def row_start(nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        further = np.searchsorted(keys, nodes * size + rows) - starts[nodes] + strides[nodes]
        return (
            offsets[nodes] + np.where(node[rows] == nodes, within[rows], further) * strides[nodes]
        )

    def batch(group: np.ndarray) -> Batch:
        own, r = np.arange(strides[group[0]]), depths[group].max()
        columns = np.where(
            own < widths[group, None], variables.take(firsts[group, None] + own, mode="clip"), size
        )
        rows = keys[starts[group, None] + np.minimum(np.arange(r), depths[group, None] - 1)] % size
        # The rows come in runs that belong to one supernode each, and a run needs each row looked up only once.
        is_first = np.diff(node[rows], prepend=-1) != 0
        runs = row_start(node[rows][is_first][:, None], rows[np.nonzero(is_first)[0]]).astype(index)
        square = (
            runs[np.cumsum(is_first).reshape(rows.shape) - 1].transpose(0, 2, 1)
            + within[rows].astype(index)[:, None]
        )
        return Batch(
            offsets[group[0]],
            columns,
            variables[rows],
            square.reshape(len(group), -1).take(lower_triangle(r), 1),
        )

    padded = np.repeat(np.arange(len(last)), extra := strides - widths)
    spare = np.arange(extra.sum()) - (np.cumsum(extra) - extra)[padded] + widths[padded]
    diagonal = (offsets[node] + within * (strides[node] + 1))[number]
    entries = row_start(node[columns], rows) + within[columns]
    return Plan(
        list(map(batch, groups)),
        length,
        entries,
        diagonal,
        offsets[padded] + spare * (strides[padded] + 1),
    )
