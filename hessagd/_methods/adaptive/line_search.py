"""The search for an epoch's first step: weak Wolfe conditions, one trial for each gradient."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._runtime.arrays import count, select

# The usual constants for quasi-Newton directions: nearly any decrease, and any real flattening of the slope.
_DECREASE = 1e-4
_CURVATURE = 0.9
# After this many trials in a bracket any decrease will do: a kink or a wall of NaN has no Wolfe point.
_PICKY_TRIALS = 6
# Shrinking and growing both accelerate, so this many trials span the whole range of float64.
_MAX_TRIALS = 50


class Sample(NamedTuple):
    """A point on the line. Its change and slope are in units of the slope at 0, which is therefore -1."""

    step: Array
    change: Array
    slope: Array


class Search(NamedTuple):
    short: Sample  # the longest step known to be too short
    long: Sample  # the shortest known to be too long, or infinity
    trials: Array


def new_search(dtype: Any) -> Search:
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    return Search(Sample(zero, zero, -one), Sample(jnp.inf * one, zero, zero), count(0))


def reopened(search: Search, when: Array) -> Search:
    """Forget the upper end of the bracket, which rounding noise may have set."""
    return search._replace(long=search.long._replace(step=jnp.where(when, jnp.inf, search.long.step)))


def _has_decreased(trial: Sample) -> Array:
    """False also for an unusable trial, whose change is NaN."""
    return trial.change <= -_DECREASE * trial.step


def accepts(search: Search, trial: Sample) -> Array:
    is_weary = jnp.isfinite(search.long.step) & (search.trials >= _PICKY_TRIALS)
    return _has_decreased(trial) & ((trial.slope >= -_CURVATURE) | is_weary)


def is_hopeless(search: Search, moved: Array) -> Array:
    """Whether to give up after a trial that was not accepted."""
    return (search.trials >= _MAX_TRIALS) | (jnp.isfinite(search.long.step) & ~moved)


def narrowed(search: Search, trial: Sample) -> tuple[Search, Array]:
    """Take in a trial that was not accepted, and choose the next step."""
    decreased = _has_decreased(trial)
    short, long = select(decreased, trial, search.short), select(decreased, search.long, trial)
    boldness = jnp.exp2(search.trials.astype(trial.step.dtype))
    # The slope's own trend says how far it has to go to reach zero.
    reach = jnp.where(trial.slope > -1, 1 / (1 + trial.slope), 4 * boldness)
    further = trial.step * jnp.clip(reach, 2, 10 * boldness)
    # Interpolation is kept away from both ends of the bracket. It has nothing to go on after a non-finite trial.
    least = jnp.where(short.step > 0, 0.1, 0.02 / boldness)
    fraction = _cubic_minimum(short, long)
    fraction = jnp.where(jnp.isfinite(fraction), jnp.clip(fraction, least, 0.7), jnp.maximum(least, 0.3 / boldness))
    step = jnp.where(jnp.isfinite(long.step), short.step + fraction * (long.step - short.step), further)
    return Search(short, long, search.trials + 1), step


def _cubic_minimum(a: Sample, b: Sample) -> Array:
    """Where the cubic through two samples is lowest, as a fraction of the way from a to b."""
    chord = (b.change - a.change) / (b.step - a.step)
    square, cube = 3 * chord - 2 * a.slope - b.slope, a.slope + b.slope - 2 * chord
    return -a.slope / (square + jnp.sqrt(square * square - 3 * cube * a.slope))
