"""A NumPy objective in SciPy's conventions: its calls, counted, and the derivatives that the user left out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.low_rank import sketch
from hessagd._curvature.metric import Hessian
from hessagd._curvature.oracles import LowRankHessian, Oracle, difference_steps


class HostObjective:
    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> None:
        self._fun, self._args, self._jac = fun, args, jac
        # The names of difference schemes and SciPy's update strategies all leave the Hessian to us.
        self._hess = hess if callable(hess) else None
        self._hessp = hessp if callable(hessp) else None
        self.nfev = self.njev = self.nhev = 0
        self.has_matrix, self.has_products = callable(hess), callable(hessp)

    def _call(self, function: Callable[..., Any], *vectors: np.ndarray) -> Any:
        # Copies, since the user may write to them. `sketch` runs with jit off, which must not reach their code.
        with jax.disable_jit(False):
            return function(*map(np.array, vectors), *self._args)

    def _value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return _scalar(self._call(self._fun, x))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is True:
            self.nfev, self.njev = self.nfev + 1, self.njev + 1
            value, grad = self._call(self._fun, x)
            return _scalar(value), _shaped("jac", grad, x.shape)
        value = self._value(x)
        return value, self.gradient(x) if np.isfinite(value) else np.full_like(x, np.nan)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if self._jac is True:
            return self.evaluate(x)[1]
        self.njev += 1
        if callable(self._jac):
            return _shaped("jac", self._call(self._jac, x), x.shape)
        steps = difference_steps(x, central=True)
        return np.array([self._slope(x, index, step) for index, step in enumerate(steps)])

    def _slope(self, x: np.ndarray, index: int, step: float) -> float:
        ahead, behind = x.copy(), x.copy()
        ahead[index] += step
        behind[index] -= step
        return (self._value(ahead) - self._value(behind)) / float(ahead[index] - behind[index])

    def _product(self, x: np.ndarray, grad: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self._hessp is not None:
            self.nhev += 1
            return _shaped("hessp", self._call(self._hessp, x, v), x.shape)
        # Differences of a gradient that is itself a difference need the longer step.
        step = np.abs(v) @ difference_steps(x, central=not self._jac) / (v @ v)
        with np.errstate(all="ignore"):
            return (self.gradient(x + step * v) - grad) / step

    def hessian(self, x: np.ndarray, grad: np.ndarray, oracle: Oracle, number: int) -> Hessian:
        if self._hess is not None:
            self.nhev += 1
            matrix = self._call(self._hess, x)
            # Sparse matrices and linear operators have a shape and a product, and little else.
            matrix = matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)
            if np.shape(matrix) != (x.size, x.size):
                raise ValueError(f"`hess` must return shape {(x.size, x.size)}, but it returned {np.shape(matrix)}.")

        def multiply(rows: Any) -> Array:
            if self._hess is not None:
                return jnp.asarray(np.asarray(matrix @ np.asarray(rows).T).T)
            return jnp.asarray(np.array([self._product(x, grad, row) for row in np.asarray(rows)]))

        if not isinstance(oracle, LowRankHessian):
            return DenseHessian.of(multiply(np.eye(x.size)))
        with jax.disable_jit():
            return sketch(multiply, oracle.rank_for(x.size), jnp.asarray(x), number)


def _scalar(value: Any) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(
            f"`fun` must return a real scalar, but it returned {np.asarray(value).dtype}{np.shape(value)}."
        )
    return float(np.asarray(value).item())


def _shaped(name: str, array: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.size(array) != np.prod(shape):
        raise ValueError(f"`{name}` must return shape {shape}, but it returned {np.shape(array)}.")
    return np.array(array, float).reshape(shape)
