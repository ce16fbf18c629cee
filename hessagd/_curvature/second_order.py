"""`second_order=True`: test the curvature at a stationary point, and step off it if it is a saddle or a maximum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._curvature.lanczos import krylov
from hessagd._curvature.products import product_at, product_queries
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Point, Run
from hessagd._runtime.arrays import count, dot, epsilon, norm, scrambled, select
from hessagd._runtime.control import loop, varied, when
from hessagd._status import Note, Status

# Up to this size the Lanczos basis spans the whole space, and the test is exact.
_EXACT_SIZE = 512
# Beyond it, the basis holds about this many numbers, and restarts bring the products to about `_EXACT_SIZE`.
_BASIS_NUMBERS = 2**21
_SHORTEST_BASIS = 24
# Steps tried along the direction. They change by a factor of 4, so they span 24 orders of magnitude.
_MAX_TRIALS = 40


class _Curvature(NamedTuple):
    lowest: Array
    largest: Array  # in size
    direction: Array
    products: Array
    exhausted: Array  # the basis spans an invariant subspace, so another cycle would add nothing


def _basis_size(size: int) -> int:
    return size if size <= _EXACT_SIZE else min(_EXACT_SIZE, max(_SHORTEST_BASIS, _BASIS_NUMBERS // size))


def _lanczos(product: Callable[[Array], Array], before: _Curvature, allowed: Array) -> _Curvature:
    """One cycle, from the direction found before."""
    start = before.direction
    rows = _basis_size(start.size)
    space = krylov(product, start, rows, allowed - before.products)
    values, direction = space.values, dot(space.vectors[:, 0], space.basis)
    length = norm(direction)
    return _Curvature(
        lowest=values[0],
        largest=jnp.maximum(before.largest, jnp.max(jnp.abs(values))),
        direction=jnp.where(length > 0.5, direction / length, start),
        products=before.products + space.size,
        exhausted=space.is_invariant,
    )


def _threshold(curvature: _Curvature, grad_norm: Array, exact: bool) -> Array:
    """Curvature above minus this passes.

    The first term is the paper's sqrt(L2 * eps), with the gradient norm for eps and a scale of at most 1 for L2.
    It lets through the zero modes of a symmetry, which are bent by about |grad|. The second is rounding.
    """
    eps = epsilon(grad_norm.dtype)
    scale = jnp.maximum(grad_norm, jnp.minimum(curvature.largest, 1))
    return jnp.sqrt(grad_norm) * jnp.sqrt(scale) + (32 * eps if exact else 4 * eps**0.5) * curvature.largest


def _escape(problem: Problem, run: Run, curvature: _Curvature, data: Data, limits: Limits) -> tuple[Run, Array]:
    """Search along the direction of negative curvature: shrink until the value falls, or grow while it does."""
    origin, box = run.best, problem.box(data)
    direction = jnp.where(dot(curvature.direction, origin.grad) > 0, -curvature.direction, curvature.direction)
    noise = 8 * problem.value_epsilon * jnp.abs(origin.value)

    class Carry(NamedTuple):
        best: Point
        step: Array
        trials: Array
        done: Array
        shrinking: Array

    def try_step(carry: Carry) -> Carry:
        x = origin.x + carry.step * direction
        trial = problem.evaluate(x if box is None else box.project(x), data)
        fell = trial.finite & (trial.value < carry.best.value - noise)
        found = carry.best.value < origin.value
        grows = fell & ~carry.shrinking & (trial.grad_norm <= limits.tol)
        step = jnp.where(grows, 4 * carry.step, carry.step / 4)
        return Carry(select(fell, trial, carry.best), step, carry.trials + 1, (fell | found) & ~grows, ~grows)

    allowed = jnp.minimum(_MAX_TRIALS, limits.max_grads - run.tally.counts.n_grad)
    # Long enough for the curvature to show above the noise.
    step = jnp.maximum(1, 16 * jnp.sqrt(noise / jnp.abs(curvature.lowest)))
    no = jnp.asarray(False)
    carry = Carry(origin, step, count(0), ~run.tally.running, no)
    carry = loop(lambda carry: ~carry.done & (carry.trials < allowed), try_step, carry)
    return run._replace(best=carry.best).spent(Counts(n_grad=carry.trials)), carry.best.value < origin.value


def needs_test(status: Any, notes: Any) -> Any:
    """Whether a run has stopped at a stationary point that has not been tested. Also works on Python ints."""
    stationary = (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)
    return stationary & ((notes & Note.CURVATURE_CHECKED.value) == 0)


class Tested(NamedTuple):
    run: Run
    min_curvature: Array  # at the best point, or NaN if it has not been tested
    runaway: Any = None  # for the message


def test_and_escape(problem: Problem, exact: bool, run: Run, data: Data, limits: Limits) -> Tested:
    """Test the best point. The run is RUNNING again, from a lower point, if it was a saddle.

    With `exact` the test is one Hessian query. Otherwise it takes differences of gradients, and queries nothing.
    """
    point = run.best
    box, on_all = problem.box(data), product_at(problem, point, data, exact)
    free = jnp.asarray(True) if box is None else box.is_inside(point.x)
    left = limits.max_grads - run.tally.counts.n_grad - int(problem.is_bounded)
    allowed = count(_EXACT_SIZE) if exact else jnp.minimum(_EXACT_SIZE, left)

    def product(v: Array) -> Array:
        return jnp.where(free, on_all(v), 0)

    def is_negative(curvature: _Curvature) -> Array:
        return curvature.lowest < -_threshold(curvature, point.grad_norm, exact)

    def is_open(curvature: _Curvature) -> Array:
        return ~curvature.exhausted & ~is_negative(curvature) & ~jnp.isnan(curvature.lowest)

    start = varied(scrambled(point.x.shape, 0, point.x.dtype), problem.axes)
    start, zero = jnp.where(free, start, 0), jnp.zeros((), point.x.dtype)
    curvature = loop(
        lambda curvature: is_open(curvature) & (curvature.products < allowed),
        functools.partial(_lanczos, product, allowed=allowed),
        _Curvature(zero, zero, start / norm(start), count(0), ~jnp.any(free)),
    )
    unfinished = is_open(curvature) & (curvature.products < _EXACT_SIZE)
    tally = run.tally.resumed().spent(product_queries(problem, curvature.products, exact)._replace(n_hess=int(exact)))
    tally = tally.ended(unfinished, Status.MAX_GRADS)
    tally = tally.ended(jnp.isnan(curvature.lowest), Status.NON_FINITE, Note.BAD_CURVATURE)
    passed = tally.running & ~is_negative(curvature)
    tally = tally._replace(status=jnp.where(passed, run.tally.status, tally.status))
    tally = tally.noted(passed, Note.CURVATURE_CHECKED)

    run, escaped = _escape(problem, Run(point, tally), curvature, data, limits)
    run = run.ended(run.tally.counts.n_grad >= limits.max_grads, Status.MAX_GRADS)
    run = run.ended(~escaped, Status.NEGATIVE_CURVATURE)
    return Tested(run, jnp.where(unfinished | escaped, jnp.nan, curvature.lowest))


def alternate(
    problem: Problem, has_products: bool, solve: Callable[[Tested], Tested], start: Tested, data: Data, limits: Limits
) -> Tested:
    """Alternate `solve` and the test under a trace. Each pass spends a gradient, so `max_grads` caps the loop."""

    def test_where(exact: bool, tested: Tested) -> Tested:
        tally = tested.run.tally
        can_query = has_products & (tally.counts.n_hess < limits.max_hessians)
        is_wanted = needs_test(tally.status, tally.notes) & (can_query == exact)
        return when(
            is_wanted,
            lambda now: test_and_escape(problem, exact, now.run, data, limits)._replace(runaway=now.runaway),
            tested,
        )

    def solve_and_test(tested: Tested) -> Tested:
        tested = solve(tested)
        return test_where(False, test_where(True, tested) if has_products else tested)

    return loop(lambda tested: tested.run.tally.running, solve_and_test, start)
