"""Keeps the best point, tells when a run has stalled, and names the reason."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, epsilon, rounding, select
from hessagd._backend.namespace import xp
from hessagd._problem.run import Level, Stats
from hessagd._status import Status

# Gradients without progress that make a stall. Long runs get a share more, as their gradient norm is more erratic.
_PATIENCE, _PATIENCE_SHARE = 20, 8
# Where the value no longer resolves progress, the gradient norm must fall by this factor to count.
_NORM_PROGRESS = 0.9
# A run that is still as steep as its start after this many gradients is not just slow.
_LONG_RUN = 2000
# A value that falls more slowly than this power of x is levelling off.
_LEAST_POWER = 0.25


class Progress(NamedTuple):
    start: Level
    start_size: Array  # 1 + |x0|
    lowest: Array  # of all values
    mark: Level  # the best point at the last progress
    idle: Array  # gradients since then, or since the last stall
    stalls: Array  # since the last progress
    obstacle: (
        Array  # the last non-finite trial since then: -inf, NaN for any other kind, or 0 for none
    )

    @classmethod
    def at(cls, start: Level, size: Any) -> "Progress":
        return cls(start, size, start.value, start, count(0), count(0), size.dtype.type(0))

    def is_low(self, trial: Level, noise: Array, eps: float) -> Array:
        """Whether a trial is, within noise, as low as any point so far, and not above the start."""
        ceiling = self.start.value + 4 * rounding(self.start.value, eps)
        return trial.finite & (trial.value <= xp.minimum(self.lowest + noise, ceiling))

    def after(
        self, trial: Level, is_low: Array, best: Level, noise: Array, tol: Array
    ) -> tuple["Progress", Array]:
        """Also returns whether the trial replaces `best`: among low points, the smaller gradient wins."""
        lowest = xp.where(trial.finite, xp.minimum(self.lowest, trial.value), self.lowest)
        is_lower = (best.value > lowest + noise) | (trial.grad_norm <= tol)
        is_best = is_low & (
            (trial.grad_norm < best.grad_norm) | (is_lower & (best.grad_norm > tol))
        )
        has_gained = (trial.value < self.mark.value - noise) | (
            trial.grad_norm < _NORM_PROGRESS * self.mark.grad_norm
        )
        obstacle = xp.where(trial.value == -np.inf, trial.value, trial.value * np.nan)
        obstacle = xp.where(trial.finite | (self.obstacle == -np.inf), self.obstacle, obstacle)
        mark = Level(xp.minimum(trial.value, self.mark.value), trial.grad_norm)
        gained = self._replace(
            mark=mark, idle=count(0), stalls=count(0), obstacle=obstacle.dtype.type(0)
        )
        progress = select(
            is_best & has_gained, gained, self._replace(idle=self.idle + 1, obstacle=obstacle)
        )
        return progress._replace(lowest=lowest), is_best

    def refreshed(self) -> "Progress":
        """A long run's patience is meant for plain steps. A few Hessians that bring no progress use it up."""
        return self._replace(idle=xp.where(self.idle > _PATIENCE, 2 * self.idle, self.idle))

    def is_idle(self, n_grad: Array) -> Array:
        return self.idle > _PATIENCE + n_grad // _PATIENCE_SHARE

    def _has_fallen(self, best: Level, factor: float) -> Array:
        """By this many times what the start gave reason to expect."""
        start = self.start
        return (start.value - best.value) / factor > abs(
            start.value
        ) + start.grad_norm * self.start_size

    def _is_steep(self, best: Level) -> Array:
        return best.grad_norm > 1e-3 * self.start.grad_norm

    def has_run_away(self, best: Level) -> Array:
        return self._has_fallen(best, epsilon(best.value.dtype) ** -3) & self._is_steep(best)

    def has_escaped(self, best: Level, size: Array, outwards: Array) -> Array:
        """For a run that rounding has stopped, and that need not have come as far. It has |x| and grad . x as given.

        After a steep start the fall says nothing, but x may be far out and the value far below 0. Either way a value
        that falls as a power of x has a slope to match, and one near a distant minimum has not.
        """
        far = 1e-3 / epsilon(best.value.dtype)
        is_far = (self._has_fallen(best, far) & self._is_steep(best)) | (
            (size > far * self.start_size) & (best.value < -far)
        )
        return is_far & ~(
            abs(outwards) <= _LEAST_POWER * (xp.minimum(self.start.value, 0) - best.value)
        )

    def diagnosed(self, best: Level, stats: Stats) -> Stats:
        """End a run that no remedy gets out of its stall."""
        start, eps = self.start, epsilon(best.value.dtype)
        # At a pole, such as a variance that shrinks to 0, the value falls slowly and the gradient explodes.
        is_pole = (self.obstacle == -np.inf) | (
            self._has_fallen(best, 10) & (best.grad_norm * eps > start.grad_norm)
        )
        # An overflow from one wild trial near a minimum is no wall: there the gradient would have shrunk.
        is_wall = xp.isnan(self.obstacle) & (best.grad_norm > eps**0.5 * start.grad_norm)
        stats = stats.ended(is_pole, Status.UNBOUNDED)
        return stats.ended(is_wall, Status.NON_FINITE).ended(True, Status.PRECISION_LIMIT)

    def suggests_no_minimum(self, best: Level, stats: Stats) -> Array:
        """For the message of a failure: the gradient exploded, or stayed steep while the value fell a long way."""
        steepness, has_stalled = (
            best.grad_norm / self.start.grad_norm,
            stats.status != Status.MAX_GRADS.value,
        )
        is_steep = (has_stalled & (steepness > 1e-3)) | (
            (stats.counts.n_grad > _LONG_RUN) & (steepness > 0.1)
        )
        return (is_steep & (self.start.value - best.value > abs(self.start.value))) | (
            steepness > 1e4
        )
