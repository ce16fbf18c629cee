"""What a call asks of a method, and what every method provides."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import numpy as np

from hessagd._backend.arrays import count
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Flag, PyTree, Scalar
from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.options import FiniteDifferenceHessian, HessianOption
from hessagd._curvature.oracles import Oracle
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Outcome, Run
from hessagd._stopping.monitor import Monitor


class Criteria(NamedTuple):
    """Which tests of curvature end a run, and how they may measure it. It is compiled in."""

    decrement: bool = False  # the final test decides, and `tol` only says when to try it first
    second_order: bool = False
    differentiates: bool = False  # false if the user wants differences alone
    is_capped: bool = False  # by `max_hessians`

    def may_query(self, counts: Counts, limits: Limits) -> Flag | bool:
        """Whether a test may take second derivatives. If not, it takes differences of gradients."""
        if self.differentiates and self.is_capped:
            return counts.n_hess < limits.max_hessians
        return self.differentiates


def is_exact(derivatives: Derivatives, may_query: Flag | bool) -> Flag | bool:
    """Whether a test takes its products by differentiation. It is Python's bool where it can be."""
    if may_query is False or not derivatives.has_products:
        return False
    return may_query


class Request(NamedTuple):
    """The checked options of a call. Under a trace the first three may be tracers."""

    tol: float | Scalar
    max_grads: int | Count
    max_hessians: int | Count | None = None
    hessian: HessianOption = None
    second_order: bool = False
    is_unit_free: bool = False  # `tol` is only the default, and the final test decides

    def limits(self, dtype: np.dtype) -> Limits:
        tol = self.tol
        return Limits(
            tol=dtype.type(tol) if type(tol) is float else xp.asarray(tol, dtype),
            max_grads=count(self.max_grads),
            max_hessians=count(UNLIMITED if self.max_hessians is None else self.max_hessians),
        )

    @property
    def criteria(self) -> Criteria:
        return Criteria(
            decrement=self.is_unit_free,
            second_order=self.second_order,
            differentiates=not isinstance(self.hessian, FiniteDifferenceHessian),
            is_capped=self.max_hessians is not None,
        )


class Solver(Protocol):
    """A method, made ready for one call."""

    @property
    def derivatives(self) -> Derivatives:
        """For the tests of its answer."""

    @property
    def limits(self) -> Limits: ...

    def __call__(self, start: Run) -> Outcome:
        """Descend until the run ends. After a step off a saddle it is called again."""


class Recipe(Hashable, Protocol):
    """All of a traced solver that is fixed at compile time."""

    @property
    def sparse_oracle(self) -> Oracle | None:
        """If there is one, its factor speeds up the derivatives of a solution."""

    def solver(
        self, problem: Problem, data: Data, limits: Limits, criteria: Criteria, numbers: PyTree
    ) -> Solver: ...


class Method(Protocol):
    """What `method=` stands for."""

    #: Whether its solver runs the final test, and so can do without a `tol`.
    has_final_test: bool

    def on_host(self, binding: Binding, request: Request, monitor: Monitor) -> Solver:
        """For a plain call."""

    def staged(self, problem: Problem, request: Request) -> tuple[Recipe, PyTree]:
        """For a call under a trace. Also the `numbers` that may change without a compilation."""
