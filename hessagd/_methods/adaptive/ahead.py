"""Trials beyond a point whose verdict is in doubt: off a plateau, far along Newton's step, and a little along it.

They share one loop, so that the objective is compiled once for them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._methods.adaptive.verdict import Measured
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point
from hessagd._runtime.arrays import count, dot, select
from hessagd._runtime.control import loop

# Newton steps that are tried when the test fails, each a quarter of the last.
_TRIALS = 4
# A variable runs off if this many of Newton's steps still lead down.
_RUNAWAY_STEPS = 10
# On an exponential's tail each of Newton's steps gains a factor e, and 700 span float64. Trials that grow by this
# factor and then bisect find the edge of such a plateau in this many.
_GROWTH, _PLATEAU_TRIALS = 4, 12
# A value is trusted to this many roundings, and a fall from a plateau must be this many times more.
_ULPS = 8


class Ahead(NamedTuple):
    spent: Array
    runs_off: Array  # the value still falls far beyond Newton's step
    fell: Array
    escaped: Array  # it fell from a plateau
    x: Any  # a lower point, if it fell


class _Search(NamedTuple):
    ahead: Ahead
    k: Array  # the next trial. Number -1 is the far one, and those before it look for the edge of a plateau.
    short: Array  # these two bracket that edge
    long: Array
    fall: Array  # at the short end


def look_ahead(problem: Problem, best: Point, measured: Measured, data: Data, tries: Array, budget: Array) -> Ahead:
    """The short steps are taken only with `tries`."""
    found, box = measured.findings, problem.box(data)
    noise, after_plateau = _ULPS * problem.value_epsilon * jnp.abs(best.value), -count(found.may_run_off)

    def one(now: _Search) -> _Search:
        ahead, k, is_plateau = now.ahead, now.k, now.k < -1
        length = jnp.where(k < 0, _RUNAWAY_STEPS, 0.25 ** k.astype(noise.dtype))
        across = jnp.where(now.long < jnp.inf, (now.short + now.long) / 2, _GROWTH * now.short)
        step = jnp.where(is_plateau, measured.escape, measured.step)
        x = best.x - jnp.where(is_plateau, across, length) * step
        trial = problem.evaluate(x if box is None else box.project(x), data)
        fall, descent = jnp.where(trial.finite, best.value - trial.value, -jnp.inf), dot(trial.grad, step)

        # While the slope steepens, it bounds the fall. Any more is the far side of a valley, or rounding noise.
        is_short = (descent > 0) & (fall >= now.fall - noise) & (fall <= 2 * across * descent + noise)
        escaped = is_short & (fall > jnp.maximum(_ULPS * noise, found.worth))
        short, long = select(is_short, (across, now.long), (now.short, across))
        # Where even the first trial is too long, there is no plateau.
        is_over = (k == -2) | (short == 1)
        on_plateau = _Search(
            select(escaped, ahead._replace(fell=escaped, escaped=escaped, x=trial.x), ahead),
            jnp.where(is_over, after_plateau, k + 1),
            short,
            long,
            jnp.where(is_short, fall, now.fall),
        )
        runs_off = jnp.where(k < 0, (fall >= -noise) & (descent >= -1e-3 * found.left), ahead.runs_off)
        # Far more than was promised is rounding noise.
        promised = length * found.left
        fell = (k >= 0) & (fall > jnp.maximum(noise, promised / 5)) & (fall < 4 * promised)
        beyond = now._replace(ahead=ahead._replace(runs_off=runs_off, fell=fell, x=trial.x), k=k + 1)
        now = select(is_plateau, on_plateau, beyond)
        return now._replace(ahead=now.ahead._replace(spent=ahead.spent + 1))

    def goes_on(now: _Search) -> Array:
        is_left = (now.k < -1) | ((now.k < _TRIALS * count(tries)) & ~now.ahead.fell)
        # A run that is to go on from a lower point needs one gradient there.
        return is_left & (now.ahead.spent + count(tries | (now.k < -1)) < budget)

    no, zero = jnp.asarray(False), jnp.zeros_like(noise)
    k = jnp.where(found.may_be_plateau, -1 - _PLATEAU_TRIALS, after_plateau)
    return loop(goes_on, one, _Search(Ahead(count(0), no, no, no, best.x), k, zero + 1, zero + jnp.inf, zero)).ahead
