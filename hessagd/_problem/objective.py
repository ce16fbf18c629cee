"""The user's function as a traced objective on a flat vector.

The numbers that `fun` reads, from `args` or from anywhere else, are `data`: an argument of all compiled code. So new
data compile nothing, sharded data stay sharded, and derivatives reach captured values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from hessagd._backend import cost
from hessagd._backend.arrays import epsilon
from hessagd._backend.control import map_over_basis, varied
from hessagd._backend.namespace import namespace
from hessagd._problem.box import Box
from hessagd._problem.layout import Layout
from hessagd._problem.local_part import local_part
from hessagd._problem.program import detached
from hessagd._problem.run import Point, Run

T = TypeVar("T")
Data = tuple[Any, ...]

# Directions in one pass of a forward-mode gradient: enough to vectorise, few enough to bound memory.
_FORWARD_CHUNK = 64
# What JAX raises when a primitive lacks a derivative rule.
_NOT_DIFFERENTIABLE = (ValueError, NotImplementedError, TypeError)


class Traced(NamedTuple):
    """The user's functions, as jaxprs of (x, *data). Their Python is never called again."""

    value: Any  # gives the value, then the arrays of aux
    hessian: Any | None
    primitives: set[str]
    is_bounded: bool  # then the last two data are the bounds
    is_squares: bool = False  # then two weights and the residuals follow the value


class Problem:
    """An objective and its derivatives. It holds no data and no reference to the user's function."""

    def __init__(
        self,
        layout: Layout,
        traced: Traced,
        x: jax.ShapeDtypeStruct,
        data: Data,
        gradient: Any = None,
    ) -> None:
        self.layout, self.size, self.dtype = layout, layout.size, layout.dtype
        self._traced, self._example = traced, (x, data)
        self.is_bounded = traced.is_bounded
        #: How many residuals there are, or 0 if the function gives a value.
        self.n_residuals = traced.value.out_avals[3].size if traced.is_squares else 0
        #: The entries of a supplied Hessian that is sparse, or else 0.
        self.supplied_entries = (
            traced.hessian.out_avals[1].size
            if traced.hessian and len(traced.hessian.out_avals) > 1
            else 0
        )
        value_dtype = traced.value.out_avals[0].dtype
        self._built: dict[Any, Any] = {}
        #: The relative rounding error of a value.
        self.value_epsilon = max(epsilon(self.dtype), epsilon(value_dtype))
        #: The axes of `shard_map` along which the vector differs.
        self.axes = x.manual_axis_type.varying if x.manual_axis_type else frozenset()
        self.keeps_raw_value = value_dtype != self.dtype
        self._gradient = gradient or self._trace_gradient()
        self.gradient_cost = cost.estimate(self._gradient.jaxpr)
        primitives = traced.primitives | cost.primitives(self._gradient.jaxpr)
        self.calls_host = any("callback" in name for name in primitives)
        #: False if the time of a gradient depends on something that the jaxpr does not show.
        self.is_predictable = not (self.calls_host or primitives & {"while", "ffi_call"})

    def _trace_gradient(self) -> Any:
        """In reverse mode, or in forward mode where that fails, as it does for `lax.while_loop`."""
        errors = []
        for mode in (self._reverse_mode, self._forward_mode):
            try:
                return detached(jax.make_jaxpr(mode)(*self._example))
            except _NOT_DIFFERENTIABLE as error:
                errors.append(error)
        raise TypeError(
            "JAX cannot differentiate `fun` in reverse or in forward mode. Give the part at fault a "
            f"`jax.custom_vjp`, or use `hessagd.scipy_method`. The cause: {errors[0]}"
        ) from errors[0]

    def built(self, build: Callable[..., T], *options: Any) -> T:
        """`build(self, *options)`, made once. Compiled functions live here, and so die with the problem."""
        key = (build, *options)
        if (found := self._built.get(key)) is None:
            found = self._built[key] = build(self, *options)
        return found

    def jitted(self, function: Callable[..., T], *options: Any) -> Callable[..., T]:
        """`function(self, *options, ...)`, jitted once."""
        return self.built(_jit, function, *options)

    def value_and_extras(self, x: Array, data: Data) -> tuple[Array, tuple[Array, ...]]:
        value, *aux = _run(self._traced.value, x, *data)
        aux = aux[2:] if self.n_residuals else aux
        return value.astype(self.dtype), (value, *aux) if self.keeps_raw_value else tuple(aux)

    def residuals(self, x: Array, data: Data) -> tuple[Array, tuple[Array, Array, Array]]:
        """Also the value, and their weights for steps and for error bars."""
        value, *weights, residuals = (
            part.astype(self.dtype) for part in _run(self._traced.value, x, *data)[:4]
        )
        return residuals, (value, weights[0], weights[1])

    def traced(self, function: Callable[..., Any], *rest: Any) -> Any:
        """The jaxpr of `function(x, data, *rest)`, or None if JAX lacks a derivative that it needs."""
        try:
            traced = jax.make_jaxpr(function)(*self._example, *rest)
        except _NOT_DIFFERENTIABLE:
            return None
        # Forward mode through a custom_vjp traces without complaint, and leaves a primitive that cannot be compiled.
        return None if "custom_lin" in cost.primitives(traced.jaxpr) else traced

    def with_gradient(self, gradient: Any) -> "Problem":
        """With another jaxpr for the value and the gradient, and so with other products."""
        return Problem(self.layout, self._traced, *self._example, gradient)

    def evaluate(self, x: Array, data: Data) -> Point:
        """One value-and-gradient call."""
        # The barriers keep XLA from fusing the solver into `fun`, which would then round unlike a call by itself.
        x = jax.lax.optimization_barrier(x)
        value, grad, *extras = jax.lax.optimization_barrier(self.gradient_outputs(x, data))
        point, box = Point.of(x, value, grad, tuple(extras)), self.box(data)
        return point if box is None else box.projected(point)

    def box(self, data: Data) -> Box | None:
        return Box(*data[-2:]) if self.is_bounded else None

    def gradient(self, x: Array, data: Data) -> Array:
        return self.gradient_outputs(x, data)[1]

    def run_from(self, start: Array) -> Run:
        """A new run from a vector that is not evaluated yet."""
        extras = tuple(
            namespace(start).zeros(aval.shape, aval.dtype) for aval in self._gradient.out_avals[2:]
        )
        return Run.starting_at(Point.unevaluated(start, extras, self.is_bounded))

    def supplied_hessian(self, x: Array, data: Data) -> list[Array]:
        """A matrix, or the indices and values of a sparse one."""
        return _run(self._traced.hessian, x, *data)

    def outputs(self, point: Point) -> tuple[Array, ...]:
        """The value in the dtype that `fun` gave it, and the arrays of `aux`."""
        return point.extras if self.keeps_raw_value else (point.value, *point.extras)

    @functools.cached_property
    def _product(self) -> Any:
        """The jaxpr of a Hessian-vector product, or None if JAX cannot differentiate the gradient."""

        def product(x: Array, data: Data, v: Array) -> tuple[Array, ...]:
            (value, grad), (_, image) = jax.jvp(
                lambda x: self.gradient_outputs(x, data)[:2], (x,), (v,)
            )
            return image, value, grad

        return self.traced(product, self._example[0])

    @functools.cached_property
    def local(self) -> tuple["Problem", int] | None:
        """If a few numbers couple many variables: the problem with the rest of the Hessian, and their most rank."""
        x, data = self._example
        try:
            if (
                found := self.has_products
                and not self.n_residuals
                and local_part(self._traced.value, x, *data)
            ):
                value = jax.make_jaxpr(found[0])(x, *data)
                problem = Problem(
                    self.layout, self._traced._replace(value=value, hessian=None), x, data
                )
                return (problem, found[1]) if problem.has_products else None
        except _NOT_DIFFERENTIABLE:  # in reverse mode
            pass
        return None

    @property
    def has_products(self) -> bool:
        return self._product is not None

    def product(self, x: Array, data: Data, v: Array) -> Array:
        """H v. Each call evaluates the gradient again, which `vmap` over v shares."""
        return self.product_outputs(x, data, v)[0]

    def product_outputs(self, x: Array, data: Data, v: Array) -> list[Array]:
        """H v, the value and the gradient."""
        return _run(self._product, x, *data, varied(v, self.axes))

    def product_cost(self, batch: int) -> float:
        """The cost of one Hessian-vector product among `batch` at the same point."""
        return self.built(Problem._product_cost, batch)

    def _product_cost(self, batch: int) -> float:
        return max(
            cost.estimate(self._product.jaxpr, batch) - cost.estimate(self._gradient.jaxpr, batch),
            1.0,
        )

    def gradient_outputs(self, x: Array, data: Data) -> list[Array]:
        return _run(self._gradient, x, *data)

    def _reverse_mode(self, x: Array, data: Data) -> tuple[Array, ...]:
        (value, extras), grad = jax.value_and_grad(self.value_and_extras, has_aux=True)(x, data)
        return value, grad, *extras

    def _forward_mode(self, x: Array, data: Data) -> tuple[Array, ...]:
        value, slope, extras = jax.linearize(
            lambda x: self.value_and_extras(x, data), x, has_aux=True
        )
        return value, map_over_basis(slope, x, _FORWARD_CHUNK), *extras


def _jit(problem: Problem, function: Callable[..., T], *options: Any) -> Callable[..., T]:
    return jax.jit(functools.partial(function, problem, *options))


def _run(closed: Any, *inputs: Any) -> list[Array]:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
