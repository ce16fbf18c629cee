"""The two compiled parts that every driver alternates: a stage of AGD epochs, and a refresh of the metric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd import _oracles
from hessagd._adaptive import decide, epoch, line_search, schedule, step
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.secants import Folded, Pairs, Secants
from hessagd._adaptive.state import Ledger, Rules, State, first_state
from hessagd._arrays import count, maxima, select
from hessagd._cpu import fused
from hessagd._metric import Metric, blank_metric, build_metric
from hessagd._oracles import Sketch
from hessagd._packing import pack
from hessagd._problem import Data, Problem
from hessagd._run import Counts, Limits, Point, Run
from hessagd._status import Note


class Carry(NamedTuple):
    """What a stage changes. The metric stays outside it, so that the loop never copies it."""

    state: State
    secants: Secants

    def packed(self) -> "Carry":
        """For a loop that the host drives. Under vmap, separate scalars vectorise better."""
        return Carry(self.state._replace(scalars=pack(self.state.ledger)), self.secants)


def begin(rules: Rules, run: Run) -> Carry:
    x = run.best.x
    return Carry(first_state(run), Folded.empty(x) if rules.folds_pairs else Pairs.empty(x, rules.memory))


def first_metric(rules: Rules, x: Array | jax.ShapeDtypeStruct) -> Metric | None:
    """Stands in until the first refresh, so that the stage is compiled once. Folded pairs hold their own metric."""
    return None if rules.folds_pairs else blank_metric(x.size, rules.rank, rules.scales_rows, x.dtype)


def run_stage(
    rules: Rules,
    evaluate: Callable[[State, Array], Point],
    carry: Carry,
    metric: Metric | None,
    limits: Limits,
    price: Price,
    length: Array | int,
) -> Carry:
    """The inner loop: AGD epochs, until the run ends, a Hessian is wanted or `length` gradients are spent.

    A `length` of 0 runs one whole step, however many trials its search takes. The movement trigger is carried in
    the ledger's `epoch`.
    """
    first = carry.state.ledger.tally.counts.n_grad

    def goes_on(carry: Carry) -> Array:
        ledger = carry.state.ledger
        spent = ledger.tally.counts.n_grad - first
        has_room = jnp.where(length == 0, (spent == 0) | ~ledger.control.settled, spent < length)
        return ledger.tally.running & ~ledger.schedule.wanted & has_room

    def one_gradient(carry: Carry) -> Carry:
        secants, move, x = step.propose(carry.state, carry.secants, metric)
        return Carry(step.absorb(rules, carry.state, move, evaluate(carry.state, x), limits, price), secants)

    return jax.lax.while_loop(goes_on, one_gradient, carry)


def refresh(problem: Problem, plan: Plan, carry: Carry, data: Data, price: Price) -> tuple[Carry, Metric | None]:
    """Query the Hessian at the current point, and make it the metric."""
    hessian = _oracles.query(plan.oracle, problem, carry.state.point, data, carry.state.ledger.tally.counts.n_hess)
    if isinstance(hessian, Sketch) and not plan.rules.scales_rows:
        hessian = hessian._replace(row_norms=None)
    return adopt(carry, hessian, _oracles.queries(plan.oracle, problem), price)


def refresh_if_wanted(
    problem: Problem, plan: Plan, carry: Carry, metric: Metric | None, data: Data, price: Price
) -> tuple[Carry, Metric | None]:
    # Under vmap a cond runs both branches. A loop of at most one pass is skipped unless some member needs it.
    return jax.lax.while_loop(
        lambda both: both[0].state.ledger.schedule.wanted,
        lambda both: refresh(problem, plan, both[0], data, price),
        (carry, metric),
    )


def adopt(carry: Carry, hessian: Array | Sketch, spent: Counts, price: Price) -> tuple[Carry, Metric | None]:
    """Make a Hessian the metric. One that is not finite is noted, and the run goes on with gradients."""
    state, ledger = carry.state, carry.state.ledger
    scale = decide.gradient_scale(ledger.point.grad_norm, ledger.watch.start_size)
    has_moved = jnp.maximum(*maxima(state.last_step, -state.last_step)) > 0
    metric, *qualities = build_metric(hessian, state.grad, jnp.where(has_moved, state.last_step, scale * state.grad))
    ledger, usable = fused(_after_refresh, ledger, *qualities, Counts(*map(count, spent)), price)
    secants, kept = carry.secants.renewed(metric, usable)
    return Carry(state.with_ledger(ledger), secants), kept


def _after_refresh(
    ledger: Ledger, is_finite: Array, is_sound: Array, is_informative: Array, spent: Counts, price: Price
) -> tuple[Ledger, Array]:
    scale = decide.gradient_scale(ledger.point.grad_norm, ledger.watch.start_size)
    usable = is_sound & (is_informative | ~price.adapts)
    tally = ledger.tally.spent(spent).noted(~is_finite, Note.BAD_HESSIAN)
    # After an unusable Hessian the pairs go on, unless they refined the metric that it replaces.
    changed = usable | ledger.control.uses_hessian
    control = ledger.control._replace(rebases=changed, forget=~usable, uses_hessian=usable, scale=scale)
    ledger = ledger._replace(
        tally=tally,
        epoch=epoch.first_epoch(scale.dtype),
        search=line_search.new_search(scale.dtype),
        schedule=schedule.refreshed(ledger.schedule, tally.counts, ledger.best, price, usable),
        control=select(changed, control, ledger.control),
    )
    return ledger, usable
