"""Which Hessians a run takes under a Python driver: those of its plan, or sparse ones.

Under "auto" a large run looks at its own progress after 16, 24, 36, 54... gradients. If much is left to do it searches
for a sparsity pattern, and it changes to sparse Hessians once their factor costs less than the work ahead.
"""

import math
from typing import Any

import jax
import numpy as np

from hessagd._curvature import oracles
from hessagd._curvature.dense import Dense
from hessagd._curvature.oracles import Oracle, SparseHessian, SuppliedHessian
from hessagd._curvature.products import product_queries
from hessagd._curvature.sparse.factor import SMALLEST_SPARSE, upper_of
from hessagd._curvature.sparse.metric import holder
from hessagd._curvature.sparse.source import Source, require_factor
from hessagd._methods.adaptive.options import Adaptive
from hessagd._methods.adaptive.plan import Plan, make_plan, priced, require_memory, sparse_plan
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.adaptive.stages import Stages
from hessagd._problem.binding import Binding
from hessagd._problem.run import Counts, Limits, Point, Report
from hessagd._runtime.arrays import epsilon
from hessagd._runtime.checks import UNLIMITED

_FIRST_LOOK, _LOOK_RATIO = 11, 1.5
# The search takes about as long as this many steps.
_SEARCH_STEPS = 200
# A forecast is not trusted beyond this multiple of the run so far.
_FORESIGHT = 32
# What a run is expected to need once it has sparse Hessians.
_SPARSE_REFRESHES = 4


class Course:
    """Lives for one call. `stages` and `terms` are those to go on with."""

    def __init__(
        self, binding: Binding, oracle: Oracle | None, method: Adaptive, limits: Limits, tol: float, may_query: bool
    ) -> None:
        problem = binding.problem
        self._binding, self._method, self._limits, self.tol = binding, method, limits, tol
        self._source: Any = None
        self._is_supplied = bool(problem.supplied_entries or binding.host_hessian)
        #: The count of gradients at which to call `proceed` at the latest.
        self.next_look = UNLIMITED
        #: Products that the solver has not been told of.
        self.untold = 0
        self._norm = math.inf
        require_memory(None if self._is_supplied else oracle, problem.size, problem.dtype, method.memory)
        if self._is_supplied:
            self._use(self._sparse_plan())
        elif isinstance(oracle, SparseHessian):
            oracles.check_oracle(oracle, problem)
            self._source = Source(problem, binding.data, oracles.given_structure(oracle))
            if may_query and self._source.structure is None:
                self._source.find(Point.at(binding.x), keeps_failure=False)
            if self._source.structure is not None:
                require_factor(self._source.structure.fill)
            self.untold = self._source.spent
            self._use(self._sparse_plan())
        else:
            self._use(problem.built(make_plan, oracle, method.memory))
            if oracle is None and may_query and problem.size >= SMALLEST_SPARSE and binding.placement.mesh is None:
                self.next_look = _FIRST_LOOK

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
        self._factorise: Any = None

    def proceed(self, solver: Solver, report: Report) -> Solver:
        """Between two slices: refresh the Hessian if one is wanted, or if it is time to change to sparse ones."""
        looks = self.next_look < UNLIMITED and (report.wants_hessian or report.n_grad >= self.next_look)
        if looks and self._prefers_sparse(solver, report):
            self._use(self._sparse_plan())
            self.next_look = UNLIMITED
            return self._refresh_sparse(self.stages.take_over(solver.state))
        if not report.wants_hessian:
            return solver
        if self.plan.is_sparse:
            return self._refresh_sparse(solver)
        return self.stages.refresh(*solver[:2], self._binding.data, self.terms)

    def _prefers_sparse(self, solver: Solver, report: Report) -> bool:
        problem, spent, ahead = self._binding.problem, report.n_grad, 0.0
        if spent >= self.next_look:
            if self._norm < math.inf:
                fall, left = (
                    math.log(self._norm / report.grad_norm),
                    math.log(report.grad_norm / max(self.tol, 1e-300)),
                )
                ahead = spent * min(left / max(fall / (1 - 1 / _LOOK_RATIO), 1e-9), _FORESIGHT)
            self._norm, self.next_look = report.grad_norm, int(_LOOK_RATIO * spent)
        if not report.wants_hessian and max(ahead, spent) < _SEARCH_STEPS:
            return False
        if report.n_hess >= int(jax.device_get(self._limits.max_hessians)) or not problem.has_products:
            self.next_look = UNLIMITED
            return False
        if self._source is None:
            self._source = Source(problem, self._binding.data)
            try:
                self._source.find(solver.at, keeps_failure=True)
                require_factor(self._source.structure.fill)
            except ValueError:  # dense, not finite or too large
                self.next_look = UNLIMITED
                return False
            finally:
                self.untold += self._source.spent
        sparse, own = self._sparse_plan(), self.plan
        if report.wants_hessian and isinstance(own.rules.form, Dense):
            return sparse.interval * sparse.step_cost < own.interval * own.step_cost
        return 2 * _SPARSE_REFRESHES * sparse.interval * sparse.step_cost < max(ahead, spent) * own.step_cost

    def _refresh_sparse(self, solver: Solver) -> Solver:
        binding, problem, source = self._binding, self._binding.problem, self._source
        if self._is_supplied:
            upper, spent = upper_of(binding.sparse_hessian(solver.at.x), problem.size), Counts(n_hess=1)
        else:
            before = source.spent
            try:
                upper = source.upper(solver.at)
            except ValueError:  # the Hessian has filled in
                self.untold += source.spent - before
                self._use(problem.built(make_plan, None, self._method.memory))
                return self.stages.refresh(*self.stages.take_over(solver.state)[:2], binding.data, self.terms)
            spent = product_queries(problem, source.spent - before, problem.has_products)._replace(n_hess=1)
        factorise = self._factorise or holder()
        hessian, factor = factorise(upper, self.stages.context(solver.state, self.terms), epsilon(problem.dtype))
        if source and hessian.flags[1]:  # now the true fill is known
            self._use(self._sparse_plan(factor.fill))
        self._factorise = factorise
        given = jax.tree.map(binding.placement.replicate, (hessian, Counts(*map(np.int32, spent))))
        return self.stages.adopt(*solver[:2], *given, self.terms)
