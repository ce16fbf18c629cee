"""Algorithm 2, Restarted-Approx-Hessian-AGD: epochs of Algorithm 1, with a new Hessian after each R of movement.

Runs take millions of epochs, so all of them up to the next refresh are one compiled call. `restarted_agd` is the
Python driver around those batches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import count, dot, norm
from hessagd._certified import critical_or_progress as algorithm_1
from hessagd._certified.context import (
    Context,
    Subspace,
    Terms,
    evaluate_in,
    in_subspace,
    project,
)
from hessagd._certified.guarantees import check_hessian, check_iteration
from hessagd._certified.parameters import widened
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Point, Report, Run, pack_report, read_report
from hessagd._status import Status

# A negative-curvature step is exactly R long, and rounding must not keep it from bringing a new Hessian.
_ALMOST = 1 - 1e-6


class Curvature(NamedTuple):
    """What is kept of the Hessian at the anchor."""

    anchor: Array
    metric: algorithm_1.BandedMetric
    is_negative: Array  # lambda_min < -3 delta~
    bottom: Array  # its unit eigenvector


class State(NamedTuple):
    run: Run
    point: Point  # x[t]
    epoch: (
        algorithm_1.Epoch
    )  # the one under way from x[t], so that a batch can end in the middle of it


def _begin_iteration(
    point: Point, curvature: Curvature, space: Subspace | None, terms: Terms
) -> algorithm_1.Epoch:
    """Step 0 of Algorithm 1, or the negative-curvature step in the form of an epoch that is already over."""
    grad = project(space, point.grad)
    epoch = algorithm_1.first_step(point.x, grad, curvature.metric, terms.epoch)
    v = jnp.where(dot(curvature.bottom, grad) > 0, -curvature.bottom, curvature.bottom)
    x = jnp.where(curvature.is_negative, point.x + terms.R * v, epoch.x)
    # If the first step is lost in rounding, all K would be.
    return epoch._replace(
        x=x, triggered=epoch.triggered | curvature.is_negative | jnp.all(x == point.x)
    )


def _anchor(
    problem: Problem,
    run: Run,
    point: Point,
    spectrum: Spectrum | None,
    space: Subspace | None,
    terms: Terms,
) -> tuple[State, Curvature]:
    metric = algorithm_1.banded_metric(spectrum, terms.epoch, problem.dtype)
    if spectrum is None:
        curvature = Curvature(point.x, metric, jnp.asarray(False), jnp.zeros_like(point.x))
    else:
        lowest, bottom = (part[jnp.argmin(spectrum.values)] for part in spectrum)
        curvature = Curvature(point.x, metric, lowest < -3 * terms.delta_tilde, bottom)
        run = check_hessian(run, spectrum, terms)
    run = run.ended(norm(project(space, point.grad)) <= terms.tol, Status.CONVERGED)
    return State(run, point, _begin_iteration(point, curvature, space, terms)), curvature


def _batch(
    problem: Problem,
    state: State,
    curvature: Curvature,
    space: Subspace | None,
    start_value: Array,
    data: Data,
    terms: Terms,
    limits: Limits,
    length: Array,
) -> tuple[State, Array]:
    """Iterate until the run ends, a Hessian is due or `length` gradients are spent."""
    pause = jnp.minimum(state.run.stats.counts.n_grad + length, limits.max_grads)

    def gradient(y: Array) -> Array:
        return project(space, problem.gradient(in_subspace(space, y), data))

    def wants_hessian(state: State) -> Array:
        counts = state.run.stats.counts
        is_affordable = (counts.n_hess < limits.max_hessians) & (
            counts.n_grad + terms.probes < limits.max_grads
        )
        return (
            terms.uses_hessian
            & (is_affordable | terms.widens)
            & (norm(state.point.x - curvature.anchor) >= _ALMOST * terms.R)
        )

    def finish_iteration(state: State) -> State:
        point = evaluate_in(space, problem, algorithm_1.output(state.epoch, terms.epoch), data)
        is_critical = point.finite & (norm(project(space, point.grad)) <= terms.tol)
        run = state.run.spent(Counts(n_grad=1))
        run = check_iteration(
            run,
            state.point,
            state.epoch,
            point,
            is_critical,
            start_value,
            terms,
            problem.value_epsilon,
        )
        return State(run, point, _begin_iteration(point, curvature, space, terms))

    def iterate(state: State) -> State:
        # The last gradient of the budget is kept for the point that a cut epoch has reached.
        allowed = jnp.minimum(pause, limits.max_grads - 1) - state.run.stats.counts.n_grad
        epoch = algorithm_1.further_steps(
            gradient, state.epoch, curvature.metric, terms.epoch, allowed
        )
        state = State(state.run.spent(Counts(n_grad=epoch.k - state.epoch.k)), state.point, epoch)
        is_done = algorithm_1.is_over(epoch, terms.epoch) | (
            state.run.stats.counts.n_grad >= limits.max_grads - 1
        )
        return jax.lax.cond(is_done, finish_iteration, lambda state: state, state)

    def goes_on(state: State) -> Array:
        return (
            state.run.stats.running
            & (state.run.stats.counts.n_grad < pause)
            & ~wants_hessian(state)
        )

    state = jax.lax.while_loop(goes_on, iterate, state)
    run = state.run.ended(state.run.stats.counts.n_grad >= limits.max_grads, Status.MAX_GRADS)
    return state._replace(run=run), pack_report(run, wants_hessian(state))


def restarted_agd(
    context: Context, run: Run, spectrum: Spectrum | None, space: Subspace | None, limits: Limits
) -> tuple[Run, Report]:
    """Run Algorithm 2 from the best point of `run`, whose Hessian is `spectrum` (None for H = 0)."""
    problem, monitor, terms = context.problem, context.monitor, context.terms
    anchor, batch = problem.jitted(_anchor), problem.jitted(_batch)
    start_value = run.best.value
    state, curvature = anchor(run, run.best, spectrum, space, terms)
    while True:
        length = context.placement.replicate(count(context.batch_length()))
        state, packed = batch(
            state, curvature, space, start_value, context.data, terms, limits, length
        )
        report = read_report(packed)
        if not monitor.goes_on(report, state.run.best):
            return state.run, report
        context.n_grad = report.n_grad
        cap, max_grads = (
            jax.device_get((limits.max_hessians, limits.max_grads))
            if report.wants_hessian
            else (0, 0)
        )
        if report.wants_hessian and (
            report.n_hess >= cap or report.n_grad + context.probes >= max_grads
        ):
            context.use(widened(context.strategy))
            terms = context.terms
            state, wider = anchor(state.run, state.point, spectrum, space, terms)
            curvature = wider._replace(anchor=curvature.anchor)
        elif report.wants_hessian:
            run, spectrum = context.query(state.run, state.point, space)
            state, curvature = anchor(run, state.point, spectrum, space, terms)
