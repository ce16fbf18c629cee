"""The metric from a sketch: low rank where a few directions are stiff, and diagonal where scales differ more."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.metric import TRUST, Block, Built, Context, least_shift
from hessagd._runtime import cost
from hessagd._runtime.arrays import dot, epsilon, norm
from hessagd._runtime.control import varied, varying_axes

# Dividing the condition number by less than this saves under half of the steps, and the metric makes each dearer.
_LEAST_SPREAD = 4.0
# Sampled row norms scatter clustered eigenvalues, which costs more steps than evening out a smaller spread saves.
_LEAST_ROW_SPREAD = 2e3


class LowRankMetric(NamedTuple):
    """W = diag(rest) + vectors^T diag(weights) vectors. Either `rest` is constant or `weights` is zero."""

    vectors: Array
    weights: Array
    rest: Array

    def apply(self, v: Array) -> Array:
        return self.rest * v + dot(self.weights * dot(self.vectors, v), self.vectors)

    @property
    def _stiff(self) -> Array:
        """U, with M = (I + U^T U) / rest."""
        return jnp.sqrt(jnp.maximum(-self.weights / (self.rest[0] + self.weights), 0))[:, None] * self.vectors

    def block(self, free: Array) -> Block:
        stiff = jnp.where(free[None, :], self._stiff, 0)
        core = jnp.eye(len(stiff), dtype=stiff.dtype) + dot(stiff, stiff.T)
        halved = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(core), stiff, lower=True)
        return Block(free, self.rest / (1 + jnp.sum(self._stiff**2, axis=0)), halved)

    def apply_block(self, block: Block, v: Array) -> Array:
        """By Woodbury's identity."""
        return self.rest * (v - dot(dot(block.factor, v), block.factor))


@dataclasses.dataclass(frozen=True)
class LowRank:
    rank: int

    def blank(self, size: int, dtype: Any) -> LowRankMetric:
        return LowRankMetric(*(jnp.zeros(shape, dtype) for shape in ((self.rank, size), self.rank, size)))

    def costs(self, size: int) -> tuple[float, float]:
        # Random numbers and copies, then a QR factorisation and thin products.
        return size * self.rank * (60 + 12 * cost.MULTIPLY_ADD * self.rank), cost.READ * size * (2 * self.rank)


class Spectrum(NamedTuple):
    """Some eigenpairs of a symmetric matrix."""

    values: Array
    vectors: Array  # one eigenvector a row


class Sketch(NamedTuple):
    """What random products tell about a symmetric matrix."""

    spectrum: Spectrum  # the eigenpairs largest in size
    row_norms: Array  # estimates

    @property
    def matrix(self) -> Array:
        values, vectors = self.spectrum
        return dot(vectors.T, values[:, None] * vectors)

    def metric(self, context: Context) -> Built:
        grad, last_step = context[:2]
        vectors, weights, rest = _low_rank_metric(self.spectrum, grad, last_step)
        # A vector that is not finite shows in the eigenvalues, which come from the same products.
        had_finite_hessian = jnp.all(jnp.isfinite(self.spectrum.values))
        spread = rest / (rest + jnp.min(weights))
        diagonal, is_better = _diagonal_metric(self.row_norms, spread, grad, last_step)
        weights, rest = jnp.where(is_better, 0, weights), jnp.where(is_better, diagonal, rest)
        is_finite = had_finite_hessian & jnp.all(jnp.isfinite(weights)) & jnp.all(jnp.isfinite(rest))
        is_informative = is_better | (spread > _LEAST_SPREAD)
        return Built(LowRankMetric(vectors, weights, rest), had_finite_hessian, is_finite, is_informative)


def probes(rank: int, x: Array, number: Any, seed: int = 0) -> Array:
    key = jax.random.fold_in(jax.random.key(seed), number)
    # Entries near 1 in size measure the norm of a row best. Exact signs could repeat a probe.
    noise = jax.random.uniform(key, (rank, x.size), x.dtype, -0.2, 0.2)
    return noise + jnp.copysign(0.9, noise)


def range_of(images: Array) -> tuple[Array, Array]:
    """From the images of the probes: an orthonormal basis of them, and the norms of H's rows."""
    return jnp.linalg.qr(images.T)[0].T, jnp.mean(jnp.abs(images), axis=0)


def decomposed(basis: Array, row_norms: Array, images: Array) -> Sketch:
    """From the images of that basis."""
    projected = dot(basis, images.T)
    # LAPACK may not return from a matrix of NaN.
    is_finite = jnp.all(jnp.isfinite(projected))
    values, rotation = jnp.linalg.eigh(jnp.where(is_finite, projected, 0))
    return Sketch(Spectrum(jnp.where(is_finite, values, jnp.nan), dot(rotation.T, basis)), row_norms)


def sketch(multiply: Callable[[Array], Array], rank: int, x: Array, number: Any, seed: int = 0) -> Sketch:
    """A randomised eigendecomposition: find the range of H on random vectors, then decompose H within it."""

    def one_pass(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first pass finds the probes in place of their images.
        basis, row_norms = jax.lax.cond(index == 0, lambda: (carry[2], x), lambda: range_of(carry[2]))
        return basis, row_norms, multiply(basis)

    # A loop of two passes, so that the product is compiled once.
    first = varied(probes(rank, x, number, seed), varying_axes(x))
    return decomposed(*jax.lax.fori_loop(0, 2, one_pass, (first, x, first)))


def _low_rank_metric(spectrum: Spectrum, grad: Array, last_step: Array) -> LowRankMetric:
    """The directions that the sketch missed get the smallest curvature that it found."""
    curvatures = jnp.abs(spectrum.values)
    smallest = jnp.min(curvatures)
    components = dot(spectrum.vectors, grad)
    remainder = norm(grad - dot(components, spectrum.vectors))
    # W subtracts the kept directions from rest * I, which cancels unless their ratio stays within the precision.
    smallest = jnp.maximum(smallest, epsilon(grad.dtype) ** 0.75 * jnp.max(curvatures))
    shift = least_shift(jnp.append(curvatures, smallest), jnp.append(components, remainder), TRUST * norm(last_step))
    rest = 1 / (smallest + shift)
    # A variable that f ignores has no gradient and has never moved. It must stay where it is.
    vectors = jnp.where(((grad == 0) & (last_step == 0))[None, :], 0, spectrum.vectors)
    return LowRankMetric(vectors, 1 / (jnp.maximum(curvatures, smallest) + shift) - rest, rest)


def _diagonal_metric(row_norms: Array, rival: Array, grad: Array, last_step: Array) -> tuple[Array, Array]:
    """W from the norms of H's rows, and whether it beats one that divides the condition number by `rival`."""
    largest = jnp.max(row_norms)
    sizes = jnp.where(row_norms > 0, jnp.maximum(row_norms / largest, epsilon(grad.dtype) ** 0.75), 1)
    scales = jnp.sqrt(sizes * largest)
    diagonal = jnp.minimum(1, TRUST * norm(scales * last_step) / norm(grad / scales)) / scales**2
    # The typical row decides, so that one odd variable cannot. It must win clearly, since a diagonal misses coupling.
    return diagonal, (jnp.min(sizes) * _LEAST_ROW_SPREAD < 1) & (jnp.exp(-jnp.mean(jnp.log(sizes))) > rival**2)
