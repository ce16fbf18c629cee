"""The Gaussian whose precision is the Hessian at a point: dense and traceable, or sparse and on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.differences import difference_hessian
from hessagd._curvature.inverse import FLAT, Decomposition
from hessagd._curvature.oracles import FiniteDifferenceHessian, Oracle, query
from hessagd._curvature.sparse.factor import Factor
from hessagd._curvature.sparse.selected import inverse_diagonal
from hessagd._laplace import FAR
from hessagd._problem.run import Point
from hessagd._runtime import memory
from hessagd._runtime.arrays import dot, epsilon
from hessagd._runtime.devices import computed
from hessagd._runtime.host import on_host
from hessagd._runtime.namespace import is_jax, namespace, xp

# A parameter is not identified if flat directions would add this share to its variance, even at their stiffest.
_FLAT_SHARE = 1e-2


class Summary(NamedTuple):
    std: Array
    logdet: Array
    distance: Array  # the length of Newton's step, in standard errors
    is_saddle: Array


class DenseGaussian(NamedTuple):
    root: Array  # the covariance is root @ root.T, for the parameters that are identified
    std: Array

    def covariance(self) -> Array:
        return computed(DenseGaussian._covariance, self)

    def _covariance(self) -> Array:
        is_known = xp.isfinite(self.std)
        matrix = xp.where(is_known[..., :, None] & is_known[..., None, :], dot(self.root, self.root.mT), np.nan)
        return xp.where(namespace(matrix).eye(matrix.shape[-1], dtype=bool), self.std[..., None] ** 2, matrix)

    def deviations(self, normal: Array) -> Array:
        return xp.where(xp.isfinite(self.std)[None, :], dot(normal, self.root.T), np.nan)


def _hessian(derivatives: Derivatives, oracle: Oracle, point: Point) -> Array:
    if not isinstance(oracle, FiniteDifferenceHessian) or oracle.step is not None:
        return query(oracle, derivatives, point).matrix

    def by_differences(sizes: Array) -> Array:
        steps = epsilon(sizes.dtype) ** (1 / 3) * sizes
        return difference_hessian(derivatives.gradient, point, steps, True, derivatives.box)

    # A first Hessian tells the scale of each variable that is near 0, and so the step for the second.
    size = xp.abs(point.x)
    widths = xp.abs(xp.diag(by_differences(xp.where(size > 0, size, 0.1)))) ** -0.5
    matrix = by_differences(xp.maximum(size, xp.where(widths < 0.1, widths, 0.1)))
    return (matrix + matrix.T) / 2


def dense_gaussian(derivatives: Derivatives, oracle: Oracle, x: Array) -> tuple[DenseGaussian, Summary]:
    point, box = derivatives.evaluate(x), derivatives.box
    free = np.ones(x.size, bool) if box is None else box.is_inside(x)

    def hessian(point: Point) -> Array:
        matrix = _hessian(derivatives, oracle, point)
        return xp.where(free[:, None] & free[None, :], matrix, namespace(x).eye(x.size, dtype=x.dtype))

    found = Decomposition.of(hessian(point))
    scales, values, vectors = found
    floor = found.floor * (epsilon(x.dtype) ** (-1 / 3) if isinstance(oracle, FiniteDifferenceHessian) else 1)
    along = dot(point.grad / scales, vectors)
    distance = xp.sqrt(dot(along, along / xp.maximum(xp.abs(values), floor)))
    # What is left of the gradient bends a flat direction. Such curvature is gone one Newton step further on.
    nearer = x - found.solve(xp.where(free, point.grad, 0))
    nearer = jax.lax.stop_gradient(nearer) if is_jax(nearer) else nearer
    later = hessian(derivatives.evaluate(nearer if box is None else box.project(nearer)))
    change = xp.sum(vectors * dot(later / scales[:, None] / scales[None, :], vectors), axis=0) - values
    is_flat = (xp.abs(values) <= floor) | ((distance <= FAR) & (xp.abs(change) > xp.abs(values) / 2))
    is_saddle = xp.any(~is_flat & (values < 0))

    root = xp.where(is_flat[None, :], 0, vectors / xp.sqrt(xp.where(is_flat, 1, xp.abs(values)))[None, :])
    variances = xp.sum(root**2, axis=1)
    stiffest = xp.maximum(xp.abs(values), floor)
    unknown = dot(vectors**2, xp.where(is_flat, 1 / stiffest, 0))
    std = xp.where(unknown > _FLAT_SHARE * variances, np.inf, xp.sqrt(variances) / scales)
    logdet = xp.sum(xp.where(is_flat, -np.inf, xp.log(xp.abs(values)))) + 2 * xp.sum(xp.log(scales))
    is_void = is_saddle | ~point.finite
    std, logdet = (xp.where(is_void, np.nan, part) for part in (xp.where(free, std, 0), logdet))
    root = xp.where(free[:, None], root / scales[:, None], 0)
    return DenseGaussian(root, std), Summary(std, logdet, distance, is_saddle)


@jax.tree_util.register_static
class SparseGaussian:
    def __init__(self, upper: Any, grad: np.ndarray, free: np.ndarray) -> None:
        factor, eps, self._free = Factor(), epsilon(grad.dtype), free
        self._factor, self._dtype = factor, grad.dtype
        is_finite = factor.load(upper, eps)
        # The least of these shifts that works. They let a singular Hessian through, and hardly change another.
        shift = next((s for s in FLAT * eps * np.array([0.25, 1e1, 1e3]) if factor.attempt(free, s)), None)
        std, logdet, distance = np.full(grad.size, np.nan), np.nan, np.nan
        if is_finite and shift is not None:
            variances = self._variances()
            is_unknown = np.zeros(grad.size, bool)
            if variances.max() * shift * grad.size > _FLAT_SHARE:  # then see which of them the shift decides
                factor.attempt(free, 100 * shift)
                is_unknown = self._variances() < 0.1 * variances
                factor.attempt(free, shift)
            std = np.where(free, np.where(is_unknown, np.inf, np.sqrt(variances) / factor.scales), 0)
            logs = np.log(factor.parts()[1]).sum() + 2 * np.log(factor.scales[free]).sum()
            logdet, distance = -np.inf if is_unknown.any() else logs, np.sqrt(grad @ factor.solve(grad))
        numbers = (np.asarray(part, grad.dtype) for part in (std, logdet, distance))
        self.summary = Summary._make((*numbers, np.asarray(is_finite and shift is None)))
        self._std = std

    def _variances(self) -> np.ndarray:
        lower, pivots, order = self._factor.parts()
        return inverse_diagonal(lower, pivots)[np.argsort(order)]

    def _solved(self, rows: Any) -> np.ndarray:
        if np.isnan(self._std).all():
            return np.array([np.nan * row for row in rows])
        weights = np.where(np.isfinite(self._std), self._free, np.nan)
        return np.array([weights * self._factor.solve(self._free * row) for row in rows])

    def covariance(self) -> Array:
        size = self._std.size
        memory.require(24.0 * size**2, f"The covariance at d = {size:,}", "Use `std`, `logdet` or `sample`")
        matrix = self._solved(np.eye(1, size, index)[0] for index in range(size))
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, self._std**2)
        return jnp.asarray(matrix, self._dtype)

    def deviations(self, normal: Array) -> Array:
        """If b has covariance H, then H^-1 b has covariance H^-1."""
        if np.isnan(self._std).all():
            return jnp.nan * normal
        lower, pivots, order = self._factor.parts()
        back, roots = np.argsort(order), np.sqrt(pivots)

        def from_normal(normal: np.ndarray) -> np.ndarray:
            rows = ((lower @ row + row)[back] * self._factor.scales for row in normal * roots)
            return self._solved(rows).reshape(normal.shape)

        return on_host(from_normal, normal, normal)
