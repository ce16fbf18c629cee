"""Which Hessians a run takes under a Python driver: those of its plan, or sparse ones.

Under "auto" a large run with much left to do searches for a sparsity pattern. It changes to sparse Hessians once their
factor costs less than the work ahead, and keeps them while they win the race against plain steps.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from hessagd._curvature import oracles
from hessagd._curvature.dense import Dense
from hessagd._curvature.oracles import Oracle, SparseHessian, SuppliedHessian
from hessagd._curvature.products import product_queries
from hessagd._curvature.sparse.factor import SMALLEST_SPARSE, upper_of
from hessagd._curvature.sparse.metric import Holder
from hessagd._curvature.sparse.source import Source
from hessagd._methods.adaptive.options import Adaptive
from hessagd._methods.adaptive.plan import Plan, make_plan, priced, require_memory, sparse_plan
from hessagd._methods.adaptive.race import Forecast, Race
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.adaptive.stages import Stages
from hessagd._problem.binding import Binding
from hessagd._problem.run import Counts, Limits, Point, Report
from hessagd._runtime.arrays import epsilon
from hessagd._runtime.checks import UNLIMITED

# The search takes about as long as this many steps.
_SEARCH_STEPS = 200
# What a run is expected to need once it has sparse Hessians.
_SPARSE_REFRESHES = 4


class Course:
    """Lives for one call. `stages` and `terms` are those to go on with."""

    def __init__(
        self, binding: Binding, oracle: Oracle | None, method: Adaptive, limits: Limits, tol: float, cap: int | None
    ) -> None:
        problem = binding.problem
        self._binding, self._method, self._limits, self.tol = binding, method, limits, tol
        self._max_hessians = UNLIMITED if cap is None else cap
        self._source: Any = None
        self._judge: Forecast | Race | None = None
        #: Products that the solver has not been told of.
        self.untold = 0
        require_memory(None if binding.has_sparse_hessian else oracle, problem.size, problem.dtype, method.memory)
        if binding.has_sparse_hessian:
            self._use(self._sparse_plan())
        elif isinstance(oracle, SparseHessian):
            oracles.check_oracle(oracle, problem)
            self._source = Source(problem, binding.data, oracles.given_structure(oracle))
            if cap != 0:
                self._source.establish(Point.at(binding.x), keeps_failure=False)
            self.untold = self._source.spent
            self._use(self._sparse_plan())
        else:
            self._use(problem.built(make_plan, oracle, method.memory))
            if oracle is None and cap != 0 and problem.size >= SMALLEST_SPARSE and binding.placement.mesh is None:
                self._judge = Forecast(tol)

    @property
    def next_look(self) -> int:
        """The count of gradients at which to call `proceed` at the latest."""
        return UNLIMITED if self._judge is None else self._judge.next_look

    @functools.cached_property
    def _holder(self) -> Holder:
        return Holder()

    def _own_plan(self) -> Plan:
        return self._binding.problem.built(make_plan, None, self._method.memory)

    def _sparse_plan(self, fill: Any = None) -> Plan:
        problem, structure = self._binding.problem, self._source and self._source.structure
        if self._binding.placement.spans_processes:
            raise ValueError(
                "A sparse Hessian is factorised in one process, so it cannot be used with jax.distributed."
            )
        plan = sparse_plan(SuppliedHessian(), self._method.memory, problem.value_epsilon, problem.is_bounded)
        return priced(plan, problem, structure, fill or structure.fill) if structure else plan

    def _use(self, plan: Plan) -> None:
        problem, placement = self._binding.problem, self._binding.placement
        self.plan, self.stages = plan, problem.built(Stages, Plan(*plan[:2]), placement)
        self.terms = plan.terms(self._method, self._limits, placement.scalar, problem.box(self._binding.data))

    def _change(self, plan: Plan, solver: Solver) -> Solver:
        self._use(plan)
        return self.stages.take_over(solver.state)

    def proceed(self, solver: Solver, report: Report) -> Solver:
        """Between two slices: change the kind of step if it is time to, and refresh the Hessian if one is wanted."""
        if report.n_hess >= self._max_hessians:
            self._judge = None
        if isinstance(self._judge, Race):
            self._judge.look(report)
            if self.plan.is_sparse and not self._judge.is_sparse:
                return self._change(self._own_plan()._replace(interval=math.inf), solver)
            if self._judge.is_sparse and not self.plan.is_sparse:
                return self._refresh_sparse(self._change(self._sparse_plan(), solver))
        elif self._judge and self._prefers_sparse(solver, report, self._judge):
            return self._start_race(solver, report)
        if not report.wants_hessian:
            return solver
        if self.plan.is_sparse:
            return self._refresh_sparse(solver)
        return self.stages.refresh(*solver[:2], self._binding.data, self.terms)

    def _prefers_sparse(self, solver: Solver, report: Report, forecast: Forecast) -> bool:
        if not report.wants_hessian and report.n_grad < forecast.next_look:
            return False
        problem, work = self._binding.problem, forecast.work(report)
        if not report.wants_hessian and work < _SEARCH_STEPS:
            return False
        if not problem.has_products:
            self._judge = None
            return False
        if self._source is None:
            self._source = Source(problem, self._binding.data)
            try:
                self._source.establish(solver.at, keeps_failure=True)
            except ValueError:  # dense, not finite or too large
                self._judge = None
                return False
            finally:
                self.untold += self._source.spent
        sparse, own = self._sparse_plan(), self.plan
        if report.wants_hessian and isinstance(own.rules.form, Dense):
            return sparse.interval * sparse.step_cost < own.interval * own.step_cost
        return 2 * _SPARSE_REFRESHES * sparse.interval * sparse.step_cost < work * own.step_cost

    def _start_race(self, solver: Solver, report: Report) -> Solver:
        plain, sparse = self.plan, self._sparse_plan()
        is_ours = self._method.hessian_cost is None
        self._judge = Race(report.n_grad, plain.pace, sparse.pace, sparse.interval) if is_ours else None
        return self._refresh_sparse(self._change(sparse, solver))

    def _refresh_sparse(self, solver: Solver) -> Solver:
        binding, problem, source = self._binding, self._binding.problem, self._source
        if binding.has_sparse_hessian:
            upper, spent = upper_of(binding.sparse_hessian(solver.at.x), problem.size), Counts(n_hess=1)
        else:
            before = source.spent
            try:
                upper = source.upper(solver.at)
            except ValueError:  # the Hessian has filled in
                self.untold, self._judge = self.untold + source.spent - before, None
                solver = self._change(self._own_plan(), solver)
                return self.stages.refresh(*solver[:2], binding.data, self.terms)
            spent = product_queries(problem, source.spent - before, problem.has_products)._replace(n_hess=1)
        hessian = self._holder.factorise(upper, self.stages.context(solver.state, self.terms), epsilon(problem.dtype))
        if source and hessian.flags[1]:  # now the true fill is known
            self._use(self._sparse_plan(self._holder.factor.fill))
        given = jax.tree.map(binding.placement.replicate, (hessian, Counts(*map(np.int32, spent))))
        return self.stages.adopt(*solver[:2], *given, self.terms)
