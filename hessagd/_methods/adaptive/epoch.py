"""One epoch of AGD in a frozen metric M = W^-1 / eta, and the movement trigger that ends it.

    x[k+1] = y[k] - eta W grad f(y[k])
    y[k+1] = x[k+1] + k / (k + 3) (x[k+1] - x[k])

Gradients are taken at y only, so the state holds y and the velocity x[k] - x[k-1]. Step 0 has no momentum, and
its line search sets eta.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._runtime.arrays import count, dots
from hessagd._runtime.cpu import fused


class Epoch(NamedTuple):
    k: Array
    eta: Array
    speed: Array  # |velocity|^2 in the norm M
    movement: Array  # the sum of the speeds so far
    decrease: Array  # of the value, so far
    threshold: Array


class Move(NamedTuple):
    """A proposed step from y[k] to y[k+1]."""

    displacement: Array
    velocity: Array
    slope: Array  # displacement . grad
    speed: Array


def first_epoch(dtype: Any) -> Epoch:
    zero = jnp.zeros((), dtype)
    return Epoch(count(0), zero + 1, zero, zero, zero, zero)


def propose(epoch: Epoch, velocity: Array, grad: Array, direction: Array) -> Move:
    """The next step, where `direction` is W grad."""
    before, now, eta, slope, speed = fused(_coefficients, epoch, *dots((grad, direction), (grad, velocity)))
    # The velocity that an earlier epoch or a rejected trial left may not be finite.
    velocity = jnp.where(before > 0, before * velocity, 0) - eta * direction
    return Move(now * velocity - eta * direction, velocity, slope, speed)


def _coefficients(epoch: Epoch, along_direction: Array, along_velocity: Array) -> tuple[Array, ...]:
    """The last momentum and the next, eta, and the slope and speed of the step."""
    k = epoch.k.astype(epoch.eta.dtype)
    before, now = jnp.maximum(k - 1, 0) / (k + 2), k / (k + 3)
    descent, drift = epoch.eta * along_direction, jnp.where(before > 0, before * along_velocity, 0)
    # Expanding |velocity|^2 leaves M only in the products M W grad, so M itself is never needed.
    return before, now, epoch.eta, now * (drift - descent) - descent, before**2 * epoch.speed - 2 * drift + descent


def advanced(epoch: Epoch, speed: Array, decrease: Array) -> Epoch:
    """The epoch after a step that was kept."""
    return epoch._replace(
        k=epoch.k + 1, speed=speed, movement=epoch.movement + speed, decrease=epoch.decrease + decrease
    )


def is_triggered(epoch: Epoch) -> Array:
    """The paper's trigger, k * sum |dx|^2 >= threshold, with a threshold that follows the run."""
    return epoch.k.astype(epoch.movement.dtype) * epoch.movement >= epoch.threshold


def restarted(epoch: Epoch, ratio: float) -> Epoch:
    """A new epoch, whose threshold is `ratio` times the decrease of this one."""
    return first_epoch(epoch.eta.dtype)._replace(threshold=ratio * epoch.decrease)
