"""When to buy a Hessian: once gradients have cost as much as one would, the balance of Corollary 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._problem.box import Box
from hessagd._problem.run import Counts, Level, Limits

# Under a cap, an interval is at least this many times the run so far, divided by the Hessians left.
_RATIONING = 2.5
# A Hessian has helped if log |grad| then falls by this much in the time that the Hessian took.
_HELPFUL_FALL = 4.0


class Price(NamedTuple):
    """What a refresh costs."""

    interval: Array  # its time, in steps
    probes: Array  # the gradients that the oracle itself spends
    adapts: Array  # the interval is our own estimate, and may be stretched
    patience: Array | None = None  # with bounds: the time of a new factor for other free variables, in steps


class Terms(NamedTuple):
    """What a run may spend, what a Hessian costs it, and its bounds. They are arrays, so new ones compile nothing."""

    limits: Limits
    price: Price
    box: Box | None = None


class Schedule(NamedTuple):
    last: Array  # n_grad at the last refresh
    last_norm: Array  # the gradient norm then
    stretch: Array  # intervals are this many times the price
    wanted: Array


def new_schedule(n_grad: Array, dtype: Any) -> Schedule:
    zero = jnp.zeros((), dtype)
    return Schedule(n_grad, zero, zero + 1, jnp.asarray(False))


def started(schedule: Schedule, start: Level) -> Schedule:
    return schedule._replace(last_norm=start.grad_norm)


def is_affordable(counts: Counts, limits: Limits, price: Price) -> Array:
    """Whether the budgets allow a Hessian, and a step with it."""
    return (counts.n_hess < limits.max_hessians) & (counts.n_grad + price.probes < limits.max_grads)


def _rate(schedule: Schedule, counts: Counts, best: Level) -> Array:
    spent = jnp.maximum(counts.n_grad - schedule.last, 1).astype(best.value.dtype)
    return jnp.log(schedule.last_norm / best.grad_norm) / spent


def is_due(schedule: Schedule, counts: Counts, best: Level, limits: Limits, price: Price, horizon: float = 0) -> Array:
    spent, last, left = (
        number.astype(best.value.dtype)
        for number in (counts.n_grad, schedule.last, limits.max_hessians - counts.n_hess)
    )
    rationed = _RATIONING * (last + price.interval) / jnp.maximum(left, 1)
    intervals = (spent - last) / jnp.maximum(jnp.maximum(price.interval, 1) * schedule.stretch, rationed)
    arrives_sooner = _rate(schedule, counts, best) * price.interval > jnp.log(best.grad_norm / limits.tol)
    may_finish = price.adapts & (limits.tol > 0) & (counts.n_hess == 0) & (spent < horizon)
    # A steep fall at the start flatters the rate for a long time, so the forecast buys one more interval at most.
    return ~may_finish & (intervals >= jnp.where(arrives_sooner, 2, 1))


def refreshed(schedule: Schedule, counts: Counts, best: Level, price: Price, usable: Array) -> Schedule:
    """The schedule after a refresh, whose queries `counts` includes. Hessians that do not help become rare."""
    helped = (_rate(schedule, counts, best) * price.interval > _HELPFUL_FALL) | (counts.n_hess == 1) | ~price.adapts
    stretch = jnp.where(usable, jnp.where(helped, 1, 2 * schedule.stretch), 8 * schedule.stretch)
    return Schedule(counts.n_grad, best.grad_norm, stretch, jnp.asarray(False))
