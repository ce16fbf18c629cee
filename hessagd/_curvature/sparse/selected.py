"""The diagonal of the inverse of a sparse matrix, from its factor, without the rest of the inverse."""

from typing import Any

import numpy as np


def inverse_diagonal(lower: Any, pivots: np.ndarray) -> np.ndarray:
    """Of L D L^T, by Takahashi's recurrence. It needs the inverse only where L has entries.

    `lower` is L in CSC form, without its unit diagonal.
    """
    size, starts = pivots.size, lower.indptr.tolist()
    lower.sort_indices()
    indices = lower.indices.astype(np.int64)
    keys = np.repeat(np.arange(size) * size, np.diff(lower.indptr)) + indices
    entries, diagonal = np.zeros(lower.nnz + 1), 1 / pivots
    for column in reversed(range(size)):
        span = slice(starts[column], starts[column + 1])
        rows, weights = indices[span], lower.data[span]
        if not rows.size:
            continue
        # These rows are all joined to each other in L, and their columns are done.
        first = starts[rows[0]]
        places = np.searchsorted(keys[first : starts[rows[-1]]], rows[:, None] * size + rows)
        block = np.triu(entries[first + places], 1)
        entries[span] = -(block @ weights + weights @ block + diagonal[rows] * weights)
        diagonal[column] -= weights @ entries[span]
    return diagonal
