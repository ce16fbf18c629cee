"""The dense metric: an eigendecomposition of the whole Hessian, scaled so that units do not matter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.inverse import squared_scales
from hessagd._curvature.metric import TRUST, Block, Built, Context, least_shift
from hessagd._runtime import cost
from hessagd._runtime.arrays import diagonal, dot, epsilon, maxima, norm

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
        inner = jnp.where(free[:, None] & free[None, :], self.matrix, jnp.eye(free.size, dtype=self.matrix.dtype))
        return Block(
            free, 1 / (diagonal(self.matrix) * self.scales**2), jax.lax.linalg.cholesky(inner, symmetrize_input=False)
        )

    def apply_block(self, block: Block, v: Array) -> Array:
        return jax.scipy.linalg.cho_solve((block.factor, True), v / self.scales) / self.scales


@dataclasses.dataclass(frozen=True)
class Dense:
    is_bounded: bool = False

    def blank(self, size: int, dtype: Any) -> DenseMetric | DenseBlocks:
        if self.is_bounded:
            return DenseBlocks(jnp.eye(size, dtype=dtype), jnp.ones(size, dtype))
        return DenseMetric(jnp.zeros((size, size), dtype))

    def costs(self, size: int) -> tuple[float, float]:
        return _EIGH_CUBIC * size**3 + _EIGH_QUADRATIC * size**2, cost.READ * size * (size / 2)


class DenseHessian(NamedTuple):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> "DenseHessian":
        return cls(matrix / 2 + matrix.T / 2)

    def metric(self, context: Context) -> Built:
        (grad, last_step, free, _), hessian = context, self.matrix
        if free is not None:  # second derivatives often blow up on a bound
            hessian = jnp.where(jnp.isfinite(hessian) | (free[:, None] & free[None, :]), hessian, 0)
        (squares, row_sizes), dtype = squared_scales(hessian), hessian.dtype
        largest, largest_entry = maxima(squares, row_sizes)
        scales = jnp.sqrt(
            jnp.where(squares > epsilon(dtype) ** 4 * largest, squares, jnp.where(largest > 0, largest, 1))
        )
        # LAPACK may not return from a matrix of NaN.
        had_finite_hessian = jnp.isfinite(largest_entry)
        scaled = jnp.where(had_finite_hessian, hessian / scales[:, None] / scales[None, :], 0)
        values, basis = jnp.linalg.eigh(scaled if free is None else _apart(scaled, free), symmetrize_input=False)
        curvatures, vectors = jnp.abs(values), basis / scales[:, None]
        shift = least_shift(curvatures, dot(grad, vectors), TRUST * norm(scales * last_step))
        if free is None:
            matrix = dot(vectors / (curvatures + shift)[None, :], vectors.T)
        else:  # M, with enough shift for Cholesky's method to get through its rounding
            shift = jnp.maximum(shift, 4 * grad.size**0.5 * epsilon(dtype) * jnp.max(curvatures))
            matrix = dot(basis * (curvatures + shift)[None, :], basis.T)
        # No entry of a positive definite matrix exceeds its diagonal.
        is_finite = jnp.isfinite(sum(maxima(diagonal(matrix), curvatures)))
        # Rounding in eigh must not couple a variable that f ignores to the others, or it would drift.
        used = row_sizes > 0
        matrix = jnp.where((used[:, None] & used[None, :]) | jnp.eye(grad.size, dtype=bool), matrix, 0)
        metric = DenseMetric(matrix) if free is None else DenseBlocks(matrix, scales)
        return Built(metric, had_finite_hessian, had_finite_hessian & is_finite, jnp.asarray(True))


def _apart(scaled: Array, free: Array) -> Array:
    """Unless H is convex, uncouple the variables on bounds: turning its sign there would spoil the free block."""
    identity = jnp.eye(free.size, dtype=scaled.dtype)
    factor = jax.lax.linalg.cholesky(scaled + epsilon(scaled.dtype) ** 0.75 * identity, symmetrize_input=False)
    return jnp.where(jnp.isfinite(factor[-1, -1]) | (free[:, None] == free[None, :]), scaled, 0)
