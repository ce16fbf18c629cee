"""Where a profile likelihood crosses a level, on one side of its minimum.

The signed root of the rise is nearly linear in the parameter (Bates and Watts, 1988). So this is Newton's method on
that root, inside a bracket. Its slope comes with each fit: it is the gradient along the parameter that was held.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The rise is met to this share of itself.
_ACCURACY = 1e-4
# Until the level is passed, each trial goes at most this many times as far as the last.
_GROWTH = 4.0
# A profile that is still below the level this many first steps away never reaches it. Far beyond, rounding would.
_FARTHEST = 1e8
_MOST_TRIALS = 100


class End(enum.Enum):
    CROSSED = enum.auto()
    BOUND = enum.auto()
    OPEN = enum.auto()
    UNSURE = enum.auto()


class Trial(NamedTuple):
    """A fit with one parameter held."""

    x: Any
    value: float
    grad: Any
    is_solved: bool


class Limit(NamedTuple):
    variable: int
    sign: int
    bound: float
    lowest: float  # the value at the minimum
    rise: float
    noise: float  # of a value


@np.errstate(all="ignore")
def crossing(
    fit: Callable[[Any], Trial], centre: Trial, limit: Limit, std: float
) -> tuple[float, End]:
    """`fit(start)` holds the parameter where `start` has it."""
    index, sign, bound, lowest, rise, noise = limit
    origin, eps = float(centre.x[index]), float(np.finfo(centre.x.dtype).eps)
    inner, outer, trend = centre, None, np.zeros(centre.x.size)
    # A flat direction has a huge standard error, which would be a wild first step.
    first = max(min(std * (2 * rise) ** 0.5, 4 * (abs(origin) or std)), 4 * eps * abs(origin))
    near, far, room, distance, was_flat = 0.0, np.inf, abs(float(bound) - origin), first, False
    for _ in range(_MOST_TRIALS if room else 0):
        distance = min(distance, room)
        start = inner.x + (distance - near) * trend
        start[index] = bound if distance == room else origin + sign * distance
        trial = fit(start)
        if (
            not np.isfinite(trial.value) and trend.any()
        ):  # it may be the guess of the others that left the domain
            trial = fit(np.where(np.arange(start.size) == index, start, inner.x))
        height, slope = trial.value - lowest, np.float64(sign * trial.grad[index])
        root = np.sqrt(np.maximum(height, 0))
        guess = distance + 2 * root * (rise**0.5 - root) / slope
        if trial.is_solved and abs(height - rise) <= max(_ACCURACY * rise, noise):
            return origin + sign * (
                guess if near < guess < min(far, room) else distance
            ), End.CROSSED
        if height < rise:
            was_flat = (
                near > 0
                and abs(trial.value - inner.value) <= max(_ACCURACY**2 * rise, 8 * noise)
                and distance > 100 * first
            )
            inner, near, trend = trial, distance, (trial.x - inner.x) / (distance - near)
        else:
            outer, far = trial, distance
        if near == room:
            break
        if (outer is None and near > _FARTHEST * max(first, abs(origin))) or (
            was_flat and room == np.inf
        ):
            return sign * np.inf, End.OPEN
        if outer is not None and far - near <= max(1e-7 * far, 4 * eps * (abs(origin) + far)):
            is_steep = (
                outer.is_solved
                and abs(outer.value - inner.value) <= 4 * abs(slope) * (far - near) + noise
            )
            end = End.CROSSED if is_steep else End.UNSURE if np.isfinite(outer.value) else End.BOUND
            return np.nan if end == End.UNSURE else origin + sign * near, end
        if outer is None:
            distance = min(guess, _GROWTH * near) if guess > near else _GROWTH * near
        else:
            distance = guess if near < guess < far else (near + far) / 2
    return (bound, End.BOUND) if near == room else (np.nan, End.UNSURE)
