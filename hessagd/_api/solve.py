"""Runs a method on a bound problem, from Python or under a trace, and builds the `Result`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hessagd._adaptive.config import Config, require_memory, traced_config
from hessagd._adaptive.driver import Driver
from hessagd._adaptive.method import HostDriver
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.schedule import RefreshCost, refresh_cost
from hessagd._backend.arrays import count, is_coarse, norm
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.control import masked
from hessagd._backend.devices import fetch, is_cpu, read
from hessagd._backend.namespace import xp
from hessagd._certified.method import CertifiedSolver
from hessagd._certified.options import Certified
from hessagd._curvature import oracles
from hessagd._curvature.derivatives import CompiledDerivatives, Derivatives
from hessagd._curvature.oracles import FiniteDifferenceHessian, Oracle
from hessagd._curvature.sparse_metric import Sparse
from hessagd._inference import implicit
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Level, Limits, Outcome, Point, Run, Stats
from hessagd._result import History, Result
from hessagd._status import Note, Status
from hessagd._stopping.final_test import with_success
from hessagd._stopping.monitor import Monitor
from hessagd._stopping.second_order import alternate, test_and_escape
from hessagd._stopping.suspects import none_diverging

_norm_on_device = jax.jit(norm)


class Request(NamedTuple):
    """The checked options of a call. Under a trace, the tolerance and the budgets may be tracers."""

    tol: Any
    max_grads: Any
    max_hessians: Any  # None for no cap
    oracle: Oracle | None
    method: Adaptive | Certified
    second_order: bool
    is_unit_free: bool = False  # `tol` is only the default, and the Newton decrement decides

    def limits(self, dtype: Any) -> Limits:
        max_hessians = UNLIMITED if self.max_hessians is None else self.max_hessians
        tol = dtype.type(self.tol) if type(self.tol) is float else xp.asarray(self.tol, dtype)[()]
        return Limits(tol, count(self.max_grads), count(max_hessians))

    def tests(self) -> "_Tests":
        differentiates = not isinstance(self.oracle, FiniteDifferenceHessian)
        return _Tests(
            self.is_unit_free, self.second_order, differentiates, self.max_hessians is not None
        )


class _Tests(NamedTuple):
    """Which tests of curvature end a run, and how they may measure it. This is fixed at compile time."""

    decrement: bool
    second_order: bool
    differentiates: bool
    is_capped: bool

    def is_exact(self, problem: Problem, limits: Limits, counts: Counts) -> Any:
        """Products come from differentiation while `max_hessians` is not spent, and otherwise from differences."""
        can_differentiate = self.differentiates and (
            bool(problem.n_residuals) or problem.has_products
        )
        return (
            counts.n_hess < limits.max_hessians
            if can_differentiate and self.is_capped
            else can_differentiate
        )


def _blame_data(stats: Stats, data: Data) -> Stats:
    """For a start whose value is not finite, if the data hold NaN."""

    def blamed(stats: Stats) -> Stats:
        has_nan = [
            xp.any(xp.isnan(leaf)) for leaf in data if jax.dtypes.issubdtype(leaf.dtype, np.inexact)
        ]
        return stats.noted(functools.reduce(operator.or_, has_nan, np.False_), Note.BAD_DATA)

    return masked(stats.notes & Note.BAD_VALUE.value != 0, blamed, stats)


def _result(binding: Binding, outcome: Outcome, numbers: Any, history: History | None) -> Result:
    """`numbers` are the status, the notes and the counts."""
    problem, placement, best = binding.problem, binding.placement, outcome.run.best
    (status, notes, *counts), grad, on_bounds, is_held = numbers, best.grad, None, None
    if (box := problem.box(binding.data)) is not None:
        point, box = (best, box) if binding.is_traced or not is_cpu() else fetch((best, box))
        grad, is_held = point.full_grad, ~box.is_inside(point.x)
        on_bounds = placement.results(count(xp.sum(is_held)))
        is_held = is_held if outcome.cornered is None else is_held | outcome.cornered
    (value, *aux), grad_norm, min_curvature = placement.results(
        (problem.outputs(best), best.grad_norm, outcome[1])
    )
    notes |= Note.LOW_PRECISION.value * is_coarse(problem.value_epsilon)
    fields = (
        binding.tree(best.x),
        value,
        binding.gradient_tree(grad),
        grad_norm,
        binding.outputs.aux(aux),
    )
    residuals = binding.residuals_tree(aux[0]) if problem.n_residuals else None
    rest = (
        min_curvature,
        history,
        notes,
        outcome.diverging,
        on_bounds,
        residuals,
        None,
        None,
        is_held,
    )
    return Result(*fields, status, *counts, *rest)  # type: ignore[call-arg]


def _level(best: Point) -> Level:
    """The norm is taken afresh from the gradient, so that no kernel of the solver has a say in success."""
    return Level(
        read(best.value), norm(read(best.grad)) if is_cpu() else read(_norm_on_device(best.grad))
    )


def _host_method(
    binding: Binding, request: Request, limits: Limits, monitor: Monitor
) -> tuple[Any, Derivatives]:
    """A function from a run to its outcome, and the derivatives to test that with."""
    method, oracle = request.method, request.oracle
    if isinstance(method, Adaptive):
        is_exact = (
            functools.partial(request.tests().is_exact, binding.problem, limits)
            if request.is_unit_free
            else None
        )
        driver = HostDriver(binding, oracle, method, limits, is_exact, monitor)
        return driver, driver.derivatives
    monitor.attach(binding)
    solve = CertifiedSolver(
        binding, method, oracle, request.tol, request.max_hessians, limits, monitor
    )

    def descend(start: Run) -> Outcome:
        report, best = solve(jax.tree.map(binding.placement.replicate, start))
        return Outcome(Run(best, monitor.ended(report.stats)), None)

    return descend, CompiledDerivatives(binding)


def _blank_run(problem: Problem) -> Run:
    return problem.run_from(np.zeros(problem.size, problem.dtype))  # type: ignore[arg-type]


@np.errstate(all="ignore")
def solve_on_host(binding: Binding, request: Request, monitor: Monitor) -> Result:
    problem, limits = binding.problem, request.limits(binding.problem.dtype)
    method, derivatives = _host_method(binding, request, limits, monitor)

    def judged(outcome: Outcome) -> Outcome:
        best, stats = outcome.run
        stats = stats if request.is_unit_free else with_success(stats, _level(best), limits.tol)
        return Outcome(Run(best, stats), *outcome[1:])

    def test(outcome: Outcome) -> Outcome:
        best, stats = outcome.run
        if monitor.stop:
            return outcome._replace(run=Run(best, monitor.ended(stats.resumed())))
        exact = request.tests().is_exact(problem, limits, stats.counts)
        outcome = test_and_escape(
            derivatives, exact, outcome._replace(run=Run(fetch(best), stats)), limits
        )
        best, stats = outcome.run
        return outcome._replace(run=Run(best, monitor.watch(stats, best, best.level)))

    blank = problem.built(_blank_run)
    start = Run(Point(binding.x, *blank.best[1:]), blank.stats)
    outcome = Outcome(start, problem.dtype.type(np.nan) if request.second_order else None)
    with monitor:
        outcome = (
            alternate(lambda run: judged(method(run)), test, outcome)
            if request.second_order
            else judged(method(start))
        )
    if monitor.fallback:
        outcome = outcome._replace(
            run=Run(monitor.fallback[1], monitor.ended(monitor.fallback[0].stats))
        )
        outcome = outcome if request.second_order else judged(outcome)
    best, stats = outcome.run
    stats = _blame_data(monitor.noted(stats), binding.data)
    numbers = Status(int(stats.status)), *map(int, (stats.notes, *stats.counts))
    history = monitor.history(stats, best.level)
    return _result(binding, outcome, numbers, history)


def _traced_solver(problem: Problem, config: Config, tests: _Tests) -> Callable[..., Outcome]:
    def solve(x: Array, data: Data, options: tuple[Limits, RefreshCost]) -> Outcome:
        (limits, cost), derivatives = (
            options,
            Derivatives(problem, data, oracles.block_size(config.oracle, x.size)),
        )
        is_exact = functools.partial(tests.is_exact, problem, limits)

        def descend(start: Run) -> Outcome:
            outcome = Driver(
                config, derivatives, limits, cost, is_exact if tests.decrement else None
            )(start)
            best, stats = outcome.run
            best = best if tests.decrement else best._replace(grad_norm=norm(best.grad))
            return outcome._replace(
                run=Run(
                    best, stats if tests.decrement else with_success(stats, best.level, limits.tol)
                )
            )

        def test(outcome: Outcome) -> Outcome:
            return test_and_escape(derivatives, is_exact(outcome.run.stats.counts), outcome, limits)

        start = Outcome(
            problem.run_from(x),
            x.dtype.type(np.nan),
            none_diverging(x) if tests.decrement else None,
        )
        start = start._replace(
            cornered=np.zeros(x.size, bool) if tests.decrement and problem.is_bounded else None
        )
        outcome = alternate(descend, test, start) if tests.second_order else descend(start.run)
        return outcome._replace(run=Run(outcome.run.best, _blame_data(outcome.run.stats, data)))

    sparse = (
        functools.partial(oracles.sparse_query, config.oracle)
        if isinstance(config.form, Sparse)
        else None
    )
    return jax.jit(implicit.differentiable(problem, solve, sparse))


def solve_traced(binding: Binding, request: Request) -> Result:
    problem, method, oracle = binding.problem, request.method, request.oracle
    assert isinstance(method, Adaptive)
    require_memory(
        None if problem.supplied_entries else oracle, problem.size, problem.dtype, method.memory
    )
    config = problem.built(traced_config, oracle, method.memory)
    cost = (
        problem.built(refresh_cost, config, oracle is None)
        .overridden(method.hessian_cost)
        .typed(problem.dtype)
    )
    with np.errstate(over="ignore"):
        options = request.limits(problem.dtype), cost
    outcome = problem.built(_traced_solver, config, request.tests())(
        binding.x, binding.data, options
    )
    return _result(
        binding._replace(is_traced=True), outcome, jax.tree.leaves(outcome.run.stats), None
    )
