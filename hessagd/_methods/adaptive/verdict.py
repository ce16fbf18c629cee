"""The verdict without units, for `tol=None`: a run succeeds when no decrease worth having is left.

The inner loop runs to the usual gradient norm, or until rounding stops it. Each time it ends, the decrease that is
left is measured afresh, and the run either ends or is sent on with a lower aim.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.decrement import Decrement, decrement
from hessagd._methods.adaptive.plan import Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Level, Point, Tally
from hessagd._runtime.arrays import count, dot, is_coarse, norm, select
from hessagd._runtime.control import loop, when
from hessagd._status import RUNNING, Note, Status

# A decrease below this share of the value, and of the fall so far, is not worth having. It leaves the parameters of a
# fit right to about five digits. Below float64 the share is one epsilon.
_NEGLIGIBLE = 1e-11
# Where the value tends to 0, the fall so far is the only measure. The longer a run has gone on, the more of it may
# be left: the share grows with the cube of the gradients beyond these, up to the limit.
_BRIEF_RUN, _MOST_LEFT = 30, 1e-4
# Such a run first goes on for this many gradients, or a twentieth of its length, in case its start was wild.
_POLISH = 40
# Rounding has stopped a run at the answer if the gradient, and the decrease left, are this many epsilons.
_ULPS = 64
# Newton steps that are tried when the test fails, each a quarter of the last.
_TRIALS = 4
# A variable runs off if Newton's step would add this share to it, and ten such steps still lead down.
_RUNAWAY_SHARE, _RUNAWAY_STEPS = 0.01, 10
# After this many failed tests in a row with such a variable, there is no minimum.
_RUNAWAY_ROUNDS = 5
_MOST_NAMED = 8
_BAD_START = (Note.BAD_START | Note.BAD_VALUE | Note.BAD_GRADIENT).value
_VERDICTS = (Note.NOTHING_LEFT | Note.AT_ROUNDING).value


class Means(NamedTuple):
    """How curvature may be measured: by differentiation while `max_hessians` is not spent, or else by differences."""

    has_products: bool
    is_capped: bool
    max_hessians: Any = None  # only for the host

    def is_exact(self, n_hess: int) -> bool:
        return self.has_products and (not self.is_capped or n_hess < self.max_hessians)

    @property
    def ways(self) -> tuple[bool, ...]:
        return (True,) * self.has_products + (False,) * (self.is_capped or not self.has_products)


class Audit(NamedTuple):
    """What the tests so far have found."""

    aim: Array  # the gradient norm at which to test again
    cap: Array  # and the count of gradients
    start: Level  # of the whole run; infinite before the first test
    fair: Point  # the last point at which little was left; not evaluated if there was none
    stuck: Array  # how often rounding has stopped the run
    runaway: Array  # indices of variables, padded with -1
    streak: Array  # of failed tests with one of those

    def terms(self, terms: Terms) -> Terms:
        return terms._replace(limits=terms.limits._replace(tol=self.aim, max_grads=self.cap))


def no_runaway(x: Array) -> Array:
    return jnp.full(min(x.size, _MOST_NAMED), -1, jnp.int32)


def first_audit(solver: Solver, terms: Terms) -> Audit:
    nowhere = solver.best.moved(solver.best.x)
    none = no_runaway(nowhere.x)
    return Audit(terms.limits.tol, terms.limits.max_grads, nowhere.level, nowhere, count(0), none, count(0))


def is_due(status: Any, notes: Any) -> Any:
    """Also works on Python ints."""
    return (status != RUNNING) & (notes & _BAD_START == 0)


class _Findings(NamedTuple):
    is_done: Array  # nothing is left
    is_fair: Array  # little is left
    is_rounding: Array  # what is left is within rounding
    worth: Array


def _findings(eps: float, best: Point, start: Level, found: Decrement, n_grad: Array) -> _Findings:
    fall, size, left = jnp.maximum(start.value - best.value, 0), jnp.abs(best.value), found.left
    share, length = max(_NEGLIGIBLE, eps), norm(found.scales * best.x)
    level = jnp.minimum(size, fall)
    # One variable may be far smaller than the rounding of the others.
    digits = (1e-4 if is_coarse(eps) else 1e-6) * jnp.abs(best.x) + _ULPS * eps * length / found.scales
    is_close = jnp.all(jnp.abs(found.step) <= digits)
    is_done = (left <= share * level) | (is_close & (left <= jnp.maximum(1e-6 * fall, share * size)))
    is_done |= left <= (2 * eps * length) ** 2
    worth = fall * jnp.minimum(share * jnp.maximum(n_grad.astype(fall.dtype) / _BRIEF_RUN, 1) ** 3, _MOST_LEFT)
    # A kink and a wrong gradient also stop a run, but they leave far more of the gradient than rounding does.
    is_noise = norm(best.grad / found.scales) <= _ULPS * eps * (length + jnp.sqrt(level))
    is_rounding = (is_noise & (is_done | is_close | (left <= _ULPS * eps * size))) | (
        is_done & (best.grad_norm <= 1e-3 * start.grad_norm)
    )
    return _Findings(is_done, is_done | (left <= worth), is_rounding, worth)


def _evaluate(problem: Problem, x: Array, data: Data) -> Point:
    box = problem.box(data)
    return problem.evaluate(x if box is None else box.project(x), data)


def _look_ahead(
    problem: Problem, best: Point, found: Decrement, data: Data, looks: Array, tries: Array, budget: Array
) -> Any:
    """Along Newton's step: whether the value still falls far beyond it, a point that is lower, and the gradients."""
    noise = 8 * problem.value_epsilon * jnp.abs(best.value)

    def one(carry: Any) -> Any:
        k, spent, runs_off, x, _ = carry
        length = jnp.where(k < 0, _RUNAWAY_STEPS, 0.25 ** k.astype(x.dtype))
        trial = _evaluate(problem, best.x - length * found.step, data)
        goes_on = (
            trial.finite & (trial.value <= best.value + noise) & (dot(trial.grad, found.step) >= -1e-3 * found.left)
        )
        fell = (k >= 0) & trial.finite & (trial.value < best.value - jnp.maximum(noise, 0.2 * length * found.left))
        return k + 1, spent + 1, jnp.where(k < 0, goes_on, runs_off), jnp.where(fell, trial.x, x), fell

    no = jnp.asarray(False)
    first = -count(looks), count(0), no, best.x, no
    _, spent, runs_off, x, fell = loop(lambda c: (c[0] < _TRIALS * count(tries)) & (c[1] < budget) & ~c[4], one, first)
    return runs_off, x, fell, spent


