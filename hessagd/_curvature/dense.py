"""The dense metric: an eigendecomposition of the whole Hessian, scaled so that units do not matter."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from hessagd._backend import cost
from hessagd._backend.arrays import diagonal, dot, epsilon, norm
from hessagd._backend.namespace import cholesky, eigh, namespace, solve_triangular, xp
from hessagd._curvature.decomposition import equilibrated
from hessagd._curvature.metric import TRUST, Block, Built, Context, least_shift

# The cost of an eigendecomposition, for each d^3 and each d^2.
_EIGH_CUBIC, _EIGH_QUADRATIC = 0.1, 100.0


class DenseMetric(NamedTuple):
    inverse: Array

    def apply(self, v: Array) -> Array:
        return dot(self.inverse, v)


class DenseBlocks(NamedTuple):
    """For bounds: M itself, scaled, so that any block of it can be factorised."""

    matrix: Array
    scales: Array

    def block(self, free: Array) -> Block:
        inner = xp.where(free[:, None] & free[None, :], self.matrix, _identity(self.scales))
        return Block(free, 1 / (diagonal(self.matrix) * self.scales**2), cholesky(inner))

    def apply_block(self, block: Block, v: Array) -> Array:
        half = solve_triangular(block.factor, v / self.scales, lower=True)
        return solve_triangular(block.factor, half, lower=True, trans=1) / self.scales


@dataclasses.dataclass(frozen=True)
class Dense:
    is_bounded: bool = False

    def blank(self, like: Array) -> DenseMetric | DenseBlocks:
        return (
            DenseBlocks(_identity(like), xp.ones_like(like))
            if self.is_bounded
            else DenseMetric(0 * _identity(like))
        )

    def blank_block(self, like: Array) -> Block:
        return Block.blank(like, _identity(like))

    def costs(self, size: int) -> tuple[float, float]:
        return _EIGH_CUBIC * size**3 + _EIGH_QUADRATIC * size**2, cost.READ * size * (size / 2)


class DenseHessian(NamedTuple):
    entries: Array  # as they were computed, so not quite symmetric
    scales: Array | None = None  # in which to measure steps, if not the matrix's own

    @property
    def matrix(self) -> Array:
        return self.entries / 2 + self.entries.T / 2

    def metric(self, context: Context) -> Built:
        (grad, last_step, free, _), hessian = context, self.matrix
        if free is not None:  # second derivatives often blow up on a bound
            hessian = xp.where(xp.isfinite(hessian) | (free[:, None] & free[None, :]), hessian, 0)
        scales = self.scales
        scales, scaled = (
            equilibrated(hessian)
            if scales is None
            else (scales, hessian / scales[:, None] / scales[None, :])
        )
        values, basis = eigh(scaled if free is None else _apart(scaled, free))
        curvatures, vectors = xp.abs(values), basis / scales[:, None]
        shift = least_shift(curvatures, dot(grad, vectors), TRUST * norm(scales * last_step))
        if free is None:
            matrix = dot(vectors / (curvatures + shift)[None, :], vectors.T)
        else:  # M, with enough shift for Cholesky's method to get through its rounding
            shift = xp.maximum(shift, 4 * grad.size**0.5 * epsilon(grad.dtype) * xp.max(curvatures))
            matrix = dot(basis * (curvatures + shift)[None, :], basis.T)
        # No entry of a positive definite matrix exceeds its diagonal.
        is_finite = xp.isfinite(xp.max(diagonal(matrix)))
        # Rounding in eigh must not couple a variable that f ignores to the others, or it would drift.
        used = xp.any(hessian != 0, axis=1)
        matrix = xp.where((used[:, None] & used[None, :]) | (_identity(grad) > 0), matrix, 0)
        metric = DenseMetric(matrix) if free is None else DenseBlocks(matrix, scales)
        return Built(metric, xp.isfinite(values[0]), is_finite, np.True_)


def _identity(like: Array) -> Array:
    return namespace(like).eye(like.size, dtype=like.dtype)


def _apart(scaled: Array, free: Array) -> Array:
    """Unless H is convex, uncouple the variables on bounds: turning its sign there would spoil the free block."""
    factor = cholesky(scaled + epsilon(scaled.dtype) ** 0.75 * _identity(scaled[0]))
    return xp.where(xp.isfinite(factor[-1, -1]) | (free[:, None] == free[None, :]), scaled, 0)
