"""The search for an epoch's first step: weak Wolfe conditions, one trial for each gradient.

See Nocedal and Wright (2006), section 3.5.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, select
from hessagd._backend.namespace import xp

# The usual constants for quasi-Newton directions: nearly any decrease, and any real flattening of the slope.
_DECREASE, _CURVATURE = 1e-4, 0.9
# After this many trials in a bracket any decrease will do: a kink or a wall of NaN has no Wolfe point.
_WOLFE_TRIALS = 6
# Shrinking and growing both accelerate, so this many trials span the whole range of float64.
_MAX_TRIALS = 50


class Trial(NamedTuple):
    """A point on the line. Its change and slope are in units of the slope at 0, which is therefore -1."""

    step: Array
    change: Array
    slope: Array

    @property
    def has_decreased(self) -> Array:
        """Armijo's condition. It fails for an unusable trial, whose change is NaN."""
        return self.change <= -_DECREASE * self.step


class LineSearch(NamedTuple):
    short: Trial  # the longest step known to be too short
    long: Trial  # the shortest known to be too long, or infinity
    trials: Array

    @classmethod
    def first(cls, dtype: Any) -> "LineSearch":
        zero = dtype.type(0)
        return cls(Trial(zero, zero, zero - 1), Trial(zero + np.inf, zero, zero), count(0))

    @property
    def is_bracketed(self) -> Array:
        return self.long.step < np.inf

    def reopened(self, when: Array) -> "LineSearch":
        """Forget the upper end of the bracket, which rounding noise may have set."""
        return self._replace(long=self.long._replace(step=xp.where(when, np.inf, self.long.step)))

    def accepts(self, trial: Trial, is_longest: Any = False) -> Array:
        """`is_longest` says that no longer step may be tried."""
        is_lenient = (self.is_bracketed & (self.trials >= _WOLFE_TRIALS)) | is_longest
        return trial.has_decreased & ((trial.slope >= -_CURVATURE) | is_lenient)

    def has_failed(self, moved: Array) -> Array:
        """Whether to give up after a trial that was not accepted."""
        return (self.trials >= _MAX_TRIALS) | (self.is_bracketed & ~moved)

    def narrowed(self, trial: Trial) -> tuple["LineSearch", Array]:
        """Take in a trial that was not accepted, and choose the next step."""
        short, long = select(trial.has_decreased, (trial, self.long), (self.short, trial))
        boldness = xp.exp2(self.trials.astype(trial.step.dtype))
        # The slope's own trend says how far it has to go to reach zero.
        reach = xp.where(trial.slope > -1, 1 / (1 + trial.slope), 4 * boldness)
        further = trial.step * xp.clip(reach, 2, 10 * boldness)
        # Interpolation is kept away from both ends of the bracket. It has nothing to go on after a non-finite trial.
        least = xp.where(short.step > 0, 0.1, 0.02 / boldness)
        share = cubic_minimum(short, long)
        share = xp.where(
            xp.isfinite(share), xp.clip(share, least, 0.7), xp.maximum(least, 0.3 / boldness)
        )
        search = LineSearch(short, long, self.trials + 1)
        return search, xp.where(
            search.is_bracketed, short.step + share * (long.step - short.step), further
        )


def cubic_minimum(a: Trial, b: Trial) -> Array:
    """Where the cubic through two trials is lowest, as a share of the way from a to b."""
    chord = (b.change - a.change) / (b.step - a.step)
    square, cube = 3 * chord - 2 * a.slope - b.slope, a.slope + b.slope - 2 * chord
    return -a.slope / (square + xp.sqrt(square * square - 3 * cube * a.slope))
