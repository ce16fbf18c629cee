"""`hess_inv` of a SciPy result: the inverse of the true Hessian, which is taken only if somebody uses it."""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

from hessagd._inference.laplace import DOUBTS, Doubt
from hessagd._interop.scipy_oracles import HostObjective
from hessagd._problem.run import Point


class InverseHessian(LinearOperator):
    """It serves as the operator of L-BFGS-B does, and also as the array of BFGS. Variables on bounds have zeros."""

    def __init__(self, objective: HostObjective, point: Point) -> None:
        x: Any = point.x
        super().__init__(float, (x.size, x.size))
        self._objective: Any = objective
        self._point = point
        self._free = np.full(x.size, True) if objective.box is None else objective.box.is_inside(x)

    @functools.cached_property
    def _hessian(self) -> Any:
        if self._objective is None:
            raise ValueError(
                "`hess_inv` needs `fun`, which is not pickled. Use it once before the result is stored."
            )
        with np.errstate(all="ignore"):
            found, is_doubtful = self._objective.accurate_hessian(self._point, self._free)
        if is_doubtful:
            warnings.warn(
                f"`hess_inv` may be wrong. {DOUBTS[Doubt.STEPS]}", RuntimeWarning, stacklevel=2
            )
        whole = (
            found + scipy.sparse.triu(found, 1).T
            if scipy.sparse.issparse(found)
            else np.asarray(found.matrix)
        )
        return whole[self._free][:, self._free]

    @functools.cached_property
    def _solve(self) -> Any:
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
        return self._matmat(np.eye(self.shape[0]))

    def diagonal(self) -> np.ndarray:
        return self.todense().diagonal()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.todense().astype(dtype or float)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __getstate__(self) -> dict[str, Any]:
        """A result must stay fit to send between processes, whatever `fun` is."""
        return {
            name: value for name, value in super().__getstate__().items() if name != "_solve"
        } | {"_objective": None}

    def __deepcopy__(self, _: Any) -> "InverseHessian":
        return self
