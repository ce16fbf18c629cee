"""When to take a Hessian: once gradients have cost as much as one would, the balance of the paper's Corollary 1.

Costs are estimates in the nanoseconds of `_runtime.cost`. No clock is read, so a run repeats exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._adaptive.config import SPARSE_MEMORY, Config
from hessagd._backend import cost
from hessagd._backend.arrays import count
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.namespace import xp
from hessagd._curvature import oracles
from hessagd._curvature.dense import Dense
from hessagd._curvature.derivatives import BLOCK, product_queries
from hessagd._curvature.sparse_metric import Sparse
from hessagd._least_squares.policy import CHEAP
from hessagd._problem.objective import Problem
from hessagd._problem.run import Counts, Limits

#: Pairs need a few steps to pay back before a refresh clears them.
SHORTEST_INTERVAL = 5.0
# Under a cap, an interval is at least this many times the run so far, divided by the Hessians left.
_RATIONING = 2.5
# A Hessian has helped if log |grad| then falls by this much in the time that the Hessian took.
_HELPFUL = 4.0
# Most runs that sparse Hessians help are over within this many of them, however slowly the gradient falls at first.
_TRUSTED_SPARSE = 24

# The bookkeeping of a step: its kernels, and the vectors that they read.
_STEP_OVERHEAD, _VECTORS_READ = 4e3, 20
_BFGS_ENTRY = 0.2  # updating and applying one entry of the matrix
_ROUND_TRIP = 1e5  # of a refresh, to Python and back
# Most small fits end within this time, and a Hessian would only slow them. So the first waits that long. With tol=0
# it does not, since it also keeps a hard fit out of the wrong basin.
_BRIEF_FIT = 1.8e6
# With bounds it waits for no more than these steps. A variable of the wrong scale lags behind, and when it catches up
# the others overshoot, often on to a bound that then holds them.
_BOUNDED_START = 10.0
# Pairs learn a whole Hessian in about d steps. So one is taken later the more steps it costs for each variable, up
# to this multiple of its cost. With bounds, where a wrong scale does more harm, the multiple starts lower than 1.
_LATEST, _EARLIEST_WITH_BOUNDS = 2.0, 0.5
# Below this many variables a few secant pairs tell nearly all that a Hessian would.
_FEW_VARIABLES = 4
# A gradient cheaper than the pairs means a sparse Hessian, whose top eigenvectors seldom tell much.
_SPARSE_PENALTY = 4
# Factorising a block of a metric costs this share of building the metric.
_BLOCK_SHARE = 0.05
# A fresh sparse factor saves more steps than it costs, so it counts for this share of its time.
_SPARSE_DISCOUNT = 0.6
# On the host: handling one entry of a sparse Hessian, and the calls of one sparse refresh.
_SPARSE_ENTRY, _SPARSE_TRIP = 40.0, 1.5e6
#: The search for a pattern takes about this many products.
SEARCH_PRODUCTS = 200
# No forecast of the steps ahead is made from fewer. A search waits for at most this share of `max_grads`.
_FORECAST_STEPS, _SEARCH_SHARE = 11, 1 / 16


class RefreshCost(NamedTuple):
    """In steps. Under a trace these are arrays, so that a new `hessian_cost` compiles nothing."""

    interval: Any
    gradients: Any = 0  # that the oracle itself spends
    block: Any = 0  # with bounds: a new factor for other free variables
    first: Any = 0.0  # the interval before the first Hessian, or 0 for the usual one
    trusted: Any = 1  # Hessians after which the interval does not grow, whether or not they help
    step: Any = 0.0  # the cost of a step itself, in nanoseconds

    def overridden(self, hessian_cost: float | None) -> "RefreshCost":
        return (
            self
            if hessian_cost is None
            else self._replace(interval=hessian_cost, first=0.0, trusted=UNLIMITED)
        )

    def typed(self, dtype: Any) -> "RefreshCost":
        interval, first, step = (
            dtype.type(min(cost, UNLIMITED)) for cost in (self.interval, self.first, self.step)
        )
        return RefreshCost(
            interval, count(self.gradients), count(self.block), first, count(self.trusted), step
        )


#: For a sparse Hessian of which nothing is known before it arrives.
UNKNOWN_SPARSE = RefreshCost(8.0, block=8, trusted=UNLIMITED)


def _shortest(is_squares: bool) -> float:
    return CHEAP if is_squares else SHORTEST_INTERVAL


def _step_cost(problem: Problem, memory: int, is_dense: bool = False) -> float:
    """Without a Hessian's metric."""
    pairs = _BFGS_ENTRY * problem.size**2 if is_dense else cost.READ * problem.size * 4 * memory
    return problem.gradient_cost + _STEP_OVERHEAD + pairs + _VECTORS_READ * cost.READ * problem.size


