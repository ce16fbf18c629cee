"""Derivatives of a solution, by the implicit function theorem.

At a critical point grad f(x, data) = 0, so H dx = -(d grad f / d data) d data, with H the true Hessian at x. The
value needs no solve: since grad f = 0, it changes only through the data.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import dot, epsilon, norm, scrambled
from hessagd._backend.control import map_over_basis
from hessagd._curvature.decomposition import FLAT, Decomposition, Iterative, Linear
from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.metric import Context
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Outcome, Point, Run
from hessagd._status import Status

# Up to this size H is formed and decomposed. Beyond it, conjugate gradients need only products.
_DENSE_LIMIT = 1000
_CHUNK = 32
# A derivative whose estimated relative error is larger than this is NaN.
_ACCURACY = 1e-2
# So is one that changes by more than this multiple of the distance that is left to the solution.
_NEGLIGIBLE = 10
# A run that rounding stopped is at a solution if Newton's method promises no more than this many epsilons.
_DECREASE_LEFT = 64


def _restricted(product: Linear, free: Any) -> Linear:
    """To the variables that are on no bound, with the identity for the others."""
    return product if free is None else lambda v: jnp.where(free, product(jnp.where(free, v, 0)), v)


def _inverse(problem: Problem, best: Point, data: Data, free: Any, sparse: Any) -> Any:
    product = _restricted(lambda v: problem.product(best.x, data, v), free)
    if problem.size <= _DENSE_LIMIT:
        return Decomposition.of(map_over_basis(product, best.x, _CHUNK))
    if sparse is None:
        return Iterative(product)
    # The factor only speeds the solve up, so a pattern that is wrong cannot make it wrong.
    metric = (
        sparse(Derivatives(problem, data), best)
        .metric(Context(best.grad, jnp.zeros_like(best.x), free))
        .metric
    )
    return Iterative(
        product,
        metric.apply
        if free is None
        else _restricted(functools.partial(metric.apply_block, metric.block(free)), free),
    )


def _is_small(inverse: Any, error: Array, solution: Array) -> Array:
    return norm(inverse.scales * error) <= _ACCURACY * norm(inverse.scales * solution)


def _refined_solve(inverse: Any, product: Linear, b: Array) -> Array:
    """Two corrections from the residual. The last one measures the error that conditioning causes."""

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        correction = inverse.correct(b - product(carry[0]))
        return carry[0] + correction, correction

    solution = inverse.solve(b)
    solution, correction = jax.lax.fori_loop(0, 2, refine, (solution, solution))
    return jnp.where(_is_small(inverse, correction, solution), solution, jnp.nan)


def _is_stationary(problem: Problem, inverse: Any, run: Run, step: Array) -> Array:
    """Whether the run ended at a solution, and not at a kink or short of one. `step` is H^-1 grad."""
    best, status, eps = run.best, run.stats.status, problem.value_epsilon
    left = jnp.abs(dot(best.grad, step)) + inverse.unexplained(best.grad) ** 2 / (FLAT * eps)
    is_rounding = left <= _DECREASE_LEFT * eps * (
        jnp.abs(best.value) + norm(inverse.scales * best.x) ** 2
    )
    return (status == Status.CONVERGED.value) | (
        (status == Status.PRECISION_LIMIT.value) & is_rounding
    )


def _is_determined(
    problem: Problem, inverse: Any, x: Array, data: Data, varied: list[int], step: Array, free: Any
) -> Array:
    """Whether the derivative for a random change of the data exists, and is the same one Newton step further on.

    The data never push along a direction that is truly flat. They do push along one that only rounding makes so.
    """
    box = problem.box(data)
    at = {i: data[i] for i in varied}
    change = {i: jnp.zeros_like(data[i]) + scrambled(jnp.asarray(data[i]), i) for i in varied}

    def gradient(x: Array, changed: dict[int, Array]) -> Array:
        grad = problem.gradient(x, _with(data, changed))
        return grad if free is None else jnp.where(free, grad, 0)

    push = jax.jvp(functools.partial(gradient, x), (at,), (change,))[1]
    moved = -inverse.solve(push)
    error = inverse.correct(
        jax.jvp(
            gradient, (x - step if box is None else box.project(x - step), at), (moved, change)
        )[1]
    )
    is_in_range = inverse.unexplained(push) <= 4 * epsilon(x.dtype) ** 0.75 * norm(
        push / inverse.scales
    )
    # A push that vanishes at the solution has no relative accuracy, and needs none.
    is_negligible = norm(inverse.scales * error) <= norm(inverse.scales * step) * _NEGLIGIBLE
    return is_in_range & (_is_small(inverse, error / 4, moved) | is_negligible)


def _with(data: Data, changed: dict[int, Array]) -> Data:
    return tuple(changed.get(i, leaf) for i, leaf in enumerate(data))


def _solve_or_nan(
    product: Linear, solve: Callable[[Linear, Array], Array], b: Array, is_solution: Array
) -> Array:
    """A linear solve that gives NaN after a failed run. Zero stays zero, so that failures can be masked out."""

    def guarded(product: Linear, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(is_solution, solve(product, b), jnp.nan))

    return jax.lax.custom_linear_solve(product, b, guarded, symmetric=True)


def differentiable(
    problem: Problem, solve: Callable[[Array, Data, Any], Outcome], sparse: Any = None
) -> Callable[[Array, Data, Any], Outcome]:
    """Give `solve(x0, data, options)` derivatives of every order in `data`. `sparse` queries a sparse Hessian."""
    solution = jax.custom_jvp(solve)

    def rule(
        primals: tuple[Array, Data, Any], tangents: tuple[Any, Data, Any]
    ) -> tuple[Outcome, Outcome]:
        found = solution(*primals)
        run, zero = found.run, jax.custom_derivatives.zero_from_primal(found, symbolic_zeros=True)
        x, data = run.best.x, primals[1]
        # Only perturbed data are differentiated: `fun` need not be differentiable in the rest.
        varied = {
            i: t
            for i, t in enumerate(tangents[1])
            if not isinstance(t, jax.custom_derivatives.SymbolicZero)
        }
        if not varied:
            return found, zero
        if not problem.has_products:
            raise TypeError(
                "Differentiating a solution needs second derivatives of `fun`, and JAX cannot take them (it may use "
                "custom_vjp or a callback). Define its derivative with `jax.custom_jvp`, or use `lax.stop_gradient`."
            )

        def evaluate(x: Array, changed: dict[int, Array]) -> list[Array]:
            return problem.gradient_outputs(x, _with(data, changed))

        def product(v: Array) -> Array:
            return jax.jvp(lambda x: problem.gradient(x, data), (x,), (v,))[1]

        at = {i: data[i] for i in varied}
        d_value, d_grad, *_ = jax.jvp(lambda changed: evaluate(x, changed), (at,), (varied,))[1]
        fixed_run, fixed_data = jax.lax.stop_gradient((run, data))
        box = problem.box(fixed_data)
        free: Any = None if box is None else box.is_inside(fixed_run.best.x)
        inverse = _inverse(problem, fixed_run.best, fixed_data, free, sparse)
        step = inverse.correct(
            fixed_run.best.grad if free is None else jnp.where(free, fixed_run.best.grad, 0)
        )
        is_solution = _is_stationary(problem, inverse, fixed_run, step)
        is_determined = _is_determined(
            problem, inverse, fixed_run.best.x, fixed_data, list(varied), step, free
        )
        # After a failure the right side must depend on the data, even at a kink, where the gradient does not.
        is_sound, any_change = (
            is_solution & is_determined,
            sum(jnp.sum(t).real.astype(x.dtype) for t in varied.values()),
        )
        if box is not None:  # a variable on a bound moves with it, and the free ones answer to that
            d_lower, d_upper = (varied.get(len(data) - side, jnp.zeros_like(x)) for side in (2, 1))
            is_low = box.touches(fixed_run.best.x)[0] & (
                (box.lower < box.upper) | (fixed_run.best.full_grad >= 0)
            )
            carried = jnp.where(free, 0, jnp.where(is_low, d_lower, d_upper))
            grad, pushed = jax.jvp(lambda x: problem.gradient(x, data), (x,), (carried,))
            d_value, d_grad = (
                d_value + dot(jnp.where(free, 0, grad), carried),
                jnp.where(free, d_grad + pushed, 0),
            )
        right = jnp.where(is_sound, -d_grad, any_change - d_grad)
        d_x = _solve_or_nan(
            _restricted(product, free), functools.partial(_refined_solve, inverse), right, is_sound
        )
        d_x = d_x if box is None else d_x + carried
        d_value = _solve_or_nan(lambda v: v, lambda _, v: v, d_value, is_solution)
        d_extras = (
            tuple(jax.jvp(evaluate, (x, at), (d_x, varied))[1][2:]) if run.best.extras else ()
        )
        if problem.keeps_raw_value:
            d_extras = (d_value.astype(run.best.extras[0].dtype), *d_extras[1:])
        d_best = zero.run.best._replace(x=d_x, value=d_value, extras=d_extras)
        return found, zero._replace(run=zero.run._replace(best=d_best))

    solution.defjvp(rule, symbolic_zeros=True)
    return solution
