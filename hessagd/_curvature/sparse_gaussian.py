"""The Gaussian whose precision is a sparse Hessian, on the host. It flags what the dense one does, with shifts in
place of eigenvalues."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import spsolve_triangular

from hessagd._curvature.gaussian import Summary
from hessagd._curvature.inverse import FLAT
from hessagd._curvature.sparse.factor import Factor, times
from hessagd._curvature.sparse.selected import inverse_diagonal
from hessagd._laplace import FAR, Doubt
from hessagd._problem.run import Point
from hessagd._runtime import memory
from hessagd._runtime.arrays import count, epsilon, is_traced, norm, scrambled
from hessagd._runtime.host import on_host

# Shifts are tried from the rounding of the factor upwards, each this much larger.
_LADDER = 16
# A parameter is not identified if rounding, or one Newton step, changes its variance by this factor.
_UNSTABLE = 1.5
# Variances are compared only if this many steps of the power method find a change of this share in some direction.
_POWER_STEPS, _SUSPECT = 6, 0.1
# The check takes this many draws. It bounds the relative error of each variance, and allows this much.
_DRAWS, _ALLOWED = 4, 0.04


class _Root(NamedTuple):
    """S (I + L) D (I + L)^T S, with the variables in `order`, is the Hessian plus `shift` S^2."""

    lower: Any
    pivots: np.ndarray
    order: np.ndarray
    scales: np.ndarray
    shift: float

    @classmethod
    def of(cls, upper: Any, free: np.ndarray, eps: float, least: float, most: float = 1.0) -> "_Root | None":
        """With about the least shift that makes it positive definite."""
        factor, shift = Factor(), least
        is_finite = factor.load(upper, eps)
        while is_finite and shift <= most:
            if factor.attempt(free, shift):
                return cls(*factor.parts(), factor.scales, shift)
            shift *= _LADDER
        return None

    def variances(self) -> np.ndarray:
        return inverse_diagonal(self.lower, self.pivots)[np.argsort(self.order)] / self.scales**2

    def coloured(self, normal: np.ndarray) -> np.ndarray:
        """Rows with the inverse Hessian as their covariance, from standard normal ones."""
        columns = spsolve_triangular(self.lower.T, (normal / np.sqrt(self.pivots)).T, lower=False, unit_diagonal=True)
        return columns[np.argsort(self.order)].T / self.scales

    def solve(self, rows: np.ndarray) -> np.ndarray:
        half = spsolve_triangular(self.lower.tocsr(), (rows / self.scales)[..., self.order].T, unit_diagonal=True)
        return self.coloured(half.T / np.sqrt(self.pivots))

    def is_moved_by(self, change: Callable[[np.ndarray], np.ndarray], free: np.ndarray) -> bool:
        """Whether adding this matrix to the Hessian may matter."""
        v = free * scrambled(self.scales, 0) / self.scales
        for _ in range(_POWER_STEPS):
            v = self.solve(free * change(v / max(norm(v * self.scales), np.finfo(float).tiny)))
        return not norm(v * self.scales) < _SUSPECT


@jax.tree_util.register_static
class SparseGaussian:
    """It holds only NumPy's and SciPy's arrays, so it can be pickled."""

    def __init__(self, root: _Root | None, std: np.ndarray) -> None:
        self._root, self._std = root, std
        self._weights = np.where(np.isfinite(std), std > 0, np.nan)

    def covariance(self) -> Array:
        size = self._std.size
        memory.require(32.0 * size**2, f"The covariance at d = {size:,}", "Use `std`, `logdet` or `sample`")
        matrix = self._weights * (self._root.solve(np.eye(size)) if self._root else np.eye(size))
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, self._std**2)
        return jnp.asarray(matrix, self._std.dtype)

    def deviations(self, normal: Array) -> Array:
        def coloured(normal: Any) -> np.ndarray:
            return self._weights * (self._root.coloured(normal) if self._root and normal.size else normal)

        if is_traced(normal):
            return on_host(coloured, normal, normal)
        return jnp.asarray(coloured(np.asarray(normal)), normal.dtype)


def sparse_gaussian(
    hessian: Callable[[np.ndarray], Any], point: Point, free: Any, error: float, product: Any = None
) -> tuple[SparseGaussian, Summary]:
    """`hessian(step)` is the upper triangle at x + step, with entries of this relative `error`.

    `product` multiplies by the true Hessian at x, to check the result.
    """
    dtype, grad = point.x.dtype, free * np.asarray(point.grad, float)
    eps, floor, least = epsilon(dtype), 2 * FLAT * error, epsilon(float)

    def result(root: Any, std: Any, logdet: Any, distance: Any, is_saddle: bool = False, doubt: int = 0) -> Any:
        std, *numbers = (np.asarray(part, dtype) for part in (std + np.zeros(grad.size), logdet, distance))
        return SparseGaussian(root, std), Summary._make((std, *numbers, np.asarray(is_saddle), count(doubt)))

    upper = hessian(np.zeros_like(grad))
    if not (point.finite and np.isfinite(upper.data).all()):
        return result(None, np.nan, np.nan, np.nan)
    if (root := _Root.of(upper, free, eps, least)) is None:
        return result(None, np.nan, np.nan, np.nan, is_saddle=True)
    # The least shift may leave a pivot near 0.
    safe = (
        root
        if root.shift == least and not _feels(root, floor, free)
        else _Root.of(upper, free, eps, max(2 * root.shift, floor), 2)
    )
    safe = safe or root
    step = -safe.solve(grad)
    distance = np.sqrt(abs(grad @ step))
    # What is left of the gradient bends a flat direction. Such curvature is gone one Newton step further on.
    later, rivals = hessian(step) if 0 < distance <= FAR else upper, [] if safe is root else [safe]
    if root.shift > _LADDER * floor:
        if (root := _Root.of(later, free, eps, least, max(root.shift / _LADDER**2, _LADDER * floor))) is None:
            return result(None, np.nan, np.nan, distance, is_saddle=True)
    elif later is not upper and root.is_moved_by(lambda v: times(later, v) - times(upper, v), free):
        rivals += filter(None, [_Root.of(later, free, eps, least)])

    variances, is_unknown = root.variances(), np.zeros(grad.size, bool)
    for rival in rivals:
        is_unknown |= abs(np.log(rival.variances() / variances)) > np.log(_UNSTABLE)
    std = np.where(free, np.where(is_unknown, np.inf, np.sqrt(variances)), 0)
    logdet = -np.inf if is_unknown[free].any() else np.log(root.pivots).sum() + 2 * np.log(root.scales[free]).sum()
    is_wrong = product is not None and _misfit(safe, upper, product, std, dtype) > _ALLOWED
    return result(root, std, logdet, distance, doubt=Doubt.INVERSE.value * bool(is_wrong))


def _feels(root: _Root, shift: float, free: np.ndarray) -> bool:
    return root.is_moved_by(lambda v: shift * root.scales**2 * v, free)


def _misfit(root: _Root, upper: Any, product: Any, std: np.ndarray, dtype: Any) -> float:
    """If the Hessian is wrong by E and u has covariance C, the spread of C E u bounds the error of each variance."""
    free, normal = std > 0, np.random.default_rng(0).normal(size=(_DRAWS, std.size))
    draws = (free * root.coloured(normal)).astype(dtype)
    errors = np.where(free, [image - times(upper, u) for u, image in zip(draws, product(draws), strict=True)], 0)
    spread = np.sqrt(np.mean(root.solve(errors) ** 2, axis=0))
    return float(np.nan_to_num(np.max(spread[free] / std[free], initial=0), nan=np.inf))
