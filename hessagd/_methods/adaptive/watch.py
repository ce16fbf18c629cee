"""Tells progress from rounding noise, and names the reason when progress ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._problem.run import Level, Tally
from hessagd._runtime.arrays import count, epsilon
from hessagd._status import Status

# A computed value is trusted to this many units in the last place, until the run shows that it is noisier.
_ULPS = 8
# Gradients without progress before a remedy is tried. Long runs get more, as their gradient norm is more erratic.
_PATIENCE = 20
_PATIENCE_SHARE = 8
# Where the value no longer resolves progress, the gradient norm must fall by this factor to count.
_NORM_PROGRESS = 0.9
# A run that is still as steep as its start after this many gradients is not just slow.
_LONG_RUN = 2000
#: Setbacks in a row that end a run. The first brings a new Hessian, and the second the plain gradient.
MAX_SETBACKS = 3


class Watch(NamedTuple):
    start_value: Array
    start_norm: Array  # of the gradient
    start_size: Array  # 1 + |x0|
    lowest: Array
    measured_noise: Array
    mark_value: Array  # the best point at the last progress
    mark_norm: Array
    idle: Array  # gradients since then, or since the last setback
    setbacks: Array  # since the last progress
    obstacle: Array  # the last non-finite trial since then: -inf, NaN for any other kind, or 0 for none


def new_watch(dtype: Any) -> Watch:
    zero = jnp.zeros((), dtype)
    return Watch(zero, zero, zero, zero, zero, zero, zero, count(0), count(0), zero)


def started(watch: Watch, start: Level, length: Array) -> Watch:
    """`length` is |x0|."""
    value, norm = start
    return watch._replace(
        start_value=value,
        start_norm=jnp.maximum(norm, watch.start_norm),
        start_size=1 + length,
        lowest=value,
        mark_value=value,
        mark_norm=norm,
    )


def noise(watch: Watch, value_epsilon: float) -> Array:
    """The change in value that rounding alone could cause."""
    return jnp.maximum(_ULPS * value_epsilon * jnp.abs(watch.lowest), watch.measured_noise)


def with_noise_from(watch: Watch, rise: Array, before: Array, after: Array, value_epsilon: float) -> Watch:
    """Learn from a step so short that the slope hardly changed, and on which the value rose by more than it explains.

    That happens when f is a small difference of large terms. A jump or a hump can look alike, hence the cap.
    """
    cap = jnp.maximum(value_epsilon**0.5 * jnp.abs(watch.start_value), 1e-3 * jnp.abs(watch.lowest))
    is_straight = jnp.abs(after - before) < -0.1 * before
    is_noise = is_straight & (rise > jnp.maximum(noise(watch, value_epsilon), -4 * before)) & (4 * rise <= cap)
    return watch._replace(measured_noise=jnp.where(is_noise, 4 * rise, watch.measured_noise))


def is_low(watch: Watch, trial: Level, value_epsilon: float) -> Array:
    """Whether a trial is, within noise, as low as any point so far, and not above the start."""
    ceiling = watch.start_value + 4 * _ULPS * value_epsilon * jnp.abs(watch.start_value)
    return trial.finite & (trial.value <= jnp.minimum(watch.lowest + noise(watch, value_epsilon), ceiling))


def observe(watch: Watch, best: Level, trial: Level, tol: Array, value_epsilon: float) -> tuple[Watch, Array]:
    """Take in a trial. Also returns whether it replaces `best`: among low points, the smaller gradient wins."""
    margin = noise(watch, value_epsilon)
    lowest = jnp.where(trial.finite, jnp.minimum(watch.lowest, trial.value), watch.lowest)
    is_better = is_low(watch, trial, value_epsilon) & (
        (best.value > lowest + margin) | (trial.grad_norm < best.grad_norm) | (trial.grad_norm <= tol)
    )
    is_better &= (best.grad_norm > tol) | (trial.grad_norm < best.grad_norm)  # an answer is never given up
    fell = is_better & (trial.value < watch.mark_value - margin)
    progressed = fell | (is_better & (trial.grad_norm < _NORM_PROGRESS * watch.mark_norm))
    obstacle = jnp.where(trial.value == -jnp.inf, -jnp.inf, jnp.nan).astype(lowest.dtype)
    is_new_obstacle = ~trial.finite & (watch.obstacle != -jnp.inf)
    watch = watch._replace(
        lowest=lowest,
        measured_noise=jnp.where(fell, watch.measured_noise / 2, watch.measured_noise),
        mark_value=jnp.where(progressed, jnp.minimum(trial.value, watch.mark_value), watch.mark_value),
        mark_norm=jnp.where(progressed, trial.grad_norm, watch.mark_norm),
        idle=jnp.where(progressed, 0, watch.idle + 1),
        setbacks=jnp.where(progressed, 0, watch.setbacks),
        obstacle=jnp.where(progressed, 0, jnp.where(is_new_obstacle, obstacle, watch.obstacle)),
    )
    return watch, is_better


def is_idle(watch: Watch, n_grad: Array) -> Array:
    return watch.idle > _PATIENCE + n_grad // _PATIENCE_SHARE


def set_back(watch: Watch, when: Array) -> Watch:
    return watch._replace(idle=jnp.where(when, 0, watch.idle), setbacks=watch.setbacks + count(when))


def conclude(watch: Watch, best: Level, tally: Tally) -> Tally:
    """End the run if it has run away or is stuck."""
    dtype = best.value.dtype
    stuck = watch.setbacks >= MAX_SETBACKS
    # The fall in value, in units of what the start gave reason to expect.
    fall = (watch.start_value - best.value) / (jnp.abs(watch.start_value) + watch.start_norm * watch.start_size)
    still_steep = best.grad_norm > 1e-3 * watch.start_norm
    # A run that still moves is given half the exponent range. One that rounding has stopped far out needs less.
    ran_away = fall > jnp.where(stuck, 1e-3 / epsilon(dtype), float(jnp.finfo(dtype).max) ** 0.5)
    # At a pole, such as a variance that shrinks to 0, the value falls slowly and the gradient explodes.
    is_pole = (watch.obstacle == -jnp.inf) | ((fall > 10) & (best.grad_norm * epsilon(dtype) > watch.start_norm))
    tally = tally.ended((ran_away & still_steep) | (stuck & is_pole), Status.UNBOUNDED)
    # An overflow from one wild trial near a minimum is no wall: there the gradient would have shrunk.
    tally = tally.ended(
        stuck & jnp.isnan(watch.obstacle) & (best.grad_norm > epsilon(dtype) ** 0.5 * watch.start_norm),
        Status.NON_FINITE,
    )
    return tally.ended(stuck, Status.PRECISION_LIMIT)


def suspects_no_minimum(watch: Watch, best: Level, n_grad: Array) -> Array:
    """For the message of a run that failed: the gradient exploded, or stayed steep while the value fell a long way."""
    fell_far = watch.start_value - best.value > jnp.abs(watch.start_value)
    is_stuck_steep = (watch.setbacks >= MAX_SETBACKS) & (best.grad_norm > 1e-3 * watch.start_norm)
    is_stuck_steep |= (n_grad > _LONG_RUN) & (best.grad_norm > 0.1 * watch.start_norm)
    return (fell_far & is_stuck_steep) | (best.grad_norm > 1e4 * watch.start_norm)
