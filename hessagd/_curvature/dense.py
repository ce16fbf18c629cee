"""The dense metric: an eigendecomposition of the whole Hessian, scaled so that units do not matter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.metric import TRUST, Built, least_shift
from hessagd._runtime import cost
from hessagd._runtime.arrays import dot, epsilon, maxima, norm

# The cost of an eigendecomposition, for each d^3 and each d^2.
_EIGH_CUBIC, _EIGH_QUADRATIC = 0.1, 100.0


class DenseMetric(NamedTuple):
    inverse: Array

    def apply(self, v: Array) -> Array:
        return dot(self.inverse, v)


@dataclasses.dataclass(frozen=True)
class Dense:
    def blank(self, size: int, dtype: Any) -> DenseMetric:
        return DenseMetric(jnp.zeros((size, size), dtype))

    def costs(self, size: int) -> tuple[float, float]:
        return _EIGH_CUBIC * size**3 + _EIGH_QUADRATIC * size**2, cost.READ * size * (size / 2)


class DenseHessian(NamedTuple):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> "DenseHessian":
        return cls(matrix / 2 + matrix.T / 2)

    def metric(self, grad: Array, last_step: Array) -> Built:
        hessian = self.matrix
        # The scales are sqrt|diag H|, raised where a small diagonal entry of an indefinite H lies beside large ones.
        sizes, dtype = jnp.abs(hessian), hessian.dtype
        ratios = sizes / jnp.maximum(jnp.maximum(_diagonal(sizes)[None, :], sizes), jnp.finfo(dtype).tiny)
        squares, row_sizes = maxima(sizes * ratios, sizes)
        largest, largest_entry = maxima(squares, row_sizes)
        scales = jnp.sqrt(
            jnp.where(squares > epsilon(dtype) ** 4 * largest, squares, jnp.where(largest > 0, largest, 1))
        )
        # LAPACK may not return from a matrix of NaN.
        had_finite_hessian = jnp.isfinite(largest_entry)
        scaled = jnp.where(had_finite_hessian, hessian / scales[:, None] / scales[None, :], 0)
        values, vectors = jnp.linalg.eigh(scaled, symmetrize_input=False)
        curvatures, vectors = jnp.abs(values), vectors / scales[:, None]
        shift = least_shift(curvatures, dot(grad, vectors), TRUST * norm(scales * last_step))
        inverse = dot(vectors / (curvatures + shift)[None, :], vectors.T)
        # No entry of a positive definite matrix exceeds its diagonal.
        is_finite = jnp.isfinite(sum(maxima(_diagonal(inverse), curvatures)))
        # Rounding in eigh must not couple a variable that f ignores to the others, or it would drift.
        used = row_sizes > 0
        inverse = jnp.where((used[:, None] & used[None, :]) | jnp.eye(grad.size, dtype=bool), inverse, 0)
        return Built(DenseMetric(inverse), had_finite_hessian, had_finite_hessian & is_finite, jnp.asarray(True))


def _diagonal(matrix: Array) -> Array:
    """As a slice, which unlike `jnp.diag` needs no kernel of its own."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
