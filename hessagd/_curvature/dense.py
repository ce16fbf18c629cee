"""The dense metric: from the eigenvalues of the whole Hessian, scaled so that units drop out."""

import dataclasses
from typing import NamedTuple

from hessagd._backend import cost
from hessagd._backend.arrays import epsilon, identity_for
from hessagd._backend.linalg import cholesky, eigh, inverse_of_lower
from hessagd._backend.namespace import xp
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Mask, Matrix, Vector
from hessagd._curvature.decomposition import in_scales, natural_scales, on_block, symmetric
from hessagd._curvature.metric import TRUST, Block, Built, MetricCosts, Situation, least_shift


class DenseMetric(NamedTuple):
    inverse: Matrix

    def apply(self, v: Vector) -> Vector:
        return dot(self.inverse, v)


class DenseBlocks(NamedTuple):
    """For bounds: M itself, scaled, so that any block of it can be factorised.

    A block holds the inverse of its Cholesky factor, so that a step takes two products. Triangular
    solves are slower, and XLA may copy the factor for each, since LAPACK reads by columns.
    """

    matrix: Matrix
    scales: Vector

    def block(self, free: Mask) -> Block:
        diagonal = 1 / (xp.diagonal(self.matrix) * self.scales**2)
        # M is symmetric, and its transpose is already in LAPACK's order.
        lower = cholesky(on_block(self.matrix.T, free))
        return Block(free, diagonal, factor=inverse_of_lower(lower))

    def apply_block(self, block: Block, v: Vector) -> Vector:
        half = dot(block.factor, v / self.scales)
        return dot(half, block.factor) / self.scales


@dataclasses.dataclass(frozen=True)
class Dense:
    is_bounded: bool = False

    def blank(self, like: Vector) -> DenseMetric | DenseBlocks:
        if self.is_bounded:
            return DenseBlocks(identity_for(like), xp.ones_like(like))
        return DenseMetric(0 * identity_for(like))

    def blank_block(self, like: Vector) -> Block:
        return Block.blank(like, identity_for(like))

    def costs(self, size: int) -> MetricCosts:
        return MetricCosts(
            building=cost.of_eigh(size),
            applying=cost.READ * size * (size / 2),
        )


class DenseHessian(NamedTuple):
    entries: Matrix  # as they were computed, so not quite symmetric
    scales: Vector | None = None  # in which to measure steps, if not the matrix's own

    def as_matrix(self) -> Matrix:
        return symmetric(self.entries)

    def metric(self, situation: Situation) -> Built:
        """Each eigenvalue becomes its size, plus the shift that keeps the next step trusted."""
        grad = situation.grad
        free = situation.free
        hessian = self.as_matrix()
        if free is not None:  # second derivatives often blow up on a bound
            hessian = xp.where(xp.isfinite(hessian) | (free[:, None] & free[None, :]), hessian, 0)
        scales = natural_scales(hessian) if self.scales is None else self.scales
        scaled = in_scales(hessian, scales)
        values, basis = eigh(scaled if free is None else _uncoupled(scaled, free))
        curvatures = xp.abs(values)
        vectors = basis / scales[:, None]
        radius = TRUST * norm(scales * situation.last_step)
        shift = least_shift(curvatures, dot(grad, vectors), radius)
        if free is None:  # W
            matrix = dot(vectors / (curvatures + shift)[None, :], vectors.T)
        else:  # M, with enough shift for Cholesky's method to get through its rounding
            shift = xp.maximum(shift, 4 * grad.size**0.5 * epsilon(grad.dtype) * xp.max(curvatures))
            matrix = dot(basis * (curvatures + shift)[None, :], basis.T)

        # Rounding in `eigh` must not couple a variable that f ignores to others, or it would drift.
        is_used = xp.any(hessian != 0, axis=1)
        is_kept = (is_used[:, None] & is_used[None, :]) | (identity_for(grad) > 0)
        kept = xp.where(is_kept, matrix, 0)
        return Built(
            metric=DenseMetric(kept) if free is None else DenseBlocks(kept, scales),
            had_finite_hessian=xp.isfinite(values[0]),
            # No entry of a positive definite matrix exceeds its diagonal.
            is_finite=xp.all(xp.isfinite(xp.diagonal(matrix))),
        )


def _uncoupled(scaled: Matrix, free: Mask) -> Matrix:
    """Unless H is convex, the variables on bounds are cut off from the free ones.

    Turning the sign of a curvature among them would otherwise spoil the free block.
    """
    factor = cholesky(scaled + epsilon(scaled.dtype) ** 0.75 * identity_for(scaled[0]))
    is_convex = xp.isfinite(factor[-1, -1])
    return xp.where(is_convex | (free[:, None] == free[None, :]), scaled, 0)
