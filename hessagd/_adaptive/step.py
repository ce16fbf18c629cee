"""One pass of the inner loop: propose a point, spend one gradient on it, and take in the answer.

Line-search trials, momentum steps and restarts are all passes of the same loop. So the objective is compiled once,
members of a vmapped batch never wait for each other's searches, and a host function can drive the same code.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._adaptive import decide
from hessagd._adaptive import epoch as epochs
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.secants import Base, Event, Secants
from hessagd._adaptive.state import Rules, State
from hessagd._arrays import any_nonzero, dot, select
from hessagd._metric import Metric
from hessagd._packing import pack_like, unpack
from hessagd._run import Limits, Point


def refine(state: State, secants: Secants, metric: Metric | None, restarts: Array) -> tuple[Secants, Array]:
    """W grad at the current point. At a restart, the epoch just ended first refines the metric."""
    control = state.ledger.control
    event = Event(rebase=restarts, learn=restarts & ~control.rebases, forget=control.forget)
    return secants.visit(Base(metric, control.uses_hessian, control.scale), state.x, state.grad, event)


def propose(state: State, secants: Secants, metric: Metric | None) -> tuple[Secants, epochs.Move, Array]:
    """The next point to evaluate."""
    ledger = state.ledger
    secants, direction = refine(state, secants, metric, (ledger.epoch.k == 0) & (ledger.search.trials == 0))
    move = epochs.propose(ledger.epoch, state.velocity, state.grad, direction)
    # A direction that is not finite or not downhill is never tried: the pass stays put, and counts as a setback.
    return secants, move, jnp.where(decide.is_downhill(move.slope), state.x + move.displacement, state.x)


def absorb(rules: Rules, state: State, move: epochs.Move, point: Point, limits: Limits, price: Price) -> State:
    """The state after evaluating the proposed point."""
    displacement = point.x - state.x
    # At the start x is subtracted from itself, which gives NaN just where it is not finite.
    moved = any_nonzero(displacement)
    trial = decide.Trial(point.level, move.slope, dot(move.displacement, point.grad), move.speed, moved, ~moved)

    def deciding(rule: Callable[..., Any], scalars: Any) -> tuple[Any, decide.Outcome]:
        ledger, outcome = rule(rules, unpack(scalars), trial, limits, price)
        return pack_like(scalars, ledger), outcome

    # A branch of scalars alone also runs faster: XLA spreads a wide graph of tiny operations over threads.
    branches = (functools.partial(deciding, rule) for rule in (decide.after_start, decide.after_trial))
    scalars, outcome = jax.lax.cond(state.ledger.control.fresh, *branches, state.scalars)
    best = select(outcome.is_best, point, state.best)
    kept = (point.x, point.grad, move.velocity, displacement)
    x, grad, velocity, last_step = select(outcome.is_kept, kept, (state.x, state.grad, state.velocity, state.last_step))
    x, grad = select(outcome.returns_to_best, (best.x, best.grad), (x, grad))
    return State(best, x, grad, velocity, last_step, scalars)
