"""The error bars of a least-squares fit, from its Gauss-Newton matrix."""

from collections.abc import Callable

import jax
import numpy as np

from hessagd._backend import memory
from hessagd._backend.devices import fetch
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Matrix, Scalar, Vector
from hessagd._curvature.compiled_derivatives import CompiledDerivatives
from hessagd._curvature.derivatives import JaxDerivatives, StagedDerivatives
from hessagd._curvature.oracles import dense_bytes
from hessagd._inference.dense_gaussian import gaussian_of_matrix
from hessagd._inference.error_bars import DENSE_LIMIT
from hessagd._inference.laplace import Gaussian, Laplace, reported
from hessagd._inference.sparse_gaussian import sparse_gaussian
from hessagd._inference.summary import Doubt, Summary
from hessagd._least_squares.gauss_newton import matrix_at
from hessagd._least_squares.sparse_jacobian import jacobian_pattern
from hessagd._problem.binding import Binding
from hessagd._problem.box import off_bounds
from hessagd._problem.point import Point
from hessagd._result import Result

#: The matrix at a point from code that is compiled already, or None if that code has none.
CompiledMatrix = Callable[[Vector], Matrix | None]


def error_bars(
    binding: Binding,
    result: Result,
    *,
    freedom: Count | None,
    is_sparse: bool,
    compiled: CompiledMatrix | None,
) -> Laplace:
    """With the degrees of `freedom`, the noise is estimated from the fit."""
    with np.errstate(all="ignore"):
        point = _solution(binding, result)
        gaussian, summary = _gaussian(binding, point, is_sparse, compiled)
        if freedom is not None:
            gaussian, summary = _scaled(gaussian, summary, point.value, freedom)
    return reported(binding._replace(x=point.x), gaussian, summary)


def _solution(binding: Binding, result: Result) -> Point:
    layout = binding.problem.layout
    parts = layout.variables(jax.tree.leaves(result.x)), jax.tree.leaves(result.grad), result.value
    x, grad, value = parts if binding.is_traced else fetch(parts)
    # The residuals of a perfect fit are rounding, and in units of that no gradient is small.
    grad = xp.where(result.success, 0, layout.ravel_gradient(grad))
    return Point.of(layout.ravel(x), value.astype(layout.dtype), grad)


def _gaussian(
    binding: Binding, point: Point, is_sparse: bool, compiled: CompiledMatrix | None
) -> tuple[Gaussian, Summary]:
    x = point.x
    derivatives: JaxDerivatives
    if binding.is_traced:
        derivatives = StagedDerivatives(binding.problem, binding.data)
    else:
        derivatives = CompiledDerivatives(binding)
    free = off_bounds(derivatives.box, x)
    if not binding.is_traced and point.is_finite and (is_sparse or x.size > DENSE_LIMIT):
        pattern = jacobian_pattern(derivatives, x, is_asked=is_sparse, for_errors=True)
        if pattern is not None:
            sparse = pattern.matrix(point)
            return sparse_gaussian(lambda _: sparse, point, free, derivatives.error)

    memory.require(
        dense_bytes(x.size, x.dtype),
        f"A dense covariance at d = {x.size:,}",
        "Ask for `errors` outside jax.jit and jax.vmap",
    )
    matrix = None if compiled is None else compiled(x)
    if matrix is None:
        matrix = matrix_at(derivatives, x, for_errors=True)
    return gaussian_of_matrix(matrix, point, free)


def _scaled(
    gaussian: Gaussian, summary: Summary, value: Scalar, freedom: Count
) -> tuple[Gaussian, Summary]:
    dtype = value.dtype
    has_freedom = freedom > 0
    variance = 2 * value / xp.maximum(freedom.astype(dtype), 1)
    least_variance = float(np.finfo(dtype).tiny) ** 0.5
    noise = xp.where(has_freedom, xp.sqrt(xp.maximum(variance, least_variance)), np.inf)
    std = summary.std
    n_free = xp.sum(std != 0).astype(dtype)
    summary = summary._replace(
        std=xp.where(std == 0, 0, std * xp.where(std < np.inf, noise, 1)),
        logdet=summary.logdet - 2 * n_free * xp.log(noise),
        distance=summary.distance / noise,
        doubt=xp.where(has_freedom, summary.doubt, Doubt.NO_FREEDOM.value),
    )
    return gaussian.widened(noise), summary
