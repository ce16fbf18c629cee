"""A term of low rank beside a sparse Hessian: found from products, and inverted by Woodbury's identity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hessagd._backend.arrays import epsilon, scrambled
from hessagd._backend.blas import one_thread
from hessagd._backend.namespace import cholesky, eigh, solve_triangular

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
        cls, rest: Callable[[Any], Any], scales: np.ndarray, rank: int, most: int, eps: float
    ) -> "Coupling":
        """`rest` multiplies rows by the term. Its rank is at most `most`, and may be `rank`."""
        probes, images = np.empty((2, 0, scales.size))
        while not len(images) or (rank + _SPARE > len(images) and len(images) < most + _SPARE):
            new = scrambled(
                scales,
                len(images),
                min(max(rank + _SPARE, 2 * len(images)), most + _SPARE) - len(images),
            )
            probes, images = (
                np.vstack([probes, new]),
                np.vstack([images, rest(new / scales) / scales]),
            )
            if not np.isfinite(images).all():
                return cls(images[:1], np.full(1, np.nan))
            with one_thread():
                tall, triangle = scipy.linalg.qr(images.T, mode="economic", check_finite=False)
            turn, sizes, mixing = np.linalg.svd(triangle)
            rank = int(np.sum(sizes > _SEEN * eps * (sizes[0] + scales.size**0.5)))
        with (
            one_thread()
        ):  # the images lie in this basis, so they also show how the term acts within it
            basis = turn.T[:rank] @ tall.T
            core = np.linalg.lstsq(probes @ basis.T, mixing.T[:, :rank] * sizes[:rank])[0]
            weights, turn = np.linalg.eigh(core / 2 + core.T / 2)
            return cls(turn.T @ basis * scales, weights)

    def times(self, v: np.ndarray) -> np.ndarray:
        return np.einsum("i,in", self.weights * np.einsum("in,n", self.vectors, v), self.vectors)

    def diagonal(self) -> np.ndarray:
        return np.einsum("i,in,in->n", self.weights, self.vectors, self.vectors)

    def grounded(self) -> tuple["Coupling", np.ndarray]:
        """Less the identity at a few variables, which are also returned, so that the sparse part can have it.

        That part is often singular by itself, as a random walk is whose level only a penalty on its sum fixes.
        """
        stiff, chosen = self.vectors[self.weights > 0], np.zeros(0, int)
        if len(stiff):
            with one_thread():
                chosen = np.argsort(
                    scipy.linalg.lu(stiff.T, p_indices=True, check_finite=False)[0]
                )[: len(stiff)]
        units = chosen[:, None] == np.arange(self.vectors.shape[1])
        return Coupling(
            np.vstack([self.vectors, units]), np.append(self.weights, -np.ones(len(chosen)))
        ), chosen


class Woodbury(NamedTuple):
    """S plus a coupling is `stretches` times as stiff as S along the `modes`, which are orthonormal under S."""

    modes: np.ndarray
    forces: np.ndarray  # S times the modes
    stretches: np.ndarray

    @classmethod
    def of(cls, coupling: Coupling, solve: Callable[[np.ndarray], np.ndarray]) -> "Woodbury":
        vectors, weights = coupling
        solved = np.array(list(map(solve, vectors)))
        with one_thread():
            gram = vectors @ solved.T
            # The stiffest come first, so that the small eigenvalues survive beside theirs.
            order = np.argsort(-abs(weights) * gram.diagonal())
            gram = (gram / 2 + gram.T / 2)[order][:, order]
            if np.isnan(lower := cholesky(gram)).any():  # the vectors are not independent
                lower = cholesky(
                    gram + np.diag(epsilon(float) ** 0.75 * gram.diagonal() + np.finfo(float).tiny)
                )
            values, turn = eigh(lower.T * weights[order] @ lower)
            back = solve_triangular(lower, turn, lower=True, trans=1).T
            return cls(back @ solved[order], back @ vectors[order], 1 + values)

    def made_definite(self) -> "Woodbury":
        sizes = abs(self.stretches)
        return self._replace(stretches=np.maximum(sizes, epsilon(float) * sizes.max(initial=1)))

    def corrected(self, solved: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The solution under the sum, from that under S. With a power of 1/2, a draw from one under S."""
        along = np.einsum("in,...n->...i", self.forces, solved) * (self.stretches**-power - 1)
        return solved + np.einsum("...i,in->...n", along, self.modes)

    def variances(self) -> np.ndarray:
        """What it adds to the diagonal of the inverse."""
        return np.einsum("i,in,in->n", 1 / self.stretches - 1, self.modes, self.modes)
