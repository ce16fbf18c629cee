"""The one search along a ray, for a point that is lower by a margin that matters.

It takes a run off a plateau, a saddle or a bound, and tries Newton's step. Unlike the line search
it needs no slope at its origin.
"""

from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import count, select
from hessagd._backend.control import loop
from hessagd._backend.namespace import xp
from hessagd._backend.sums import dot
from hessagd._backend.types import Count, Flag, Scalar, Vector
from hessagd._curvature.derivatives import Derivatives
from hessagd._problem.box import clipped
from hessagd._problem.point import Point

# On an exponential's tail each of Newton's steps gains a factor e, and 700 span float64. Trials
# that grow by this factor and then bisect find the edge of such a plateau in a dozen.
_GROWTH = 4
#: So many such trials span 24 orders of magnitude.
MOST_TRIALS = 40
#: A change of the value stands out if it is this many times the noise.
CLEAR_OF_NOISE = 8
# A decrease that is this many times what the slopes explain is noise, or the far side of a valley.
_CREDIBLE = 4


class Ray(NamedTuple):
    """The first trial is `step`. Later ones shrink, for as long as that could bring enough."""

    step: Vector
    expected: Scalar  # the decrease that `step` should bring
    least: Scalar  # the decrease that is enough
    budget: Count  # of trials
    grows: Flag = np.False_  # trials first grow while the value goes down, and then bisect
    bisects: Flag = np.False_  # they close in on where a level value starts to rise

    @classmethod
    def across_plateau(cls, step: Vector, least: Scalar, budget: Count) -> "Ray":
        """Where no slope is left to follow, a valley may lie between plateau and higher ground."""
        return cls(step, step.dtype.type(np.inf), least, budget, bisects=np.True_)

    @classmethod
    def single_trial(cls, step: Vector, is_wanted: Flag) -> "Ray":
        """It only measures the rise."""
        infinity = step.dtype.type(np.inf)
        return cls(step, expected=infinity, least=infinity, budget=count(is_wanted))


class Probe(NamedTuple):
    """Lengths are in multiples of the ray's step."""

    point: Point  # lower than the origin if `has_fallen`, and otherwise the origin
    has_fallen: Flag
    spent: Count
    last_rise: Scalar  # of the value at the last trial, or infinity if that was not finite
    length: Scalar  # of the next trial
    short: Scalar  # the longest known to be too short
    long: Scalar  # the shortest known to be too long
    decrease_at_short: Scalar


def probe(derivatives: Derivatives, origin: Point, ray: Ray, noise: Scalar) -> Probe:
    def goes_on(search: Probe) -> Flag:
        is_found = search.has_fallen & (search.long < np.inf)
        could_gain = (search.short > 0) | (search.length * ray.expected > ray.least)
        is_promising = (search.spent == 0) | (could_gain & (search.short < search.long))
        return is_promising & ~is_found & (search.spent < ray.budget)

    def one_trial(search: Probe) -> Probe:
        x = clipped(derivatives.box, origin.x + search.length * ray.step)
        return _after(search, derivatives.evaluate(x), origin, ray, noise)

    zero = ray.step.dtype.type(0)
    first = Probe(
        point=origin,
        has_fallen=np.False_,
        spent=count(0),
        last_rise=zero,
        length=zero + 1,
        short=zero,
        long=xp.where(ray.bisects, zero + 1, np.inf),
        decrease_at_short=zero,
    )
    return loop(goes_on, one_trial, first)


def _after(search: Probe, trial: Point, origin: Point, ray: Ray, noise: Scalar) -> Probe:
    decrease = xp.where(trial.is_finite, origin.value - trial.value, -np.inf)
    descent = -dot(trial.grad, ray.step)
    explained = search.length * xp.where(search.length > 1, descent, ray.expected)
    is_credible = decrease <= _CREDIBLE * explained + noise
    is_lowest = is_credible & (decrease > xp.maximum(ray.least, origin.value - search.point.value))

    is_falling = is_credible & (descent > 0) & (decrease >= search.decrease_at_short - noise)
    is_level = decrease >= -ray.least
    is_short = (ray.grows & is_falling) | (ray.bisects & is_level)
    short = xp.where(is_short, search.length, search.short)
    long = xp.where(is_short, search.long, search.length)
    within = xp.where((short > 0) | ray.bisects, (short + long) / 2, long / _GROWTH)
    return Probe(
        point=select(is_lowest, trial, search.point),
        has_fallen=search.has_fallen | is_lowest,
        spent=search.spent + 1,
        last_rise=-decrease,
        length=xp.where(long == np.inf, _GROWTH * short, within),
        short=short,
        long=long,
        decrease_at_short=xp.where(is_short, decrease, search.decrease_at_short),
    )


def inwards_ray(
    derivatives: Derivatives, origin: Point, inwards: Vector, noise: Scalar, budget: Count
) -> Ray:
    """Off the bounds along which the slope steepens, as it does for a standard deviation of 0.

    `inwards` has the sign of the way in. Finding the ray takes one gradient of the budget.
    """
    box = derivatives.box
    assert box is not None
    slight = derivatives.error**0.75 * xp.maximum(abs(origin.x), 1)
    step = inwards * xp.minimum(slight, (box.upper - box.lower) / 4)
    slope = inwards * derivatives.evaluate(box.project(origin.x + step)).grad
    step = xp.where(slope < xp.minimum(inwards * origin.grad, 0), step, 0)
    return Ray(
        step=_GROWTH * step,
        expected=noise,
        least=CLEAR_OF_NOISE * noise,
        budget=count(xp.any(step != 0)) * xp.minimum(MOST_TRIALS, budget - 1),
        grows=np.True_,
    )
