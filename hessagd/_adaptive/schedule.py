"""When to buy a Hessian: once gradients have cost as much as one would, the balance of Corollary 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._arrays import count
from hessagd._run import Counts, Limits
from hessagd._tune import P


class Price(NamedTuple):
    """What a refresh costs."""

    interval: Array  # its time, in steps
    probes: Array  # the gradients that the oracle itself spends


class Schedule(NamedTuple):
    last: Array  # n_grad at the last refresh
    last_norm: Array  # the gradient norm then
    last_rate: Array  # the fall of log |grad| for each gradient, in the interval before
    stretch: Array  # intervals are this many times the price
    wanted: Array


def new_schedule(n_grad: Array, dtype: Any) -> Schedule:
    zero = jnp.zeros((), dtype)
    return Schedule(n_grad, zero, zero, zero + P("first", 1.0), jnp.asarray(False))


def is_affordable(counts: Counts, limits: Limits, price: Price) -> Array:
    """Whether the budgets allow a Hessian, and a step with it."""
    return (counts.n_hess < limits.max_hessians) & (counts.n_grad + price.probes < limits.max_grads)


def _rate(schedule: Schedule, n_grad: Array, grad_norm: Array) -> Array:
    return jnp.log(schedule.last_norm / grad_norm) / jnp.maximum(n_grad - schedule.last, 1).astype(grad_norm.dtype)


def is_due(schedule: Schedule, counts: Counts, grad_norm: Array, limits: Limits, price: Price) -> Array:
    dtype = grad_norm.dtype
    left = jnp.maximum(limits.max_hessians - counts.n_hess, 1).astype(dtype)
    # Under a cap, intervals grow with the run, and the faster the fewer Hessians are left.
    rationed = P("ration", 3.0) * (schedule.last.astype(dtype) + price.interval) / left
    waited = (counts.n_grad - schedule.last).astype(dtype) >= jnp.maximum(price.interval * schedule.stretch, rationed)
    arrives_sooner = _rate(schedule, counts.n_grad, grad_norm) * price.interval * P("soon", 1.0) > jnp.log(grad_norm / limits.tol)
    return waited & ~arrives_sooner


def refreshed(schedule: Schedule, counts: Counts, grad_norm: Array, helps: Array) -> Schedule:
    """The schedule after a refresh. `helps` is false if the Hessian could not be used."""
    rate = _rate(schedule, counts.n_grad, grad_norm)
    stretch = jnp.where(helps, jnp.where(counts.n_hess == 1, 1, schedule.stretch), 4 * schedule.stretch)
    return Schedule(count(counts.n_grad), grad_norm, rate, stretch, jnp.asarray(False))
