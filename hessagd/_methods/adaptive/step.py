"""One pass of the inner loop: propose a point, spend one gradient on it, and take in the answer.

Line-search trials, momentum steps and restarts are all passes of the same loop. So the objective is compiled once,
members of a vmapped batch never wait for each other's searches, and a host function can drive the same code.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hessagd._curvature.metric import Metric
from hessagd._methods.adaptive import decide, schedule, watch
from hessagd._methods.adaptive import epoch as epochs
from hessagd._methods.adaptive.free_pairs import FreePairs
from hessagd._methods.adaptive.schedule import Price, Terms
from hessagd._methods.adaptive.secants import Base, Event, Folded, Pairs
from hessagd._methods.adaptive.state import Ledger, Rules, State
from hessagd._problem.run import Counts, Level, Limits, Point
from hessagd._runtime.arrays import dot, dots, is_in_range, is_long, norm, root, select, squares
from hessagd._runtime.control import when
from hessagd._runtime.cpu import fused
from hessagd._runtime.packing import pack_like

Secants = Folded | Pairs | FreePairs


def refine(
    state: State, secants: Secants, metric: Metric | None, restarts: Array, repeats: Array, terms: Terms | None = None
) -> tuple[Secants, Array]:
    """W grad at the current point. At a restart, the epoch just ended first refines the metric."""
    control, bounded = state.ledger.control, () if terms is None else (terms.box, terms.price.patience)
    event = Event(rebase=restarts, learn=restarts & ~control.rebases, forget=control.forget)
    base = Base(metric, control.uses_hessian, control.scale, repeats, *bounded)
    return secants.visit(base, state.x, state.grad, event)


def propose(state: State, secants: Secants, metric: Metric | None, terms: Terms) -> tuple[Secants, epochs.Move, Array]:
    """The next point to evaluate."""
    ledger, repeats = state.ledger, state.ledger.search.trials > 0
    secants, direction = refine(state, secants, metric, (ledger.epoch.k == 0) & ~repeats, repeats, terms)
    move = epochs.propose(ledger.epoch, state.velocity, state.grad, direction)
    x = state.x + move.displacement
    if terms.box is not None:
        x, is_cut = terms.box.project(x), (x < terms.box.lower) | (x > terms.box.upper)
        displacement = jnp.where(is_cut, x - state.x, move.displacement)
        # A step that the bounds turn uphill is only too long.
        slope = dot(displacement, state.grad)
        slope = jnp.where(slope < 0, slope, move.slope)
        move = epochs.Move(displacement, jnp.where(is_cut, 0, move.velocity), slope, move.speed)
    # A direction that is not finite or not downhill is never tried: the pass stays put, and counts as a setback.
    return secants, move, jnp.where(decide.is_downhill(move.slope), x, state.x)


def _decided(
    rules: Rules, ledger: Ledger, measured: tuple[Array, ...], held: Any, limits: Limits, price: Price
) -> tuple[Ledger, decide.Outcome]:
    value, slope_before, speed, slope_after, distance, plain, enlarged, shrunk, x_sum, x_squared, steepest = measured
    # The 1-norm stands in for |x| where its square overflows.
    length = jnp.minimum(x_sum, jnp.sqrt(x_squared))
    trial = decide.Trial(
        Level(value, root(enlarged, plain, shrunk)),
        slope_before,
        slope_after if held is None else slope_after + held,
        slope_after,
        speed,
        distance,
        length,
        steepest,
    )
    return decide.after_gradient(rules, ledger, trial, limits, price)


def _sums(point: Point, proposed: Array, displacement: Array, is_fresh: Array) -> list[Array]:
    """All that a pass needs of the vectors. Some sums serve only a start, or a norm whose square is out of range."""
    x, grad = point.x, point.grad
    usual = (proposed, grad), (displacement, jnp.sign(displacement)), (grad, grad)

    def with_rare(*pairs: tuple[Array, Array]) -> list[Array]:
        rare = *squares(grad)[::2], (x, jnp.sign(x)), (x, x)
        return dots(*pairs, *rare, largest=jnp.abs(grad) / (1 + jnp.abs(x)))

    if not is_long(x):
        return with_rare(*usual)
    sums = dots(*usual)
    return sums + when(is_fresh | ~is_in_range(sums[-1]), lambda _: with_rare(), [sums[-1]] * 5)


def absorb(rules: Rules, state: State, move: epochs.Move, point: Point, terms: Terms) -> State:
    """The state after evaluating the proposed point."""
    x, displacement = point.x, point.x - state.x
    sums = _sums(point, move.displacement, displacement, state.ledger.control.fresh)
    measured = (point.value, move.slope, move.speed, *sums)
    held = None if point.held is None else dot(move.displacement, point.held)
    ledger, outcome = fused(_decided, state.ledger, measured, held, terms.limits, terms.price, options=(rules,))
    best = select(outcome.is_best, point, state.best)._replace(value=ledger.best.value, grad_norm=ledger.best.grad_norm)
    x, grad, last_step = select(
        outcome.is_kept, (x, point.full_grad, displacement), (state.x, state.grad, state.last_step)
    )
    x, grad = select(outcome.returns_to_best, (best.x, best.full_grad), (x, grad))
    return State(best, x, grad, move.velocity, last_step, pack_like(state.scalars, ledger))


def standing_at(state: State, point: Point, **control: Array) -> State:
    ledger = state.ledger
    ledger = ledger._replace(best=point.level, point=point.level, control=ledger.control._replace(**control))
    return state._replace(best=point, x=point.x, grad=point.grad).with_ledger(ledger)


def followed(state: State, point: Point, terms: Terms) -> State:
    """The state after a step that another method chose."""
    ledger, is_first, (limits, price, _) = state.ledger, state.ledger.control.fresh, terms
    tally = ledger.tally.spent(Counts(n_grad=1))
    is_due = schedule.is_due(ledger.schedule, tally.counts, point.level, limits, price)
    wanted = is_due & point.finite & schedule.is_affordable(tally.counts, limits, price)
    guard = select(is_first, watch.started(ledger.watch, point.level, norm(point.x)), ledger.watch)
    scale = jnp.where(is_first, decide.gradient_scale(point.grad_norm, guard.start_size), ledger.control.scale)
    ledger = ledger._replace(tally=tally, watch=guard, schedule=ledger.schedule._replace(wanted=wanted))
    state = state._replace(last_step=jnp.where(is_first, 0, point.x - state.x)).with_ledger(ledger)
    return standing_at(state, point, forget=is_first, rebases=is_first, scale=scale)
