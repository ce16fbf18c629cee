"""The Hessians of a NumPy objective: dense, sketched or sparse, as the user's functions allow."""

from hessagd._adaptive.costs import UNKNOWN_SPARSE
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.policy import SHORTEST_INTERVAL
from hessagd._adaptive.schedule import RefreshCost
from hessagd._adaptive.source import Answer, HessianSource
from hessagd._adaptive.sparse_source import with_factor
from hessagd._adaptive.state import State, situation, sized_point
from hessagd._backend.arrays import identity_for
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.low_rank import LowRank, sketch
from hessagd._curvature.metric import Form, Hessian
from hessagd._curvature.sparse_metric import FactorMetric
from hessagd._interop.scipy_derivatives import NumpyDerivatives
from hessagd._problem.run import Counts
from hessagd._sparse.factor import Factor
from hessagd._sparse.matrix import SparseMatrix

# A product costs a gradient, or this share of one if the user has the matrix.
_BY_MATRIX = 1 / 4


class NumpySource(HessianSource):
    derivatives: NumpyDerivatives

    def __init__(
        self, derivatives: NumpyDerivatives, form: Form, size: int, options: Adaptive
    ) -> None:
        self._rank = form.rank if isinstance(form, LowRank) else None
        self._options = options
        products = size if self._rank is None else 2 * self._rank
        steps = _BY_MATRIX * products if derivatives.has_hess else products
        cost = RefreshCost(
            interval=max(steps, SHORTEST_INTERVAL),
            gradients=0 if derivatives.has_curvature else products,
        )
        super().__init__(derivatives, cost.overridden(options.hessian_cost))

    def query(self, state: State, counts: Counts) -> Answer:
        box = self.derivatives.box
        point = sized_point(state)
        spent = Counts.of(n_grad=self.cost.gradients, n_hess=1)
        curvature = self.derivatives.curvature(point)
        if curvature.upper is not None:
            self.cost = UNKNOWN_SPARSE.overridden(self._options.hessian_cost)
            has_factor = isinstance(state.metric, FactorMetric)
            metric = state.metric if has_factor else FactorMetric(Factor())
            matrix = SparseMatrix(curvature.upper)
            return Answer(*with_factor(state, metric, matrix, self._options.memory, box), spent)

        hessian: Hessian
        if self._rank is not None:
            hessian = sketch(curvature.multiply, self._rank, point.x, seed=counts.n_hess)
        elif self.derivatives.has_curvature:
            hessian = DenseHessian(curvature.multiply(identity_for(point.x)))
        else:
            hessian = DenseHessian(self.derivatives.differenced_hessian(point, central=False))
        return Answer(state, hessian.metric(situation(state, box)), spent)
