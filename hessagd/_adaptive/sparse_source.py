"""Sparse Hessians in a plain call: where they come from, and when "auto" changes to them."""

import contextlib
from typing import Any

import numpy as np

from hessagd._adaptive.config import SPARSE_MEMORY
from hessagd._adaptive.quasi_newton import LBFGS
from hessagd._adaptive.schedule import (
    SEARCH_PRODUCTS,
    UNKNOWN_SPARSE,
    RefreshCost,
    sparse_cost,
    steps_to_reach,
)
from hessagd._adaptive.state import Scalars, State, context, forget
from hessagd._backend.arrays import epsilon
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.devices import fetch
from hessagd._curvature import oracles
from hessagd._curvature.decrement import Decrement, of_factor
from hessagd._curvature.derivatives import product_queries
from hessagd._curvature.metric import Block, Built
from hessagd._curvature.oracles import Oracle, SparseHessian
from hessagd._curvature.sparse_hessian import Source
from hessagd._curvature.sparse_metric import FactorMetric
from hessagd._least_squares.sparse_jacobian import JacobianSource, sparse_source
from hessagd._problem.binding import Binding
from hessagd._problem.run import Counts, Limits, Point
from hessagd._sparse.factor import SMALLEST_SPARSE, Factor, Matrix, upper_of
from hessagd._stopping.monitor import OutOfTime

# A run is looked at each time that it has grown by this factor, to see whether enough is ahead to pay for a search.
_LOOK_RATIO = 1.5
# That forecast is not trusted beyond this multiple of the run so far.
_FORESIGHT = 32
# This many sparse Hessians, twice what a run is expected to need, must cost less than the steps ahead.
_REFRESHES = 8


def sparse_refresh(
    state: State, hessian: FactorMetric, memory: int, box: Any
) -> tuple[State, Built]:
    """The state with pairs of its own on the host, and the metric of a sparse Hessian."""
    if not isinstance(state.metric, FactorMetric):
        pairs = LBFGS.empty(state.x, min(memory, SPARSE_MEMORY), box and Block.blank(state.x))
        state = forget(state._replace(memory=pairs))
    return state, hessian.metric(context(state, box))


