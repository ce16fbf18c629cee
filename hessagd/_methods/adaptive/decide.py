"""What follows a gradient: keep the trial or not, restart, buy a Hessian, stop. It reads and writes scalars only."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._methods.adaptive import epoch as epochs
from hessagd._methods.adaptive import line_search, schedule, watch
from hessagd._methods.adaptive.belief import judged
from hessagd._methods.adaptive.schedule import Price
from hessagd._methods.adaptive.state import Control, Ledger, Rules
from hessagd._problem.run import Counts, Level, Limits
from hessagd._runtime.arrays import is_coarse, select
from hessagd._status import Note, Status

# The paper's K. After a steep fall the threshold is far off and eta is out of date, so an epoch must also end by
# its length. Without pairs the cap grows with the run, since acceleration needs about sqrt(condition) steps.
_LONGEST_EPOCH = 4
# The first trial, as a share of 1 + |x0|. A longer one often jumps to a plateau or to another basin.
_FIRST_STEP = 0.1
# Nor may it move any one variable by more than this share of 1 + its own size, or an angle beside a length would wrap.
_FIRST_MOVE = 0.5
# Below float64, a gradient's norm can move by a percent with the way that XLA compiles it. So a run aims at this share
# of `tol`, and its answer also passes the caller's own check.
_COARSE_AIM = 0.95
# A fall below this share of the value does no harm if it is noise.
_HARMLESS = 1e-8
# Multiples of the first gradient.
_STEEP, _RUNNING_AWAY = 0.05, 1e4


class Trial(NamedTuple):
    """The scalars of a proposed step, and of the gradient call at its end."""

    level: Level
    slope_before: Array
    slope_after: Array
    slope_onward: Array  # without the variables that a bound has stopped
    speed: Array
    distance: Array  # that x really moved, in the 1-norm
    length: Array  # |x|
    steepest: Array  # the largest entry of |grad| / (1 + |x|)


class Outcome(NamedTuple):
    """What becomes of the vectors."""

    is_best: Array
    is_kept: Array
    returns_to_best: Array


class _Decision(NamedTuple):
    ledger: Ledger
    outcome: Outcome
    restarts: Array
    setback: Array


def is_downhill(slope: Array) -> Array:
    return (slope < 0) & jnp.isfinite(slope)


def gradient_scale(grad_norm: Array, size: Array) -> Array:
    """The multiple of the gradient to try first, when nothing is known about curvature."""
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.clip(_FIRST_STEP * size / grad_norm, tiny, 1 / tiny)


def after_gradient(rules: Rules, ledger: Ledger, trial: Trial, limits: Limits, price: Price) -> tuple[Ledger, Outcome]:
    aim = jnp.where(ledger.control.fresh | (not is_coarse(rules.value_epsilon)), limits.tol, _COARSE_AIM * limits.tol)
    ledger, outcome, restarts, setback = select(
        ledger.control.fresh, _after_start(ledger, trial), _after_trial(rules, ledger, trial, limits.tol)
    )
    return _concluded(rules, ledger, restarts, setback, aim, limits, price), outcome


def _after_start(ledger: Ledger, trial: Trial) -> _Decision:
    """After the gradient at a point that was set from outside. What is known of curvature is kept, if anything is."""
    level, control = trial.level, ledger.control
    yes, no = jnp.asarray(True), jnp.asarray(False)
    guard = watch.started(ledger.watch, level, trial.length)
    first = jnp.minimum(gradient_scale(level.grad_norm, guard.start_size), _FIRST_MOVE / trial.steepest)
    scale = jnp.where(control.forget, first, control.scale)
    # At the start x is subtracted from itself, which gives NaN just where it is not finite.
    is_finite_x = trial.distance == 0
    ledger = ledger._replace(
        tally=ledger.tally.spent(Counts(n_grad=1)).checked_start(is_finite_x, level),
        best=level,
        point=level,
        watch=guard,
        schedule=select(control.forget, schedule.started(ledger.schedule, level), ledger.schedule),
        control=control._replace(fresh=no, rebases=yes, scale=scale, settled=yes),
    )
    return _Decision(ledger, Outcome(yes, no, yes), yes, no)


def _after_trial(rules: Rules, ledger: Ledger, trial: Trial, tol: Array) -> _Decision:
    eps, level, epoch = rules.value_epsilon, trial.level, ledger.epoch
    slope, searching, moved = trial.slope_before, epoch.k == 0, trial.distance != 0

    # Where the change in value is lost in rounding, the slopes at the two ends measure it instead.
    rise = level.value - ledger.point.value
    guard = watch.with_noise_from(ledger.watch, rise, slope, trial.slope_after, eps)
    is_flat = ledger.point.grad_norm < eps**0.25 * guard.start_norm
    harmless = jnp.maximum(watch.noise(guard, eps), _HARMLESS * jnp.abs(ledger.point.value))
    belief, is_doubted = judged(ledger.belief, -rise, slope, trial.slope_after, harmless, is_flat)
    # On a steep slope a sudden fall is a true cliff: near a limit the run would have flattened. Once it has, noise
    # alone can make it steep again.
    steep = jnp.where(belief.was_flat, _RUNNING_AWAY, _STEEP)
    is_doubted &= ledger.point.grad_norm <= steep * guard.start_norm
    rise = jnp.where(is_doubted, jnp.nan, rise)
    level = level._replace(value=jnp.where(is_doubted & level.finite, jnp.finfo(rise.dtype).max, level.value))
    change = jnp.where(jnp.abs(rise) <= watch.noise(guard, eps), (slope + trial.slope_after) / 2, rise)
    change = jnp.where(level.finite & ((change > 0) | watch.is_low(guard, level, eps)), change, jnp.nan)

    sample = line_search.Sample(epoch.eta, epoch.eta * (change / -slope), trial.slope_onward / -slope)
    search = line_search.reopened(ledger.search, guard.measured_noise > ledger.watch.measured_noise)
    is_kept = is_downhill(slope) & moved & jnp.where(searching, line_search.accepts(search, sample), change < 0)
    failed = searching & ~is_kept & (line_search.is_hopeless(search, moved) | ~is_downhill(slope))

    tally = ledger.tally.spent(Counts(n_grad=1))
    guard, is_best = watch.observe(guard, ledger.best, level, tol, eps)
    best = select(is_best, level, ledger.best)
    setback = failed | watch.is_idle(guard, tally.counts.n_grad)
    guard = watch.set_back(guard, setback)

    # A momentum step that is not kept is rolled back, and ends the epoch as the trigger does.
    epoch = select(is_kept, epochs.advanced(epoch, trial.speed, -change), epoch)
    longest = _LONGEST_EPOCH + (0 if rules.memory else tally.counts.n_grad // 2)
    restarts = setback | jnp.where(is_kept, epochs.is_triggered(epoch) | (epoch.k >= longest), ~searching)
    settled = restarts | is_kept
    search, eta = select(
        settled, (line_search.new_search(change.dtype), epoch.eta), line_search.narrowed(search, sample)
    )
    control = Control(
        fresh=jnp.asarray(False),
        rebases=setback,
        forget=setback,
        uses_hessian=ledger.control.uses_hessian & (guard.setbacks < 2),
        scale=jnp.where(setback, gradient_scale(best.grad_norm, guard.start_size), ledger.control.scale),
        settled=settled,
    )
    ledger = Ledger(
        tally=tally,
        best=best,
        point=select(setback, best, select(is_kept, level, ledger.point)),
        epoch=select(restarts, epochs.restarted(epoch, rules.trigger), epoch._replace(eta=eta)),
        search=search,
        watch=guard,
        belief=belief,
        schedule=ledger.schedule,
        control=control,
    )
    return _Decision(ledger, Outcome(is_best, is_kept, setback), restarts, setback)


def _concluded(
    rules: Rules, ledger: Ledger, restarts: Array, setback: Array, aim: Array, limits: Limits, price: Price
) -> Ledger:
    """End the run if it should end, and otherwise ask for a Hessian if one is due."""
    best, counts = ledger.best, ledger.tally.counts
    tally = watch.conclude(ledger.watch, best, ledger.tally.ended(best.grad_norm <= aim, Status.CONVERGED))
    tally = tally.ended(counts.n_grad >= limits.max_grads, Status.MAX_GRADS)
    tally = tally.noted(~tally.running & watch.suspects_no_minimum(ledger.watch, best, counts.n_grad), Note.NO_MINIMUM)
    is_due = restarts & schedule.is_due(ledger.schedule, counts, best, limits, price, rules.horizon)
    wanted = jnp.where(setback, ledger.watch.setbacks == 1, is_due) & schedule.is_affordable(counts, limits, price)
    return ledger._replace(tally=tally, schedule=ledger.schedule._replace(wanted=wanted & tally.running))


def after_refresh(
    ledger: Ledger, is_finite: Array, is_sound: Array, is_informative: Array, spent: Counts, price: Price
) -> tuple[Ledger, Array]:
    scale = gradient_scale(ledger.point.grad_norm, ledger.watch.start_size)
    usable = is_sound & (is_informative | ~price.adapts)
    tally = ledger.tally.spent(spent).noted(~is_finite, Note.BAD_HESSIAN)
    # After an unusable Hessian the pairs go on, unless they refined the metric that it replaces.
    changed = usable | ledger.control.uses_hessian
    control = ledger.control._replace(rebases=changed, forget=~usable, uses_hessian=usable, scale=scale)
    ledger = ledger._replace(
        tally=tally,
        epoch=epochs.first_epoch(scale.dtype),
        search=line_search.new_search(scale.dtype),
        schedule=schedule.refreshed(ledger.schedule, tally.counts, ledger.best, price, usable),
        control=select(changed, control, ledger.control),
    )
    return ledger, usable
