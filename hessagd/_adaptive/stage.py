"""The two compiled parts that every driver alternates: a stage of AGD epochs, and a refresh of the metric."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd import _oracles
from hessagd._adaptive import epoch, line_search, schedule, step
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.secants import Secants
from hessagd._adaptive.step import Rules, State
from hessagd._arrays import select
from hessagd._metric import Metric, build_metric
from hessagd._oracles import Spectrum
from hessagd._packing import Packing
from hessagd._problem import Data, Problem
from hessagd._run import Counts, Limits, Point
from hessagd._status import Note


def run_stage(
    rules: Rules,
    evaluate: Callable[[State, Array], Point],
    carry: Any,
    metric: Metric,
    limits: Limits,
    price: Price,
    length: Array | int,
    packing: Packing[tuple[State, Secants]] | None = None,
) -> Any:
    """The inner loop: AGD epochs, until the run ends, a Hessian is wanted or `length` gradients are spent.

    A `length` of 0 runs one whole step, however many trials its search takes. `carry` is (state, secants), packed
    if `packing` is given. The movement trigger is carried in `state.epoch`.
    """
    pack, unpack = (packing.pack, packing.unpack) if packing else (tuple, tuple)
    first = unpack(carry)[0].run.counts.n_grad

    def goes_on(carry: Any) -> Array:
        state, _ = unpack(carry)
        spent = state.run.counts.n_grad - first
        has_room = jnp.where(length == 0, (spent == 0) | ~state.control.settled, spent < length)
        return state.run.running & ~state.schedule.wanted & has_room

    def one_gradient(carry: Any) -> Any:
        state, secants = unpack(carry)
        secants, move, x = step.propose(state, secants, metric)
        return pack((step.absorb(rules, state, move, evaluate(state, x), limits, price), secants))

    return jax.lax.while_loop(goes_on, one_gradient, carry)


def refresh_if_wanted(problem: Problem, plan: Plan, state: State, metric: Metric, data: Data) -> tuple[State, Metric]:
    # Under vmap a cond runs both branches. A loop of at most one pass is skipped unless some member needs it.
    return jax.lax.while_loop(
        lambda carry: carry[0].schedule.wanted, lambda carry: refresh(problem, plan, carry[0], data), (state, metric)
    )


def refresh(problem: Problem, plan: Plan, state: State, data: Data) -> tuple[State, Metric]:
    """Query the Hessian at the current point, and make it the metric."""
    hessian = _oracles.query(plan.oracle, problem, state.point, data, state.run.counts.n_hess)
    return adopt(state, hessian, _oracles.queries(plan.oracle, problem))


def adopt(state: State, hessian: Array | Spectrum, spent: Counts) -> tuple[State, Metric]:
    """Make a Hessian the metric. One that is not finite is noted, and the run goes on with gradients."""
    point, control = state.point, state.control
    is_finite = _is_finite(hessian)
    # LAPACK may not return from a matrix of NaN.
    hessian = jax.tree.map(lambda part: jnp.where(is_finite, part, 0), hessian)
    last_step = jnp.where(jnp.any(state.last_step != 0), state.last_step, control.scale * point.grad)
    metric = build_metric(hessian, point.grad, last_step)
    usable = is_finite & _is_finite(metric)
    run = state.run.spent(spent).noted(~is_finite, Note.BAD_HESSIAN)
    changed = usable | control.uses_hessian
    scale = step.gradient_scale(point, state.watch.start_size)
    state = state._replace(
        run=run,
        epoch=epoch.restarted(state.epoch, jnp.asarray(True), 0.0),
        search=line_search.new_search(point.x.dtype),
        schedule=schedule.refreshed(state.schedule, run.counts, run.best.grad_norm, usable),
        control=select(changed, control._replace(forget=changed, uses_hessian=usable, scale=scale), control),
    )
    return state, metric


def _is_finite(arrays: Array | Spectrum | Metric) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(arrays)]))
