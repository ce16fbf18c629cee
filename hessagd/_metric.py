"""From a Hessian to the norm that `Adaptive` works in: M = |H| + shift. Only W = M^-1 is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._arrays import dot, dots, epsilon, maxima, norm
from hessagd._oracles import Sketch, Spectrum

# The first step in a new metric may be this many times as long as the last one in the old.
_TRUST = 4.0
# Newton's method on the secular equation converges from below, and the shift need not be accurate.
_SECULAR_STEPS = 8
# Dividing the condition number by less than this saves under half of the steps, and the metric makes each dearer.
_LEAST_SPREAD = 4.0
# Sampled row norms scatter clustered eigenvalues, which costs more steps than evening out a smaller spread saves.
_LEAST_ROW_SPREAD = 2e3


class DenseMetric(NamedTuple):
    inverse: Array

    def apply(self, v: Array) -> Array:
        return dot(self.inverse, v)


class LowRankMetric(NamedTuple):
    """W = rest + vectors^T diag(weights) vectors, where `rest` is a diagonal or a multiple of the identity."""

    vectors: Array
    weights: Array
    rest: Array

    def apply(self, v: Array) -> Array:
        return self.rest * v + dot(self.weights * dot(self.vectors, v), self.vectors)


Metric = DenseMetric | LowRankMetric


def blank_metric(size: int, rank: int | None, scales_rows: bool, dtype: Any) -> Metric:
    if rank is None:
        return DenseMetric(jnp.zeros((size, size), dtype))
    return LowRankMetric(
        jnp.zeros((rank, size), dtype), jnp.zeros(rank, dtype), jnp.zeros(size if scales_rows else (), dtype)
    )


class Built(NamedTuple):
    metric: Metric
    had_finite_hessian: Array
    is_finite: Array
    is_informative: Array  # False if W is nearly a multiple of the identity


def build_metric(hessian: Array | Sketch, grad: Array, last_step: Array) -> Built:
    if isinstance(hessian, Sketch):
        return _sketched_metric(hessian, grad, last_step)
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
    return Built(DenseMetric(inverse), had_finite_hessian, had_finite_hessian & is_finite, jnp.asarray(True))


def _sketched_metric(sketch: Sketch, grad: Array, last_step: Array) -> Built:
    """Low rank where a few directions are stiff, and diagonal where the variables differ still more in scale."""
    vectors, weights, rest = _low_rank_metric(sketch.spectrum, grad, last_step)
    # A vector that is not finite shows in the eigenvalues, which come from the same products.
    had_finite_hessian = jnp.all(jnp.isfinite(sketch.spectrum.values))
    spread = rest / (rest + jnp.min(weights))
    is_informative = spread > _LEAST_SPREAD
    if sketch.row_norms is not None:
        diagonal, is_better = _diagonal_metric(sketch.row_norms, spread, grad, last_step)
        weights, rest = jnp.where(is_better, 0, weights), jnp.where(is_better, diagonal, rest)
        is_informative |= is_better
    is_finite = had_finite_hessian & jnp.all(jnp.isfinite(weights)) & jnp.all(jnp.isfinite(rest))
    return Built(LowRankMetric(vectors, weights, rest), had_finite_hessian, is_finite, is_informative)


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


def _diagonal_metric(row_norms: Array, rival: Array, grad: Array, last_step: Array) -> tuple[Array, Array]:
    """W from the norms of H's rows, and whether it beats one that divides the condition number by `rival`."""
    largest = jnp.max(row_norms)
    sizes = jnp.where(row_norms > 0, jnp.maximum(row_norms / largest, epsilon(grad.dtype) ** 0.75), 1)
    scales = jnp.sqrt(sizes * largest)
    diagonal = jnp.minimum(1, _TRUST * norm(scales * last_step) / norm(grad / scales)) / scales**2
    # The typical row decides, so that one odd variable cannot. It must win clearly, since a diagonal misses coupling.
    return diagonal, (jnp.min(sizes) * _LEAST_ROW_SPREAD < 1) & (jnp.exp(-jnp.mean(jnp.log(sizes))) > rival**2)
