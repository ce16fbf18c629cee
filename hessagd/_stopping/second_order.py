"""`second_order=True`: test the curvature at a stationary point, and step off it if it is a saddle or a maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dot, epsilon, norm, rounding, scrambled
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.control import either_way, loop, varied, when
from hessagd._backend.lanczos import krylov
from hessagd._backend.namespace import xp
from hessagd._curvature.decrement import scaled_product
from hessagd._curvature.derivatives import Derivatives, product_queries
from hessagd._curvature.differences import typical_change, typical_sizes
from hessagd._problem.run import Counts, Limits, Outcome, Run
from hessagd._status import Note, Status
from hessagd._stopping.probe import MOST_TRIALS, probe

# Up to this size the Lanczos basis spans the whole space, and the test is exact.
_EXACT_SIZE = 512
# Beyond it, the basis holds about this many numbers, and restarts bring the products to about `_EXACT_SIZE`.
_BASIS_NUMBERS = 2**21
_SHORTEST_BASIS = 24


class _Curvature(NamedTuple):
    lowest: Array
    largest: Array  # in size
    direction: Array
    products: Array
    exhausted: Any  # the basis spans an invariant subspace, so another cycle would add nothing


def _basis_size(size: int) -> int:
    return (
        size
        if size <= _EXACT_SIZE
        else min(_EXACT_SIZE, max(_SHORTEST_BASIS, _BASIS_NUMBERS // size))
    )


def _lanczos(product: Callable[[Array], Array], before: _Curvature, allowed: Array) -> _Curvature:
    """One cycle, from the direction found before."""
    start = before.direction
    rows = _basis_size(start.size)
    space = krylov(product, start, rows, allowed - before.products)
    values, direction = space.values, dot(space.vectors[:, 0], space.basis)
    length = norm(direction)
    return _Curvature(
        lowest=values[0],
        largest=xp.maximum(before.largest, xp.max(xp.abs(values))),
        direction=xp.where(length > 0.5, direction / length, start),
        products=before.products + space.size,
        exhausted=space.is_invariant,
    )


def _threshold(curvature: _Curvature, grad_norm: Array, exact: bool) -> Array:
    """Curvature above minus this passes.

    The first term is the paper's sqrt(L2 * eps), with the gradient norm for eps and a scale of at most 1 for L2.
    It lets through the zero modes of a symmetry, which are bent by about |grad|. The second is rounding.
    """
    eps = epsilon(grad_norm.dtype)
    scale = xp.maximum(grad_norm, xp.minimum(curvature.largest, 1))
    return (
        xp.sqrt(grad_norm) * xp.sqrt(scale)
        + (32 * eps if exact else 4 * eps**0.5) * curvature.largest
    )


def _lowest(
    derivatives: Derivatives, exact: bool, run: Run, limits: Limits
) -> tuple[_Curvature, Array, Any, Counts]:
    """The curvature, whether it is negative, whether the budget cut the search short, and what that spent.

    With `exact` it is one Hessian query. Otherwise it takes differences of gradients, and queries nothing.
    """
    (point, stats), box, problem = run, derivatives.box, derivatives.problem
    zero, left, setup = point.x.dtype.type(0), limits.max_grads - stats.counts.n_grad, Counts()
    # A bound with no slope against it holds its variable in one direction only.
    inwards = (
        xp.zeros_like(point.x) if box is None else box.loose(point.x, point.full_grad, limits.tol)
    )
    free = np.ones(point.x.size, bool) if box is None else box.is_inside(point.x) | (inwards != 0)
    if not exact:
        level = typical_change(point.value)
        _, scales, _, used = scaled_product(derivatives, False, point, free, level, left // 4)
        point, setup = (
            point._replace(sizes=typical_sizes(point.x, scales**2, level)),
            product_queries(problem, used, False),
        )
    product = derivatives.product(point, exact)
    most = UNLIMITED if exact else left - setup.n_grad - int(problem.is_bounded)

    def is_negative(curvature: _Curvature) -> Array:
        return curvature.lowest < -_threshold(curvature, point.grad_norm, exact)

    def is_open(curvature: _Curvature) -> Array:
        return ~curvature.exhausted & ~is_negative(curvature) & ~xp.isnan(curvature.lowest)

    def searched(carry: Any) -> Any:
        """Also frees fewer variables, if the direction that it finds would leave the bounds."""
        free, before, *_ = carry
        start, allowed = (
            xp.where(free, varied(scrambled(point.x, 0), problem.axes), 0),
            xp.minimum(before.products + _EXACT_SIZE, most),
        )
        found = loop(
            lambda curvature: is_open(curvature) & (curvature.products < allowed),
            lambda curvature: _lanczos(lambda v: xp.where(free, product(v), 0), curvature, allowed),
            _Curvature(zero, zero, start / norm(start), before.products, ~xp.any(free)),
        )
        lean = dot(found.direction, inwards)
        is_reversed = xp.where(lean == 0, dot(found.direction, point.grad) > 0, lean < 0)
        found = found._replace(direction=xp.where(is_reversed, -found.direction, found.direction))
        leaves = free & xp.where(
            xp.isnan(found.lowest),
            inwards != 0,
            is_negative(found) & (found.direction * inwards < 0),
        )
        return (
            free & ~leaves,
            found,
            is_open(found) & (found.products - before.products < _EXACT_SIZE),
            xp.any(leaves),
        )

    first = (
        free,
        _Curvature(zero, zero, xp.zeros_like(point.x), count(0), np.False_),
        np.False_,
        np.True_,
    )
    _, found, is_unfinished, _ = (
        searched(first) if box is None else loop(lambda carry: carry[3], searched, first)
    )
    spent = product_queries(problem, found.products, exact)._replace(n_hess=int(exact)).plus(setup)
    return varied(
        (found, is_negative(found), is_unfinished, Counts(*map(count, spent))), problem.axes
    )


def test_and_escape(
    derivatives: Derivatives, exact: Any, outcome: Outcome, limits: Limits
) -> Outcome:
    """Test the best point. The run is RUNNING again, from a lower point, if it was a saddle."""
    point, before = run = outcome.run
    found, is_negative, is_unfinished, spent = either_way(
        exact,
        lambda: _lowest(derivatives, derivatives.problem.has_products, run, limits),
        lambda: _lowest(derivatives, False, run, limits),
    )
    stats = before.resumed().spent(spent).ended(is_unfinished, Status.MAX_GRADS)
    stats = stats.ended(xp.isnan(found.lowest), Status.NON_FINITE, Note.BAD_CURVATURE)
    passes = stats.running & ~is_negative
    stats = stats._replace(status=xp.where(passes, before.status, stats.status)).noted(
        passes, Note.CURVATURE_CHECKED
    )

    # Long enough for the decrease to show above the noise, and the gradient above `tol`.
    noise, size = rounding(point.value, derivatives.problem.value_epsilon), abs(found.lowest)
    length = xp.maximum(xp.maximum(1, 16 * xp.sqrt(noise / size)), 2 * limits.tol / size)
    budget = xp.minimum(MOST_TRIALS, limits.max_grads - stats.counts.n_grad) * count(stats.running)
    lower = probe(
        derivatives, point, length * found.direction, size * length**2 / 2, noise, noise, budget
    )
    stats = stats.spent(Counts(n_grad=lower.spent))
    stats = stats.ended(stats.counts.n_grad >= limits.max_grads, Status.MAX_GRADS)
    stats = stats.ended(~lower.has_fallen, Status.NEGATIVE_CURVATURE)
    lowest = xp.where(is_unfinished | lower.has_fallen, np.nan, found.lowest)
    return Outcome(Run(lower.point, stats), lowest, *outcome[2:])


def alternate(
    descend: Callable[[Run], Outcome], test: Callable[[Outcome], Outcome], start: Outcome
) -> Outcome:
    """Each pass spends a gradient, so `max_grads` caps this loop."""

    def descend_and_test(outcome: Outcome) -> Outcome:
        outcome = descend(outcome.run)._replace(min_curvature=outcome.min_curvature)
        return when(outcome.run.stats.is_stationary, test, outcome)

    return loop(lambda outcome: outcome.run.stats.running, descend_and_test, start)
