"""Runs a method on a bound problem, from Python or under a trace, and builds the `Result`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature import implicit
from hessagd._curvature.oracles import FiniteDifferenceHessian, Oracle, sparse_query
from hessagd._curvature.second_order import Tested, alternate, needs_test, test_and_escape
from hessagd._methods.adaptive.driver import Course, Driver, Means, drive_traced, no_runaway
from hessagd._methods.adaptive.options import Adaptive
from hessagd._methods.adaptive.plan import Plan, Terms, require_memory, traced_plan
from hessagd._methods.certified.driver import CertifiedSolver
from hessagd._methods.certified.options import Certified
from hessagd._methods.monitor import Monitor
from hessagd._problem.binding import Binding
from hessagd._problem.box import Box
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Point, Report, Run, Tally, pack_report, read_report
from hessagd._result import History, Result
from hessagd._runtime.arrays import is_coarse
from hessagd._runtime.checks import UNLIMITED
from hessagd._status import RUNNING, Note


class Request(NamedTuple):
    """The checked options of a call. Under a trace, the tolerance and the budgets may be tracers."""

    tol: Any
    max_grads: Any
    max_hessians: Any  # None for no cap
    oracle: Oracle | None
    method: Adaptive | Certified
    second_order: bool
    is_unit_free: bool = False  # `tol` is only the default, and the verdict is by the decrease left

    def limits(self, scalar: Callable[[Any, Any], Array], dtype: Any) -> Limits:
        max_hessians = UNLIMITED if self.max_hessians is None else self.max_hessians
        return Limits(scalar(self.tol, dtype), scalar(self.max_grads, np.int32), scalar(max_hessians, np.int32))

    def means(self, problem: Problem) -> Means | None:
        return Means(self.tests_with_products(problem), self.max_hessians is not None) if self.is_unit_free else None

    def tests_with_products(self, problem: Problem) -> bool:
        return problem.has_products and not isinstance(self.oracle, FiniteDifferenceHessian)


def _data_note(problem: Problem, notes: Array, data: Data) -> Array:
    """Blame the data for a start whose value is not finite, if they hold NaN."""
    has_nan = [jnp.any(jnp.isnan(leaf)) for leaf in data if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    is_blamed = ((notes & Note.BAD_VALUE.value) != 0) & jnp.any(jnp.array([False, *has_nan]))
    return jnp.where(is_blamed, notes | Note.BAD_DATA.value, notes)


def _against_bounds(problem: Problem, best: Point, bounds: Data) -> tuple[Array, Array]:
    return best.full_grad, jnp.sum(~Box(*bounds).is_inside(best.x), dtype=jnp.int32)


def _result(
    binding: Binding, best: Point, tally: Sequence[Any], min_curvature: Any, history: History | None, runaway: Any
) -> Result:
    value, *arrays = binding.problem.outputs(best)
    aux = binding.outputs.aux(arrays)
    status, notes, n_grad, n_hess, n_hvp = tally
    problem, grad, on_bounds = binding.problem, best.grad, None
    if problem.is_bounded:
        grad, on_bounds = problem.jitted(_against_bounds)(best, binding.data[-2:])
    x, grad = binding.tree(best.x), binding.gradient_tree(grad)
    notes |= Note.LOW_PRECISION.value * is_coarse(binding.problem.value_epsilon)
    return Result(
        x,
        value,
        grad,
        best.grad_norm,
        aux,
        status,
        n_grad,
        n_hess,
        n_hvp,
        min_curvature,
        history,
        notes,
        runaway,
        on_bounds,
    )


def _test(problem: Problem, exact: bool, best: Point, tally: Array, data: Data, limits: Limits) -> tuple[Tested, Array]:
    run = Run(best, Tally(tally[0], tally[1], Counts(*tally[2:])))
    tested = test_and_escape(problem, exact, run, data, limits)
    return tested, pack_report(tested.run)


def _solver(
    binding: Binding, request: Request, limits: Limits, monitor: Monitor
) -> Callable[[Run | Array], tuple[Report, Point]]:
    problem, method = binding.problem, request.method
    if isinstance(method, Certified):
        monitor.attach(binding)
        return CertifiedSolver(binding, method, request.oracle, request.tol, request.max_hessians, limits, monitor)
    course = Course(binding, request.oracle, method, limits, request.tol, request.max_hessians)
    monitor.attach(binding, course.plan.step_cost or None if problem.is_predictable else None, course.stages.is_warm)
    means = request.means(problem)
    return Driver(binding, course, means and means._replace(max_hessians=request.max_hessians), monitor)


def solve_on_host(binding: Binding, request: Request, monitor: Monitor) -> Result:
    problem, data, placement = binding.problem, binding.data, binding.placement
    limits = request.limits(placement.scalar, problem.dtype)
    descend, tol = _solver(binding, request, limits, monitor), float(problem.dtype.type(request.tol))

    def solve(start: Run | Array) -> tuple[Report, Point]:
        report, best = descend(start)
        return report if request.is_unit_free else report.confirmed(tol), best

    min_curvature = placement.scalar(np.nan, problem.dtype) if request.second_order else None
    with monitor:
        report, best = solve(binding.x)
        # Each pass spends a gradient, so `max_grads` caps this loop.
        while request.second_order and needs_test(report.status, report.notes):
            if monitor.verdict is not None:
                report = report._replace(status=RUNNING)
                break
            can_query = request.max_hessians is None or report.n_hess < request.max_hessians
            test = problem.jitted(_test, can_query and request.tests_with_products(problem))
            (run, min_curvature, _), packed = test(
                best, placement.replicate(np.array(report[:5], np.int32)), data, limits
            )
            report, best = read_report(packed), run.best
            if monitor.goes_on(report, best):
                report, best = solve(run)
    if monitor.fallback:
        report, best = monitor.fallback
        report = report if request.second_order or request.is_unit_free else report.confirmed(tol)
    status, notes = monitor.outcome(report)
    if notes & Note.BAD_VALUE.value:
        notes = int(jax.device_get(problem.jitted(_data_note)(placement.scalar(notes, np.int32), data)))
    return _result(
        binding,
        best,
        (status, notes, *report[2:5]),
        min_curvature,
        monitor.history(report),
        getattr(descend, "runaway", None),
    )


def _traced_solver(
    problem: Problem, plan: Plan, means: Means | None, second_order: bool, has_products: bool
) -> Callable[..., Tested]:
    def solve(x: Array, data: Data, terms: Terms) -> Tested:
        terms = terms._replace(box=problem.box(data))

        def descend(tested: Tested) -> Tested:
            run, runaway = drive_traced(problem, plan, means, data, terms, tested.run)
            return tested._replace(run=run, runaway=runaway)

        # A NaN among the outputs of a healthy solve would set off `jax_debug_nans`.
        start = Tested(
            problem.run_from(x), jnp.full((), jnp.nan if second_order else 0, x.dtype), means and no_runaway(x)
        )
        found = alternate(problem, has_products, descend, start, data, terms.limits) if second_order else descend(start)
        best, tally = found.run
        return found._replace(run=Run(best, tally._replace(notes=_data_note(problem, tally.notes, data))))

    sparse = functools.partial(sparse_query, plan.oracle) if plan.is_sparse else None
    return jax.jit(implicit.differentiable(problem, solve, sparse))


def solve_traced(binding: Binding, request: Request) -> Result:
    problem, method, oracle = binding.problem, request.method, request.oracle
    assert isinstance(method, Adaptive)
    require_memory(None if problem.supplied_entries else oracle, problem.size, problem.dtype, method.memory)
    plan = problem.built(traced_plan, oracle, method.memory)
    solve = problem.built(
        _traced_solver, plan, request.means(problem), request.second_order, request.tests_with_products(problem)
    )
    terms = plan.terms(method, request.limits(jnp.asarray, problem.dtype), jnp.asarray, problem.box(binding.data))
    run, min_curvature, runaway = solve(binding.x, binding.data, terms._replace(box=None))
    curvature = min_curvature if request.second_order else None
    return _result(binding, run.best, jax.tree.leaves(run.tally), curvature, None, runaway)
