"""Where a profile likelihood crosses a level, on one side of its minimum.

The signed root of the rise is nearly linear in the parameter (Bates and Watts, 1988). So this is
Newton's method on that root, inside a bracket. Its slope comes with each fit: it is the gradient
along the parameter that was held.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The rise is met to this share of itself.
_ACCURACY = 1e-4
# Until the level is passed, each trial goes at most this many times as far as the last.
_GROWTH = 4.0
# A profile that has stopped rising this many first steps away never reaches the level.
_FAR = 100
# Nor does one that is still below it this many away. Far beyond, rounding would reach it.
_FARTHEST = 1e8
# A bracket is closed at this share of its distance.
_NARROWEST = 1e-7
# More than growing to the farthest and then bisecting take.
_MOST_TRIALS = 100


class End(enum.Enum):
    CROSSED = enum.auto()
    BOUND = enum.auto()
    OPEN = enum.auto()
    UNSURE = enum.auto()


class HeldFit(NamedTuple):
    """A fit with one parameter held."""

    x: np.ndarray
    value: float
    grad: np.ndarray
    is_solved: bool


class Side(NamedTuple):
    """One end of an interval that is looked for."""

    variable: int
    sign: int
    bound: float
    lowest: float  # the value at the minimum
    rise: float
    noise: float  # of a value


@np.errstate(all="ignore")
def crossing(
    fit: Callable[[np.ndarray], HeldFit], centre: HeldFit, side: Side, std: float
) -> tuple[float, End]:
    """`fit(start)` holds the parameter where `start` has it."""
    bracket = _Bracket(centre, side, std)
    distance = bracket.first_step
    for _ in range(_MOST_TRIALS):
        if bracket.near == bracket.room:
            break
        distance = min(distance, bracket.room)
        trial = bracket.fitted(fit, distance)
        height = trial.value - side.lowest
        slope = np.float64(side.sign * trial.grad[side.variable])
        root = np.sqrt(np.maximum(height, 0))
        newton = distance + 2 * root * (side.rise**0.5 - root) / slope
        if trial.is_solved and abs(height - side.rise) <= max(_ACCURACY * side.rise, side.noise):
            is_inside = bracket.near < newton < min(bracket.far, bracket.room)
            return bracket.position(newton if is_inside else distance), End.CROSSED
        bracket.take(trial, distance, is_below=height < side.rise)
        if bracket.near < bracket.room and (end := bracket.end(slope)) is not None:
            return end
        distance = bracket.next_distance(newton)
    return (side.bound, End.BOUND) if bracket.near == bracket.room else (np.nan, End.UNSURE)


class _Bracket:
    """Distances from the minimum: the profile is below the level at `near`, and not at `far`."""

    def __init__(self, centre: HeldFit, side: Side, std: float) -> None:
        self._side = side
        self._origin = float(centre.x[side.variable])
        self._eps = float(np.finfo(centre.x.dtype).eps)
        # A flat direction has a huge standard error, which would be a wild first step.
        step = min(std * (2 * side.rise) ** 0.5, 4 * (abs(self._origin) or std))
        self.first_step = max(step, 4 * self._eps * abs(self._origin))
        self.room = abs(float(side.bound) - self._origin)
        self.near = 0.0
        self.far = np.inf
        self._inner = centre
        self._outer: HeldFit | None = None
        self._trend = np.zeros(centre.x.size)  # of all the parameters, with the distance
        self._is_flat = False

    def position(self, distance: float) -> float:
        return self._origin + self._side.sign * distance

    def fitted(self, fit: Callable[[np.ndarray], HeldFit], distance: float) -> HeldFit:
        """The others start where their trend leads."""
        variable = self._side.variable
        start = self._inner.x + (distance - self.near) * self._trend
        start[variable] = self._side.bound if distance == self.room else self.position(distance)
        trial = fit(start)
        if not np.isfinite(trial.value) and self._trend.any():  # the trend may have left the domain
            return fit(np.where(np.arange(start.size) == variable, start, self._inner.x))
        return trial

    def take(self, trial: HeldFit, distance: float, is_below: bool) -> None:
        if not is_below:
            self._outer = trial
            self.far = distance
            return
        level = max(_ACCURACY**2 * self._side.rise, 8 * self._side.noise)
        is_level = abs(trial.value - self._inner.value) <= level
        self._is_flat = self.near > 0 and is_level and distance > _FAR * self.first_step
        self._trend = (trial.x - self._inner.x) / (distance - self.near)
        self._inner = trial
        self.near = distance

    def end(self, slope: float) -> tuple[float, End] | None:
        """If the search is over without a trial on the level."""
        outer = self._outer
        is_far_out = self.near > _FARTHEST * max(self.first_step, abs(self._origin))
        if (outer is None and is_far_out) or (self._is_flat and self.room == np.inf):
            return self._side.sign * np.inf, End.OPEN
        width = self.far - self.near
        resolution = 4 * self._eps * (abs(self._origin) + self.far)
        if outer is None or not width <= max(_NARROWEST * self.far, resolution):
            return None
        jump = abs(outer.value - self._inner.value)
        if outer.is_solved and jump <= 4 * abs(slope) * width + self._side.noise:
            return self.position(self.near), End.CROSSED
        if np.isfinite(outer.value):
            return np.nan, End.UNSURE
        return self.position(self.near), End.BOUND  # of the domain

    def next_distance(self, newton: float) -> float:
        if self._outer is None:
            return min(newton, _GROWTH * self.near) if newton > self.near else _GROWTH * self.near
        return newton if self.near < newton < self.far else (self.near + self.far) / 2
