"""Trials along a ray: off a plateau, a saddle or a bound, along Newton's step, or after a variable that diverges."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dot, select
from hessagd._backend.control import loop, map_in_chunks
from hessagd._backend.namespace import xp
from hessagd._curvature.derivatives import Derivatives
from hessagd._problem.run import Point

# On an exponential's tail each of Newton's steps gains a factor e, and 700 span float64. Trials that grow by this
# factor and then bisect find the edge of such a plateau in a dozen.
_GROWTH = 4
# Where a parameter diverges, the value rises this many times more on the way back than further out.
_ONE_SIDED = 100
# Trials that grow by `_GROWTH` then span 24 orders of magnitude.
MOST_TRIALS = 40


def _trial(derivatives: Derivatives, origin: Point, step: Array) -> tuple[Point, Array]:
    """The point, and how much lower it is. That is -inf if it is not finite."""
    x, box = origin.x + step, derivatives.box
    point = derivatives.evaluate(x if box is None else box.project(x))
    return point, xp.where(point.finite, origin.value - point.value, -np.inf)


class Probe(NamedTuple):
    point: Point  # lower than the origin if `has_fallen`, and otherwise the origin
    has_fallen: Any
    spent: Array
    length: Array  # of the next trial, in steps
    short: Array  # the longest at which the value still went down
    long: Array  # the shortest at which it did not
    decrease: Array  # at `short`


def probe(
    derivatives: Derivatives,
    origin: Point,
    step: Array,
    expected: Array,
    least: Array,
    noise: Array,
    budget: Any,
    grows: Any = False,
) -> Probe:
    """Look for a point that is lower by more than `least`. `expected` is the decrease that `step` should bring.

    Trials shrink while that could still bring enough. With `grows` they first grow while the value goes down, and
    bisect if that has not brought enough.
    """

    def one(now: Probe) -> Probe:
        point, decrease = _trial(derivatives, origin, now.length * step)
        descent = -dot(point.grad, step)
        # Far more than the slopes explain is rounding noise, or the far side of a valley.
        is_credible = (
            decrease <= 4 * now.length * xp.where(now.length > 1, descent, expected) + noise
        )
        is_short = grows & is_credible & (descent > 0) & (decrease >= now.decrease - noise)
        is_lowest = is_credible & (decrease > xp.maximum(least, origin.value - now.point.value))
        short, long, decrease = select(
            is_short, (now.length, now.long, decrease), (now.short, now.length, now.decrease)
        )
        length = xp.where(
            long == np.inf, _GROWTH * short, xp.where(short > 0, (short + long) / 2, long / _GROWTH)
        )
        point, has_fallen = select(is_lowest, point, now.point), now.has_fallen | is_lowest
        return Probe(point, has_fallen, now.spent + 1, length, short, long, decrease)

    def goes_on(now: Probe) -> Array:
        is_promising = (now.spent == 0) | (now.short > 0) | (now.length * expected > least)
        return ~(now.has_fallen & (now.long < np.inf)) & is_promising & (now.spent < budget)

    zero = step.dtype.type(0)
    return loop(
        goes_on, one, Probe(origin, np.False_, count(0), zero + 1, zero, zero + np.inf, zero)
    )


def across_plateau(
    derivatives: Derivatives, origin: Point, step: Array, least: Array, budget: Any
) -> Probe:
    """Where no slope is left to follow: bisect between a level value and a higher one, for a valley between them."""

    def one(now: Probe) -> Probe:
        point, decrease = _trial(derivatives, origin, now.length * step)
        short, long = select(decrease >= -least, (now.length, now.long), (now.short, now.length))
        point = select(decrease > least, point, origin)
        return Probe(
            point, decrease > least, now.spent + 1, (short + long) / 2, short, long, now.decrease
        )

    zero = step.dtype.type(0)
    first = Probe(origin, np.False_, count(0), zero + 1, zero, zero + 1, zero)
    return loop(
        lambda now: ~now.has_fallen & (now.short < now.long) & (now.spent < budget), one, first
    )


def is_one_sided(
    derivatives: Derivatives, origin: Point, step: Array, noise: Array, ratio: float = _ONE_SIDED
) -> Array:
    """Whether the value rises against `step` and not along it, from two gradients.

    Around a minimum it rises both ways, and along a variable that the function ignores it rises neither way.
    """
    out, back = -map_in_chunks(
        lambda step: _trial(derivatives, origin, step)[1], xp.stack([step, -step]), 0
    )
    return (back > 8 * noise) & (out <= noise + xp.where(back < np.inf, back / ratio, 0))


def off_bounds(
    derivatives: Derivatives, origin: Point, inwards: Array, noise: Array, budget: Any
) -> Probe:
    """Follow those variables inwards along which the slope steepens, as it does for a standard deviation of 0."""
    box: Any = derivatives.box
    step = inwards * xp.minimum(
        derivatives.error**0.75 * xp.maximum(abs(origin.x), 1), (box.upper - box.lower) / 4
    )
    slope = inwards * _trial(derivatives, origin, step)[0].grad
    step = xp.where(slope < xp.minimum(inwards * origin.grad, 0), step, 0)
    budget = count(xp.any(step != 0)) * xp.minimum(MOST_TRIALS, budget - 1)
    found = probe(derivatives, origin, _GROWTH * step, noise, 8 * noise, noise, budget, True)
    return found._replace(spent=found.spent + 1)
