"""A NumPy objective in SciPy's conventions: its calls, counted, and the derivatives that the user left out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from hessagd._backend import memory
from hessagd._backend.arrays import epsilon, rounding
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.differences import (
    confirmed_sizes,
    difference_ends,
    difference_hessian,
    difference_product,
    difference_steps,
    typical_change,
    typical_sizes,
)
from hessagd._curvature.low_rank import sketch
from hessagd._curvature.oracles import LowRankHessian, Oracle
from hessagd._problem.box import Box
from hessagd._problem.run import Point
from hessagd._sparse.factor import SMALLEST_SPARSE, upper_of
from hessagd._sparse.fill import analysis

# Nanoseconds. The cost of the user's gradient is unknown, so this is only a guard against minutes.
_DEAREST_FACTOR = 1e10
# A difference of values is taken again, at most this often, if it shows that its step was wrong by this factor.
_RETRIES, _WRONG_STEP = 8, 4


class HostObjective:
    """To the driver it is both the `Derivatives` and their `Problem`."""

    axes: frozenset[Any] = frozenset()

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Any,
        box: Box | None,
    ) -> None:
        self.box, self.is_bounded = box, box is not None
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
        self._sizes: Any = None  # without `jac`: the typical sizes that the last gradient found
        #: The solver silences NumPy's warnings, but not for the user's code.
        self.errors: Any = np.geterr()
        #: The relative rounding error of the values so far. A JAX function gives float32 unless x64 is on.
        self.value_epsilon = epsilon(float)

    @property
    def problem(self) -> "HostObjective":
        return self

    @property
    def error(self) -> float:
        """The relative error of a gradient."""
        return self.value_epsilon if self._jac else self.value_epsilon ** (2 / 3)

    def _call(self, function: Callable[..., Any], *vectors: Any) -> Any:
        if self._is_wrapped and function in (self._fun, self._jac):
            self.nfev += not np.array_equal(vectors[0], self._last)  # type: ignore[arg-type]
            self._last = vectors[0]
        with np.errstate(**self.errors):
            return function(
                *map(np.array, vectors), *self._args
            )  # copies, since the user may write to them

    def _scalar(self, value: Any) -> float:
        array = np.asarray(value)
        if array.size != 1 or np.iscomplexobj(array):
            raise ValueError(
                f"`fun` must return a real scalar, but it returned {array.dtype}{array.shape}."
            )
        if array.dtype.kind == "f":
            self.value_epsilon = max(self.value_epsilon, epsilon(array.dtype))
        return float(array.item())

    def _value(self, x: np.ndarray) -> float:
        self.nfev += not self._is_wrapped
        return self._scalar(self._call(self._fun, x))

    def evaluate(self, x: Any) -> Point:
        point = Point.of(x, *self._value_and_gradient(x))._replace(sizes=self._sizes)
        return point if self.box is None else self.box.projected(point)

    def _value_and_gradient(self, x: np.ndarray) -> tuple[Any, Any]:
        if self._jac is True:
            self.nfev, self.njev = self.nfev + 1, self.njev + 1
            value, grad = self._call(self._fun, x)
            return np.float64(self._scalar(value)), _shaped("jac", grad, x.shape)
        value = np.float64(self._value(x))
        if not np.isfinite(value):
            return value, np.full_like(x, np.nan)
        return value, self.gradient(x) if self._jac else self._differenced(x, value)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if not callable(self._jac):
            return self._value_and_gradient(x)[1]
        self.njev += 1
        return _shaped("jac", self._call(self._jac, x), x.shape)

    def _differenced(self, x: Any, value: float) -> np.ndarray:
        """Central differences. Each also shows the curvature, and so whether its step was sound."""
        eps, sizes = self.value_epsilon, typical_sizes(x) if self._sizes is None else self._sizes
        self.njev += 1
        (slopes, curvatures), is_open = np.zeros((2, x.size)), np.full(x.size, True)
        for _ in range(_RETRIES):
            steps = difference_steps(Point.at(x)._replace(sizes=sizes), True, eps)
            ahead, behind = difference_ends(x, steps, True, self.box)
            for index in np.flatnonzero(is_open):
                slopes[index], curvatures[index] = self._parabola(
                    x, value, index, ahead[index], behind[index]
                )
            seen = np.maximum(abs(curvatures), rounding(value, eps) / steps**2)
            found = typical_sizes(x, seen, typical_change(value), abs(value), eps)
            # A slope that stands out from the rounding needs no longer step, and one outside the domain a shorter one.
            found = np.fmin(found, np.maximum(typical_sizes(x), abs(value / slopes)))
            found = np.where(
                np.isfinite(slopes),
                found,
                np.clip(sizes / 1e3, eps * abs(x), abs(x) + (x == 0) * sizes / 1e3),
            )
            is_open &= (found > _WRONG_STEP * sizes) | (found < sizes / _WRONG_STEP)
            if not is_open.any():
                break
            sizes = np.where(is_open, found, sizes)
        self._sizes = sizes if np.isfinite(slopes).all() else self._sizes
        return slopes

    def _parabola(
        self, x: np.ndarray, value: float, index: Any, ahead: float, behind: float
    ) -> tuple[float, float]:
        """The slope and the curvature at x along one variable, from three values."""

        def at(entry: float) -> float:
            return (
                value
                if entry == x[index]
                else self._value(np.concatenate([x[:index], [entry], x[index + 1 :]]))
            )

        if ahead == behind:
            return 0.0, 0.0
        # Beside a bound the ends are not centred on x.
        is_centred = min(ahead - x[index], x[index] - behind) > (ahead - behind) / 4
        middle = x[index] if is_centred else (ahead + behind) / 2
        high, centre, low = at(ahead), at(middle), at(behind)
        bend = (
            2
            * ((high - centre) / (ahead - middle) - (centre - low) / (middle - behind))
            / (ahead - behind)
        )
        return (high - low) / (ahead - behind) + bend * (
            (x[index] - ahead) + (x[index] - behind)
        ) / 2, bend

    def product(self, point: Point, exact: bool = False) -> Callable[..., Any]:
        """By differences."""
        return difference_product(self.gradient, point, self.box, self.error)

    def _products(self, point: Point, rows: Any) -> np.ndarray:
        if self._hessp is not None:
            self.nhev += len(rows)
            return np.array(
                [_shaped("hessp", self._call(self._hessp, point.x, v), v.shape) for v in rows]
            )
        return np.array(list(map(self.product(point), rows)))

    def accurate_hessian(self, point: Point, free: np.ndarray) -> tuple[Any, bool]:
        """As `query`, for error bars. Also whether differences with two steps disagree on it."""
        if self.has_matrix or self.has_products:
            return self.query(point, None), False

        def matrix(point: Point, central: bool) -> Any:
            return difference_hessian(self.gradient, point, None, central, self.box, self.error)

        _, rows, is_doubtful = confirmed_sizes(matrix, point, free)
        return DenseHessian(rows), bool(is_doubtful.any())

    def query(self, point: Point, oracle: Oracle | None, number: Any = 0) -> Any:
        """A `Hessian`, or the upper triangle of a sparse one."""
        x: Any = point.x
        if self._hess is not None:
            self.nhev += 1
            matrix = self._call(self._hess, x)
            # Linear operators have a shape and a product, and little else.
            matrix = matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)
            if np.shape(matrix) != (x.size, x.size):
                raise ValueError(
                    f"`hess` must return shape {(x.size, x.size)}, but it returned {np.shape(matrix)}."
                )
            if scipy.sparse.issparse(matrix) and x.size >= SMALLEST_SPARSE:
                upper = upper_of(matrix, x.size)
                self._fill = self._fill or analysis(upper).fill
                # One whose factor would fill in is still good for products.
                if self._fill.bytes <= memory.limit() and self._fill.factor_cost <= _DEAREST_FACTOR:
                    return upper

        def multiply(rows: Any) -> Any:
            return (
                self._products(point, rows)
                if self._hess is None
                else np.asarray(matrix @ rows.T, float).T
            )

        if isinstance(oracle, LowRankHessian):
            return sketch(multiply, oracle.rank_for(x.size), x, number)
        if self.has_matrix or self.has_products:
            return DenseHessian(multiply(np.eye(x.size)))
        return DenseHessian(
            difference_hessian(self.gradient, point, None, False, self.box, self.error)
        )


def _shaped(name: str, array: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.size(array) != np.prod(shape):
        raise ValueError(f"`{name}` must return shape {shape}, but it returned {np.shape(array)}.")
    return np.array(array, float).reshape(shape)
