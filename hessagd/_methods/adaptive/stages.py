"""The compiled parts that a Python driver calls."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.solver import Solver
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point, Report, Run, read_report
from hessagd._runtime.devices import Placement

# Up to here, copying a first solver that all runs share costs less than a call that makes a new one.
_LARGEST_SHARED_START = 100
#: How an exception in a host callback arrives, from a first call of compiled code and from a later one.
CALLBACK_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


@jax.jit
def _propose(solver: Solver, terms: Terms) -> tuple[Any, Any, Array]:
    solver, move, x = solver.propose(terms)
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
        secants, move, x = _propose(solver, terms)
    trial = evaluate(x)
    with settings():
        state, point, packed = _absorb(plan, solver, move, trial, terms)
    return Solver(state, secants, solver.metric), point, read_report(packed)


class Stages:
    """For one problem and the shapes of one plan. Each part is compiled only if a run comes to need it."""

    def __init__(self, problem: Problem, plan: Plan, placement: Placement) -> None:
        def begin(start: Run | Array) -> Solver:
            return Solver.begin(plan, problem.run_from(start)).packed()

        def advance(state: Any, secants: Any, metric: Any, data: Data, terms: Terms, length: Array) -> Any:
            solver = Solver(state, secants, metric).advance(plan, lambda _, x: problem.evaluate(x, data), terms, length)
            return solver[:2], solver.report()

        def refresh(state: Any, secants: Any, data: Data, terms: Terms) -> Solver:
            return Solver(state, secants, None).refresh(problem, plan, data, terms)

        def adopt(state: Any, secants: Any, *rest: Any) -> Solver:
            return Solver(state, secants, None).adopt(*rest)

        shapes = jax.eval_shape(begin, jax.ShapeDtypeStruct((problem.size,), problem.dtype))
        self._is_small = problem.size <= _LARGEST_SHARED_START
        # A stage that calls the host may fail, and is then repeated from its inputs.
        donated = () if self._is_small or problem.calls_host else 1
        jit: Any = functools.partial(jax.jit, out_shardings=placement.sharding)
        self._begin, self._blank = jit(lambda start: begin(start)[:2]), None
        self._advance, self.refresh, self.adopt = (
            jit(part, donate_argnums=donated) for part in (advance, refresh, adopt)
        )
        self.take_over = jit(lambda state: Solver(state, shapes.secants, None).under(plan))
        self.context = jit(lambda state, terms: Solver(state, shapes.secants, None).context(terms))
        self._first_metric = jax.tree.map(
            lambda leaf: placement.replicate(np.zeros(leaf.shape, leaf.dtype)), shapes.metric
        )
        self._problem, self._plan, self._placement = problem, plan, placement
        self.is_warm = False  # whether the inner loop is compiled

    def begin(self, start: Run | Array) -> Solver:
        if isinstance(start, Run) or not self._is_small:
            return Solver._make((*self._begin(start), self._first_metric))
        blank = self._blank = self._blank or self._begin(start)
        return Solver._make((*blank, self._first_metric)).begun_at(start)

    def advance(self, solver: Solver, data: Data, terms: Terms, length: int) -> tuple[Solver, Report]:
        (state, secants), packed = self._advance(*solver, data, terms, self._placement.scalar(length, np.int32))
        self.is_warm = True
        return Solver(state, secants, solver.metric), read_report(packed)

    def guarded_pass(self, solver: Solver, data: Data, terms: Terms) -> tuple[Solver, Report]:
        """A trial at which `fun` raises, as an ODE solver out of steps does, is a step too long. A start is not."""

        def evaluate(x: Array) -> Point:
            try:
                return jax.block_until_ready(self._problem.jitted(Problem.evaluate)(x, data))
            except CALLBACK_ERRORS:
                if solver.is_fresh:
                    raise
                return solver.best.moved(x)

        solver, _, report = pass_on_host(self._plan, solver, evaluate, terms)
        return solver, report
