"""The restarted loop around stages and refreshes: in Python for a plain call, and as a loop of JAX under a trace."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from hessagd._methods.adaptive import verdict
from hessagd._methods.adaptive.audit import Audit, audited, first_audit, no_runaway, start_of
from hessagd._methods.adaptive.course import Course
from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.adaptive.stages import CALLBACK_ERRORS, pass_on_host
from hessagd._methods.adaptive.verdict import Means, Measured
from hessagd._methods.monitor import Monitor
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Level, Limits, Point, Report, Run, read_report
from hessagd._runtime.checks import UNLIMITED
from hessagd._runtime.control import either_way, loop, varied, when
from hessagd._runtime.devices import read
from hessagd._runtime.packing import pack, unpack
from hessagd._status import RUNNING, Note, Status

__all__ = ["Course", "Driver", "Means", "drive_traced", "no_runaway", "pass_on_host"]


def _measured(problem: Problem, exact: bool, state: Any, start: Level | None, data: Data, limits: Limits) -> Any:
    solver = Solver(state, None, None)  # type: ignore[arg-type]
    findings, *vectors = verdict.measure(problem, exact, solver.run, start or solver.start, data, limits)
    return pack(findings), vectors, jnp.stack([findings.note, *findings.spent])


def _audited(problem: Problem, solver: Solver, audit: Audit | None, measured: Any, data: Data, terms: Terms) -> Any:
    measured = Measured(unpack(measured[0]), *measured[1])
    solver, audit = audited(problem, solver, audit or first_audit(solver, terms), measured, data, terms)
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
                solver, report, audit = self._judge(self._means, solver, report, audit)
                if report.status == RUNNING and report.value == math.inf:  # moved on, to a point not yet evaluated
                    continue
            spent = report.n_grad
            if course.untold or notes:
                report = report._replace(n_hvp=report.n_hvp + course.untold, notes=report.notes | notes)
            if not monitor.goes_on(report, solver.best):
                course.untold = 0
                return report, solver.best
            solver = course.proceed(solver, report)

    def _judge(self, means: Means, solver: Solver, report: Report, audit: Audit | None) -> tuple[Solver, Report, Any]:
        """Most runs pass at once, and never compile the rest."""
        problem, data, terms = self._binding.problem, self._binding.data, self._course.terms
        if audit is None and report.grad_norm == 0:
            return solver, report._replace(status=Status.CONVERGED, notes=report.notes | Note.NOTHING_LEFT.value), None
        if audit is None and report.status == Status.MAX_GRADS and report.grad_norm > self._course.tol:
            return solver, report, None
        measure = problem.jitted(_measured, means.is_exact(report.n_hess))
        *measured, summary = measure(solver.state, audit and audit.start, data, terms.limits)
        note, n_grad, _, n_hvp = read(summary).tolist()
        if note and audit is None:
            counts = {"n_grad": report.n_grad + n_grad, "n_hvp": report.n_hvp + n_hvp}
            return solver, report._replace(status=Status.CONVERGED, notes=report.notes | note, **counts), None
        parts, audit, packed = problem.jitted(_audited)(solver, audit, measured, data, terms)
        self.runaway = audit.runaway
        return Solver._make((*parts, solver.metric)), read_report(packed), audit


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

    def judge(carry: tuple[Solver, Audit]) -> tuple[Solver, Audit]:
        solver, audit = carry

        def measure(exact: bool) -> Measured:
            found = verdict.measure(problem, exact, solver.run, start_of(solver, audit), data, terms.limits)
            return varied(found, problem.axes)

        is_exact, ways = solver.run.tally.counts.n_hess < terms.limits.max_hessians, means.ways
        measured = (
            measure(ways[0]) if len(ways) == 1 else either_way(is_exact, lambda: measure(True), lambda: measure(False))
        )
        return audited(problem, solver, audit, measured, data, terms)

    def advance_and_judge(carry: tuple[Solver, Audit]) -> tuple[Solver, Audit]:
        carry = refresh_and_advance(carry[0], carry[1].terms(terms)), carry[1]
        return when(verdict.is_due(*carry[0].run.tally[:2]), judge, carry)

    solver, audit = loop(
        lambda now: now[0].run.tally.status == RUNNING, advance_and_judge, (first, first_audit(first, terms))
    )
    return solver.run, audit.runaway
