"""The restarted loop around the inner one: refreshes, remedies for a stall, and the end of a run.

It is written once. On concrete values it is a Python loop, and under a trace a `lax.while_loop`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._adaptive import step as solver
from hessagd._adaptive.config import Config
from hessagd._adaptive.schedule import RefreshCost, Schedule, is_affordable
from hessagd._adaptive.state import (
    Scalars,
    State,
    Stop,
    adopt,
    context,
    first_state,
    forget,
    restart,
    sized_point,
)
from hessagd._backend.arrays import count, dot, norm, select
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.control import loop, masked, when
from hessagd._backend.kernels import fused
from hessagd._backend.namespace import xp
from hessagd._curvature import oracles
from hessagd._curvature.decrement import Decrement, of_matrix
from hessagd._curvature.sparse_metric import Sparse
from hessagd._least_squares.policy import SETTLED, Terms
from hessagd._problem.run import Counts, Limits, Outcome, Point, Run, Stats
from hessagd._status import Note, Status
from hessagd._stopping import final_test as termination
from hessagd._stopping.final_test import Termination
from hessagd._stopping.probe import Probe, off_bounds

# Stalls in a row that end a run. The first brings a new Hessian, and the second the plain gradient.
_MAX_STALLS = 3
# Gradients without progress that are more than a hard line search takes.
_IDLE = 5
_BAD_START = (Note.BAD_START | Note.BAD_VALUE | Note.BAD_GRADIENT).value


class Iterate(NamedTuple):
    """All that the driver carries from one round to the next."""

    state: State
    stats: Stats
    schedule: Schedule
    termination: Termination | None = None  # only without a `tol`


def _reviewed(
    config: Config,
    now: Scalars,
    stats: Stats,
    schedule: Schedule,
    limits: Limits,
    cost: RefreshCost,
    next_look: Array,
) -> tuple[Stats, Schedule]:
    """After the inner loop: end the run if it should end, and otherwise say whether a Hessian is due."""
    stats = Stats(*stats[:2], Counts(now.n_grad, *stats.counts[1:]))
    stats = stats.ended(solver.is_on_target(config, now, limits.tol), Status.CONVERGED)
    is_short = stats.status != Status.CONVERGED.value
    return masked(
        is_short,
        lambda both: _short_of_target(now, *both, limits, cost, next_look),
        (stats, schedule),
    )


def _short_of_target(
    now: Scalars,
    stats: Stats,
    schedule: Schedule,
    limits: Limits,
    cost: RefreshCost,
    next_look: Array,
) -> tuple[Stats, Schedule]:
    best, progress = now.best, now.progress
    stats = masked(
        progress.stalls >= _MAX_STALLS, lambda stats: progress.diagnosed(best, stats), stats
    )
    stats = stats.ended(progress.has_run_away(best), Status.UNBOUNDED)
    stats = stats.ended(now.n_grad >= limits.max_grads, Status.MAX_GRADS)
    stats = masked(
        ~stats.running,
        lambda s: s.noted(progress.suggests_no_minimum(best, s), Note.NO_MINIMUM),
        stats,
    )

    def looked(schedule: Schedule) -> Schedule:
        return schedule.looked(
            now.n_grad, best.grad_norm, progress.start.grad_norm, limits.tol, cost
        )

    schedule = masked(now.restarts & (now.n_grad >= next_look), looked, schedule)
    is_due = select(
        now.has_stalled,
        progress.stalls == 1,
        schedule.is_due | (now.model.is_stale if now.model else False),
    )
    return stats, schedule._replace(is_due=is_due & is_affordable(stats.counts, limits, cost))


def _moved(now: Iterate, lower: Probe) -> Iterate:
    """After a probe, whose gradients `now.stats` has counted."""

    def moved(state: State) -> State:
        progress = state.scalars.progress._replace(mark=lower.point.level, stalls=count(0))
        return restart(state.replace_scalars(progress=progress), lower.point)

    model = now.state.scalars.model
    state = now.state.replace_scalars(
        n_grad=now.stats.counts.n_grad, model=model and model.resumed()
    )
    return now._replace(state=masked(lower.has_fallen, moved, state))


class Driver:
    """For compiled code. A driver on the host overrides how the inner loop is run, and where Hessians come from."""

    def __init__(
        self, config: Config, derivatives: Any, limits: Limits, cost: Any, is_exact: Any = None
    ) -> None:
        """`is_exact(counts)` says whether the test without a `tol` may differentiate. None asks for no such test."""
        self.config, self.derivatives, self.limits, self.cost = config, derivatives, limits, cost
        self.is_exact = is_exact

    def __call__(self, start: Run) -> Outcome:
        last = loop(lambda now: now.stats.running, self.round, self.begin(start))
        return Outcome(Run(last.state.best, last.stats), None, *(last.termination or ())[-2:])

    def begin(self, start: Run) -> Iterate:
        n_grad, tests = (
            start.stats.counts.n_grad,
            self.is_exact
            and Termination.first(start.best.x, self.limits.tol, self.config.is_bounded),
        )
        return Iterate(
            self.init(start.best, n_grad),
            start.stats,
            Schedule.first(n_grad, start.best.x.dtype),
            tests,
        )

    def round(self, now: Iterate, each_step: bool = False) -> Iterate:
        now = self.descended(when(now.schedule.is_due, self.refresh, now), each_step)
        if self.config.is_bounded:
            now = when(
                now.stats.is_stationary & (now.stats.counts.n_grad < self.limits.max_grads),
                self._released,
                now,
            )
        has_stopped = ~now.stats.running & (now.stats.notes & _BAD_START == 0)
        if not now.termination:
            return now
        # A run that has stopped gaining may be at its answer already, and then needs no further Hessian.
        progress = now.state.scalars.progress
        is_idle = (
            now.stats.running
            & now.schedule.is_due
            & ((progress.stalls > 0) | (progress.idle >= _IDLE))
        )
        return when(has_stopped | is_idle, self._tested, now)

    def descended(self, now: Iterate, each_step: bool) -> Iterate:
        """After the inner loop, and the remedy for its stall if it had one."""
        model, counts, tests = now.state.scalars.model, now.stats.counts, now.termination
        limits = self.limits._replace(tol=tests.aim) if tests else self.limits
        if (
            model and tests
        ):  # the first aim proved too high for these units, so the run goes on until it settles
            limits = limits._replace(
                tol=xp.where((tests.rounds == 1) & (tests.vanishing == 0), 0, tests.aim)
            )
        next_look = (
            count(UNLIMITED) if model else self.next_look(now.schedule, counts, limits, self.cost)
        )
        # Under vmap a member that has ended must not hold up the others.
        stop = Stop(limits.tol, select(now.stats.running, limits.max_grads, count(0)), next_look)
        stop = stop._replace(terms=self._terms(now)) if model else stop
        state = self.advance(
            now.state, stop._replace(step_after=now.state.scalars.n_grad) if each_step else stop
        )
        if self.config.in_loop:
            taken = state.scalars.model.taken - model.taken
            now = now._replace(stats=now.stats.spent(Counts(0, taken, taken * state.x.size)))
        scalars, now = (
            state.scalars,
            masked(state.scalars.has_stalled, self._after_stall, now._replace(state=state)),
        )
        stats, schedule = fused(
            _reviewed, scalars, *now[1:3], limits, self.cost, next_look, options=(self.config,)
        )
        return now._replace(stats=stats, schedule=schedule)

    def _terms(self, now: Iterate) -> Terms:
        """The loop's own estimate of what is left is trusted until the true Hessian has to be asked."""
        counts, dtype = now.stats.counts, now.state.x.dtype
        left = count(is_affordable(counts, self.limits, self.cost)) * (
            self.limits.max_hessians - counts.n_hess
        )
        share = (
            (now.termination.rounds < termination.GAUSS_NEWTON_ROUNDS)
            * dtype.type(max(SETTLED, self.config.value_epsilon))
            if now.termination
            else dtype.type(0)
        )
        return Terms(
            now.state.scalars.model.taken + left, xp.asarray(self.cost.interval, dtype), share
        )

    def _after_stall(self, now: Iterate) -> Iterate:
        best, scalars = self.fetch(now.state.best), now.state.scalars
        state = forget(restart(now.state, best), scalars.progress.stalls < 2)
        is_finite_x = (scalars.n_grad > 1) | xp.all(xp.isfinite(best.x))
        stats = now.stats.checked_start(is_finite_x, best.level)
        # A bad start changes nothing, so that under optax a bad batch costs no curvature.
        state, is_last = (
            select(stats.running, state, now.state),
            scalars.progress.stalls >= _MAX_STALLS,
        )
        has_escaped = scalars.progress.has_escaped(best.level, norm(best.x), dot(best.grad, best.x))
        return now._replace(state=state, stats=stats.ended(is_last & has_escaped, Status.UNBOUNDED))

    def _noise(self, state: State) -> Array:
        return state.scalars.noise.level(state.scalars.best.value, self.config.value_epsilon)

    def _released(self, now: Iterate) -> Iterate:
        """A bound with no slope against it holds nothing, and may be a maximum. The curvature decides."""
        best, budget = self.fetch(now.state.best), self.limits.max_grads - now.stats.counts.n_grad
        inwards = self.derivatives.box.loose(best.x, best.full_grad, self.limits.tol)

        def tried(now: Iterate) -> Iterate:
            lower = off_bounds(self.derivatives, best, inwards, self._noise(now.state), budget)
            stats = masked(
                lower.has_fallen, Stats.resumed, now.stats.spent(Counts(n_grad=lower.spent))
            )
            return _moved(now._replace(stats=stats), lower)

        return when(xp.any(inwards != 0), tried, now)

    def _tested(self, now: Iterate) -> Iterate:
        state, exact = now.state, self.is_exact(now.stats.counts)
        run, start = Run(self.fetch(state.best), now.stats), state.scalars.progress.start
        if exact is not True:
            vectors = self.fetch(state._replace(memory=None, metric=None))  # type: ignore[arg-type]
            run = run._replace(best=run.best._replace(sizes=sized_point(vectors).sizes))
        tests, stats, lower = termination.test(
            now.termination,
            self.derivatives,
            exact,
            run,
            start,
            self._noise(state),
            self.limits,
            self.gauss_newton_decrement(state),
        )
        return _moved(Iterate(state, stats, now.schedule, tests), lower)

    def refresh(self, now: Iterate) -> Iterate:
        """Query the Hessian, and make it the metric. After one that is not finite, the run goes on with gradients."""
        model = now.state.scalars.model
        if self.config.in_loop:
            state = now.state.replace_scalars(model=model._replace(is_stale=np.True_))
            return now._replace(state=state, schedule=now.schedule._replace(is_due=np.False_))
        now, built, spent = self.query(now)
        is_usable = built.is_finite & (built.is_informative | (self.cost.trusted == UNLIMITED))
        stats = now.stats.spent(spent).noted(~built.had_finite_hessian, Note.BAD_HESSIAN)
        state = adopt(now.state, built.metric, is_usable)
        progress, model = state.scalars.progress.refreshed(), model and model.renewed()
        state = state.replace_scalars(n_grad=stats.counts.n_grad, progress=progress, model=model)
        schedule = fused(
            Schedule.refreshed,
            now.schedule,
            stats.counts,
            state.scalars.best.grad_norm,
            is_usable,
            self.cost,
        )
        return Iterate(state, stats, schedule, now.termination)

    def gauss_newton_decrement(self, state: State) -> Callable[[Point, Array], Decrement] | None:
        """A function of a point and a typical change of the value, if there is a whole matrix to be had."""
        if not self.config.in_loop:
            return None
        is_old = ~state.scalars.model.has_settled | (state.scalars.model.age > 1)

        def measured(point: Point, level: Array) -> Decrement:
            matrix = when(
                is_old, lambda _: self.gauss_newton(point.x), self.fetch(state.matrix.entries)
            )
            found = of_matrix(matrix, point, self.derivatives.box, level)
            return found._replace(spent=Counts(*(count(is_old) * number for number in found.spent)))

        return measured

    def gauss_newton(self, x: Array) -> Array:
        return self.derivatives.gauss_newton(x)

    def next_look(self, schedule: Schedule, counts: Counts, limits: Limits, cost: Any) -> Array:
        return fused(Schedule.next_look, schedule, counts, limits, cost)

    def init(self, start: Point, n_grad: Array) -> State:
        return first_state(self.config, start, n_grad)

    def advance(self, state: State, stop: Stop) -> State:
        return solver.advance(
            self.config,
            state,
            self.evaluate,
            stop,
            self.derivatives.box,
            self.cost.block,
            self.config.in_loop and self.derivatives.gauss_newton,
        )

    def evaluate(self, x: Array, is_start: Array) -> Point:
        return self.derivatives.evaluate(x)

    def query(self, now: Iterate) -> tuple[Iterate, Any, Counts]:
        """The metric of a new Hessian, and what it cost."""
        oracle, derivatives, point = self.config.oracle, self.derivatives, sized_point(now.state)
        derivatives = derivatives.frozen() if self.config.is_squares else derivatives
        hessian: Any
        if isinstance(self.config.form, Sparse):
            hessian = oracles.sparse_query(oracle, derivatives, point)
            now = now._replace(
                stats=now.stats.noted(xp.logical_not(hessian.is_complete), Note.PATTERN_MISSED)
            )
        else:
            hessian = oracles.query(oracle, derivatives, point, now.stats.counts.n_hess)
        return (
            now,
            hessian.metric(context(now.state, derivatives.box)),
            oracles.queries(oracle, derivatives.problem),
        )

    @staticmethod
    def fetch(tree: Any) -> Any:
        """Arrays of the state, where the driver can compute with them."""
        return tree
