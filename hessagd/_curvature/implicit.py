"""Derivatives of a solution, by the implicit function theorem.

At a critical point grad f(x, data) = 0, so H dx = -(d grad f / d data) d data, with H the true Hessian at x. The
value needs no solve: since grad f = 0, it changes only through the data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature.second_order import Tested
from hessagd._problem.objective import Data, Problem
from hessagd._runtime.arrays import dot, epsilon, map_over_basis, norm
from hessagd._status import Status

# Up to this size H is formed and decomposed. Beyond it, conjugate gradients need only products.
_DENSE_LIMIT = 1000
_CHUNK = 32
# In exact arithmetic d iterations suffice. Rounding delays an ill-conditioned solve by a small factor.
_ITERATIONS_PER_VARIABLE = 10

Linear = Callable[[Array], Array]


def _dense_solve(product: Linear, b: Array) -> Array:
    """The pseudo-inverse, after scaling H to a unit diagonal so that small units are not taken for zero modes."""
    hessian = map_over_basis(product, b, _CHUNK)
    is_finite = jnp.all(jnp.isfinite(hessian))
    hessian = jnp.where(is_finite, hessian, 0)
    scales = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    scales = jnp.where(scales > 0, scales, 1)
    values, vectors = jnp.linalg.eigh(hessian / scales[:, None] / scales[None, :])
    is_regular = jnp.abs(values) > 16 * epsilon(b.dtype) * jnp.max(jnp.abs(values))
    solution = dot(vectors, jnp.where(is_regular, dot(b / scales, vectors) / values, 0)) / scales
    return jnp.where(is_finite, solution, jnp.nan)


def _iterative_solve(product: Linear, b: Array) -> Array:
    """Conjugate gradients. JAX does not report their failure, so the residual is checked here."""
    eps = epsilon(b.dtype)
    size = jnp.maximum(norm(b), jnp.finfo(b.dtype).tiny)
    b = b / size
    solution, _ = jax.scipy.sparse.linalg.cg(product, b, tol=eps**0.75, maxiter=_ITERATIONS_PER_VARIABLE * b.size)
    return jnp.where(norm(product(solution) - b) <= eps**0.3, size * solution, jnp.nan)


def _solve_or_nan(product: Linear, solve: Callable[[Linear, Array], Array], b: Array, is_solution: Array) -> Array:
    """A linear solve that gives NaN after a failed run. Zero stays zero, so that failures can be masked out."""

    def guarded(product: Linear, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(is_solution, solve(product, b), jnp.nan))

    return jax.lax.custom_linear_solve(product, b, guarded, symmetric=True)


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(
    problem: Problem, solve: Callable[[Array, Data, Any], Tested]
) -> Callable[[Array, Data, Any], Tested]:
    """Give `solve(x0, data, options)` derivatives of every order with respect to `data`."""
    solution = jax.custom_jvp(solve)

    def rule(primals: tuple[Array, Data, Any], tangents: tuple[Any, Data, Any]) -> tuple[Tested, Tested]:
        found = solution(*primals)
        run, zero = found.run, jax.tree.map(_zero_tangent, found)
        x, data = run.best.x, primals[1]
        # Only perturbed data are differentiated: `fun` need not be differentiable in the rest.
        varied = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, jax.custom_derivatives.SymbolicZero)}
        if not varied:
            return found, zero
        if not problem.has_products:
            raise TypeError(
                "Differentiating a solution needs second derivatives of `fun`, and JAX cannot take them (it may use "
                "custom_vjp or a callback). Define its derivative with `jax.custom_jvp`, or use `lax.stop_gradient`."
            )

        def evaluate(x: Array, changed: dict[int, Array]) -> list[Array]:
            return problem.gradient_outputs(x, tuple(changed.get(i, leaf) for i, leaf in enumerate(data)))

        def product(v: Array) -> Array:
            return jax.jvp(lambda x: problem.gradient(x, data), (x,), (v,))[1]

        at = {i: data[i] for i in varied}
        d_value, d_grad, *_ = jax.jvp(lambda changed: evaluate(x, changed), (at,), (varied,))[1]
        is_solution = (run.tally.status == Status.CONVERGED.value) | (run.tally.status == Status.PRECISION_LIMIT.value)
        linear_solve = _dense_solve if problem.size <= _DENSE_LIMIT else _iterative_solve
        d_x = _solve_or_nan(product, linear_solve, -d_grad, is_solution)
        d_value = _solve_or_nan(lambda v: v, lambda _, v: v, d_value, is_solution)
        d_extras = tuple(jax.jvp(evaluate, (x, at), (d_x, varied))[1][2:]) if run.best.extras else ()
        if problem.keeps_raw_value:
            d_extras = (d_value.astype(run.best.extras[0].dtype), *d_extras[1:])
        d_best = zero.run.best._replace(x=d_x, value=d_value, extras=d_extras)
        return found, zero._replace(run=zero.run._replace(best=d_best))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution
