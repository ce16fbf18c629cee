"""Gradients and Hessian-vector products of the user's function, for all code outside the inner loop.

Under a trace they are staged where they are used. In a plain call they all come from one compiled kernel, and return
NumPy's arrays, so that the code around them needs no compilation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import epsilon
from hessagd._backend.control import map_in_chunks, map_over_basis, varied
from hessagd._backend.devices import fetch
from hessagd._backend.namespace import xp
from hessagd._curvature.differences import difference_product
from hessagd._least_squares import gauss_newton
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Point

#: Products in one pass: enough for matrix-vector work to become matrix-matrix work, few enough to stay in cache.
BLOCK = 32
# A block holds no more numbers than this.
_BLOCK_NUMBERS = 4_000_000
# In the unit of the cost model: moving one number of a block into the kernel and out again, and the call itself.
_MOVE, _CALL = 2.0, 5e4
# Taking the products of a block together doubles what is compiled, so it must save this factor.
_BATCH_GAIN = 1.5


def product_queries(problem: Problem, products: Any, exact: bool) -> Counts:
    """What `Derivatives.product` and this many of its products add to the counters."""
    return Counts(n_hvp=products) if exact else Counts(n_grad=products + int(problem.is_bounded))


def _default_block(problem: Problem) -> int:
    """A single product travels in a whole block, so moving one must cost no more than the product or the call does."""
    size = problem.size
    most = min(BLOCK, _BLOCK_NUMBERS / max(size, problem.n_residuals))
    if size <= most:
        return size
    worthwhile = max(problem.product_cost(1), _CALL) / (_MOVE * size) if problem.has_products else 1
    return int(max(1, min(most, worthwhile)))


class Derivatives:
    """In compiled code."""

    def __init__(self, problem: Problem, data: Data, block: int | None = None) -> None:
        self.problem, self._data, self._block = problem, data, block
        self.box = problem.box(data)
        #: The relative error of a gradient.
        self.error = epsilon(problem.dtype)

    @functools.cached_property
    def block(self) -> int:
        """How many products are taken in one pass."""
        return (
            min(self._block, self.problem.size)
            if self._block
            else self.problem.built(_default_block)
        )

    def evaluate(self, x: Array) -> Point:
        return self.problem.evaluate(x, self._data)

    def gradient(self, x: Array) -> Array:
        return self.problem.gradient(x, self._data)

    def supplied_hessian(self, x: Array) -> list[Array]:
        return self.problem.supplied_hessian(x, self._data)

    def gauss_newton(self, x: Array, for_errors: bool = False) -> Array:
        return gauss_newton.matrix(self.problem, for_errors, x, self._data)

    def frozen(self) -> "Derivatives":
        """Whose products are with the Gauss-Newton matrix."""
        return Derivatives(self.problem.built(gauss_newton.frozen), self._data, self._block)

    def product(self, point: Point, exact: bool) -> Callable[..., Array]:
        """v -> H v, by differentiation or else by differences. A second argument is for those: see there."""
        if not exact:
            return difference_product(self.gradient, point, self.box, self.error)
        linear = self._linearised(point.x)
        return lambda v, _=None: linear(v)

    def block_product(self, point: Point) -> Callable[[Array], Array]:
        """The same for vectors in rows. Differences run one at a time, since a callback may not support vmap."""
        if self.problem.has_products:
            return functools.partial(self._products, point.x)
        return functools.partial(map_in_chunks, self.product(point, False), chunk=0)

    def hessian(self, point: Point) -> Array:
        """By differentiation."""
        return map_over_basis(
            functools.partial(self.problem.product, point.x, self._data),
            point.x,
            self._block or (self.block if self.problem.n_residuals else BLOCK),
        )

    def _linearised(self, x: Array) -> Callable[[Array], Array]:
        linear = jax.linearize(self.gradient, x)[1]
        return lambda v: linear(varied(v, self.problem.axes))

    def _products(self, x: Array, rows: Array) -> Array:
        return map_in_chunks(self._linearised(x), rows, self.block)


def _kernel(problem: Problem, x: Array, data: Data, rows: Array, used: Array) -> Any:
    """The products with the first `used` rows, the value and the gradient."""
    block, size = rows.shape
    if block == 1 or block == size <= BLOCK:
        return jax.vmap(
            functools.partial(problem.product_outputs, x, data), out_axes=[0, None, None]
        )(rows)
    (value, grad), linear = jax.linearize(lambda x: problem.gradient_outputs(x, data)[:2], x)

    def one_by_one() -> Array:
        return jax.lax.fori_loop(
            0, used, lambda k, images: images.at[k].set(linear(rows[k])[1]), jnp.zeros_like(rows)
        )

    gain = problem.product_cost(1) / problem.product_cost(block)
    if gain < _BATCH_GAIN:
        return one_by_one(), value, grad
    images = jax.lax.cond(used > int(block / gain), lambda: jax.vmap(linear)(rows)[1], one_by_one)
    return images, value, grad


class CompiledDerivatives(Derivatives):
    """For a Python driver. With `on_device`, blocks of products are left there."""

    def __init__(
        self,
        binding: Binding,
        block: int | None = None,
        evaluate: Any = None,
        on_device: bool = False,
    ) -> None:
        """`evaluate` is compiled code that the caller has for a value and a gradient."""
        super().__init__(binding.problem, binding.data, block)
        self.binding, self._placement, self._evaluate = binding, binding.placement, evaluate
        self._fetch: Any = (lambda array: array) if on_device else fetch
        self.box = self.box and self._fetch(self.box)

    def evaluate_by(self, evaluate: Callable[[Array], Point]) -> None:
        self._evaluate = evaluate

    def lowered_kernel(self) -> Any:
        rows = np.zeros((self.block, self.problem.size), self.problem.dtype)
        x, *rest = self._placement.arguments((rows[0], rows, np.int32(0)))
        return self.problem.jitted(_kernel).lower(x, self._data, *rest)  # type: ignore[attr-defined]

    def call(
        self, function: Callable[..., Any], x: Array, *rest: Any, options: tuple[Any, ...] = ()
    ) -> Any:
        """`function(problem, *options, x, data, *rest)`, compiled once."""
        x, rest = self._placement.arguments((x, rest))
        with self._placement.transfers():
            return self._fetch(self.problem.jitted(function, *options)(x, self._data, *rest))

    def evaluate(self, x: Array) -> Point:
        return self._fetch(self._evaluate(x)) if self._evaluate else self.call(Problem.evaluate, x)

    def gradient(self, x: Array) -> Array:
        return self.evaluate(x).full_grad

    def supplied_hessian(self, x: Array) -> list[Array]:
        return self.call(Problem.supplied_hessian, x)

    def gauss_newton(self, x: Array, for_errors: bool = False) -> Array:
        return self.call(gauss_newton.matrix, x, options=(for_errors,))

    def frozen(self) -> "Derivatives":
        binding = self.binding._replace(problem=self.problem.built(gauss_newton.frozen))
        return type(self)(binding, self._block, self._evaluate, self._fetch is not fetch)

    def hessian(self, point: Point) -> Array:
        return self._products(point.x, np.eye(point.x.size, dtype=point.x.dtype))  # type: ignore[arg-type]

    def _linearised(self, x: Array) -> Callable[[Array], Array]:
        return lambda v: self._products(x, v[None])[0]

    def _products(self, x: Array, rows: Array) -> Array:
        def images(part: Array) -> Array:
            used, padding = len(part), np.zeros((self.block - len(part), x.size), x.dtype)
            found = self.call(
                _kernel,
                x,
                xp.concatenate([part, padding]) if len(padding) else part,
                np.int32(used),
            )[0]
            return found[:used] if len(padding) else found

        parts = [
            images(rows[first : first + self.block]) for first in range(0, len(rows), self.block)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)


class KernelDerivatives(CompiledDerivatives):
    """For a caller that has no inner loop. Values and gradients come from the kernel too, without `aux`."""

    def evaluate(self, x: Array) -> Point:
        point = Point.of(
            x, *self.call(_kernel, x, np.zeros((self.block, x.size), x.dtype), np.int32(0))[1:]
        )
        return point if self.box is None else self.box.projected(point)
