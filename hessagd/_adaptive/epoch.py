"""One epoch of AGD in a frozen metric M = W^-1 / eta, and the movement trigger that ends it.

    x[k+1] = y[k] - eta W grad f(y[k])
    y[k+1] = x[k+1] + k / (k + 3) (x[k+1] - x[k])

Gradients are taken at y only, so the state holds y and the velocity x[k] - x[k-1]. Step 0 has no momentum, and
its line search sets eta.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._arrays import count, dot


class Epoch(NamedTuple):
    k: Array
    eta: Array
    velocity: Array
    speed: Array  # |velocity|^2 in the norm M
    movement: Array  # the sum of the speeds so far
    decrease: Array  # of the value, so far
    threshold: Array


class Move(NamedTuple):
    """A proposed step from y[k] to y[k+1], and the epoch that follows if it is kept."""

    displacement: Array
    slope: Array  # displacement . grad
    epoch: Epoch


def first_epoch(x: Array) -> Epoch:
    zero = jnp.zeros((), x.dtype)
    return Epoch(count(0), zero + 1, jnp.zeros_like(x), zero, zero, zero, zero)


def propose(epoch: Epoch, grad: Array, direction: Array, searched_step: Array) -> Move:
    """The next step, where `direction` is W grad."""
    first = epoch.k == 0
    k = epoch.k.astype(grad.dtype)
    eta = jnp.where(first, searched_step, epoch.eta)
    before, now = (k - 1) / (k + 2), k / (k + 3)
    velocity = jnp.where(first, 0, before * epoch.velocity) - eta * direction
    descent = eta * dot(grad, direction)
    drift = jnp.where(first, 0, before * dot(grad, epoch.velocity))
    # Expanding |velocity|^2 leaves M only in the products M W grad, so M itself is never needed.
    speed = jnp.where(first, 0, before**2 * epoch.speed) - 2 * drift + descent
    movement = jnp.where(first, 0, epoch.movement) + speed
    following = Epoch(epoch.k + 1, eta, velocity, speed, movement, epoch.decrease, epoch.threshold)
    return Move(now * velocity - eta * direction, now * (drift - descent) - descent, following)


def is_triggered(epoch: Epoch) -> Array:
    """The paper's trigger, k * sum |dx|^2 >= threshold, with a threshold that follows the run."""
    return epoch.k.astype(epoch.movement.dtype) * epoch.movement >= epoch.threshold


def restarted(epoch: Epoch, when: Array, ratio: float) -> Epoch:
    """Where `when` holds, a new epoch whose threshold is `ratio` times the decrease of this one."""
    return epoch._replace(
        k=jnp.where(when, 0, epoch.k),
        decrease=jnp.where(when, 0, epoch.decrease),
        threshold=jnp.where(when, ratio * epoch.decrease, epoch.threshold),
    )
