"""Dense factorisations that behave alike on NumPy's arrays and on JAX's: failure gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from hessagd._backend.blas import quietly
from hessagd._backend.namespace import is_jax, namespace, xp
from hessagd._backend.types import Matrix, Tensor, Vector


def solve_triangular(matrix: Matrix, right: Tensor, lower: bool = False, trans: int = 0) -> Tensor:
    if is_jax(matrix, right):
        return jax.scipy.linalg.solve_triangular(matrix, right, trans=trans, lower=lower)
    # SciPy's own wrapper takes ten times as long on a small system.
    trtrs = scipy.linalg.get_lapack_funcs("trtrs", (matrix,))
    solution, _ = trtrs(matrix, right, lower=lower, trans=trans)
    return solution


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


def orthonormal_rows(rows: Matrix) -> Matrix:
    """With the same span."""
    return namespace(rows).linalg.qr(rows.T).Q.T
