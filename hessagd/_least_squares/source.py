"""Gauss-Newton matrices as a source of Hessians, also for the final test."""

from collections.abc import Callable

import numpy as np

from hessagd._adaptive.schedule import RefreshCost
from hessagd._adaptive.source import Answer, HessianSource
from hessagd._adaptive.sparse_source import SparseSource
from hessagd._adaptive.state import State
from hessagd._backend.arrays import count
from hessagd._backend.control import when
from hessagd._backend.devices import fetch
from hessagd._backend.namespace import xp
from hessagd._backend.types import Matrix, Vector
from hessagd._curvature.decrement import Decrement, of_factor, of_matrix
from hessagd._curvature.derivatives import Derivatives
from hessagd._least_squares.policy import GAUSS_NEWTON_TESTS, Model
from hessagd._problem.run import Counts, Stats
from hessagd._status import Status
from hessagd._stopping.final_test import Case, Finding
from hessagd._stopping.measurement import finding_of, level_of, needs_curvature


class DenseGaussNewton(HessianSource):
    """The inner loop takes the matrices itself. This counts them, and tests with the last."""

    def __init__(
        self, derivatives: Derivatives, cost: RefreshCost, matrix_at: Callable[[Vector], Matrix]
    ) -> None:
        super().__init__(derivatives, cost)
        self._matrix_at = matrix_at

    def query(self, state: State, counts: Counts) -> Answer:
        return Answer(state.with_scalars(policy=state.scalars.policy.stale()), built=None)

    def counted(self, stats: Stats, before: State, after: State) -> Stats:
        taken = after.scalars.policy.taken - before.scalars.policy.taken
        return stats.spent(Counts(n_hess=taken, n_hvp=taken * after.x.size))

    def finding(self, case: Case, state: State) -> Finding:
        def decrement() -> Decrement:
            model: Model = state.scalars.policy
            x = case.point.x
            is_old = ~model.has_settled | (model.age > 1)
            matrix = when(is_old, lambda _: self._matrix_at(x), fetch(state.policy_arrays.entries))
            found = of_matrix(matrix, case.point, case.box, level_of(case))
            return found._replace(spent=Counts(n_grad=count(is_old), n_hvp=count(is_old) * x.size))

        return _finding(self, case, state, decrement)


class SparseGaussNewton(SparseSource):
    def finding(self, case: Case, state: State) -> Finding:
        if self._metric is None:
            return super().finding(case, state)
        return _finding(self, case, state, lambda: self._by_factor(case, of_factor))

    def true_decrement(self, case: Case, state: State) -> Decrement:
        """Never from the factor, whose matrix is not the Hessian."""
        return HessianSource.true_decrement(self, case, state)


def _finding(
    source: HessianSource, case: Case, state: State, by_gauss_newton: Callable[[], Decrement]
) -> Finding:
    """From the Gauss-Newton matrix, and from the true Hessian only if that leaves a doubt."""
    tests = case.past.tally.tests

    def assessed(decrement: Decrement) -> Finding:
        # A long run is not yet a valley without an end, so at first the tolerance does not grow.
        stats = case.stats.spent(decrement.spent)
        n_grad = count(tests > GAUSS_NEWTON_TESTS) * stats.counts.n_grad
        stats = stats._replace(counts=stats.counts._replace(n_grad=n_grad))
        return finding_of(decrement, case, stats, source.derivatives.value_epsilon)

    def by_hessian(before: Finding) -> Finding:
        spent = before.decrement.spent
        found = source.true_decrement(case._replace(stats=case.stats.spent(spent)), state)
        return assessed(found._replace(spent=found.spent.plus(spent)))

    is_needed = needs_curvature(case)
    is_allowed = case.may_query & (case.stats.gradients_left(case.limits) > 0)
    unknown = Decrement.unknown(case.point.x)
    finding = assessed(when(is_needed & is_allowed, lambda _: by_gauss_newton(), unknown))

    # Where the Jacobian loses rank at the answer, only the true Hessian can tell that it is one.
    has_stalled = case.stats.has(Status.PRECISION_LIMIT) & ~case.is_early
    looks_done = finding.assessment.is_negligible | finding.assessment.is_rounding
    is_doubted = (has_stalled | (tests >= GAUSS_NEWTON_TESTS)) & ~looks_done
    finding = when(
        is_needed & (is_doubted | xp.isnan(finding.decrement.value)), by_hessian, finding
    )
    # This decrement is no mere bound, so the gradient norm has nothing to add to it.
    return finding._replace(tol=xp.where(finding.assessment.is_negligible, np.inf, finding.tol))
