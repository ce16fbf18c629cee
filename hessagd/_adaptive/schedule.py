"""When to take a Hessian: once gradients have cost as much as one would.

That is the balance of the paper's Corollary 1. The costs are estimates (costs.py). No clock is
read, so a run repeats exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import count
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Flag, Scalar
from hessagd._problem.run import Counts, Limits

# Under a cap, an interval is at least this many times the run so far, over the Hessians left.
_RATIONING = 2.5
# A Hessian has helped if |grad| then falls by this factor in the time that the Hessian took.
_HELPFUL = math.exp(-4)
# Intervals grow by this factor after one that has not, and by that after one of no use at all.
_BACKOFF = 2
_BACKOFF_IF_UNUSABLE = 8


class RefreshCost(NamedTuple):
    """In steps. Under a trace these are arrays, so that a new `hessian_cost` compiles nothing."""

    interval: float | Scalar  # of a refresh
    gradients: int | Count = 0  # that the oracle itself spends
    block: int | Count = 0  # with bounds: of a factor for other free variables
    first: float | Scalar = 0.0  # the interval before the first Hessian, or 0 for the usual one
    trusted: int | Count = 1  # Hessians after which the interval does not grow, help or not
    step: float | Scalar = 0.0  # the nanoseconds of a step itself

    def overridden(self, hessian_cost: float | None) -> "RefreshCost":
        """With the user's price, which is kept to whatever the Hessians bring."""
        if hessian_cost is None:
            return self
        return self._replace(interval=hessian_cost, first=0.0, trusted=UNLIMITED)

    def typed(self, dtype: np.dtype) -> "RefreshCost":
        """For a jitted call."""
        return RefreshCost(
            interval=dtype.type(min(float(self.interval), UNLIMITED)),
            gradients=count(self.gradients),
            block=count(self.block),
            first=dtype.type(min(float(self.first), UNLIMITED)),
            trusted=count(self.trusted),
            step=dtype.type(min(float(self.step), UNLIMITED)),
        )


def is_affordable(counts: Counts, limits: Limits, cost: RefreshCost) -> Flag:
    """Whether the budgets allow a Hessian, and a step with it."""
    has_gradients = counts.n_grad + cost.gradients < limits.max_grads
    return (counts.n_hess < limits.max_hessians) & has_gradients


def steps_to_reach(target: Scalar, norm: Scalar, earlier_norm: Scalar, steps: Count) -> Scalar:
    """If the gradient norm goes on falling as it did from `earlier_norm` in so many steps."""
    rate = xp.log(earlier_norm / norm) / xp.maximum(steps, 1).astype(norm.dtype)
    return xp.where(rate > 0, xp.log(norm / target) / rate, np.inf)


class Schedule(NamedTuple):
    last: Count  # the count of gradients at the last refresh
    last_norm: Scalar  # the gradient norm then, or 0 before the first
    backoff: Scalar  # intervals are this many times the cost
    is_postponed: Flag = np.False_
    is_due: Flag = np.False_

    @classmethod
    def first(cls, n_grad: Count, dtype: np.dtype) -> "Schedule":
        return cls(last=n_grad, last_norm=dtype.type(0), backoff=dtype.type(1))

    def next_look(self, counts: Counts, limits: Limits, cost: RefreshCost) -> Count:
        """The count of gradients at which to think about a Hessian."""
        dtype = self.backoff.dtype
        hessians_left = (limits.max_hessians - counts.n_hess).astype(dtype)
        run_so_far = self.last.astype(dtype) + cost.interval
        rationed = _RATIONING * run_so_far / xp.maximum(hessians_left, 1)
        interval = xp.maximum(xp.maximum(cost.interval, 1) * self.backoff, rationed)
        # With tol=0 the first is not put off, since it also keeps a hard fit out of a wrong basin.
        has_own_wait = (cost.first > 0) & ((limits.tol > 0) | (cost.first < interval))
        is_first = (counts.n_hess == 0) & has_own_wait
        wait = xp.where(is_first, xp.maximum(cost.first, rationed), interval)
        wait = xp.where(self.is_postponed, xp.maximum(wait, 2 * interval), wait)
        look = self.last + count(xp.minimum(xp.ceil(wait), UNLIMITED // 2))
        return xp.where(is_affordable(counts, limits, cost), look, UNLIMITED)

    def looked(
        self, n_grad: Count, norm: Scalar, start_norm: Scalar, tol: Scalar, cost: RefreshCost
    ) -> "Schedule":
        """A run that should end within the time of a Hessian gets one more interval, but once."""
        earlier_norm = xp.where(self.last_norm > 0, self.last_norm, start_norm)
        ends_soon = steps_to_reach(tol, norm, earlier_norm, n_grad - self.last) < cost.interval
        postpones = ends_soon & ~self.is_postponed
        return self._replace(is_postponed=postpones, is_due=~postpones)

    def refreshed(
        self, counts: Counts, norm: Scalar, is_usable: Flag, cost: RefreshCost
    ) -> "Schedule":
        """`counts` includes the new Hessian. Those that do not help become rare."""
        steps = steps_to_reach(norm * _HELPFUL, norm, self.last_norm, counts.n_grad - self.last)
        last_has_helped = (steps < cost.interval) | (counts.n_hess <= cost.trusted)
        backoff = xp.where(last_has_helped, 1, _BACKOFF * self.backoff)
        return Schedule(
            last=counts.n_grad,
            last_norm=norm,
            backoff=xp.where(is_usable, backoff, _BACKOFF_IF_UNUSABLE * self.backoff),
        )

    def skipped(self, n_grad: Count) -> "Schedule":
        """After a refresh for which the driver got no Hessian."""
        return self._replace(last=n_grad, is_due=np.False_)
