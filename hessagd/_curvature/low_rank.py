"""The metric from a sketch: low rank where a few directions are stiff, and diagonal where scales differ more."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from hessagd._backend import cost
from hessagd._backend.arrays import count, dot, epsilon, norm, scrambled
from hessagd._backend.control import loop, when
from hessagd._backend.namespace import cholesky, eigh, linalg, namespace, solve_triangular, xp
from hessagd._curvature.metric import TRUST, Block, Built, Context, least_shift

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
        return (
            xp.sqrt(xp.maximum(-self.weights / (self.rest[0] + self.weights), 0))[:, None]
            * self.vectors
        )

    def block(self, free: Array) -> Block:
        stiff = xp.where(free[None, :], self._stiff, 0)
        core = namespace(stiff).eye(len(stiff), dtype=stiff.dtype) + dot(stiff, stiff.T)
        halved = solve_triangular(cholesky(core), stiff, lower=True)
        return Block(free, self.rest / (1 + xp.sum(self._stiff**2, axis=0)), halved)

    def apply_block(self, block: Block, v: Array) -> Array:
        """By Woodbury's identity."""
        return self.rest * (v - dot(dot(block.factor, v), block.factor))


@dataclasses.dataclass(frozen=True)
class LowRank:
    rank: int

    def blank(self, like: Array) -> LowRankMetric:
        shapes = (self.rank, like.size), self.rank, like.size
        return LowRankMetric(*(namespace(like).zeros(shape, like.dtype) for shape in shapes))

    def blank_block(self, like: Array) -> Block:
        return Block.blank(like, self.blank(like).vectors)

    def costs(self, size: int) -> tuple[float, float]:
        # Random numbers and copies, then a QR factorisation and thin products.
        return size * self.rank * (60 + 12 * cost.MULTIPLY_ADD * self.rank), cost.READ * size * (
            2 * self.rank
        )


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
        had_finite_hessian = xp.all(xp.isfinite(self.spectrum.values))
        spread = rest / (rest + xp.min(weights))
        diagonal, is_better = _diagonal_metric(self.row_norms, spread, grad, last_step)
        weights, rest = xp.where(is_better, 0, weights), xp.where(is_better, diagonal, rest)
        is_finite = had_finite_hessian & xp.all(xp.isfinite(weights)) & xp.all(xp.isfinite(rest))
        is_informative = is_better | (spread > _LEAST_SPREAD)
        return Built(
            LowRankMetric(vectors, weights, rest), had_finite_hessian, is_finite, is_informative
        )


def sketch(multiply: Callable[[Array], Array], rank: int, x: Array, seed: Any) -> Sketch:
    """A randomised eigendecomposition: find the range of H on random vectors, then decompose H within it."""

    def one_pass(carry: Any) -> Any:
        k, _, _, images = carry
        basis, row_norms = when(
            k > 0, lambda _: (linalg.qr(images.T)[0].T, xp.mean(xp.abs(images), 0)), (images, x)
        )
        return k + 1, basis, row_norms, multiply(basis)

    # A loop of two passes, so that the product is compiled once. The first finds the probes in place of images.
    probes = scrambled(x, seed, rank)
    _, basis, row_norms, images = loop(
        lambda carry: carry[0] < 2, one_pass, (count(0), probes, x, probes)
    )
    projected = dot(basis, images.T)
    values, rotation = eigh(projected / 2 + projected.T / 2)
    return Sketch(Spectrum(values, dot(rotation.T, basis)), row_norms)


def _low_rank_metric(spectrum: Spectrum, grad: Array, last_step: Array) -> LowRankMetric:
    """The directions that the sketch missed get the smallest curvature that it found."""
    curvatures = xp.abs(spectrum.values)
    smallest = xp.min(curvatures)
    components = dot(spectrum.vectors, grad)
    remainder = norm(grad - dot(components, spectrum.vectors))
    # W subtracts the kept directions from rest * I, which cancels unless their ratio stays within the precision.
    smallest = xp.maximum(smallest, epsilon(grad.dtype) ** 0.75 * xp.max(curvatures))
    shift = least_shift(
        xp.append(curvatures, smallest), xp.append(components, remainder), TRUST * norm(last_step)
    )
    rest = 1 / (smallest + shift)
    # A variable that f ignores has no gradient and has never moved. It must stay where it is.
    vectors = xp.where(((grad == 0) & (last_step == 0))[None, :], 0, spectrum.vectors)
    return LowRankMetric(vectors, 1 / (xp.maximum(curvatures, smallest) + shift) - rest, rest)


def _diagonal_metric(
    row_norms: Array, rival: Array, grad: Array, last_step: Array
) -> tuple[Array, Array]:
    """W from the norms of H's rows, and whether it beats one that divides the condition number by `rival`."""
    largest = xp.max(row_norms)
    sizes = xp.where(row_norms > 0, xp.maximum(row_norms / largest, epsilon(grad.dtype) ** 0.75), 1)
    scales = xp.sqrt(sizes * largest)
    diagonal = xp.minimum(1, TRUST * norm(scales * last_step) / norm(grad / scales)) / scales**2
    # The typical row decides, so that one odd variable cannot. It must win clearly, since a diagonal misses coupling.
    return diagonal, (xp.min(sizes) * _LEAST_ROW_SPREAD < 1) & (
        xp.exp(-xp.mean(xp.log(sizes))) > rival**2
    )
