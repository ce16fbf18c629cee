"""`hess_inv` of a SciPy result: the inverse of the true Hessian, taken only if somebody uses it."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator, splu

from hessagd._backend.types import SciPySparse
from hessagd._curvature.decomposition import symmetric
from hessagd._curvature.differences import confirmed_sizes
from hessagd._inference.summary import DOUBTS, Doubt
from hessagd._interop.scipy_derivatives import NumpyDerivatives
from hessagd._problem.box import off_bounds
from hessagd._problem.point import Point


class InverseHessian(LinearOperator):
    """It serves as the operator of L-BFGS-B does, and also as the array of BFGS.

    Variables on bounds have zeros. Pickles name this class, and hold its attributes by name.
    """

    def __init__(self, objective: NumpyDerivatives, point: Point) -> None:
        super().__init__(float, (point.x.size, point.x.size))
        self._objective: NumpyDerivatives | None = objective
        self._point = point
        self._free = off_bounds(objective.box, point.x)

    @functools.cached_property
    def _hessian(self) -> SciPySparse:
        """On the free variables. It may be dense."""
        if self._objective is None:
            raise ValueError(
                "`hess_inv` needs `fun`, which is not pickled. Use it once before the result is "
                "stored."
            )
        with np.errstate(all="ignore"):
            whole, is_doubtful = self._accurate_hessian(self._objective)
        if is_doubtful:
            message = f"`hess_inv` may be wrong. {DOUBTS[Doubt.STEPS]}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return whole[self._free][:, self._free]

    def _accurate_hessian(self, objective: NumpyDerivatives) -> tuple[SciPySparse, bool]:
        """Also whether differences with two steps disagree on it."""
        if not objective.has_curvature:
            found = confirmed_sizes(objective.differenced_hessian, self._point, self._free)
            return symmetric(found.rows), bool(found.disagrees.any())
        multiply, upper = objective.curvature(self._point)
        if upper is None:
            return symmetric(multiply(np.eye(self._free.size))), False
        return upper + scipy.sparse.triu(upper, 1).T, False

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        if scipy.sparse.issparse(self._hessian):
            return splu(self._hessian.tocsc()).solve
        return np.linalg.inv(self._hessian).__matmul__

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        result = np.zeros(columns.shape)
        result[self._free] = self._solve(np.asarray(columns, float)[self._free])
        return result

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self._matmat(np.eye(self._free.size))

    def diagonal(self) -> np.ndarray:
        return self.todense().diagonal()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.todense().astype(dtype or float)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __getstate__(self) -> dict[str, object]:
        """A result must stay fit to send between processes, whatever `fun` is."""
        state = super().__getstate__() | {"_objective": None, "_point": None}
        state.pop("_solve", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """SciPy's own attributes differ between its versions, so it makes them anew."""
        self.__dict__.update(state)
        super().__init__(float, state["shape"])

    def __deepcopy__(self, _memo: object) -> "InverseHessian":
        return self
