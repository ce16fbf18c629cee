"""A NumPy objective in SciPy's conventions: its calls, counted, and the derivatives it lacks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from hessagd._backend import memory
from hessagd._backend.arrays import epsilon, rounding
from hessagd._backend.control import Axes
from hessagd._backend.types import Count, Matrix, PyTree, Scalar, SciPySparse, UserFunction, Vector
from hessagd._curvature.differences import (
    Product,
    difference_ends,
    difference_hessian,
    difference_product,
    difference_steps,
    typical_change,
    typical_sizes,
)
from hessagd._problem.box import Box
from hessagd._problem.point import Point
from hessagd._sparse.fill import Fill, analysis
from hessagd._sparse.matrix import SMALLEST_SPARSE, upper_of

# In nanoseconds. The cost of the user's gradient is unknown, so this only guards against minutes.
_DEAREST_FACTOR = 1e10
# A difference of values is taken again if it shows that its step was wrong by this factor,
_WRONG_STEP = 4
# at most this often.
_RETRIES = 8
# After a step that left the domain, the next is this much shorter.
_RETREAT = 1e3
_FLOAT: np.dtype = np.dtype(float)


class Functions(NamedTuple):
    """As SciPy passes them. Those that are not callable leave the derivative to us."""

    fun: UserFunction
    args: tuple[PyTree, ...]
    jac: UserFunction | bool | None
    hess: object
    hessp: object


class Curvature(NamedTuple):
    """The Hessian at one point, in whichever forms it is to be had."""

    multiply: Callable[[Matrix], Matrix]  # rows
    upper: SciPySparse = None  # its upper triangle, if it is sparse enough to factorise


class NumpyDerivatives:
    """The `Derivatives` of such an objective. The final test takes its products by differences."""

    axes: Axes = frozenset()
    has_products = False

    def __init__(self, functions: Functions, box: Box | None) -> None:
        self.box = box
        self._fun = functions.fun
        self._args = functions.args
        self._jac = functions.jac
        self._hess = functions.hess if callable(functions.hess) else None
        self._hessp = functions.hessp if callable(functions.hessp) else None
        self.has_hess = self._hess is not None
        #: Whether the user gives any second derivatives.
        self.has_curvature = self.has_hess or self._hessp is not None
        self.nfev = 0
        self.njev = 0
        self.nhev = 0
        #: The solver silences NumPy's warnings, but not for the user's code.
        self.user_errors: PyTree = np.geterr()
        #: Of the values so far. A JAX function gives float32 unless x64 is on.
        self.value_epsilon = epsilon(float)

        # For `jac=True`, SciPy passes a wrapper that remembers its last call, and a method of it.
        is_method = getattr(self._jac, "__self__", None) is self._fun
        self._is_wrapped = is_method and type(self._fun).__name__ == "MemoizeJac"
        self._last_x: Vector = np.zeros(0)
        self._fill: Fill | None = None
        # Without `jac`: the typical sizes that the last gradient found.
        self._sizes: Vector | None = None

    @property
    def error(self) -> float:
        return self.value_epsilon if self._jac else self.value_epsilon ** (2 / 3)

    def is_hessian_cheap(self, products: Count) -> bool:
        return False

    def _call(self, function: UserFunction, x: Vector, *vectors: Vector) -> PyTree:
        """The user gets copies, which they may write to."""
        if self._is_wrapped and function in (self._fun, self._jac):
            self.nfev += not np.array_equal(x, self._last_x)
            self._last_x = x
        with np.errstate(**self.user_errors):
            return function(np.array(x), *map(np.array, vectors), *self._args)

    # The value and the gradient.

    def _scalar(self, value: ArrayLike) -> Scalar:
        array = np.asarray(value)
        if array.size != 1 or np.iscomplexobj(array):
            raise ValueError(
                f"`fun` must return a real scalar, but it returned {array.dtype}{array.shape}."
            )
        if array.dtype.kind == "f":
            self.value_epsilon = max(self.value_epsilon, epsilon(array.dtype))
        return _FLOAT.type(float(array.item()))

    def _value(self, x: Vector) -> Scalar:
        self.nfev += not self._is_wrapped
        return self._scalar(self._call(self._fun, x))

    def _value_and_gradient(self, x: Vector) -> tuple[Scalar, Vector]:
        if self._jac is True:
            self.nfev += 1
            self.njev += 1
            value, grad = self._call(self._fun, x)
            return self._scalar(value), _shaped("jac", grad, x.shape)
        value = self._value(x)
        if not np.isfinite(value):
            return value, np.full_like(x, np.nan)
        return value, self.gradient(x) if self._jac else self._differenced(x, value)

    def evaluate(self, x: Vector) -> Point:
        value, grad = self._value_and_gradient(x)
        point = Point.of(x, value, grad)._replace(sizes=self._sizes)
        return point if self.box is None else self.box.projected(point)

    def gradient(self, x: Vector) -> Vector:
        if not callable(self._jac):
            _, grad = self._value_and_gradient(x)
            return grad
        self.njev += 1
        return _shaped("jac", self._call(self._jac, x), x.shape)

    def _differenced(self, x: Vector, value: Scalar) -> Vector:
        """Central differences. Each also shows the curvature, and so whether its step was sound."""
        self.njev += 1
        eps = self.value_epsilon
        sizes = typical_sizes(x) if self._sizes is None else self._sizes
        slopes, curvatures = np.zeros((2, x.size))
        is_open = np.full(x.size, True)
        for _ in range(_RETRIES):
            steps = difference_steps(x, sizes, True, eps)
            ahead, behind = difference_ends(x, steps, True, self.box)
            for i in np.flatnonzero(is_open).tolist():
                slopes[i], curvatures[i] = self._parabola(x, value, i, ahead[i], behind[i])
            seen = np.maximum(np.abs(curvatures), rounding(value, eps) / steps**2)
            found = typical_sizes(x, seen, typical_change(value), np.abs(value), eps)
            # A slope that stands out from the rounding needs no longer step.
            found = np.fmin(found, np.maximum(typical_sizes(x), np.abs(value / slopes)))
            shorter = np.clip(
                sizes / _RETREAT, eps * np.abs(x), np.abs(x) + (x == 0) * sizes / _RETREAT
            )
            found = np.where(np.isfinite(slopes), found, shorter)
            is_open &= (found > _WRONG_STEP * sizes) | (found < sizes / _WRONG_STEP)
            if not is_open.any():
                break
            sizes = np.where(is_open, found, sizes)
        if np.isfinite(slopes).all():
            self._sizes = sizes
        return slopes

    def _parabola(
        self, x: Vector, value: Scalar, index: int, ahead: Scalar, behind: Scalar
    ) -> tuple[Scalar | float, Scalar | float]:
        """The slope and the curvature at x along one variable, from three values."""
        here = x[index]
        width = ahead - behind

        def at(entry: Scalar) -> Scalar:
            if entry == here:
                return value
            moved = np.array(x)
            moved[index] = entry
            return self._value(moved)

        if width == 0:
            return 0.0, 0.0
        # Beside a bound the ends are not centred on x.
        is_centred = np.minimum(ahead - here, here - behind) > width / 4
        middle = here if is_centred else (ahead + behind) / 2
        high = at(ahead)
        centre = at(middle)
        low = at(behind)
        curvature = 2 * ((high - centre) / (ahead - middle) - (centre - low) / (middle - behind))
        curvature /= width
        return (high - low) / width + curvature * ((here - ahead) + (here - behind)) / 2, curvature

    # Second derivatives.

    def product(self, point: Point, exact: bool = False) -> Product:
        return difference_product(self.gradient, point, self.box, self.error)

    def hessian(self, point: Point) -> Matrix:
        return self.curvature(point).multiply(np.eye(point.x.size))

    def differenced_hessian(self, point: Point, central: bool) -> Matrix:
        return difference_hessian(self.gradient, point, None, central, self.box, self.error)

    def curvature(self, point: Point) -> Curvature:
        """From `hess`, or `hessp`, or else from differences."""
        if self._hess is not None:
            matrix = self._matrix(self._hess, point.x)
            return Curvature(lambda rows: np.asarray(matrix @ rows.T, float).T, self._upper(matrix))
        if (hessp := self._hessp) is None:
            return Curvature(lambda rows: np.array(list(map(self.product(point), rows))))

        def by_hessp(rows: Matrix) -> Matrix:
            self.nhev += len(rows)
            return np.array(
                [_shaped("hessp", self._call(hessp, point.x, v), v.shape) for v in rows]
            )

        return Curvature(by_hessp)

    def _matrix(self, hess: UserFunction, x: Vector) -> SciPySparse:
        """An array, a sparse matrix, or a linear operator, which has little but a shape."""
        self.nhev += 1
        matrix = self._call(hess, x)
        matrix = matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)
        if np.shape(matrix) != (x.size, x.size):
            raise ValueError(
                f"`hess` must return shape {(x.size, x.size)}, but it returned {np.shape(matrix)}."
            )
        return matrix

    def _upper(self, matrix: SciPySparse) -> SciPySparse:
        """None unless a sparse factor pays. One that would fill in is still good for products."""
        size, _ = np.shape(matrix)
        if size < SMALLEST_SPARSE or not scipy.sparse.issparse(matrix):
            return None
        upper = upper_of(matrix, size)
        fill = self._fill = self._fill or analysis(upper).fill
        is_affordable = fill.bytes <= memory.limit() and fill.factor_cost <= _DEAREST_FACTOR
        return upper if is_affordable else None


def _shaped(name: str, array: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    if np.size(array) != np.prod(shape):
        raise ValueError(f"`{name}` must return shape {shape}, but it returned {np.shape(array)}.")
    return np.array(array, float).reshape(shape)
