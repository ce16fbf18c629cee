"""From a Hessian to the norm that `Adaptive` works in: M = |H| + shift. Only W = M^-1 is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._arrays import dot, epsilon, norm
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


def build_metric(hessian: Array | Spectrum, grad: Array, last_step: Array) -> Metric:
    if isinstance(hessian, Spectrum):
        return _low_rank_metric(hessian, grad, last_step)
    return _dense_metric(hessian, grad, last_step)


def _shift(curvatures: Array, components: Array, radius: Array) -> Array:
    """The least shift with |components / (curvatures + shift)| <= radius that also keeps M invertible."""
    components = components / radius
    floor = jnp.maximum(epsilon(curvatures.dtype) * jnp.max(curvatures), jnp.finfo(curvatures.dtype).tiny ** 0.5)

    def newton(_: Array, shift: Array) -> Array:
        step = components / (curvatures + shift)
        squared = dot(step, step)
        change = (jnp.sqrt(squared) - 1) * squared / dot(step, step / (curvatures + shift))
        return jnp.where(change > 0, shift + change, shift)

    # From this lower bound on the root, no entry of the step exceeds 1, so its squares cannot overflow.
    start = jnp.maximum(floor, jnp.max(jnp.abs(components) - curvatures))
    return jax.lax.fori_loop(0, _SECULAR_STEPS, newton, start)


def _scales(hessian: Array) -> Array:
    """D = sqrt|diag H|, raised where a small diagonal entry of an indefinite H lies beside large ones."""
    sizes = jnp.abs(hessian)
    ratios = sizes / jnp.maximum(jnp.maximum(jnp.diag(sizes)[None, :], sizes), jnp.finfo(hessian.dtype).tiny)
    scales = jnp.sqrt(jnp.max(sizes * ratios, axis=1))
    largest = jnp.max(scales)
    return jnp.where(scales > epsilon(hessian.dtype) ** 2 * largest, scales, jnp.where(largest > 0, largest, 1))


def _dense_metric(hessian: Array, grad: Array, last_step: Array) -> DenseMetric:
    scales = _scales(hessian)
    values, vectors = jnp.linalg.eigh(hessian / scales[:, None] / scales[None, :], symmetrize_input=False)
    curvatures = jnp.abs(values)
    vectors = vectors / scales[:, None]
    shift = _shift(curvatures, dot(grad, vectors), _TRUST * norm(scales * last_step))
    inverse = dot(vectors / (curvatures + shift)[None, :], vectors.T)
    # Rounding in eigh must not couple a variable that f ignores to the others, or it would drift.
    used = jnp.any(hessian != 0, axis=1)
    return DenseMetric(jnp.where((used[:, None] & used[None, :]) | jnp.eye(grad.size, dtype=bool), inverse, 0))


def _low_rank_metric(spectrum: Spectrum, grad: Array, last_step: Array) -> LowRankMetric:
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
    return LowRankMetric(vectors, 1 / (jnp.maximum(curvatures, smallest) + shift) - rest, rest)
