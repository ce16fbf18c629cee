"""The Gaussian whose precision is the dense Hessian at a point. It can be traced and differentiated."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hessagd._backend.arrays import count, diagonal, dot, epsilon, is_traced
from hessagd._backend.devices import computed
from hessagd._backend.namespace import cholesky, namespace, solve_triangular, xp
from hessagd._curvature.decomposition import Decomposition
from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.differences import confirmed_sizes, difference_hessian
from hessagd._curvature.oracles import FiniteDifferenceHessian, GaussNewton, Oracle, query
from hessagd._inference.laplace import FAR, Doubt
from hessagd._problem.run import Point

# A parameter is not identified if flat directions would add this share to its variance, even at their stiffest.
_FLAT_SHARE = 1e-2
# As a share of the typical sizes, and of the lowest scaled curvature.
_HARMLESS_STEP = 1e-3
# If doubling a variable would change the value by less than this, noise in its curvature only means that it has none.
_NO_EFFECT = 1e-4


class Summary(NamedTuple):
    std: Array
    logdet: Array
    distance: Array  # the length of Newton's step, in standard errors
    is_saddle: Array
    doubt: Array  # a `Doubt`


class DenseGaussian(NamedTuple):
    root: Array  # the covariance is root @ root.T, for the parameters that are identified
    std: Array

    def widened(self, factor: Array) -> "DenseGaussian":
        return DenseGaussian(self.root * factor, self.std * factor)

    def covariance(self) -> Array:
        return computed(DenseGaussian._covariance, self)

    def _covariance(self) -> Array:
        is_known = xp.isfinite(self.std)
        matrix = xp.where(
            is_known[..., :, None] & is_known[..., None, :], dot(self.root, self.root.mT), np.nan
        )
        return xp.where(
            namespace(matrix).eye(matrix.shape[-1], dtype=bool), self.std[..., None] ** 2, matrix
        )

    def deviations(self, normal: Array) -> Array:
        return xp.where(xp.isfinite(self.std)[None, :], dot(normal, self.root.T), np.nan)


def _constant(array: Any) -> Any:
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def _has_no_effect(hessian: Array, x: Array) -> Array:
    """Whether a variable has next to no curvature, and shares none. So it is with a log variance far below 0."""
    own = abs(diagonal(hessian))
    shared = xp.sum(hessian**2 / xp.where(own > 0, own, np.inf)[None, :], axis=1) - own
    return (own * xp.maximum(abs(x), 1) ** 2 < _NO_EFFECT) & (shared <= _FLAT_SHARE * own)


def dense_gaussian(
    derivatives: Derivatives, oracle: Oracle, point: Point
) -> tuple[DenseGaussian, Summary]:
    x, box = point.x, derivatives.box
    identity = namespace(x).eye(x.size, dtype=x.dtype)
    free, grad = np.ones(x.size, bool) if box is None else box.is_inside(x), _constant(point.grad)
    chooses_steps = isinstance(oracle, FiniteDifferenceHessian) and oracle.step is None

    def rows(point: Point, central: bool = True) -> Array:
        if chooses_steps:
            return difference_hessian(derivatives.gradient, point, None, central, box)
        return query(oracle, derivatives, point).matrix

    def inner(matrix: Array) -> Array:
        return xp.where(free[:, None] & free[None, :], matrix / 2 + matrix.T / 2, identity)

    sizes = matrix = None
    disagree: Any = np.False_
    if chooses_steps:
        sizes, matrix, disagree = confirmed_sizes(
            lambda *at: _constant(rows(*at)), jax.tree.map(_constant, point), free
        )
    matrix = inner(
        rows(point._replace(sizes=sizes)) if matrix is None or is_traced(matrix) else matrix
    )
    if sizes is not None:
        is_lost = disagree & _has_no_effect(_constant(matrix), x)
        matrix, disagree = (
            xp.where(is_lost[:, None] | is_lost[None, :], 0, matrix),
            disagree & ~is_lost,
        )
        grad = xp.where(is_lost, 0, grad)
    scales, values, vectors = found = Decomposition.of(_constant(matrix))
    floor = found.floor * (
        epsilon(x.dtype) ** (-1 / 3) if isinstance(oracle, FiniteDifferenceHessian) else 1
    )
    along = dot(grad / scales, vectors)
    distance = xp.sqrt(dot(along, along / xp.maximum(xp.abs(values), floor)))
    is_flat = xp.abs(values) <= floor
    if not isinstance(oracle, GaussNewton):
        # What is left of the gradient bends a flat direction. Such curvature is gone one Newton step further on.
        step, later = found.solve(xp.where(free, grad, 0)), matrix
        # Differences are dear, and a step far shorter than the sizes can bend only what is nearly flat already.
        if (
            sizes is None
            or is_traced(step)
            or not np.max(abs(step) / sizes) <= _HARMLESS_STEP * np.min(abs(values))
        ):
            nearer = _constant(x) - step
            later = inner(
                rows(
                    derivatives.evaluate(nearer if box is None else box.project(nearer))._replace(
                        sizes=sizes
                    )
                )
            )
        change = (
            xp.sum(
                vectors * dot(_constant(later) / scales[:, None] / scales[None, :], vectors), axis=0
            )
            - values
        )
        is_flat |= (distance <= FAR) & (xp.abs(change) > xp.abs(values) / 2)
    is_saddle = xp.any(~is_flat & (values < 0))

    root = xp.where(
        is_flat[None, :], 0, vectors / xp.sqrt(xp.where(is_flat, 1, xp.abs(values)))[None, :]
    )
    unknown = dot(vectors**2, xp.where(is_flat, 1 / xp.maximum(xp.abs(values), floor), 0))
    is_unknown, root = unknown > _FLAT_SHARE * xp.sum(root**2, axis=1), root / scales[:, None]
    logdet = xp.sum(xp.where(is_flat, -np.inf, xp.log(xp.abs(values)))) + 2 * xp.sum(xp.log(scales))
    if is_traced(matrix):
        # Eigenvectors have no derivative at a repeated eigenvalue. This factor is the identity, and carries them all.
        factor = cholesky(identity + dot(root.T, dot(matrix - _constant(matrix), root)))
        root, logdet = (
            solve_triangular(factor, root.T, lower=True).T,
            logdet + 2 * xp.sum(xp.log(diagonal(factor))),
        )
    std = xp.where(
        is_unknown,
        np.inf,
        xp.sqrt(xp.where(is_unknown, 1, xp.sum((scales[:, None] * root) ** 2, axis=1))) / scales,
    )
    is_void = is_saddle | ~point.finite
    std, logdet = (xp.where(is_void, np.nan, part) for part in (xp.where(free, std, 0), logdet))
    summary = Summary(std, logdet, distance, is_saddle, count(xp.any(disagree)) * Doubt.STEPS.value)
    return DenseGaussian(xp.where(free[:, None], root, 0), std), summary
