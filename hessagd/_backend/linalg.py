"""Dense factorisations that behave alike on NumPy's arrays and on JAX's: failure gives NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from hessagd._backend.arrays import identity_for
from hessagd._backend.blas import quietly
from hessagd._backend.namespace import is_jax, namespace, xp
from hessagd._backend.types import Matrix, Tensor, Vector

# The rows of one QR factorisation. They stay in cache, and their sums are short.
_PIECE = 1024


def solve_triangular(matrix: Matrix, right: Tensor, lower: bool = False, trans: int = 0) -> Tensor:
    if is_jax(matrix, right):
        return jax.scipy.linalg.solve_triangular(matrix, right, trans=trans, lower=lower)
    # SciPy's own wrapper takes ten times as long on a small system.
    trtrs = scipy.linalg.get_lapack_funcs("trtrs", (matrix,))
    solution, _ = trtrs(matrix, right, lower=lower, trans=trans)
    return solution


def inverse_of_lower(lower: Matrix) -> Matrix:
    # LAPACK answers by columns. Without `tril`, XLA keeps that order and copies at each product.
    return xp.tril(solve_triangular(lower, identity_for(lower[0]), lower=True))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, or NaN if the matrix is not positive definite."""
    if isinstance(matrix, jax.Array):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    try:
        return quietly(np.linalg.cholesky, matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Ascending eigenvalues, and eigenvectors in columns, from the lower triangle.

    If the matrix is not finite the values are NaN. LAPACK is not asked then: it may never return.
    """
    if not is_jax(matrix):
        if np.isfinite(matrix).all():
            return quietly(np.linalg.eigh, matrix)
        return np.full(len(matrix), np.nan, matrix.dtype), np.eye(len(matrix), dtype=matrix.dtype)
    is_finite = xp.all(xp.isfinite(matrix))
    values, vectors = jnp.linalg.eigh(xp.where(is_finite, matrix, 0), symmetrize_input=False)
    return xp.where(is_finite, values, np.nan), vectors


def singular(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Of a tall matrix: ascending values, and right vectors in columns. NaN is as in `eigh`."""
    is_finite = xp.all(xp.isfinite(matrix))
    decompose = functools.partial(namespace(matrix).linalg.svd, full_matrices=False)
    finite = xp.where(is_finite, matrix, 0)
    _, values, rows = decompose(finite) if is_jax(matrix) else quietly(decompose, finite)
    return xp.where(is_finite, values[::-1], np.nan), rows[::-1].T


def triangle(rows: Matrix) -> Matrix:
    """R with R^T R = rows^T rows, and no more rows than columns. NumPy's is in float64.

    It is the QR factor of the factors of short pieces, so its rounding hardly grows with the rows.
    """
    size = rows.shape[1]
    piece = max(_PIECE, 4 * size)
    if len(rows) <= size:
        return rows if is_jax(rows) else rows.astype(float)
    if len(rows) <= piece and is_jax(rows):
        return jnp.linalg.qr(rows, mode="r")
    if len(rows) <= piece:
        return quietly(_upper_factor, rows.astype(float))
    if is_jax(rows):
        n_pieces = -(-len(rows) // piece)
        pieces = jnp.pad(rows, ((0, -len(rows) % n_pieces), (0, 0))).reshape(n_pieces, -1, size)
        return triangle(jnp.linalg.qr(pieces, mode="r").reshape(-1, size))
    firsts = range(0, len(rows), piece)
    return triangle(np.vstack([triangle(rows[first : first + piece]) for first in firsts]))


def _upper_factor(rows: np.ndarray) -> np.ndarray:
    (upper,) = scipy.linalg.qr(rows, mode="r", check_finite=False, overwrite_a=True)
    return upper[: rows.shape[1]].copy()


def orthonormal_rows(rows: Matrix) -> Matrix:
    """With the same span."""
    return namespace(rows).linalg.qr(rows.T).Q.T
