"""A sparse symmetric matrix is held as its upper triangle, in CSC form, with the whole diagonal."""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hessagd._backend.types import SciPySparse, Tensor, Vector
from hessagd._sparse.coupling import Coupling

#: Below this size a dense Hessian costs no more than the calls that a sparse one needs.
SMALLEST_SPARSE = 256


def upper_of(matrix: SciPySparse | tuple[Tensor, Vector], size: int) -> SciPySparse:
    """Of the symmetric part of a matrix of SciPy's, or of one given as indices and values.

    Indices out of range are padding.
    """
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        matrix = entries.coords, entries.data
    (rows, columns), values = matrix
    is_entry = (rows < size) & (columns < size)
    rows = rows[is_entry]
    columns = columns[is_entry]
    halved = np.where(rows == columns, 1, 0.5) * values[is_entry]
    diagonal = np.arange(size)
    indices = (
        np.append(np.minimum(rows, columns), diagonal),
        np.append(np.maximum(rows, columns), diagonal),
    )
    return scipy.sparse.csc_array((np.append(halved, np.zeros(size)), indices), shape=(size, size))


def diagonal_places(upper: SciPySparse) -> np.ndarray:
    """Where the diagonal lies among the entries: at the end of each column."""
    return upper.indptr[1:] - 1


def times(upper: SciPySparse, v: Tensor) -> np.ndarray:
    """The product with a vector, or with several in rows."""
    return (upper @ v.T + upper.T @ v.T).T - upper.data[diagonal_places(upper)] * v


def with_values(matrix: SciPySparse, values: np.ndarray) -> SciPySparse:
    """A copy, since SciPy's constructor would check the indices again."""
    new = copy.copy(matrix)
    new.data = values
    return new


class SparseMatrix(NamedTuple):
    """A sparse Hessian, and perhaps a term of low rank."""

    upper: SciPySparse
    coupling: Coupling | None = None

    def times(self, v: np.ndarray) -> np.ndarray:
        product = times(self.upper, v)
        return product if self.coupling is None else product + self.coupling.times(v)

    @property
    def is_finite(self) -> bool:
        if self.coupling is not None and not np.isfinite(self.coupling.weights).all():
            return False
        return bool(np.isfinite(self.upper.data).all())
