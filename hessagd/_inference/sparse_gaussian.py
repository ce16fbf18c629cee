"""The Gaussian whose precision is a sparse Hessian, on the host. It flags what the dense one does, with shifts in
place of eigenvalues."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend import memory
from hessagd._backend.arrays import count, epsilon, is_traced, norm, scrambled
from hessagd._backend.host import on_host
from hessagd._curvature.decomposition import FLAT
from hessagd._inference.dense_gaussian import Summary
from hessagd._inference.laplace import FAR, Doubt
from hessagd._problem.run import Point
from hessagd._sparse.cholesky import Cholesky
from hessagd._sparse.coupling import Woodbury
from hessagd._sparse.factor import Factor, Matrix

# Shifts are tried from the rounding of the factor upwards, each this much larger.
_LADDER = 16
# A parameter is not identified if rounding, or one Newton step, changes its variance by this factor.
_UNSTABLE = 1.5
# Variances are compared only if this many steps of the power method find a change of this share in some direction.
_POWER_STEPS, _SUSPECT = 6, 0.1
# The check takes this many draws. It bounds the relative error of each variance, and allows this much.
_DRAWS, _ALLOWED = 4, 0.04


class Root(NamedTuple):
    """The factor of a Hessian in its own `scales`, plus `shift` times the identity."""

    cholesky: Cholesky
    woodbury: Woodbury | None
    scales: np.ndarray
    shift: float

    @classmethod
    def of(
        cls, matrix: Matrix, free: np.ndarray, eps: float, least: float, most: float = 1.0
    ) -> "Root | None":
        """With about the least shift that makes it positive definite."""
        factor, shift = Factor(is_supernodal=True), least
        is_finite = factor.load(matrix, eps)
        while is_finite and shift <= most:
            if factor.attempt(free, shift) and (
                not factor.woodbury or np.all(factor.woodbury.stretches > 0)
            ):
                return cls(factor.solver, factor.woodbury, factor.scales, shift)
            shift *= _LADDER
        return None

    def variances(self) -> np.ndarray:
        own = self.cholesky.selected_inverse()[self.cholesky.plan.diagonal]
        return (own + (self.woodbury.variances() if self.woodbury else 0)) / self.scales**2

    def logdet(self, free: np.ndarray) -> float:
        coupled = np.log(self.woodbury.stretches).sum() if self.woodbury else 0
        return self.cholesky.logdet() + coupled + 2 * np.log(self.scales[free]).sum()

    def coloured(self, normal: np.ndarray) -> np.ndarray:
        """Rows with the inverse Hessian as their covariance, from standard normal ones."""
        rows = self.cholesky.solve(normal.T, forward=False).T
        return (self.woodbury.corrected(rows, 0.5) if self.woodbury else rows) / self.scales

    def solve(self, rows: np.ndarray) -> np.ndarray:
        rows = self.cholesky.solve((rows / self.scales).T).T
        return (self.woodbury.corrected(rows) if self.woodbury else rows) / self.scales

    def is_moved_by(self, change: Callable[[np.ndarray], np.ndarray], free: np.ndarray) -> bool:
        """Whether adding this matrix to the Hessian may matter."""
        v = free * scrambled(self.scales, 0) / self.scales
        for _ in range(_POWER_STEPS):
            v = self.solve(free * change(v / max(norm(v * self.scales), np.finfo(float).tiny)))
        return not norm(v * self.scales) < _SUSPECT


@jax.tree_util.register_static
class SparseGaussian:
    """It holds only NumPy's arrays, so it can be pickled."""

    def __init__(self, root: Root | None, std: np.ndarray) -> None:
        self._root, self._std = root, std
        self._weights = np.where(np.isfinite(std), std > 0, np.nan)

    def widened(self, factor: Any) -> "SparseGaussian":
        return SparseGaussian(
            self._root and self._root._replace(scales=self._root.scales / factor),
            self._std * factor,
        )

    def covariance(self) -> Array:
        size = self._std.size
        memory.require(
            32.0 * size**2, f"The covariance at d = {size:,}", "Use `std`, `logdet` or `sample`"
        )
        matrix = self._weights * (self._root.solve(np.eye(size)) if self._root else np.eye(size))
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, self._std**2)
        return jnp.asarray(matrix, self._std.dtype)

    def deviations(self, normal: Array) -> Array:
        def coloured(normal: Any) -> np.ndarray:
            return self._weights * (
                self._root.coloured(normal) if self._root and normal.size else normal
            )

        if is_traced(normal):
            return on_host(coloured, normal, normal)
        return jnp.asarray(coloured(np.asarray(normal)), normal.dtype)


