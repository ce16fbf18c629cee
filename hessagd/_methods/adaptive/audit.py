"""What follows a verdict that was not a clear success: go on with a lower aim, name what runs off, or end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._methods.adaptive.ahead import Ahead, look_ahead
from hessagd._methods.adaptive.plan import Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.adaptive.verdict import Findings, Measured
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Level, Limits, Point, Tally
from hessagd._runtime.arrays import count, select
from hessagd._runtime.control import when
from hessagd._runtime.cpu import fused
from hessagd._status import RUNNING, Note, Status

# A run with little left goes on for this many gradients, or a twentieth of its length, in case its start was wild.
_POLISH = 40
# A run that rounding has stopped is helped on this many times.
_MOST_STUCK = 4
# After this many failed tests in a row with such a variable, there is no minimum.
_RUNAWAY_ROUNDS = 5
# Each round lowers the aim tenfold or more, so no sound run needs as many.
_MOST_ROUNDS = 100
_MOST_NAMED = 8
_NOTES = (Note.NOTHING_LEFT | Note.AT_ROUNDING | Note.RUNS_OFF).value


class _Course(NamedTuple):
    aim: Array  # the gradient norm at which to test again
    cap: Array  # and the count of gradients
    rounds: Array
    stuck: Array  # how often rounding has stopped the run
    streak: Array  # of failed tests with a variable that runs off


class Audit(NamedTuple):
    """What the tests so far have found."""

    course: _Course
    start: Level  # of the whole run; infinite before the first test
    fair: Point  # the last point at which little was left; not evaluated if there was none
    runaway: Array  # indices of variables, padded with -1

    def terms(self, terms: Terms) -> Terms:
        return terms._replace(limits=terms.limits._replace(tol=self.course.aim, max_grads=self.course.cap))


def no_runaway(x: Array) -> Array:
    return jnp.full(min(x.size, _MOST_NAMED), -1, jnp.int32)


def first_audit(solver: Solver, terms: Terms) -> Audit:
    nowhere = solver.best.moved(solver.best.x)
    return Audit(
        _Course(*terms.limits[:2], count(0), count(0), count(0)), nowhere.level, nowhere, no_runaway(nowhere.x)
    )


def start_of(solver: Solver, audit: Audit | None) -> Level:
    return solver.start if audit is None else select(audit.start.finite, audit.start, solver.start)


def _decided(
    tally: Tally,
    best: Level,
    fair: Level,
    course: _Course,
    found: Findings,
    ahead: Ahead,
    was_named: Array,
    limits: Limits,
) -> Any:
    """The new tally and course, and what becomes of the vectors."""
    n_grad, max_grads = tally.counts.n_grad, limits.max_grads
    has_room = n_grad < max_grads
    # A point from which the value has fallen off a plateau is judged no further.
    no = jnp.asarray(False)
    found = select(ahead.escaped, found._replace(is_measured=no, is_known=no, at_rounding=no), found)
    is_stuck = (tally.status != Status.CONVERGED.value) & (tally.status != Status.MAX_GRADS.value)
    is_judged = found.is_known & found.is_small
    passes = found.at_rounding | (is_judged & (found.is_done | (found.is_fair & fair.finite)))
    # Without a finite curvature there is only the gradient to go by.
    is_unjudged = found.is_measured & ~found.is_known & found.is_small & (course.streak == 0)
    is_first_fair = is_judged & found.is_fair & ~passes
    polishes = is_first_fair & ~is_stuck & ~ahead.runs_off & has_room
    falls_back = fair.finite & ~passes & ~ahead.escaped & (fair.value - best.value <= 10 * found.worth)
    succeeds = passes | is_unjudged | falls_back | (is_first_fair & ~polishes)
    streak = jnp.where(ahead.runs_off & ~found.is_fair, course.streak + 1, 0)
    goes_on = ~succeeds & (streak < _RUNAWAY_ROUNDS) & has_room & (ahead.fell | ~is_stuck)
    goes_on &= course.rounds < _MOST_ROUNDS
    # The decrease left goes with the square of the gradient.
    lower = jnp.clip(0.1 * jnp.sqrt(jnp.where(found.worth > 0, found.worth / found.left, 0)), 1e-6, 0.1)
    aim = jnp.where(is_judged, best.grad_norm * jnp.where(polishes, 1e-3, lower), course.aim)
    aim = jnp.where(ahead.escaped, limits.tol, aim)
    cap = jnp.where(polishes, jnp.minimum(max_grads, n_grad + jnp.maximum(_POLISH, n_grad // 20)), max_grads)

    # A run that met its aim, and can neither succeed nor go on, has no gradients left.
    status = jnp.where(tally.status == Status.CONVERGED.value, Status.MAX_GRADS.value, tally.status)
    status = jnp.where(streak >= _RUNAWAY_ROUNDS, Status.UNBOUNDED.value, jnp.where(goes_on, RUNNING, status))
    notes = tally.notes & ~(_NOTES | count(goes_on) * Note.NO_MINIMUM.value)
    tally = Tally(count(jnp.where(succeeds, Status.CONVERGED.value, status)), notes, tally.counts)
    tally = tally.noted(found.at_rounding, Note.AT_ROUNDING).noted(succeeds & ~is_unjudged, Note.NOTHING_LEFT)
    # A variable is cleared only by a test that saw it settle: far out, its gradient underflows.
    stays_named = was_named & ~(found.is_known & (best.grad_norm > 0) & ~found.may_run_off & ~is_stuck)
    tally = tally.noted(ahead.runs_off | ahead.has_run_off | stays_named, Note.RUNS_OFF)
    course = _Course(aim, cap, course.rounds + 1, course.stuck + count(is_stuck), streak)
    return tally, course, is_first_fair, falls_back & ~found.is_small, stays_named, goes_on & ahead.fell


def audited(
    problem: Problem, solver: Solver, audit: Audit, measured: Measured, data: Data, terms: Terms
) -> tuple[Solver, Audit]:
    """The run comes back ended for good, or running."""
    (best, tally), found, max_grads = solver.run, measured.findings, terms.limits.max_grads
    tally, start = tally.spent(found.spent), start_of(solver, audit)
    tries = found.is_known & ~(found.is_small & found.is_fair) & ~found.at_rounding
    tries &= (tally.status != Status.UNBOUNDED.value) & (audit.course.stuck < _MOST_STUCK)
    ahead = look_ahead(problem, best, measured, data, tries, max_grads - tally.counts.n_grad)
    scalars = (
        best.level,
        audit.fair.level,
        audit.course,
        found,
        ahead._replace(x=None),
        audit.runaway[0] >= 0,
        terms.limits,
    )
    tally, course, is_fair, falls_back, stays_named, restarts = fused(
        _decided, tally.spent(Counts(n_grad=ahead.spent)), *scalars
    )
    suspects = jnp.where(ahead.runs_off, measured.reach, 0) + jnp.where(ahead.has_run_off, measured.drifted, 0)
    sizes, indices = jax.lax.top_k(suspects, len(audit.runaway))
    runaway = jnp.where(sizes[0] > 0, jnp.where(sizes > 0, indices, -1), jnp.where(stays_named, audit.runaway, -1))
    solver = solver.ending_at(select(falls_back, audit.fair, best)).with_tally(tally)
    fair = select(is_fair, best, best.moved(best.x))
    return when(restarts, lambda now: now.moved_on(ahead.x, terms), solver), Audit(course, start, fair, runaway)
