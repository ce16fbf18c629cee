"""The search for an epoch's first step: the weak Wolfe conditions, one trial for each gradient.

See Nocedal and Wright (2006), section 3.5.
"""

from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import count, select
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Flag, Scalar

# The usual c1 and c2 for quasi-Newton steps: nearly any decrease, and any real flattening.
_DECREASE = 1e-4
_CURVATURE = 0.9
# After this many trials in a bracket any decrease will do: a kink or a wall has no Wolfe point.
_WOLFE_TRIALS = 6
# Shrinking and growing both accelerate, so this many trials span the whole range of float64.
_MAX_TRIALS = 50


class Trial(NamedTuple):
    """A point on the line. Its change and slope are scaled so that the slope at 0 is -1."""

    step: Scalar
    change: Scalar
    slope: Scalar

    @property
    def has_decreased(self) -> Flag:
        """Armijo's condition. It fails for an unusable trial, whose change is NaN."""
        return self.change <= -_DECREASE * self.step


class LineSearch(NamedTuple):
    short: Trial  # the longest step known to be too short
    long: Trial  # the shortest known to be too long, or infinity
    trials: Count

    @classmethod
    def first(cls, dtype: np.dtype) -> "LineSearch":
        zero = dtype.type(0)
        return cls(
            short=Trial(step=zero, change=zero, slope=zero - 1),
            long=Trial(step=zero + np.inf, change=zero, slope=zero),
            trials=count(0),
        )

    @property
    def is_bracketed(self) -> Flag:
        return self.long.step < np.inf

    def reopened(self, condition: Flag) -> "LineSearch":
        """Without the upper end of the bracket, which noise may have set."""
        step = xp.where(condition, np.inf, self.long.step)
        return self._replace(long=self.long._replace(step=step))

    def accepts(self, trial: Trial, is_longest: Flag | bool = False) -> Flag:
        """`is_longest` says that no longer step may be tried."""
        has_flattened = trial.slope >= -_CURVATURE
        is_lenient = (self.is_bracketed & (self.trials >= _WOLFE_TRIALS)) | is_longest
        return trial.has_decreased & (has_flattened | is_lenient)

    def has_failed(self, has_moved: Flag) -> Flag:
        """Whether to give up after a trial that was not accepted."""
        return (self.trials >= _MAX_TRIALS) | (self.is_bracketed & ~has_moved)

    def narrowed(self, trial: Trial) -> tuple["LineSearch", Scalar]:
        """After a trial that was not accepted. Also the next step."""
        search = LineSearch(
            short=select(trial.has_decreased, trial, self.short),
            long=select(trial.has_decreased, self.long, trial),
            trials=self.trials + 1,
        )
        boldness = xp.exp2(self.trials.astype(trial.step.dtype))
        within = _interpolated(search.short, search.long, boldness)
        return search, xp.where(search.is_bracketed, within, _extrapolated(trial, boldness))


def _extrapolated(trial: Trial, boldness: Scalar) -> Scalar:
    """The slope's own trend says how far it has to go to reach zero."""
    reach = xp.where(trial.slope > -1, 1 / (1 + trial.slope), 4 * boldness)
    return trial.step * xp.clip(reach, 2, 10 * boldness)


def _interpolated(short: Trial, long: Trial, boldness: Scalar) -> Scalar:
    """It keeps away from both ends, and has nothing to go on after a trial that was not finite."""
    least = xp.where(short.step > 0, 0.1, 0.02 / boldness)
    share = cubic_minimum(short, long)
    blind = xp.maximum(least, 0.3 / boldness)
    share = xp.where(xp.isfinite(share), xp.clip(share, least, 0.7), blind)
    return short.step + share * (long.step - short.step)


def cubic_minimum(a: Trial, b: Trial) -> Scalar:
    """Where the cubic through two trials is lowest, as a share of the way from a to b."""
    chord = (b.change - a.change) / (b.step - a.step)
    square = 3 * chord - 2 * a.slope - b.slope
    cube = a.slope + b.slope - 2 * chord
    return -a.slope / (square + xp.sqrt(square * square - 3 * cube * a.slope))
