"""A NumPy objective in SciPy's conventions: its calls, counted, and the derivatives that the user left out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.differences import difference_ends, difference_hessian, difference_product, difference_steps
from hessagd._curvature.low_rank import sketch
from hessagd._curvature.oracles import LowRankHessian, Oracle
from hessagd._curvature.sparse.factor import SMALLEST_SPARSE, upper_of
from hessagd._curvature.sparse.fill import predict
from hessagd._curvature.sparse.search import as_pattern
from hessagd._problem.box import Box
from hessagd._problem.run import Point
from hessagd._runtime import memory
from hessagd._runtime.arrays import epsilon

# Nanoseconds. The cost of the user's gradient is unknown, so this is only a guard against minutes.
_DEAREST_FACTOR = 1e10


class HostObjective:
    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any, box: Box | None
    ) -> None:
        self.box = box
        self._fun, self._args, self._jac = fun, args, jac
        # The names of difference schemes and SciPy's update strategies all leave the Hessian to us.
        self._hess = hess if callable(hess) else None
        self._hessp = hessp if callable(hessp) else None
        self.nfev = self.njev = self.nhev = 0
        self.has_matrix, self.has_products = callable(hess), callable(hessp)
        # For `jac=True`, SciPy passes a wrapper that remembers its last call, and a method of that wrapper.
        self._is_wrapped, self._last = (
            getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac",
            None,
        )
        self._fill: Any = None
        #: The solver silences NumPy's warnings, but not for the user's code.
        self.errors: Any = np.geterr()
        #: The relative rounding error of the values so far. A JAX function gives float32 unless x64 is on.
        self.epsilon = epsilon(float)

    def _call(self, function: Callable[..., Any], *vectors: Any) -> Any:
        if self._is_wrapped and function in (self._fun, self._jac):
            self.nfev += not np.array_equal(vectors[0], self._last)  # type: ignore[arg-type]
            self._last = vectors[0]
        with np.errstate(**self.errors):
            return function(*map(np.array, vectors), *self._args)  # copies, since the user may write to them

    def _scalar(self, value: Any) -> float:
        array = np.asarray(value)
        if array.size != 1 or np.iscomplexobj(array):
            raise ValueError(f"`fun` must return a real scalar, but it returned {array.dtype}{array.shape}.")
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, epsilon(array.dtype))
        return float(array.item())

    def _value(self, x: np.ndarray) -> float:
        self.nfev += not self._is_wrapped
        return self._scalar(self._call(self._fun, x))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is True:
            self.nfev, self.njev = self.nfev + 1, self.njev + 1
            value, grad = self._call(self._fun, x)
            return self._scalar(value), _shaped("jac", grad, x.shape)
        value = self._value(x)
        return value, self.gradient(x) if np.isfinite(value) else np.full_like(x, np.nan)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if self._jac is True:
            return self.evaluate(x)[1]
        self.njev += 1
        if callable(self._jac):
            return _shaped("jac", self._call(self._jac, x), x.shape)
        ahead, behind = difference_ends(x, difference_steps(x, True, self.epsilon), True, self.box)
        return np.array([self._slope(x, index, *ends) for index, ends in enumerate(zip(ahead, behind, strict=True))])

    def _slope(self, x: np.ndarray, index: int, ahead: float, behind: float) -> float:
        def value(entry: float) -> float:
            return self._value(np.concatenate([x[:index], [entry], x[index + 1 :]]))

        width, offset = float(ahead - behind), float(x[index] - (ahead + behind) / 2)
        if width == 0:
            return 0.0
        high, low = value(ahead), value(behind)
        is_lopsided = self.box is not None and abs(offset) > 1e-3 * width
        # Beside a bound the ends are not centred on x, and a parabola through three values keeps the accuracy.
        bend = 4 * (high + low - 2 * value((ahead + behind) / 2)) / width**2 if is_lopsided else 0.0
        return (high - low) / width + bend * offset

    def _products(self, point: Point, rows: Any) -> np.ndarray:
        if self._hessp is not None:
            self.nhev += len(rows)
            return np.array([_shaped("hessp", self._call(self._hessp, point.x, v), v.shape) for v in rows])
        return np.array(list(map(difference_product(self.gradient, point, self.box, self._gradient_error), rows)))

    @property
    def _gradient_error(self) -> float:
        return self.epsilon if self._jac else self.epsilon ** (2 / 3)

    def hessian(self, x: Any, grad: np.ndarray, oracle: Oracle | None, number: int = 0) -> Any:
        """A `Hessian`, or the upper triangle of a sparse one. No oracle asks for the whole, as accurate as can be."""
        point = Point.at(x, grad)
        if self._hess is not None:
            self.nhev += 1
            matrix = self._call(self._hess, x)
            # Linear operators have a shape and a product, and little else.
            matrix = matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)
            if np.shape(matrix) != (x.size, x.size):
                raise ValueError(f"`hess` must return shape {(x.size, x.size)}, but it returned {np.shape(matrix)}.")
            if scipy.sparse.issparse(matrix) and x.size >= SMALLEST_SPARSE:
                upper = upper_of(matrix, x.size)
                self._fill = self._fill or predict(as_pattern(upper.indices, upper.tocoo().col, x.size))
                # One whose factor would fill in is still good for products.
                if self._fill.bytes <= memory.limit() and self._fill.factor_cost <= _DEAREST_FACTOR:
                    return upper

        def multiply(rows: Any) -> Any:
            return self._products(point, rows) if self._hess is None else np.asarray(matrix @ rows.T, float).T

        if isinstance(oracle, LowRankHessian):
            return sketch(multiply, oracle.rank_for(x.size), x, number)
        if self.has_matrix or self.has_products:
            return DenseHessian(multiply(np.eye(x.size)))
        steps = difference_steps(x, oracle is None or not self._jac, self.epsilon)
        return DenseHessian(difference_hessian(self.gradient, point, steps, oracle is None, self.box))


def _shaped(name: str, array: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.size(array) != np.prod(shape):
        raise ValueError(f"`{name}` must return shape {shape}, but it returned {np.shape(array)}.")
    return np.array(array, float).reshape(shape)
