"""The integral of exp(-f(x, u)) over u, by Laplace's method, and its gradient in x (Kristensen and others, 2016).

The log-determinant needs the Hessian at the mode to full precision, so the mode is found by Newton's own steps. Each
search starts from the same point, which makes the value a pure function of x.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dot, epsilon, rounding
from hessagd._backend.control import loop

# On an exponential's wall each of Newton's steps gains only a factor e.
_MOST_STEPS = 100
# A step is halved until it gains this share of what its slope promises, at most this often.
_ARMIJO, _MOST_HALVINGS = 1e-4, 60


class Search(enum.IntEnum):
    """How the search for a mode stands."""

    FOUND = 0
    RUNNING = 1
    NOT_FINITE = 2
    NOT_DEFINITE = 3
    NO_END = 4


class Mode(NamedTuple):
    u: Array
    value: Array
    entries: Array  # of the Hessian
    decrement: Array
    steps: Array
    status: Array


def mode(joint: Any, hessian: Any, x: Array, start: Array) -> Mode:
    eps, at_x = epsilon(start.dtype), functools.partial(joint, x)

    def newton(now: Mode) -> Mode:
        (value, grad), entries = jax.value_and_grad(at_x)(now.u), hessian.entries(x, now.u)
        step, is_definite = hessian.solve(entries, grad)
        left, noise = dot(grad, step), rounding(abs(value) + start.size, eps)
        # Finite differences of the outer gradient need the mode to within rounding, which shows when progress stops.
        is_there = (left <= start.size * eps**1.5) | ((left <= noise) & (left > now.decrement / 4))
        status = jnp.where(
            is_there,
            jnp.where(is_definite, Search.FOUND.value, Search.NOT_DEFINITE.value),
            Search.RUNNING.value,
        )
        status = jnp.where(jnp.isfinite(value + left), status, Search.NOT_FINITE.value)

        def is_too_long(halvings: Array) -> Array:
            length = 0.5 ** halvings.astype(value.dtype)
            return ~(at_x(now.u - length * step) <= value - _ARMIJO * length * left + 64 * noise)

        halvings = loop(
            lambda k: (status == Search.RUNNING.value) & (k < _MOST_HALVINGS) & is_too_long(k),
            lambda k: k + 1,
            count(0) + 0 * now.steps,
        )
        is_spent = (status == Search.RUNNING.value) & (
            (halvings == _MOST_HALVINGS) | (now.steps == _MOST_STEPS)
        )
        status = jnp.where(
            is_spent, jnp.where(is_definite, Search.NO_END.value, Search.NOT_DEFINITE.value), status
        )
        u = jnp.where(
            status == Search.RUNNING.value,
            now.u - 0.5 ** halvings.astype(value.dtype) * step,
            now.u,
        )
        return Mode(u, value, entries, left, now.steps + 1, count(status))

    shape, infinity = (
        jax.eval_shape(hessian.entries, x, start).shape,
        jnp.full((), np.inf, start.dtype),
    )
    first = Mode(
        start,
        infinity,
        jnp.zeros(shape, start.dtype),
        infinity,
        count(0),
        count(Search.RUNNING.value),
    )
    return jax.lax.while_loop(lambda now: now.status == Search.RUNNING.value, newton, first)


def value_and_gradient(
    joint: Any, hessian: Any, search: Callable[[Array], Mode], x: Array
) -> tuple[Array, Array]:
    """Of minus the logarithm of the integral. They are NaN if no mode was found."""
    found = search(x)
    u, (logdet, slopes) = found.u, hessian.logdet(found.entries)
    is_sound = (
        (found.status == Search.FOUND.value)
        & hessian.is_complete(x, u, found.entries)
        & jnp.isfinite(logdet)
    )
    direct, along = jax.vjp(hessian.entries, x, u)[1](slopes / 2)
    # The mode moves with x, and takes the log-determinant with it.
    pull = hessian.solve(found.entries, along)[0]
    plain, carried = jax.jvp(jax.grad(joint), (x, u), (jnp.zeros_like(x), pull))
    value = found.value + logdet / 2 - u.size * np.log(2 * np.pi).item() / 2
    return jnp.where(is_sound, value, np.nan), jnp.where(is_sound, plain + direct - carried, np.nan)
