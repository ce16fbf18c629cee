"""Algorithm 2, Restarted-Approx-Hessian-AGD: epochs, with a new Hessian after each R of movement.

Runs take millions of epochs, so all of them up to the next refresh are one compiled call.
`restarted_agd` is the Python driver around those batches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hessagd._backend.arrays import count
from hessagd._backend.devices import fetch
from hessagd._backend.packing import Packed
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, Scalar, Vector
from hessagd._certified import critical_or_progress as algorithm_1
from hessagd._certified.context import (
    Context,
    Report,
    Subspace,
    Terms,
    evaluate_in,
    in_subspace,
    project,
    report_of,
)
from hessagd._certified.guarantees import Iteration, check_hessian, check_iteration
from hessagd._certified.parameters import widened
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.objective import Data, Problem
from hessagd._problem.point import Point
from hessagd._problem.run import Counts, Limits, Run
from hessagd._status import Status

# A negative-curvature step is exactly R long, and rounding must not cost it its new Hessian.
_ALMOST = 1 - 1e-6


class _Curvature(NamedTuple):
    """What is kept of the Hessian at the anchor."""

    anchor: Vector
    metric: algorithm_1.BandedMetric
    is_negative: Flag  # lambda_min < -3 delta~
    bottom: Vector  # its unit eigenvector


class _Position(NamedTuple):
    run: Run
    point: Point  # x[t]
    steps: algorithm_1.Steps  # from x[t], so that a batch can end in the middle of an epoch

    @property
    def n_grad(self) -> Count:
        return self.run.stats.counts.n_grad


class _Setting(NamedTuple):
    """What no batch changes."""

    space: Subspace | None
    start_value: Scalar
    terms: Terms
    limits: Limits


def _begin_iteration(point: Point, curvature: _Curvature, setting: _Setting) -> algorithm_1.Steps:
    """Step 0 of Algorithm 1, or the negative-curvature step as an epoch that is already over."""
    terms = setting.terms
    grad = project(setting.space, point.grad)
    steps = algorithm_1.first_step(point.x, grad, curvature.metric, terms.epoch)
    v = jnp.where(dot(curvature.bottom, grad) > 0, -curvature.bottom, curvature.bottom)
    x = jnp.where(curvature.is_negative, point.x + terms.R * v, steps.x)
    is_lost = jnp.all(x == point.x)  # in rounding, as all K steps then would be
    return steps._replace(x=x, triggered=steps.triggered | curvature.is_negative | is_lost)


def _is_critical(point: Point, setting: _Setting) -> Flag:
    return norm(project(setting.space, point.grad)) <= setting.terms.tol


def _anchor(
    problem: Problem, run: Run, point: Point, spectrum: Spectrum | None, setting: _Setting
) -> tuple[_Position, _Curvature]:
    terms = setting.terms
    metric = algorithm_1.banded_metric(spectrum, terms.epoch, problem.dtype)
    if spectrum is None:
        curvature = _Curvature(point.x, metric, jnp.asarray(False), jnp.zeros_like(point.x))
    else:
        lowest = jnp.argmin(spectrum.values)
        is_negative = spectrum.values[lowest] < -3 * terms.delta_tilde
        curvature = _Curvature(point.x, metric, is_negative, spectrum.vectors[lowest])
        run = check_hessian(run, spectrum, terms)
    run = run.ended(_is_critical(point, setting), Status.CONVERGED)
    return _Position(run, point, _begin_iteration(point, curvature, setting)), curvature


def _can_query(counts: Counts, probes: Count | int, limits: Limits) -> Flag:
    return (counts.n_hess < limits.max_hessians) & (counts.n_grad + probes < limits.max_grads)


def _batch(
    problem: Problem,
    first: _Position,
    curvature: _Curvature,
    setting: _Setting,
    data: Data,
    length: Count,
) -> tuple[_Position, Packed[Report]]:
    """Iterate until the run ends, a Hessian is due or `length` gradients are spent."""
    space, start_value, terms, limits = setting
    q = terms.epoch
    pause = jnp.minimum(first.n_grad + length, limits.max_grads)

    def gradient(y: Vector) -> Vector:
        return project(space, problem.gradient(in_subspace(space, y), data))

    def wants_hessian(position: _Position) -> Flag:
        can_act = _can_query(position.run.stats.counts, terms.probes, limits) | terms.widens
        has_moved = norm(position.point.x - curvature.anchor) >= _ALMOST * terms.R
        return has_moved & can_act & terms.uses_hessian

    def finished(position: _Position) -> _Position:
        point = evaluate_in(space, problem, algorithm_1.output(position.steps, q), data)
        is_critical = point.is_finite & _is_critical(point, setting)
        iteration = Iteration(position.point, position.steps, point, is_critical)
        run = position.run.spent(Counts.of(n_grad=1))
        run = check_iteration(run, iteration, start_value, terms, problem.value_epsilon)
        return _Position(run, point, _begin_iteration(point, curvature, setting))

    def iterated(position: _Position) -> _Position:
        # The last gradient of the budget is kept for the point that a cut epoch has reached.
        allowed = jnp.minimum(pause, limits.max_grads - 1) - position.n_grad
        steps = algorithm_1.further_steps(gradient, position.steps, curvature.metric, q, allowed)
        run = position.run.spent(Counts(n_grad=steps.k - position.steps.k))
        position = _Position(run, position.point, steps)
        is_done = algorithm_1.is_over(steps, q) | (position.n_grad >= limits.max_grads - 1)
        return jax.lax.cond(is_done, finished, lambda position: position, position)

    def goes_on(position: _Position) -> Flag:
        return position.run.stats.is_running & (position.n_grad < pause) & ~wants_hessian(position)

    last = jax.lax.while_loop(goes_on, iterated, first)
    run = last.run.ended(last.n_grad >= limits.max_grads, Status.MAX_GRADS)
    return last._replace(run=run), report_of(run, wants_hessian(last))


def restarted_agd(
    context: Context, run: Run, spectrum: Spectrum | None, space: Subspace | None, limits: Limits
) -> Run:
    """From the best point of `run`, whose Hessian is `spectrum`, or None for H = 0.

    The run comes back with its `stats` on the host.
    """
    anchor = context.problem.jitted(_anchor)
    batch = context.problem.jitted(_batch)
    setting = _Setting(space, run.best.value, context.terms, limits)
    position, curvature = anchor(run, run.best, spectrum, setting)
    while True:
        length = context.placed(count(context.batch_length()))
        position, packed = batch(position, curvature, setting, context.data, length)
        report = context.watched(position.run.best, packed)
        if not report.stats.is_running:
            return Run(position.run.best, report.stats)
        if not report.wants_hessian:
            continue
        if _can_query(report.stats.counts, context.probes, fetch(limits)):
            run, spectrum = context.query(position.run, position.point, space)
            position, curvature = anchor(run, position.point, spectrum, setting)
        else:  # the old Hessian must serve twice as far
            context.use(widened(context.strategy))
            setting = setting._replace(terms=context.terms)
            position, wider = anchor(position.run, position.point, spectrum, setting)
            curvature = wider._replace(anchor=curvature.anchor)
