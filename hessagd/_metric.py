"""From a Hessian to the norm that `Adaptive` works in: M = |H| + shift. Only W = M^-1 is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._arrays import dot, dots, epsilon, maxima, norm
from hessagd._oracles import Spectrum

# The first step in a new metric may be this many times as long as the last one in the old.
_TRUST = 4.0
# Newton's method on the secular equation converges from below, and the shift need not be accurate.
_SECULAR_STEPS = 8
# Dividing the condition number by less than this saves under half of the steps, and the metric makes each dearer.
_LEAST_SPREAD = 4.0


class DenseMetric(NamedTuple):
    inverse: Array

    def apply(self, v: Array) -> Array:
        return dot(self.inverse, v)

    @property
    def is_informative(self) -> Array:
        return jnp.asarray(True)


class LowRankMetric(NamedTuple):
    """W = rest * I + vectors^T diag(weights) vectors."""

    vectors: Array
    weights: Array
    rest: Array

    def apply(self, v: Array) -> Array:
        return self.rest * v + dot(self.weights * dot(self.vectors, v), self.vectors)

    @property
    def is_informative(self) -> Array:
        """False if the top of the spectrum is so flat that W is nearly a multiple of the identity."""
        return self.rest > _LEAST_SPREAD * (self.rest + jnp.min(self.weights))


Metric = DenseMetric | LowRankMetric


def blank_metric(size: int, rank: int | None, dtype: Any) -> Metric:
    if rank is None:
        return DenseMetric(jnp.zeros((size, size), dtype))
    return LowRankMetric(jnp.zeros((rank, size), dtype), jnp.zeros(rank, dtype), jnp.zeros((), dtype))


class Built(NamedTuple):
    metric: Metric
    had_finite_hessian: Array
    is_finite: Array


def build_metric(hessian: Array | Spectrum, grad: Array, last_step: Array) -> Built:
    if isinstance(hessian, Spectrum):
        return _low_rank_metric(hessian, grad, last_step)
    return _dense_metric(hessian, grad, last_step)


def _shift(curvatures: Array, components: Array, radius: Array) -> Array:
    """The least shift with |components / (curvatures + shift)| <= radius that also keeps M invertible."""
    components = components / radius

    def newton(_: Array, shift: Array) -> Array:
        step = components / (curvatures + shift)
        squared, slope = dots((step, step), (step, step / (curvatures + shift)))
        change = (jnp.sqrt(squared) - 1) * squared / slope
        return jnp.where(change > 0, shift + change, shift)

    # From this lower bound on the root, no entry of the step exceeds 1, so its squares cannot overflow.
    largest, bound = maxima(curvatures, jnp.abs(components) - curvatures)
    floor = jnp.maximum(epsilon(curvatures.dtype) * largest, jnp.finfo(curvatures.dtype).tiny ** 0.5)
    return jax.lax.fori_loop(0, _SECULAR_STEPS, newton, jnp.maximum(floor, bound))


def _diagonal(matrix: Array) -> Array:
    """As a slice, which unlike `jnp.diag` needs no kernel of its own."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _dense_metric(hessian: Array, grad: Array, last_step: Array) -> Built:
    # The scales are sqrt|diag H|, raised where a small diagonal entry of an indefinite H lies beside large ones.
    sizes, dtype = jnp.abs(hessian), hessian.dtype
    ratios = sizes / jnp.maximum(jnp.maximum(_diagonal(sizes)[None, :], sizes), jnp.finfo(dtype).tiny)
    squares, row_sizes = maxima(sizes * ratios, sizes)
    largest, largest_entry = maxima(squares, row_sizes)
    scales = jnp.sqrt(jnp.where(squares > epsilon(dtype) ** 4 * largest, squares, jnp.where(largest > 0, largest, 1)))
    # LAPACK may not return from a matrix of NaN.
    had_finite_hessian = jnp.isfinite(largest_entry)
    scaled = jnp.where(had_finite_hessian, hessian / scales[:, None] / scales[None, :], 0)
    values, vectors = jnp.linalg.eigh(scaled, symmetrize_input=False)
    curvatures, vectors = jnp.abs(values), vectors / scales[:, None]
    shift = _shift(curvatures, dot(grad, vectors), _TRUST * norm(scales * last_step))
    inverse = dot(vectors / (curvatures + shift)[None, :], vectors.T)
    # No entry of a positive definite matrix exceeds its diagonal.
    is_finite = jnp.isfinite(sum(maxima(_diagonal(inverse), curvatures)))
    # Rounding in eigh must not couple a variable that f ignores to the others, or it would drift.
    used = row_sizes > 0
    inverse = jnp.where((used[:, None] & used[None, :]) | jnp.eye(grad.size, dtype=bool), inverse, 0)
    return Built(DenseMetric(inverse), had_finite_hessian, had_finite_hessian & is_finite)


def _low_rank_metric(spectrum: Spectrum, grad: Array, last_step: Array) -> Built:
    """The directions that the sketch missed get the smallest curvature that it found."""
    curvatures = jnp.abs(spectrum.values)
    smallest = jnp.min(curvatures)
    components = dot(spectrum.vectors, grad)
    remainder = norm(grad - dot(components, spectrum.vectors))
    # W subtracts the kept directions from rest * I, which cancels unless their ratio stays within the precision.
    smallest = jnp.maximum(smallest, epsilon(grad.dtype) ** 0.75 * jnp.max(curvatures))
    shift = _shift(jnp.append(curvatures, smallest), jnp.append(components, remainder), _TRUST * norm(last_step))
    rest = 1 / (smallest + shift)
    # A variable that f ignores has no gradient and has never moved. It must stay where it is.
    vectors = jnp.where(((grad == 0) & (last_step == 0))[None, :], 0, spectrum.vectors)
    weights = 1 / (jnp.maximum(curvatures, smallest) + shift) - rest
    # A vector that is not finite shows in its component.
    had_finite_hessian = jnp.isfinite(sum(maxima(curvatures, jnp.abs(components))))
    is_finite = had_finite_hessian & jnp.all(jnp.isfinite(weights))
    return Built(LowRankMetric(vectors, weights, rest), had_finite_hessian, is_finite)