def _runaway(problem: Problem, best: Point, found: Decrement, data: Data) -> Array:
    growth, box = -found.step / best.x, problem.box(data)
    is_open = True if box is None else jnp.isinf(jnp.where(best.x > 0, box.upper, box.lower))
    # Beside a variable that runs off, one that is settling near 0 may also grow by a large share.
    reach = jnp.where(is_open & (growth > _RUNAWAY_SHARE) & (growth < 2), jnp.abs(found.scales * found.step), 0)
    sizes, indices = jax.lax.top_k(reach, min(best.x.size, _MOST_NAMED))
    return jnp.where(sizes > 1e-2 * jnp.max(jnp.abs(found.scales * found.step)), indices, -1)


def judged(
    problem: Problem, exact: bool, solver: Solver, audit: Audit, data: Data, terms: Terms
) -> tuple[Solver, Audit]:
    """Test a run that has ended. It comes back ended for good, or running."""
    (best, tally), (tol, max_grads, _) = solver.run, terms.limits
    best, n_grad = best._replace(grad_norm=norm(best.grad)), tally.counts.n_grad
    start = select(audit.start.finite, audit.start, solver.start)
    is_small, is_zero = best.grad_norm <= tol, best.grad_norm == 0
    is_stuck = (tally.status != Status.CONVERGED.value) & (tally.status != Status.MAX_GRADS.value)
    budget = count(2**20) if exact else max_grads - n_grad - problem.is_bounded
    zero, level = jnp.zeros_like(best.value), jnp.abs(best.value) + (start.value - best.value)
    none = Decrement(zero, jnp.zeros_like(best.x), jnp.ones_like(best.x), Counts(*[count(0)] * 3), is_zero)

    def measure(_: Decrement) -> Decrement:
        found = decrement(problem, exact, best, data, level, jnp.maximum(n_grad // (2 if exact else 10), 16), budget)
        return found._replace(spent=Counts(*map(count, found.spent)))

    found = when(~is_zero & (budget > 0) & (is_small | is_stuck), measure, none)
    is_known = found.is_measured & ~jnp.isnan(found.left)
    is_done, is_fair, is_rounding, worth = _findings(problem.value_epsilon, best, start, found, n_grad)
    was_fair = audit.fair.finite
    at_rounding = is_known & is_rounding & (tally.status == Status.PRECISION_LIMIT.value) & ~(is_small & is_done)
    passes = is_known & is_small & (is_done | (is_fair & was_fair))
    # Without a finite curvature there is only the gradient to go by.
    is_unjudged = found.is_measured & ~is_known & is_small & (audit.streak == 0)
    tally, named = tally.spent(found.spent), _runaway(problem, best, found, data)
    fails = is_known & ~(passes | at_rounding) & (tally.status != Status.UNBOUNDED.value)
    looks, tries = is_known & (named[0] >= 0), fails & ~(is_fair & is_small) & (audit.stuck < _TRIALS)
    runs_off, x, fell, spent = _look_ahead(
        problem, best, found, data, looks, tries, max_grads - tally.counts.n_grad - count(tries)
    )
    tally = tally.spent(Counts(n_grad=spent))
    has_room = tally.counts.n_grad < max_grads
    # A variable is cleared only by a test that saw it settle: far out, its gradient underflows.
    runaway = jnp.where(runs_off, named, jnp.where(is_known & ~is_zero & ~looks & ~is_stuck, -1, audit.runaway))
    streak = jnp.where(runs_off & ~is_fair, audit.streak + 1, 0)

    is_first_fair = is_known & is_small & is_fair & ~passes & ~at_rounding
    polishes = is_first_fair & ~is_stuck & ~runs_off & has_room
    falls_back = was_fair & ~passes & ~at_rounding & (audit.fair.value - best.value <= 10 * worth)
    succeeds = passes | at_rounding | is_unjudged | falls_back | (is_first_fair & ~polishes)
    is_unbounded = streak >= _RUNAWAY_ROUNDS
    goes_on = ~succeeds & ~is_unbounded & has_room & (fell | ~is_stuck)
    # The decrease left goes with the square of the gradient.
    lower = jnp.clip(0.1 * jnp.sqrt(jnp.nan_to_num(worth / found.left, nan=0)), 1e-6, 0.1)
    aim = jnp.where(is_small & is_known, best.grad_norm * jnp.where(polishes, 1e-3, lower), audit.aim)
    cap = jnp.where(
        polishes, jnp.minimum(max_grads, tally.counts.n_grad + jnp.maximum(_POLISH, n_grad // 20)), max_grads
    )
    fair = select(is_first_fair, best, select(was_fair & ~falls_back, best.moved(best.x), audit.fair))
    audit = Audit(aim, cap, start, fair, audit.stuck + count(is_stuck), runaway, streak)

    ended = _ended(tally, succeeds, at_rounding, is_unjudged, is_unbounded, goes_on).noted(
        runaway[0] >= 0, Note.RUNS_OFF
    )
    solver = solver.ending_at(select(falls_back & ~is_small, audit.fair, best)).with_tally(ended)
    return when(goes_on & fell, lambda now: now.restart(x, terms), solver), audit


def _ended(
    tally: Tally, succeeds: Array, at_rounding: Array, is_unjudged: Array, is_unbounded: Array, goes_on: Array
) -> Tally:
    # A run that met its aim, and can neither succeed nor go on, has no gradients left.
    status = jnp.where(tally.status == Status.CONVERGED.value, Status.MAX_GRADS.value, tally.status)
    status = jnp.where(is_unbounded, Status.UNBOUNDED.value, jnp.where(goes_on, RUNNING, status))
    cleared = _VERDICTS | Note.RUNS_OFF.value | jnp.where(goes_on, Note.NO_MINIMUM.value, 0)
    tally = Tally(
        count(jnp.where(succeeds, Status.CONVERGED.value, status)), count(tally.notes & ~cleared), tally.counts
    )
    return tally.noted(at_rounding, Note.AT_ROUNDING).noted(succeeds & ~at_rounding & ~is_unjudged, Note.NOTHING_LEFT)
