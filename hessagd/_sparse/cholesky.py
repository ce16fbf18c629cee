"""A supernodal Cholesky factor L L^T: its solves, and the inverse on its pattern.

In each panel, `head` is the diagonal block and `below` the rest. A narrow head is stored as its
inverse. LAPACK sees the transposes.

It runs on one thread. NumPy and SciPy each bring a BLAS, and the threads of one spin while those
of the other should work.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hessagd._backend.blas import one_thread
from hessagd._sparse.supernodes import Batch, Plan, lower_triangle


def _factorise(batch: Batch, head: np.ndarray, below: np.ndarray) -> None:
    """In place. It raises if a head is not positive definite."""
    if batch.is_wide:
        _, failure = lapack.dpotrf(head[0].T, overwrite_a=True, clean=False)
        if failure:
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
    """The lower triangle of each member times its transpose, packed row by row."""
    members, depth, width = below.shape
    if members == 1:
        packed, _ = lapack.dtrttp(blas.dsyrk(1.0, below[0].T, trans=1))
        return packed
    square = below * below.mT if width == 1 else below @ below.mT
    return square.reshape(members, -1).take(lower_triangle(depth), 1).ravel()


def _negated_product(triangles: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With symmetric matrices that are packed in the same way."""
    members, depth, _ = right.shape
    if members == 1:
        unpacked, _ = lapack.dtpttr(depth, triangles[0])
        return blas.dsymm(-1.0, unpacked, right[0].T, side=1).T[None]
    lower = np.zeros((members, depth, depth))
    lower.reshape(members, -1)[:, lower_triangle(depth)] = triangles
    return _diagonals(lower)[..., None] * right - lower @ right - lower.mT @ right


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=1, axis2=2)


def _divided(batch: Batch, head: np.ndarray, v: np.ndarray, transposed: bool) -> np.ndarray:
    """By the diagonal blocks of L, or by their transposes."""
    if batch.is_wide:
        solution, _ = lapack.dtrtrs(head[0].T, v[0], trans=not transposed)
        return solution[None]
    return (head.mT if transposed else head) @ v


class Cholesky(NamedTuple):
    """Vectors are in the order of the variables, and several are given as columns."""

    plan: Plan
    storage: np.ndarray

    @classmethod
    def of(cls, plan: Plan, values: np.ndarray) -> "Cholesky | None":
        """None if the matrix with these entries is not positive definite."""
        storage = np.zeros(plan.length)
        storage[plan.entries] = values
        storage[plan.padding] = 1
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
        total = 0.0
        for batch in self.plan.batches:
            head, _ = batch.panels(self.storage)
            stored = np.log(_diagonals(head)).sum()
            total += stored if batch.is_wide else -stored
        return 2 * total

    def solve(self, v: np.ndarray, forward: bool = True) -> np.ndarray:
        """L^-T L^-1 v. Without `forward` it is L^-T v, which for white v is a draw."""
        x = np.zeros((len(v) + 1, v.size // len(v)))  # padded columns write to the last row
        x[:-1] = v.reshape(len(v), -1)
        flat = x[:, 0] if x.shape[1] == 1 else x  # for which `at` is far quicker
        steps = [(batch, *batch.panels(self.storage)) for batch in self.plan.batches]
        with one_thread():
            for batch, head, below in steps if forward else ():
                part = _divided(batch, head, x.take(batch.columns, 0), transposed=False)
                x[batch.columns] = part
                update = (below @ part).reshape(-1, *flat.shape[1:])
                np.subtract.at(flat, batch.rows.ravel(), update)
            for batch, head, below in reversed(steps):
                rest = x.take(batch.columns, 0) - below.mT @ x.take(batch.rows, 0)
                x[batch.columns] = _divided(batch, head, rest, transposed=True)
        return x[:-1].reshape(v.shape)

    def selected_inverse(self) -> np.ndarray:
        """The inverse where L has entries, laid out as L is, by Takahashi's recurrence."""
        inverse = np.zeros_like(self.storage)
        with one_thread():
            for batch in reversed(self.plan.batches):
                head, below = batch.panels(self.storage)
                own, across = batch.panels(inverse)
                own[:] = _inverse_of_head(batch, head)
                if below.size:
                    weights = _over_head(batch, head, below)
                    across[:] = _negated_product(inverse.take(batch.targets), weights)
                    own -= weights.mT @ across
        return inverse


def _inverse_of_head(batch: Batch, head: np.ndarray) -> np.ndarray:
    """That of the diagonal block of L times its transpose."""
    if not batch.is_wide:
        return head.mT @ head
    inverse, _ = lapack.dpotri(head[0].T)
    return inverse.T


def _over_head(batch: Batch, head: np.ndarray, below: np.ndarray) -> np.ndarray:
    """`below` times the inverse of the diagonal block of L."""
    if not batch.is_wide:
        return below @ head
    solution, _ = lapack.dtrtrs(head[0].T, below[0].T)
    return solution.T[None]
