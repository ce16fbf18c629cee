"""The integral of exp(-f(x, u)) over u by Laplace's method, and its gradient in x.

See Kristensen and others (2016). The log-determinant needs the Hessian at the mode to full
precision, so the mode is found by Newton's own steps. Each search starts from the same point, which
makes the value a pure function of x.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import count, epsilon, rounding
from hessagd._backend.control import loop
from hessagd._backend.sums import dot
from hessagd._backend.types import Count, Flag, Scalar, Tensor, Vector
from hessagd._inference.latent import Joint, LatentHessian

# On an exponential's wall each of Newton's steps gains only a factor e.
_MOST_STEPS = 100
# A step is halved until it gains this share of what its slope promises, at most so often.
_ARMIJO = 1e-4
_MOST_HALVINGS = 60


class Search(enum.IntEnum):
    """How the search for a mode stands."""

    FOUND = 0
    RUNNING = 1
    NOT_FINITE = 2
    NOT_DEFINITE = 3
    NO_END = 4


class Mode(NamedTuple):
    u: Vector
    value: Scalar
    entries: Tensor  # of the Hessian
    decrement: Scalar
    steps: Count
    status: Count  # a `Search`


def mode(joint: Joint, hessian: LatentHessian, x: Vector, start: Vector) -> Mode:
    eps = epsilon(start.dtype)
    at_x = functools.partial(joint, x)

    def newton(last: Mode) -> Mode:
        value, grad = jax.value_and_grad(at_x)(last.u)
        entries = hessian.entries(x, last.u)
        step, is_definite = hessian.solve(entries, grad)
        decrement = dot(grad, step)
        noise = rounding(abs(value) + start.size, eps)
        # Differences of the outer gradient need the mode to within rounding, where progress stops.
        has_stopped = (decrement <= noise) & (decrement > last.decrement / 4)
        is_there = (decrement <= start.size * eps**1.5) | has_stopped
        is_finite = jnp.isfinite(value + decrement)
        searches = is_finite & ~is_there

        def length(halvings: Count) -> Scalar:
            return 0.5 ** halvings.astype(value.dtype)

        def is_too_long(halvings: Count) -> Flag:
            enough = value - _ARMIJO * length(halvings) * decrement + 64 * noise
            has_gained = at_x(last.u - length(halvings) * step) <= enough
            return searches & (halvings < _MOST_HALVINGS) & ~has_gained

        halvings = loop(is_too_long, lambda halvings: halvings + 1, jnp.zeros_like(last.steps))
        goes_on = searches & (halvings < _MOST_HALVINGS) & (last.steps < _MOST_STEPS)
        status = jnp.where(is_there, Search.FOUND.value, Search.NO_END.value)
        status = jnp.where(is_definite, status, Search.NOT_DEFINITE.value)
        status = jnp.where(is_finite, status, Search.NOT_FINITE.value)
        return Mode(
            u=jnp.where(goes_on, last.u - length(halvings) * step, last.u),
            value=value,
            entries=entries,
            decrement=decrement,
            steps=last.steps + 1,
            status=count(jnp.where(goes_on, Search.RUNNING.value, status)),
        )

    infinity = jnp.full((), np.inf, start.dtype)
    first = Mode(
        u=start,
        value=infinity,
        entries=jnp.zeros(jax.eval_shape(hessian.entries, x, start).shape, start.dtype),
        decrement=infinity,
        steps=count(0),
        status=count(Search.RUNNING.value),
    )
    return jax.lax.while_loop(lambda found: found.status == Search.RUNNING.value, newton, first)


def value_and_gradient(
    joint: Joint, hessian: LatentHessian, search: Callable[[Vector], Mode], x: Vector
) -> tuple[Scalar, Vector]:
    """Of minus the logarithm of the integral. They are NaN if no mode was found."""
    found = search(x)
    u = found.u
    logdet, by_entries = hessian.logdet(found.entries)
    value = found.value + logdet / 2 - u.size * math.log(2 * math.pi) / 2

    _, pull_back = jax.vjp(hessian.entries, x, u)
    by_x, by_u = pull_back(by_entries / 2)
    # The mode moves with x, and takes the log-determinant with it.
    pull, _ = hessian.solve(found.entries, by_u)
    of_joint, through_mode = jax.jvp(jax.grad(joint), (x, u), (jnp.zeros_like(x), pull))
    grad = of_joint + by_x - through_mode

    is_found = found.status == Search.FOUND.value
    is_sound = is_found & hessian.is_complete(x, u, found.entries) & jnp.isfinite(logdet)
    return jnp.where(is_sound, value, np.nan), jnp.where(is_sound, grad, np.nan)
