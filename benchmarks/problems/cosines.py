"""f(x) = sum cos(x_i) + kappa/2 |U x|^2: non-convex, as stiff as wanted, with known constants.

U has d/2 orthonormal rows, all orthogonal to the vector of ones. So L1 = kappa + 1, L2 = 1, and f
takes its infimum -d at (pi, ..., pi).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def objective(x, factor):
    return jnp.sum(jnp.cos(x)) + jnp.sum((factor @ x) ** 2) / 2


class Cosines(NamedTuple):
    factor: np.ndarray  # sqrt(kappa) U
    start: np.ndarray
    L1: float
    gap: float

    @classmethod
    def make(cls, size, kappa, seed=0):
        """The start lies near the vector of ones, at a height that does not grow with kappa."""
        rng = np.random.default_rng(seed)
        rows = np.linalg.qr(np.c_[np.ones(size), rng.normal(size=(size, size // 2))])[0].T[1:]
        noise = 0.1 * rng.normal(size=size)
        start = 1 + noise - (1 - min(1, kappa**-0.5)) * rows.T @ (rows @ noise)
        factor = np.sqrt(kappa) * rows
        return cls(
            factor,
            start,
            kappa + 1.0,
            float(np.sum(np.cos(start) + 1) + np.sum((factor @ start) ** 2) / 2),
        )

    @property
    def stiffness(self):
        return self.factor.T @ self.factor
