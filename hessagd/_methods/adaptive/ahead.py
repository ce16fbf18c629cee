"""Trials beyond a point whose verdict is in doubt: off a plateau, along flat directions, and along Newton's step.

They share one loop, so that the objective is compiled once for them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._methods.adaptive.verdict import Measured
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point
from hessagd._runtime.arrays import count, dot, dots, select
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
# Where a variable has run off, the value rises this many times more on the way back than further out.
_ONE_SIDED = 1000
# The way back stops short of 0, where many functions are not defined.
_FLAT_STEPS = 0.9, -1
# The trials in their order. Those before these look for the edge of a plateau, and those from 0 on are Newton's.
_BACK, _OUT, _FAR = -3, -2, -1


class Ahead(NamedTuple):
    spent: Array
    runs_off: Array  # the value still falls far beyond Newton's step
    has_run_off: Array  # it is flat from here outwards, but not on the way back
    fell: Array
    escaped: Array  # it fell from a plateau
    x: Any  # a lower point, if it fell


class _Search(NamedTuple):
    ahead: Ahead
    k: Array  # the next trial
    short: Array  # these two bracket the edge of a plateau
    long: Array
    fall: Array  # at the short end, and later on the way back


def _on_plateau(now: _Search, length: Array, trial: Point, fall: Array, descent: Array, terms: Any) -> _Search:
    noise, worth, after = terms
    # While the slope steepens, it bounds the fall. Any more is the far side of a valley, or rounding noise.
    is_short = (descent > 0) & (fall >= now.fall - noise) & (fall <= 2 * length * descent + noise)
    escaped = is_short & (fall > jnp.maximum(_ULPS * noise, worth))
    short, long = select(is_short, (length, now.long), (now.short, length))
    # Where even the first trial is too long, there is no plateau.
    is_over = (now.k == _BACK - 1) | (short == 1)
    ahead = select(escaped, now.ahead._replace(fell=escaped, escaped=escaped, x=trial.x), now.ahead)
    return _Search(ahead, jnp.where(is_over, after, now.k + 1), short, long, jnp.where(is_short, fall, now.fall))


def _along_flat(now: _Search, fall: Array, noise: Array, after: Array) -> _Search:
    """A variable that the function ignores is flat both ways, and a curved valley rises both ways."""
    rose = (now.k == _BACK) & (fall < -_ULPS * noise) & (fall > -jnp.inf)
    ahead = now.ahead._replace(has_run_off=(now.k == _OUT) & (fall >= now.fall / _ONE_SIDED - noise))
    return now._replace(ahead=ahead, k=jnp.where(rose, _OUT, after), fall=fall)


def _falls_on(best: Point, measured: Measured, trial: Point, fall: Array, descent: Array, noise: Array) -> Array:
    """At the far trial, the variables that have settled overshoot, which can hide the last of a tail.

    So the suspects are also asked alone: near a minimum their slope would come back reversed, and nine times as steep.
    """
    found, step = measured.findings, jnp.where(measured.reach > 0, measured.directions.firm, 0)
    before, after = dots((best.grad, step), (trial.grad, step))
    flattens = found.is_fair & (before > 0) & (after >= -before) & (fall >= -noise - _RUNAWAY_STEPS**2 * found.left)
    return flattens | ((fall >= -noise) & (descent >= -1e-3 * found.left))


def look_ahead(problem: Problem, best: Point, measured: Measured, data: Data, tries: Array, budget: Array) -> Ahead:
    """The short steps are taken only with `tries`."""
    found, (newton, escape, firm, drift), box = measured.findings, measured.directions, problem.box(data)
    noise, after_flat = _ULPS * problem.value_epsilon * jnp.abs(best.value), _FAR * count(found.may_run_off)
    after_plateau = jnp.where(found.may_have_run_off, _BACK, after_flat)

    def one(now: _Search) -> _Search:
        ahead, k = now.ahead, now.k
        across = jnp.where(now.long < jnp.inf, (now.short + now.long) / 2, _GROWTH * now.short)
        phase = [k < _BACK, k == _BACK, k == _OUT, k == _FAR]
        length = jnp.select(phase, [across, *_FLAT_STEPS, _RUNAWAY_STEPS], 0.25 ** k.astype(noise.dtype))
        step = jnp.select(phase, [escape, drift, drift, firm], newton)
        x = best.x - length * step
        trial = problem.evaluate(x if box is None else box.project(x), data)
        fall, descent = jnp.where(trial.finite, best.value - trial.value, -jnp.inf), dot(trial.grad, step)
        runs_off = jnp.where(k == _FAR, _falls_on(best, measured, trial, fall, descent, noise), ahead.runs_off)
        # Far more than was promised is rounding noise.
        promised = length * found.left
        fell = (k >= 0) & (fall > jnp.maximum(noise, promised / 5)) & (fall < 4 * promised)
        beyond = now._replace(ahead=ahead._replace(runs_off=runs_off, fell=fell, x=trial.x), k=k + 1)
        on_plateau = _on_plateau(now, length, trial, fall, descent, (noise, found.worth, after_plateau))
        now = select(k >= _FAR, beyond, select(k < _BACK, on_plateau, _along_flat(now, fall, noise, after_flat)))
        return now._replace(ahead=now.ahead._replace(spent=ahead.spent + 1))

    def goes_on(now: _Search) -> Array:
        is_plateau = now.k < _BACK
        is_left = is_plateau | ((now.k < _TRIALS * count(tries)) & ~now.ahead.fell)
        # A run that is to go on from a lower point needs one gradient there.
        return is_left & (now.ahead.spent + count(tries | is_plateau) < budget)

    no, zero = jnp.asarray(False), jnp.zeros_like(noise)
    k = jnp.where(found.may_be_plateau, _BACK - _PLATEAU_TRIALS, after_plateau)
    first = _Search(Ahead(count(0), no, no, no, no, best.x), k, zero + 1, zero + jnp.inf, zero)
    return loop(goes_on, one, first).ahead
