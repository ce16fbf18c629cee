"""The Gauss-Newton matrix J^T W J of a sum of squares: J is the Jacobian of the residuals, and W their weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend import cost, memory
from hessagd._backend.arrays import dot
from hessagd._backend.control import map_over_basis, varied
from hessagd._problem.objective import Data, Problem

# A larger Jacobian is never formed. Its columns are multiplied back one block at a time.
_WHOLE_BYTES = 5e8
# A block of columns is as many as keep the function's largest array within this many numbers.
_BLOCK_NUMBERS = 2**19

_vjp: Any = functools.partial(jax.vjp, has_aux=True)


def _forward(problem: Problem) -> Any:
    """The jaxpr of one column, or None if the residuals have only a reverse derivative."""
    return problem.traced(
        lambda x, data: jax.jvp(lambda x: problem.residuals(x, data)[0], (x,), (x,))
    )


def has_columns(problem: Problem) -> bool:
    return problem.built(_forward) is not None


def linearised(problem: Problem, x: Array, data: Data, for_errors: bool = False) -> tuple[Any, Any]:
    """v -> sqrt(W) J v, and its transpose."""
    residuals = functools.partial(problem.residuals, data=data)
    _, linear, (_, *weights) = jax.linearize(residuals, x, has_aux=True)
    root = jnp.sqrt(weights[for_errors])

    def forward(v: Array) -> Array:
        return root * linear(varied(v, problem.axes))

    return forward, lambda u: _vjp(residuals, x)[1](root * u)[0]


def _block(problem: Problem) -> int:
    return max(_BLOCK_NUMBERS // cost.largest_array(problem.built(_forward).jaxpr), 1)


def matrix(problem: Problem, for_errors: bool, x: Array, data: Data) -> Array:
    if not has_columns(problem):
        residuals, backward, (_, *weights) = _vjp(lambda x: problem.residuals(x, data), x)
        rows = map_over_basis(
            lambda u: backward(jnp.sqrt(weights[for_errors]) * u)[0], residuals, 0
        )
        return dot(rows.T, rows)
    forward, backward = linearised(problem, x, data, for_errors)
    if problem.n_residuals * x.size * x.dtype.itemsize > min(_WHOLE_BYTES, memory.limit() / 4):
        return map_over_basis(lambda v: backward(forward(v)), x, problem.built(_block))
    # XLA would otherwise work each column out again for every product with it.
    columns = jax.lax.optimization_barrier(map_over_basis(forward, x, problem.built(_block)))
    return dot(columns, columns.T)


def matrix_cost(problem: Problem) -> float:
    d, m = problem.size, problem.n_residuals
    passes = d / 3 if has_columns(problem) else m
    return (1 + passes) * problem.gradient_cost + cost.MULTIPLY_ADD * m * d * d


def frozen(problem: Problem) -> Problem:
    """The same problem with J and W held fixed in its gradient, so that its Hessian is the Gauss-Newton matrix."""

    def gradient(x: Array, data: Data) -> tuple[Array, Array]:
        here = jax.lax.stop_gradient(x)
        residuals, backward, (value, weights, _) = _vjp(lambda x: problem.residuals(x, data), here)
        change = problem.residuals(x, data)[0] - residuals
        return value, backward(
            weights * residuals + weights * (change - jax.lax.stop_gradient(change))
        )[0]

    traced = problem.traced(gradient)
    return problem if traced is None else problem.with_gradient(traced)
