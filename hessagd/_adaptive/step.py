"""One pass of the inner loop: propose a point, spend one gradient on it, and decide what follows.

Line-search trials, momentum steps and restarts are all passes of the same loop. So the objective is compiled once,
members of a vmapped batch never wait for each other's searches, and a host function can drive the same code.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._adaptive import epoch as epochs
from hessagd._adaptive import line_search, schedule, watch
from hessagd._adaptive.secants import Base, Event, Folded, Pairs, Secants
from hessagd._arrays import dot, epsilon, select
from hessagd._metric import Metric
from hessagd._run import Counts, Limits, Point, Run
from hessagd._status import Status
from hessagd._tune import P

#: The trigger's threshold, as a multiple of the last epoch's decrease. Secant pairs are learnt at restarts, so
#: with them epochs should be short; without them only momentum accelerates.
TRIGGER_WITH_PAIRS = P("trig", 0.01)
TRIGGER_WITHOUT_PAIRS = P("trig0", 1e3)


class Rules(NamedTuple):
    """What is fixed at compile time."""

    memory: int
    folds_pairs: bool
    trigger: float
    value_epsilon: float


class Control(NamedTuple):
    fresh: Array  # the point has not been evaluated yet
    forget: Array  # the base metric is new, so the pairs must go
    rebases: Array  # the point was set from outside, so no pair ends at it
    uses_hessian: Array
    scale: Array  # of the identity, while no Hessian is in use
    settled: Array  # the last pass finished a step: no search is under way


class State(NamedTuple):
    run: Run
    point: Point  # y[k]
    last_step: Array
    epoch: epochs.Epoch
    search: line_search.Search
    watch: watch.Watch
    schedule: schedule.Schedule
    control: Control


def begin(rules: Rules, run: Run) -> tuple[State, Secants]:
    """The state before the first gradient, which is taken at the best point of `run`."""
    x = run.best.x
    yes, no = jnp.asarray(True), jnp.asarray(False)
    state = State(
        run=run,
        point=Point.unevaluated(x),
        last_step=jnp.zeros_like(x),
        epoch=epochs.first_epoch(x),
        search=line_search.new_search(x.dtype),
        watch=watch.new_watch(x),
        schedule=schedule.new_schedule(run.counts.n_grad, x.dtype),
        control=Control(fresh=yes, forget=yes, rebases=yes, uses_hessian=no, scale=jnp.zeros((), x.dtype), settled=no),
    )
    return state, Folded.empty(x) if rules.folds_pairs else Pairs.empty(x, rules.memory)


def refine(state: State, secants: Secants, metric: Metric, restarts: Array) -> tuple[Secants, Array]:
    """W grad at the current point. At a restart, the epoch just ended first refines the metric."""
    point, control = state.point, state.control
    event = Event(rebase=restarts, learn=restarts & ~control.forget & ~control.rebases, forget=control.forget)
    return secants.visit(Base(metric, control.uses_hessian, control.scale), point.x, point.grad, event)


def propose(state: State, secants: Secants, metric: Metric) -> tuple[Secants, epochs.Move, Array]:
    """The next point to evaluate."""
    point = state.point
    secants, direction = refine(state, secants, metric, (state.epoch.k == 0) & (state.search.trials == 0))
    move = epochs.propose(state.epoch, point.grad, direction, state.search.step)
    # A direction that is not finite or not downhill is never tried: the pass stays put, and counts as a setback.
    return secants, move, jnp.where(_is_downhill(move), point.x + move.displacement, point.x)


def _is_downhill(move: epochs.Move) -> Array:
    return (move.slope < 0) & jnp.isfinite(move.slope)


def absorb(
    rules: Rules, state: State, move: epochs.Move, trial: Point, limits: Limits, price: schedule.Price
) -> State:
    """The state after evaluating the proposed point."""
    point, control, eps = state.point, state.control, rules.value_epsilon
    fresh, searching = control.fresh, state.epoch.k == 0
    displacement = trial.x - point.x
    moved = jnp.any(displacement != 0)

    # Where the change in value is lost in rounding, the slopes at the two ends measure it instead.
    rise, slope = trial.value - point.value, dot(move.displacement, trial.grad)
    guard = watch.with_noise_from(watch.started(state.watch, trial, fresh), rise, (move.slope, slope), eps)
    change = jnp.where(jnp.abs(rise) <= watch.noise(guard, eps), (move.slope + slope) / 2, rise)
    change = jnp.where(trial.finite & ((change > 0) | watch.is_level(guard, trial, eps)), change, jnp.nan)

    step = state.search.step
    sample = line_search.Sample(step, step * (change / -move.slope), slope / -move.slope)
    search = line_search.reopened(state.search, guard.measured_noise > state.watch.measured_noise)
    search, verdict = line_search.judge(search, sample, moved)
    kept = _is_downhill(move) & jnp.where(searching, verdict.accepted, moved & (change < 0))

    guard, is_better = watch.observe(guard, state.run.best, trial, limits.tol, eps)
    run = state.run._replace(best=select(fresh | is_better, trial, state.run.best)).spent(Counts(n_grad=1))
    failed = searching & (verdict.failed | ~_is_downhill(move))
    setback = ~fresh & (failed | watch.is_idle(guard, run.counts.n_grad))
    guard = watch.set_back(guard, setback)
    point = select(fresh | setback, run.best._replace(extras=()), select(kept, trial._replace(extras=()), point))

    # A momentum step that is not kept is rolled back, and ends the epoch as the trigger does.
    epoch = move.epoch._replace(decrease=state.epoch.decrease - jnp.where(kept, change, 0))
    restarts = fresh | setback | jnp.where(kept, epochs.is_triggered(epoch), ~searching)
    settled = restarts | kept
    epoch = epochs.restarted(epoch._replace(k=jnp.where(kept, epoch.k, 0)), restarts, rules.trigger)

    run = run.checked_start(trial, fresh)
    run = watch.conclude(guard, run.ended(run.best.grad_norm <= limits.tol, Status.CONVERGED))
    run = run.ended(run.counts.n_grad >= limits.max_grads, Status.MAX_GRADS)

    is_first = fresh & control.forget
    timing = state.schedule._replace(last_norm=jnp.where(is_first, trial.grad_norm, state.schedule.last_norm))
    is_due = restarts & schedule.is_due(timing, run.counts, run.best.grad_norm, limits, price)
    wanted = jnp.where(setback, guard.setbacks == 1, is_due) & schedule.is_affordable(run.counts, limits, price)
    return State(
        run=run,
        point=point,
        last_step=jnp.where(kept, displacement, state.last_step),
        epoch=epoch,
        search=select(settled, line_search.new_search(step.dtype), search),
        watch=guard,
        schedule=timing._replace(wanted=wanted & run.running),
        control=Control(
            fresh=jnp.asarray(False),
            forget=is_first | setback,
            rebases=fresh,
            uses_hessian=control.uses_hessian & (guard.setbacks < 2),
            scale=jnp.where(is_first | setback, gradient_scale(point, guard.start_size), control.scale),
            settled=settled,
        ),
    )


def gradient_scale(point: Point, size: Array) -> Array:
    """The multiple of the gradient that is a step of length 1, or more if x is so large that this would vanish."""
    dtype = point.x.dtype
    scale = jnp.maximum(P("len0", 1.0), epsilon(dtype) ** 0.5 * size) / point.grad_norm
    return jnp.clip(scale, jnp.finfo(dtype).tiny, 1 / jnp.finfo(dtype).tiny)
