"""The metric from a sketch: low rank for a few stiff directions, or diagonal for uneven scales."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from hessagd._backend import cost
from hessagd._backend.arrays import count, epsilon, scrambled
from hessagd._backend.control import loop, when
from hessagd._backend.linalg import cholesky, eigh, orthonormal_rows, solve_triangular
from hessagd._backend.namespace import namespace, xp
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, Mask, Matrix, Scalar, Vector
from hessagd._curvature.decomposition import symmetric
from hessagd._curvature.metric import TRUST, Block, Built, MetricCosts, Situation, least_shift

# Dividing the condition number by less than this saves under half of the steps, which cost more.
_LEAST_SPREAD = 4.0
# Sampled row norms scatter clustered eigenvalues. That costs more than a smaller spread does.
_LEAST_ROW_SPREAD = 2e3
# In nanoseconds, for each number of a basis: making it at random, and copying it.
_RANDOM_NUMBER = 60


class LowRankMetric(NamedTuple):
    """W = diag(rest) + vectors^T diag(weights) vectors. `rest` is constant, or `weights` zero."""

    vectors: Matrix
    weights: Vector
    rest: Vector

    def apply(self, v: Vector) -> Vector:
        return self.rest * v + dot(self.weights * dot(self.vectors, v), self.vectors)

    def block(self, free: Mask) -> Block:
        """With M = (I + U^T U) / rest."""
        excess = xp.maximum(-self.weights / (self.rest[0] + self.weights), 0)
        whole_u = xp.sqrt(excess)[:, None] * self.vectors
        u = xp.where(free[None, :], whole_u, 0)
        core = namespace(u).eye(len(u), dtype=u.dtype) + dot(u, u.T)
        return Block(
            free=free,
            diagonal=self.rest / (1 + xp.sum(whole_u**2, axis=0)),
            factor=solve_triangular(cholesky(core), u, lower=True),
        )

    def apply_block(self, block: Block, v: Vector) -> Vector:
        """By Woodbury's identity."""
        return self.rest * (v - dot(dot(block.factor, v), block.factor))


@dataclasses.dataclass(frozen=True)
class LowRank:
    rank: int

    def blank(self, like: Vector) -> LowRankMetric:
        zeros = namespace(like).zeros
        return LowRankMetric(
            vectors=zeros((self.rank, like.size), like.dtype),
            weights=zeros(self.rank, like.dtype),
            rest=zeros(like.size, like.dtype),
        )

    def blank_block(self, like: Vector) -> Block:
        return Block.blank(like, self.blank(like).vectors)

    def costs(self, size: int) -> MetricCosts:
        qr_and_thin_products = 12 * cost.MULTIPLY_ADD * self.rank
        return MetricCosts(
            building=size * self.rank * (_RANDOM_NUMBER + qr_and_thin_products),
            applying=cost.READ * size * (2 * self.rank),
        )


class Spectrum(NamedTuple):
    """Some eigenpairs of a symmetric matrix."""

    values: Vector
    vectors: Matrix  # in rows


class Sketch(NamedTuple):
    """What random products tell about a symmetric matrix."""

    spectrum: Spectrum  # the eigenpairs largest in size
    row_norms: Vector  # estimates

    def as_matrix(self) -> Matrix:
        values, vectors = self.spectrum
        return dot(vectors.T, values[:, None] * vectors)

    def metric(self, situation: Situation) -> Built:
        low_rank = _low_rank_metric(self.spectrum, situation)
        spread = low_rank.rest / (low_rank.rest + xp.min(low_rank.weights))
        diagonal, is_better = _diagonal_metric(self.row_norms, situation, rival=spread)
        weights = xp.where(is_better, 0, low_rank.weights)
        rest = xp.where(is_better, diagonal, low_rank.rest)
        # A vector that is not finite shows in the eigenvalues, which come from the same products.
        had_finite_hessian = xp.all(xp.isfinite(self.spectrum.values))
        return Built(
            metric=LowRankMetric(low_rank.vectors, weights, rest),
            had_finite_hessian=had_finite_hessian,
            is_finite=had_finite_hessian & xp.all(xp.isfinite(weights)) & xp.all(xp.isfinite(rest)),
            is_informative=is_better | (spread > _LEAST_SPREAD),
        )


class _Passes(NamedTuple):
    done: Count
    basis: Matrix
    images: Matrix
    row_norms: Vector


def sketch(multiply: Callable[[Matrix], Matrix], rank: int, like: Vector, seed: Count) -> Sketch:
    """A randomised eigendecomposition: the range of H on random vectors, then H within that.

    The two products are passes of one loop, so that `multiply` is compiled once.
    """

    def with_range(passes: _Passes) -> _Passes:
        row_norms = xp.mean(xp.abs(passes.images), 0)
        return passes._replace(basis=orthonormal_rows(passes.images), row_norms=row_norms)

    def one_pass(passes: _Passes) -> _Passes:
        passes = when(passes.done > 0, with_range, passes)
        return passes._replace(done=passes.done + 1, images=multiply(passes.basis))

    probes = scrambled(like, seed, rank)
    first = _Passes(done=count(0), basis=probes, images=probes, row_norms=like)
    last = loop(lambda passes: passes.done < 2, one_pass, first)
    values, rotation = eigh(symmetric(dot(last.basis, last.images.T)))
    return Sketch(Spectrum(values, dot(rotation.T, last.basis)), last.row_norms)


def _low_rank_metric(spectrum: Spectrum, situation: Situation) -> LowRankMetric:
    """The directions that the sketch missed get the smallest curvature that it found.

    Its `rest` is still one number.
    """
    grad = situation.grad
    curvatures = xp.abs(spectrum.values)
    # W subtracts the kept directions from rest * I. That cancels if their ratio is too large.
    smallest = xp.maximum(xp.min(curvatures), epsilon(grad.dtype) ** 0.75 * xp.max(curvatures))
    components = dot(spectrum.vectors, grad)
    remainder = norm(grad - dot(components, spectrum.vectors))
    shift = least_shift(
        curvatures=xp.append(curvatures, smallest),
        components=xp.append(components, remainder),
        radius=TRUST * norm(situation.last_step),
    )
    rest = 1 / (smallest + shift)
    # A variable that f ignores has no gradient and has never moved. It must stay where it is.
    is_ignored = (grad == 0) & (situation.last_step == 0)
    return LowRankMetric(
        vectors=xp.where(is_ignored[None, :], 0, spectrum.vectors),
        weights=1 / (xp.maximum(curvatures, smallest) + shift) - rest,
        rest=rest,
    )


def _diagonal_metric(row_norms: Vector, situation: Situation, rival: Scalar) -> tuple[Vector, Flag]:
    """W from the norms of H's rows, and whether it beats dividing the condition by `rival`."""
    largest = xp.max(row_norms)
    least_share = epsilon(row_norms.dtype) ** 0.75
    shares = xp.where(row_norms > 0, xp.maximum(row_norms / largest, least_share), 1)
    scales = xp.sqrt(shares * largest)
    trusted = TRUST * norm(scales * situation.last_step) / norm(situation.grad / scales)
    # The typical row decides, and no odd one. It must win clearly, as a diagonal misses coupling.
    typical_gain = xp.exp(-xp.mean(xp.log(shares)))
    is_better = (xp.min(shares) * _LEAST_ROW_SPREAD < 1) & (typical_gain > rival**2)
    return xp.minimum(1, trusted) / scales**2, is_better