class SparseHessians:
    """Lives for one call."""

    def __init__(
        self, binding: Binding, oracle: Oracle | None, derivatives: Any, limits: Limits, before: Any
    ) -> None:
        """`before` is told the cost of each large piece of work, and raises `OutOfTime` to forbid it."""
        problem, self._binding, self._derivatives, self._limits = (
            binding.problem,
            binding,
            derivatives,
            limits,
        )
        is_requested, self._before = (
            binding.has_sparse_hessian or isinstance(oracle, SparseHessian),
            before,
        )
        if is_requested and binding.placement.spans_processes:
            raise ValueError(
                "A sparse Hessian is factorised in one process, so jax.distributed cannot use it."
            )
        may_search = (
            oracle is None and problem.size >= SMALLEST_SPARSE and binding.placement.mesh is None
        )
        self._source: Any = None
        try:
            if (
                problem.n_residuals
                and limits.max_hessians
                and (may_search or isinstance(oracle, SparseHessian))
            ):
                self._source = sparse_source(
                    derivatives, Point.at(fetch(binding.x)), is_requested, before=before
                )
            if isinstance(oracle, SparseHessian) and not self._source:
                oracles.check_oracle(oracle, problem)
                self._source = Source(derivatives, oracles.given_structure(oracle), before=before)
                if limits.max_hessians:
                    self._source.establish(Point.at(fetch(binding.x)))
        except OutOfTime:
            is_requested, self._source = False, None
        #: The last factor, if the run takes sparse Hessians.
        self.metric = FactorMetric(Factor(before=before)) if is_requested or self._source else None
        self.may_search = (
            may_search and not problem.n_residuals and limits.max_hessians and problem.has_products
        )
        #: The count of gradients at which `takes_over` wants to be asked.
        self.next_look = UNLIMITED
        self._seen, self._counted, self._trusted = (0, 0.0), 0, UNLIMITED * bool(self.metric)
        #: The solver's scalars when it last took a Hessian, and when it then went back to plain steps, if it did.
        self._taken_at: Any = None
        self.dropped_at: Any = None

    def cost(self) -> RefreshCost:
        if not (structure := self._source and self._source.structure):
            return UNKNOWN_SPARSE
        cost = sparse_cost(self._binding.problem, structure)
        return cost._replace(trusted=max(cost.trusted, self._trusted))

    def compare(self, now: Scalars, n_hess: int, sparse: RefreshCost, plain: RefreshCost) -> None:
        """At a refresh: if the last factor gained more for its cost than the steps after it, trust as many again."""
        taken, dropped, self._taken_at, self.dropped_at = self._taken_at, self.dropped_at, now, None
        if dropped is None:
            return
        # Plain steps start with no pairs, so they are judged only once they have cost as much as the factor did.
        ratio = (now.n_grad - dropped.n_grad) * plain.step / (2 * sparse.interval * sparse.step)
        if (
            ratio >= 1
            and ratio * max(taken.best.value - dropped.best.value, 0)
            >= dropped.best.value - now.best.value
        ):
            self._trusted = max(self._trusted, 2 * int(n_hess))

    def spent(self) -> Counts:
        """On products, since this was last asked."""
        if self._source is None or self._source.spent == self._counted:
            return Counts()
        problem, new, self._counted = (
            self._binding.problem,
            self._source.spent - self._counted,
            self._source.spent,
        )
        return product_queries(
            problem, new, isinstance(self._source, JacobianSource) or problem.has_products
        )

    def hessian(self, point: Point) -> Matrix | None:
        """If the Hessian has filled in it is None, and no more are taken."""
        if self._source is None:
            return Matrix(
                upper_of(
                    self._binding.sparse_hessian(self._binding.placement.results(point.x)),
                    point.x.size,
                )
            )
        try:
            return self._source.hessian(point)
        except ValueError:
            self.metric = None
            return None

    def decrement(self, point: Point) -> Decrement:
        """From a new matrix, which is loaded into the run's own factor."""
        box, found = self._derivatives.box, None
        free = np.ones(point.x.size, bool) if box is None else ~box.holds(point.x, point.full_grad)
        with contextlib.suppress(OutOfTime):
            if (
                (metric := self.metric)
                and (matrix := self.hessian(point))
                and metric.factor.load(matrix, epsilon(point.x.dtype))
            ):
                found = of_factor(metric.factor, point, free)
        return (found or Decrement.unknown(point.x))._replace(spent=self.spent())

    def takes_over(self, state: State, own: RefreshCost, is_due: bool, is_dense: bool) -> bool:
        """Search for a pattern once much work is ahead, and change to it once its factor costs less than that work."""
        n_grad, norm, work = (
            state.scalars.n_grad,
            state.scalars.best.grad_norm,
            float(state.scalars.n_grad),
        )
        if n_grad >= self.next_look:
            if self._seen[0]:
                ahead = steps_to_reach(
                    self._limits.tol, norm, self._seen[1], n_grad - self._seen[0]
                )
                work = max(work, min(float(ahead), _FORESIGHT * work))
            self.next_look, self._seen = int(_LOOK_RATIO * n_grad), (n_grad, norm)
        elif not is_due:
            return False
        if work < SEARCH_PRODUCTS and not is_due:
            return False
        try:
            self._source = self._source or Source(self._derivatives, before=self._before)
            self._source.establish(fetch(state.point))
        except (ValueError, OutOfTime):  # dense, not finite or too large
            self.next_look = UNLIMITED
            return False
        cost, rival = self.cost(), own.interval if is_due and is_dense else work / _REFRESHES
        if cost.interval * cost.step < rival * own.step:
            self.metric, self.next_look = FactorMetric(Factor(before=self._before)), UNLIMITED
        return self.metric is not None
