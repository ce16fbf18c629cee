"""A term of low rank beside a sparse Hessian: found from products, and inverted by Woodbury."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hessagd._backend.arrays import epsilon, scrambled
from hessagd._backend.blas import one_thread
from hessagd._backend.linalg import cholesky, eigh, solve_triangular
from hessagd._backend.types import Matrix

# Random products beyond the rank, which show that it is complete.
_SPARE = 2
# A direction is there if it stands out from the rounding of the products by this factor.
_SEEN = 30


class Coupling(NamedTuple):
    """vectors.T @ diag(weights) @ vectors."""

    vectors: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        multiply: Callable[[Matrix], Matrix],
        scales: np.ndarray,
        rank: int,
        most: int,
        eps: float,
    ) -> "Coupling":
        """From its products with rows. Its rank is at most `most`, and may well be `rank`."""
        probes = np.empty((0, scales.size))
        images = np.empty((0, scales.size))
        while True:
            wanted = min(max(rank + _SPARE, 2 * len(images)), most + _SPARE)
            new = scrambled(scales, seed=len(images), rows=wanted - len(images))
            probes = np.vstack([probes, new])
            images = np.vstack([images, multiply(new / scales) / scales])
            if not np.isfinite(images).all():
                return cls(images[:1], np.full(1, np.nan))
            with one_thread():
                tall, triangle = scipy.linalg.qr(images.T, mode="economic", check_finite=False)
            left, sizes, right = np.linalg.svd(triangle)
            rank = int(np.sum(sizes > _SEEN * eps * (sizes[0] + scales.size**0.5)))
            if len(images) >= min(rank, most) + _SPARE:
                break
        # The images lie in this basis, so they also show how the term acts within it.
        with one_thread():
            basis = left.T[:rank] @ tall.T
            core, *_ = np.linalg.lstsq(probes @ basis.T, right.T[:, :rank] * sizes[:rank])
            weights, rotation = np.linalg.eigh(core / 2 + core.T / 2)
            return cls(rotation.T @ basis * scales, weights)

    def times(self, v: np.ndarray) -> np.ndarray:
        along = np.einsum("in,n", self.vectors, v)
        return np.einsum("i,in", self.weights * along, self.vectors)

    def diagonal(self) -> np.ndarray:
        return np.einsum("i,in,in->n", self.weights, self.vectors, self.vectors)

    def grounded(self) -> tuple["Coupling", np.ndarray]:
        """Less the identity at a few variables, and those variables: the sparse part gets it.

        That part is often singular by itself, as a random walk is whose level only a penalty on
        its sum fixes.
        """
        stiff = self.vectors[self.weights > 0]
        chosen = np.zeros(0, int)
        if len(stiff):
            with one_thread():
                pivots, _, _ = scipy.linalg.lu(stiff.T, p_indices=True, check_finite=False)
            chosen = np.argsort(pivots)[: len(stiff)]
        units = chosen[:, None] == np.arange(self.vectors.shape[1])
        less_identity = Coupling(
            vectors=np.vstack([self.vectors, units]),
            weights=np.append(self.weights, -np.ones(len(chosen))),
        )
        return less_identity, chosen


class Woodbury(NamedTuple):
    """S plus a coupling is `stretches` times as stiff as S along some S-orthonormal `modes`."""

    modes: np.ndarray
    forces: np.ndarray  # S times the modes
    stretches: np.ndarray

    @classmethod
    def of(cls, coupling: Coupling, solve: Callable[[np.ndarray], np.ndarray]) -> "Woodbury":
        """`solve` applies the inverse of S."""
        vectors, weights = coupling
        solved = np.array([solve(vector) for vector in vectors])
        with one_thread():
            gram = vectors @ solved.T
            # The stiffest come first, so that the small eigenvalues survive beside theirs.
            order = np.argsort(-abs(weights) * gram.diagonal())
            gram = (gram / 2 + gram.T / 2)[order][:, order]
            lower = cholesky(gram)
            if np.isnan(lower).any():  # the vectors are not independent
                shift = epsilon(float) ** 0.75 * gram.diagonal() + np.finfo(float).tiny
                lower = cholesky(gram + np.diag(shift))
            values, rotation = eigh(lower.T * weights[order] @ lower)
            mixing = np.transpose(solve_triangular(lower, rotation, lower=True, trans=1))
            return cls(
                modes=mixing @ solved[order],
                forces=mixing @ vectors[order],
                stretches=1 + np.asarray(values),
            )

    def made_definite(self) -> "Woodbury":
        sizes = abs(self.stretches)
        return self._replace(stretches=np.maximum(sizes, epsilon(float) * sizes.max(initial=1)))

    def corrected(self, solved: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The solution under the sum, from that under S. With a power of 1/2, likewise a draw."""
        along = np.einsum("in,...n->...i", self.forces, solved) * (self.stretches**-power - 1)
        return solved + np.einsum("...i,in->...n", along, self.modes)

    def variances(self) -> np.ndarray:
        """What the coupling adds to the diagonal of the inverse."""
        return np.einsum("i,in,in->n", 1 / self.stretches - 1, self.modes, self.modes)