def refresh_cost(problem: Problem, config: Config, is_automatic: bool) -> RefreshCost:
    """A user who names an oracle wants it used. "auto" also weighs what speaks against a Hessian."""
    is_automatic &= not config.is_squares
    if isinstance(config.form, Sparse):
        structure = oracles.given_structure(config.oracle)
        return (
            sparse_cost(problem, structure)._replace(trusted=UNLIMITED)
            if structure
            else UNKNOWN_SPARSE
        )
    d, step = problem.size, _step_cost(problem, config.memory, config.is_dense)
    building, applying = config.form.costs(d)
    total, applying = (
        oracles.query_cost(config.oracle, problem) + building,
        0 if config.is_dense else applying,
    )
    first = 0.0
    if is_automatic:
        if isinstance(config.form, Dense):
            total *= min(
                (_EARLIEST_WITH_BOUNDS if problem.is_bounded else 1) + total / step / d, _LATEST
            )
        elif 2 * problem.gradient_cost < step + applying:
            total *= _SPARSE_PENALTY
        first = max(total / step, _BOUNDED_START)
        total += _ROUND_TRIP * max(1, _FEW_VARIABLES / d)
        first = first if problem.is_bounded else max(total, _BRIEF_FIT) / step
    # In steps without the metric: one that makes each step dearer has that much more to earn back.
    interval, gradients = (
        max(total / step, _shortest(config.is_squares)),
        oracles.queries(config.oracle, problem).n_grad,
    )
    return RefreshCost(
        interval,
        gradients,
        int(_BLOCK_SHARE * building / step),
        first and max(first, SHORTEST_INTERVAL),
        step=step + applying,
    )


def sparse_cost(problem: Problem, structure: Any) -> RefreshCost:
    fill = structure.fill
    (products, entries), step = (
        structure.sizes,
        _step_cost(problem, SPARSE_MEMORY) + fill.solve_cost,
    )
    is_exact = bool(problem.n_residuals) or problem.has_products
    product = (
        problem.product_cost(1) if is_exact and not problem.n_residuals else problem.gradient_cost
    )
    total = products * product + _SPARSE_ENTRY * entries + fill.factor_cost + _SPARSE_TRIP
    interval = max(_SPARSE_DISCOUNT * total / step, _shortest(bool(problem.n_residuals)))
    gradients = product_queries(problem, products, is_exact).n_grad
    return RefreshCost(interval, gradients, int(interval), trusted=_TRUSTED_SPARSE, step=step)


def search_steps(problem: Problem, config: Config) -> float:
    """The steps that must come before a search for a pattern: they cost as much as it would.

    A run too large for a dense Hessian pays only for the calls. It has little else to turn to, so a forecast decides.
    """
    products = (
        SEARCH_PRODUCTS * problem.product_cost(BLOCK) if isinstance(config.form, Dense) else 0
    )
    return (products + 2 * _SPARSE_TRIP) / _step_cost(problem, config.memory, config.is_dense)


def first_search(steps: float, limits: Limits) -> int:
    return max(int(min(steps, _SEARCH_SHARE * int(limits.max_grads))), _FORECAST_STEPS)


def steps_to_reach(aim: Any, norm: Any, earlier_norm: Any, steps: Any) -> Array:
    """If the gradient norm goes on falling as it did from `earlier_norm` in so many steps."""
    rate = xp.log(earlier_norm / norm) / xp.maximum(steps, 1).astype(norm.dtype)
    return xp.where(rate > 0, xp.log(norm / aim) / rate, np.inf)


class Schedule(NamedTuple):
    last: Array  # n_grad at the last refresh
    last_norm: Array  # the gradient norm then, or 0 before the first
    backoff: Array  # intervals are this many times the cost
    is_postponed: Any
    is_due: Any

    @classmethod
    def first(cls, n_grad: Any, dtype: Any) -> "Schedule":
        return cls(n_grad, dtype.type(0), dtype.type(1), np.False_, np.False_)

    def next_look(self, counts: Counts, limits: Limits, cost: RefreshCost) -> Array:
        """The count of gradients at which to think about a Hessian."""
        last, left = (
            n.astype(self.backoff.dtype) for n in (self.last, limits.max_hessians - counts.n_hess)
        )
        rationed = _RATIONING * (last + cost.interval) / xp.maximum(left, 1)
        interval = xp.maximum(xp.maximum(cost.interval, 1) * self.backoff, rationed)
        is_first = (
            (counts.n_hess == 0) & (cost.first > 0) & ((limits.tol > 0) | (cost.first < interval))
        )
        wait = xp.where(is_first, xp.maximum(cost.first, rationed), interval)
        wait = xp.where(self.is_postponed, xp.maximum(wait, 2 * interval), wait)
        look = self.last + count(xp.minimum(xp.ceil(wait), UNLIMITED // 2))
        return xp.where(is_affordable(counts, limits, cost), look, UNLIMITED)

    def looked(
        self, n_grad: Array, norm: Array, start_norm: Array, tol: Array, cost: RefreshCost
    ) -> "Schedule":
        """A run that should end within the time of a Hessian gets one more interval, but only one."""
        earlier = xp.where(self.last_norm > 0, self.last_norm, start_norm)
        postpones = ~self.is_postponed & (
            steps_to_reach(tol, norm, earlier, n_grad - self.last) < cost.interval
        )
        return self._replace(is_postponed=postpones, is_due=~postpones)

    def refreshed(
        self, counts: Counts, norm: Array, is_usable: Any, cost: RefreshCost
    ) -> "Schedule":
        """`counts` includes the new Hessian. Those that do not help become rare."""
        steps = steps_to_reach(
            norm * float(np.exp(-_HELPFUL)), norm, self.last_norm, counts.n_grad - self.last
        )
        has_helped = (steps < cost.interval) | (counts.n_hess <= cost.trusted)
        backoff = xp.where(is_usable, xp.where(has_helped, 1, 2 * self.backoff), 8 * self.backoff)
        return Schedule(counts.n_grad, norm, backoff, np.False_, np.False_)


def is_affordable(counts: Counts, limits: Limits, cost: RefreshCost) -> Array:
    """Whether the budgets allow a Hessian, and a step with it."""
    return (counts.n_hess < limits.max_hessians) & (
        counts.n_grad + cost.gradients < limits.max_grads
    )
