"""A supernodal Cholesky factor L L^T, by dense linear algebra: its solves, and the inverse on its pattern.

It runs on one thread. NumPy and SciPy each bring a BLAS, and the threads of one spin while the other's should work.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hessagd._backend.blas import one_thread
from hessagd._sparse.supernodes import Batch, Plan, lower_triangle


def _factorise(batch: Batch, head: np.ndarray, below: np.ndarray) -> None:
    """In place. LAPACK sees the transposes, and a narrow diagonal block is replaced by its inverse."""
    if batch.is_wide:
        if lapack.dpotrf(head[0].T, overwrite_a=True, clean=False)[1]:
            raise np.linalg.LinAlgError
        if below.size:
            blas.dtrsm(1.0, head[0].T, below[0].T, trans_a=True, overwrite_b=True)
    elif head.shape[1] == 1:
        if not np.all(head > 0):
            raise np.linalg.LinAlgError
        head[:] = head**-0.5
        below *= head
    else:
        head[:] = _triangular_inverse(np.linalg.cholesky(head))
        below[:] = below @ head.mT


def _triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """Row by row where the batch is large, since LAPACK then spends its time on calls."""
    members, size, _ = lower.shape
    if members < 2 * size:
        return np.array([lapack.dtrtri(matrix.T)[0].T for matrix in lower])
    inverse = np.zeros_like(lower)
    for row in range(size):
        inverse[:, row, :row] = -(lower[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
        inverse[:, row, row] = 1
        inverse[:, row] /= lower[:, row, row, None]
    return inverse


def _update(below: np.ndarray) -> np.ndarray:
    """The lower triangle of each member times its transpose, row by row. To LAPACK that is a packed upper one."""
    members, r, k = below.shape
    if members == 1:
        return lapack.dtrttp(blas.dsyrk(1.0, below[0].T, trans=1))[0]
    square = below * below.mT if k == 1 else below @ below.mT
    return square.reshape(members, -1).take(lower_triangle(r), 1).ravel()


def _negated_product(triangles: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With symmetric matrices that are packed in the same way."""
    members, r, _ = right.shape
    if members == 1:
        return blas.dsymm(-1.0, lapack.dtpttr(r, triangles[0])[0], right[0].T, side=1).T[None]
    lower = np.zeros((members, r, r))
    lower.reshape(members, -1)[:, lower_triangle(r)] = triangles
    return lower.diagonal(0, 1, 2)[..., None] * right - lower @ right - lower.mT @ right


def _divided(batch: Batch, head: np.ndarray, v: np.ndarray, transposed: bool) -> np.ndarray:
    if batch.is_wide:
        return lapack.dtrtrs(head[0].T, v[0], trans=not transposed)[0][None]
    return (head.mT if transposed else head) @ v


class Cholesky(NamedTuple):
    """Vectors are in the order of the variables, and several are given as columns."""

    plan: Plan
    storage: np.ndarray

    @classmethod
    def of(cls, plan: Plan, values: np.ndarray) -> "Cholesky | None":
        """None if the matrix with these entries is not positive definite."""
        storage = np.zeros(plan.length)
        storage[plan.entries], storage[plan.padding] = values, 1
        try:
            with one_thread():
                for batch in plan.batches:
                    head, below = batch.panels(storage)
                    _factorise(batch, head, below)
                    if below.size:
                        np.subtract.at(storage, batch.targets.ravel(), _update(below))
        except np.linalg.LinAlgError:
            return None
        return cls(plan, storage) if np.isfinite(storage[plan.diagonal]).all() else None

    def logdet(self) -> float:
        diagonals = (
            (batch.is_wide, batch.panels(self.storage)[0].diagonal(0, 1, 2))
            for batch in self.plan.batches
        )
        return 2 * sum(
            (1 if is_wide else -1) * np.log(diagonal).sum() for is_wide, diagonal in diagonals
        )

    def solve(self, v: np.ndarray, forward: bool = True) -> np.ndarray:
        """L^-T L^-1 v. Without `forward` it is L^-T v, which has the inverse as its covariance if v is white."""
        x = np.zeros((len(v) + 1, v.size // len(v)))
        x[:-1], steps = (
            v.reshape(len(v), -1),
            [(batch, *batch.panels(self.storage)) for batch in self.plan.batches],
        )
        flat = x[:, 0] if x.shape[1] == 1 else x  # for which `at` is far quicker
        with one_thread():
            for batch, head, below in steps if forward else ():
                x[batch.columns] = part = _divided(batch, head, x.take(batch.columns, 0), False)
                np.subtract.at(
                    flat, batch.rows.ravel(), (below @ part).reshape(-1, *flat.shape[1:])
                )
            for batch, head, below in reversed(steps):
                rest = x.take(batch.columns, 0) - below.mT @ x.take(batch.rows, 0)
                x[batch.columns] = _divided(batch, head, rest, True)
        return x[:-1].reshape(v.shape)

    def selected_inverse(self) -> np.ndarray:
        """The inverse where L has entries, laid out as L is, by Takahashi's recurrence from the root down."""
        inverse = np.zeros_like(self.storage)
        with one_thread():
            for batch in reversed(self.plan.batches):
                (head, below), (own, across) = batch.panels(self.storage), batch.panels(inverse)
                r = below.shape[1]
                if batch.is_wide:
                    own[0] = lapack.dpotri(head[0].T)[0].T
                    weights = lapack.dtrtrs(head[0].T, below[0].T)[0].T[None] if r else below
                else:
                    own[:], weights = head.mT @ head, below @ head
                if r:
                    across[:] = _negated_product(inverse.take(batch.targets), weights)
                    own -= weights.mT @ across
        return inverse
