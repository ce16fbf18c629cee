"""The Gauss-Newton matrix J^T W J: J is the Jacobian of the residuals, and W their weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from hessagd._backend import cost, memory
from hessagd._backend.control import map_over_basis, varied
from hessagd._backend.sums import dot
from hessagd._backend.types import Count, LinearMap, Matrix, PyTree, Scalar, Vector
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.derivatives import JaxDerivatives
from hessagd._curvature.metric import Form, Hessian
from hessagd._curvature.oracles import Oracle
from hessagd._least_squares.residuals import Weighted, n_residuals, weighted_residuals
from hessagd._problem.objective import Data, Problem
from hessagd._problem.point import Point
from hessagd._problem.run import Counts

# A larger Jacobian is never formed. Its columns are multiplied back one block at a time.
_WHOLE_BYTES = 5e8
# A block of columns is as many as keep the function's largest array within this many numbers.
_BLOCK_NUMBERS = 2**19


def _residuals(problem: Problem, data: Data, x: Vector) -> tuple[Vector, tuple[Scalar, Weighted]]:
    """In the form that JAX differentiates with `has_aux`."""
    value, weighted = weighted_residuals(problem, x, data)
    return weighted.residuals, (value, weighted)


def _with_transpose(
    problem: Problem, data: Data, x: Vector
) -> tuple[Vector, Callable[[Vector], tuple[Vector]], tuple[Scalar, Weighted]]:
    """The same with u -> J^T u between the two."""
    function: Callable[..., PyTree] = functools.partial(_residuals, problem, data)
    return jax.vjp(function, x, has_aux=True)


def _root_weights(weighted: Weighted, for_errors: bool) -> Vector:
    return jnp.sqrt(weighted.error_weights if for_errors else weighted.step_weights)


def _column_jaxpr(problem: Problem) -> ClosedJaxpr | None:
    def column(x: Vector, data: Data) -> tuple[Vector, Vector]:
        residuals = functools.partial(_residuals, problem, data)
        primal, tangent, _ = jax.jvp(residuals, (x,), (x,), has_aux=True)
        return primal, tangent

    return problem.traced(column)


def has_columns(problem: Problem) -> bool:
    """False if the residuals have only a reverse derivative."""
    return problem.built(_column_jaxpr) is not None


def _columns_per_block(problem: Problem) -> int:
    column = problem.built(_column_jaxpr)
    assert column is not None
    return max(_BLOCK_NUMBERS // cost.largest_array(column.jaxpr), 1)


class Jacobian(NamedTuple):
    """sqrt(W) J."""

    forward: LinearMap
    backward: LinearMap  # its transpose

    @classmethod
    def at(cls, problem: Problem, x: Vector, data: Data, for_errors: bool) -> "Jacobian":
        residuals = functools.partial(_residuals, problem, data)
        _, linear, (_, weighted) = jax.linearize(residuals, x, has_aux=True)
        root = _root_weights(weighted, for_errors)

        def forward(v: Vector) -> Vector:
            return root * linear(varied(v, problem.axes))

        def backward(u: Vector) -> Vector:
            _, transposed, _ = _with_transpose(problem, data, x)
            (image,) = transposed(root * u)
            return image

        return cls(forward, backward)


def matrix(problem: Problem, for_errors: bool, x: Vector, data: Data) -> Matrix:
    if not has_columns(problem):
        return _matrix_from_rows(problem, for_errors, x, data)
    jacobian = Jacobian.at(problem, x, data, for_errors)
    block = problem.built(_columns_per_block)
    whole_bytes = n_residuals(problem) * x.size * x.dtype.itemsize
    if whole_bytes > min(_WHOLE_BYTES, memory.limit() / 4):
        return map_over_basis(lambda v: jacobian.backward(jacobian.forward(v)), x, block)
    columns = map_over_basis(jacobian.forward, x, block)
    return dot(columns, columns.T)


def _matrix_from_rows(problem: Problem, for_errors: bool, x: Vector, data: Data) -> Matrix:
    residuals, transposed, (_, weighted) = _with_transpose(problem, data, x)

    def row(unit: Vector) -> Vector:
        (image,) = transposed(_root_weights(weighted, for_errors) * unit)
        return image

    rows = map_over_basis(row, residuals, 0)
    return dot(rows.T, rows)


def matrix_at(derivatives: JaxDerivatives, x: Vector, for_errors: bool = False) -> Matrix:
    return derivatives.call(matrix, x, options=(for_errors,))


@dataclasses.dataclass(frozen=True)
class GaussNewton(Oracle):
    """The whole matrix."""

    def query(self, derivatives: JaxDerivatives, point: Point, number: Count) -> DenseHessian:
        return DenseHessian(matrix_at(derivatives, point.x))

    def counts(self, problem: Problem) -> Counts:
        return Counts.of(n_hess=1, n_hvp=problem.size)

    def cost(self, problem: Problem) -> float:
        d = problem.size
        m = n_residuals(problem)
        gradients = d / 3 if has_columns(problem) else m
        return (1 + gradients) * problem.gradient_cost + cost.MULTIPLY_ADD * m * d * d


def _frozen(problem: Problem) -> Problem:
    """With J and W held fixed in its gradient, so that its Hessian is the Gauss-Newton matrix."""

    def value_and_gradient(x: Vector, data: Data) -> tuple[Scalar, Vector]:
        here = jax.lax.stop_gradient(x)
        residuals, transposed, (value, weighted) = _with_transpose(problem, data, here)
        moved, _ = _residuals(problem, data, x)
        change = moved - residuals
        weights = weighted.step_weights
        # The second term is zero, and carries the derivative.
        (grad,) = transposed(
            weights * residuals + weights * (change - jax.lax.stop_gradient(change))
        )
        return value, grad

    return problem.with_gradient(value_and_gradient)


@dataclasses.dataclass(frozen=True)
class Frozen(Oracle):
    """Another oracle, whose products are with the Gauss-Newton matrix in place of the Hessian."""

    inner: Oracle

    def query(self, derivatives: JaxDerivatives, point: Point, number: Count) -> Hessian:
        return self.inner.query(derivatives.of(derivatives.problem.built(_frozen)), point, number)

    def counts(self, problem: Problem) -> Counts:
        # The frozen problem has products wherever this one has, and then need not be traced yet.
        return self.inner.counts(problem if problem.has_products else problem.built(_frozen))

    def check(self, problem: Problem) -> None:
        self.inner.check(problem)

    def form(self, size: int, is_bounded: bool) -> Form:
        return self.inner.form(size, is_bounded)

    def peak_bytes(self, size: int, dtype: np.dtype) -> float:
        return self.inner.peak_bytes(size, dtype)
