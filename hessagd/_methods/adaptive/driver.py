"""The restarted loop around stages and refreshes: in Python for a plain call, and as a loop of JAX under a trace."""

import functools
from typing import Any

from jax import Array

from hessagd._methods.adaptive import verdict
from hessagd._methods.adaptive.course import Course
from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.adaptive.stages import CALLBACK_ERRORS, pass_on_host
from hessagd._methods.adaptive.verdict import Audit, Means, no_runaway
from hessagd._methods.monitor import Monitor
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point, Report, Run, read_report
from hessagd._runtime.checks import UNLIMITED
from hessagd._runtime.control import loop, when
from hessagd._status import RUNNING, Note

__all__ = ["Course", "Driver", "Means", "drive_traced", "no_runaway", "pass_on_host"]


def _judged(problem: Problem, exact: bool, solver: Solver, audit: Audit | None, data: Data, terms: Terms) -> Any:
    solver, audit = verdict.judged(problem, exact, solver, audit or verdict.first_audit(solver, terms), data, terms)
    return solver[:2], audit, solver.report()


class Driver:
    """The Python driver of one call. With `means`, success is for the verdict without units to decide."""

    def __init__(self, binding: Binding, course: Course, means: Means | None, monitor: Monitor) -> None:
        self._binding, self._course, self._means, self._monitor = binding, course, means, monitor
        #: The variables that run off to infinity.
        self.runaway: Array | None = None

    def __call__(self, start: Run | Array) -> tuple[Report, Point]:
        """Run from a vector, or go on from a run, under the host's eye. Returns the last report and the best point."""
        course, monitor, problem, data = self._course, self._monitor, self._binding.problem, self._binding.data
        solver, audit, spent, notes = course.stages.begin(start), None, 0, 0
        while True:
            terms = course.terms if audit is None else audit.terms(course.terms)
            room = max(course.next_look - spent, 1) if course.next_look < UNLIMITED else UNLIMITED
            length = -room if monitor.sees_every_step else min(monitor.slice, room)
            try:
                if notes:
                    solver, report = course.stages.guarded_pass(solver, data, terms)
                else:
                    solver, report = course.stages.advance(solver, data, terms, length)
            except CALLBACK_ERRORS:
                if notes or not problem.calls_host:
                    raise
                notes = Note.RAISED.value
                continue
            if self._means is not None and verdict.is_due(report.status, report.notes):
                judge = problem.jitted(_judged, self._means.is_exact(report.n_hess))
                parts, audit, packed = judge(solver, audit, data, course.terms)
                solver, report, self.runaway = Solver._make((*parts, solver.metric)), read_report(packed), audit.runaway
            spent = report.n_grad
            if course.untold or notes:
                report = report._replace(n_hvp=report.n_hvp + course.untold, notes=report.notes | notes)
            if not monitor.goes_on(report, solver.best):
                course.untold = 0
                return report, solver.best
            solver = course.proceed(solver, report)


def drive_traced(
    problem: Problem, plan: Plan, means: Means | None, data: Data, terms: Terms, start: Run
) -> tuple[Run, Any]:
    """The same loop for `jit`, `vmap` and `grad`. Also returns the variables that run off to infinity."""

    def refresh_and_advance(solver: Solver, terms: Terms = terms) -> Solver:
        solver = solver.refresh_if_wanted(problem, plan, data, terms)
        return solver.advance(plan, lambda _, x: problem.evaluate(x, data), terms, terms.limits.max_grads)

    first = Solver.begin(plan, start)
    if means is None:
        return loop(lambda now: now.run.tally.running, refresh_and_advance, first).run.confirmed(terms.limits.tol), None

    def judge(exact: bool, carry: tuple[Solver, Audit]) -> tuple[Solver, Audit]:
        return verdict.judged(problem, exact, carry[0], carry[1], data, terms)

    def advance_and_judge(carry: tuple[Solver, Audit]) -> tuple[Solver, Audit]:
        carry = refresh_and_advance(carry[0], carry[1].terms(terms)), carry[1]
        status, notes, counts = carry[0].run.tally
        is_due, is_exact = (
            verdict.is_due(status, notes),
            means.has_products & (counts.n_hess < terms.limits.max_hessians),
        )
        for exact in means.ways:
            carry = when(is_due & (is_exact == exact), functools.partial(judge, exact), carry)
        return carry

    solver, audit = loop(
        lambda now: now[0].run.tally.status == RUNNING, advance_and_judge, (first, verdict.first_audit(first, terms))
    )
    return solver.run, audit.runaway
