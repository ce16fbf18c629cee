"""The restarted loop around stages and refreshes: in Python for a plain call, and as a loop of JAX under a trace."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.monitor import Monitor
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point, Report, Run, read_report
from hessagd._runtime.control import loop
from hessagd._runtime.devices import Placement
from hessagd._status import Note

# Up to here, copying a first solver that all runs share costs less than a call that makes a new one.
_LARGEST_SHARED_START = 100
# How an exception in a host callback arrives, from a first call of compiled code and from a later one.
_CALLBACK_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


@jax.jit
def _propose(solver: Solver) -> tuple[Any, Any, Array]:
    solver, move, x = solver.propose()
    return solver.secants, move, x  # what is returned unchanged would be copied


@functools.partial(jax.jit, static_argnums=0)
def _absorb(plan: Plan, solver: Solver, move: Any, point: Point, terms: Terms) -> Any:
    solver = solver.absorb(plan, move, point, terms)
    return solver.state, solver.point, solver.report()


def pass_on_host(
    plan: Plan, solver: Solver, evaluate: Callable[[Array], Point], terms: Terms, settings: Any = contextlib.nullcontext
) -> tuple[Solver, Point, Report]:
    """One pass of the inner loop, with the function called from Python. `settings()` holds around the rest."""
    with settings():
        secants, move, x = _propose(solver)
    trial = evaluate(x)
    with settings():
        state, point, packed = _absorb(plan, solver, move, trial, terms)
    return Solver(state, secants, solver.metric), point, read_report(packed)


class Driver:
    """The Python driver, with its jitted parts. The refresh is compiled only if a run comes to need it."""

    def __init__(self, problem: Problem, plan: Plan, placement: Placement) -> None:
        def begin(start: Run | Array) -> Solver:
            return Solver.begin(plan, problem.run_from(start)).packed()

        def advance(state: Any, secants: Any, metric: Any, data: Data, terms: Terms, length: Array) -> Any:
            solver = Solver(state, secants, metric).advance(plan, lambda _, x: problem.evaluate(x, data), terms, length)
            return solver[:2], solver.report()

        def refresh(state: Any, secants: Any, data: Data, terms: Terms) -> Solver:
            return Solver(state, secants, None).refresh(problem, plan, data, terms)

        shapes = jax.eval_shape(begin, jax.ShapeDtypeStruct((problem.size,), problem.dtype)).metric
        self._is_small = shapes is None and problem.size <= _LARGEST_SHARED_START
        # A stage that calls the host may fail, and is then repeated from its inputs.
        donated = () if self._is_small or problem.calls_host else 1
        jit: Any = functools.partial(jax.jit, out_shardings=placement.sharding)
        self._begin, self._blank = jit(lambda start: begin(start)[:2]), None
        self._advance, self._refresh = jit(advance, donate_argnums=donated), jit(refresh, donate_argnums=donated)
        self._first_metric = jax.tree.map(lambda leaf: placement.replicate(np.zeros(leaf.shape, leaf.dtype)), shapes)
        self._problem, self._plan, self._placement = problem, plan, placement
        self.is_warm = False  # whether the stage is compiled

    def _first_solver(self, start: Run | Array) -> Solver:
        if isinstance(start, Run) or not self._is_small:
            return Solver._make((*self._begin(start), self._first_metric))
        blank = self._blank = self._blank or self._begin(start)
        return Solver._make((*blank, None)).begun_at(start)

    def run(self, data: Data, terms: Terms, monitor: Monitor, start: Run | Array) -> tuple[Report, Point]:
        """Run from a vector, or go on from a run, under the host's eye. Returns the last report and the best point."""
        solver, has_failed = self._first_solver(start), False
        while True:
            if has_failed:
                solver, report = self._guarded_pass(solver, data, terms)
            else:
                try:
                    solver, report = self._stage(solver, data, terms, monitor)
                except _CALLBACK_ERRORS:
                    if not self._problem.calls_host:
                        raise
                    has_failed = True
                    continue
            if not monitor.goes_on(report, solver.best):
                return report._replace(notes=report.notes | has_failed * Note.RAISED.value), solver.best
            if report.wants_hessian:
                solver = self._refresh(*solver[:2], data, terms)

    def _stage(self, solver: Solver, data: Data, terms: Terms, monitor: Monitor) -> tuple[Solver, Report]:
        length = self._placement.scalar(0 if monitor.sees_every_step else monitor.slice, np.int32)
        (state, secants), packed = self._advance(*solver, data, terms, length)
        self.is_warm = True
        return Solver(state, secants, solver.metric), read_report(packed)

    def _guarded_pass(self, solver: Solver, data: Data, terms: Terms) -> tuple[Solver, Report]:
        """A trial at which `fun` raises, as an ODE solver out of steps does, is a step too long. A start is not."""

        def evaluate(x: Array) -> Point:
            try:
                return jax.block_until_ready(self._problem.jitted(Problem.evaluate)(x, data))
            except _CALLBACK_ERRORS:
                if solver.is_fresh:
                    raise
                return Point.unevaluated(x, solver.best.extras)

        solver, _, report = pass_on_host(self._plan, solver, evaluate, terms)
        return solver, report


def drive_traced(problem: Problem, plan: Plan, data: Data, terms: Terms, start: Run) -> Run:
    """The same loop for `jit`, `vmap` and `grad`."""

    def refresh_and_advance(solver: Solver) -> Solver:
        solver = solver.refresh_if_wanted(problem, plan, data, terms)
        return solver.advance(plan, lambda _, x: problem.evaluate(x, data), terms, terms.limits.max_grads)

    run = loop(lambda now: now.run.tally.running, refresh_and_advance, Solver.begin(plan, start)).run
    return run.confirmed(terms.limits.tol)
