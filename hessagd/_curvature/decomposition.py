"""The eigendecomposition of a dense Hessian, in scales that do not depend on the units of x."""

from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import epsilon, identity_for
from hessagd._backend.linalg import eigh
from hessagd._backend.namespace import xp
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Flag, Mask, Matrix, Scalar, Vector

#: An eigenvalue of the scaled Hessian below this many epsilons of the largest passes for zero.
FLAT = 16


def symmetric(matrix: Matrix) -> Matrix:
    return matrix / 2 + matrix.T / 2


def on_block(matrix: Matrix, free: Mask) -> Matrix:
    """The matrix on these variables, and the identity on the others."""
    return xp.where(free[:, None] & free[None, :], matrix, identity_for(matrix[0]))


def in_scales(matrix: Matrix, scales: Vector) -> Matrix:
    return matrix / scales[:, None] / scales[None, :]


def natural_scales(hessian: Matrix, fallback: Vector | float | None = None) -> Vector:
    """D such that D^-1 H D^-1 has a unit diagonal, so that small units are not taken for flatness.

    D is raised where a small entry of an indefinite H lies beside large ones. `fallback` is the
    scale of a variable with no curvature. Without one, a variable with next to none gets the
    largest scale.
    """
    sizes = xp.abs(hessian)
    rivals = xp.maximum(xp.diagonal(sizes)[None, :], sizes)
    squares = xp.max(sizes * (sizes / xp.maximum(rivals, np.finfo(sizes.dtype).tiny)), axis=1)
    least = 0.0
    if fallback is None:
        largest = xp.max(squares)
        least = epsilon(sizes.dtype) ** 4 * largest
        fallback = xp.where(largest > 0, xp.sqrt(largest), 1)
    return xp.where((squares > least) & xp.isfinite(squares), xp.sqrt(squares), fallback)


class Decomposition(NamedTuple):
    """H = D V diag(values) V^T D, where D holds the `scales`."""

    scales: Vector
    values: Vector  # ascending, or NaN if H is not finite
    vectors: Matrix  # in columns

    @classmethod
    def of(cls, hessian: Matrix, fallback: Vector | float = 1) -> "Decomposition":
        hessian = symmetric(hessian)
        scales = natural_scales(hessian, fallback)
        values, vectors = eigh(in_scales(hessian, scales))
        return cls(scales, values, vectors)

    @property
    def is_definite(self) -> Flag:
        """With no flat direction."""
        return self.values[0] > FLAT * epsilon(self.values.dtype) * xp.maximum(self.values[-1], 1)

    @property
    def floor(self) -> Scalar:
        """The rounding of the values."""
        return FLAT * epsilon(self.values.dtype) * xp.maximum(xp.max(xp.abs(self.values)), 1)

    @property
    def is_flat(self) -> Mask:
        return xp.abs(self.values) <= self.floor

    def solve(self, b: Vector) -> Vector:
        """With the pseudo-inverse."""
        weights = xp.where(self.is_flat, 0, 1 / xp.where(self.is_flat, 1, self.values))
        return dot(self.vectors, weights * dot(b / self.scales, self.vectors)) / self.scales

    def correct(self, residual: Vector) -> Vector:
        """What to add to a solution that leaves this residual."""
        return self.solve(residual)

    def unexplained(self, b: Vector) -> Scalar:
        """The norm of the part of b, scaled, that lies along flat directions."""
        return norm(xp.where(self.is_flat, dot(b / self.scales, self.vectors), 0))