def sparse_gaussian(
    hessian: Callable[[np.ndarray], Matrix],
    point: Point,
    free: Any,
    error: float,
    product: Any = None,
) -> tuple[SparseGaussian, Summary]:
    """`hessian(step)` is the Hessian at x + step, with entries of this relative `error`.

    `product` multiplies by the true Hessian at x, to check the result.
    """
    dtype, grad = point.x.dtype, free * np.asarray(point.grad, float)
    eps, floor, least = epsilon(dtype), 2 * FLAT * error, epsilon(float)

    def result(
        root: Any, std: Any, logdet: Any, distance: Any, is_saddle: bool = False, doubt: int = 0
    ) -> Any:
        std, *numbers = (
            np.asarray(part, dtype) for part in (std + np.zeros(grad.size), logdet, distance)
        )
        return SparseGaussian(root, std), Summary._make(
            (std, *numbers, np.asarray(is_saddle), count(doubt))
        )

    matrix = hessian(np.zeros_like(grad))
    if not (point.finite and matrix.is_finite):
        return result(None, np.nan, np.nan, np.nan)
    if (root := Root.of(matrix, free, eps, least)) is None:
        return result(None, np.nan, np.nan, np.nan, is_saddle=True)
    # The least shift may leave a pivot near 0.
    safe = (
        root
        if root.shift == least and not _feels(root, floor, free)
        else Root.of(matrix, free, eps, max(2 * root.shift, floor), 2)
    )
    safe = safe or root
    step = -safe.solve(grad)
    distance = np.sqrt(abs(grad @ step))
    # What is left of the gradient bends a flat direction. Such curvature is gone one Newton step further on.
    later, rivals = hessian(step) if 0 < distance <= FAR else matrix, [] if safe is root else [safe]
    if root.shift > _LADDER * floor:
        if (
            root := Root.of(later, free, eps, least, max(root.shift / _LADDER**2, _LADDER * floor))
        ) is None:
            return result(None, np.nan, np.nan, distance, is_saddle=True)
    elif later is not matrix and root.is_moved_by(lambda v: later.times(v) - matrix.times(v), free):
        rivals += filter(None, [Root.of(later, free, eps, least)])

    variances, is_unknown = root.variances(), np.zeros(grad.size, bool)
    for rival in rivals:
        is_unknown |= abs(np.log(rival.variances() / variances)) > np.log(_UNSTABLE)
    std = np.where(free, np.where(is_unknown, np.inf, np.sqrt(variances)), 0)
    logdet = -np.inf if is_unknown[free].any() else root.logdet(free)
    is_wrong = product is not None and _misfit(safe, matrix, product, std, dtype) > _ALLOWED
    return result(root, std, logdet, distance, doubt=Doubt.INVERSE.value * bool(is_wrong))


def _feels(root: Root, shift: float, free: np.ndarray) -> bool:
    return root.is_moved_by(lambda v: shift * root.scales**2 * v, free)


def _misfit(root: Root, matrix: Matrix, product: Any, std: np.ndarray, dtype: Any) -> float:
    """If the Hessian is wrong by E and u has covariance C, the spread of C E u bounds the error of each variance."""
    free, normal = std > 0, np.random.default_rng(0).normal(size=(_DRAWS, std.size))
    draws = (free * root.coloured(normal)).astype(dtype)
    errors = np.where(
        free, [image - matrix.times(u) for u, image in zip(draws, product(draws), strict=True)], 0
    )
    spread = np.sqrt(np.mean(root.solve(errors) ** 2, axis=0))
    return float(np.nan_to_num(np.max(spread[free] / std[free], initial=0), nan=np.inf))
