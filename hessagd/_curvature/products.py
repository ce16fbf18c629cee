"""Products with the Hessian, by differentiation or by differences of gradients that stay inside any bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._problem.box import Box
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Point
from hessagd._runtime.arrays import dot, epsilon, norm
from hessagd._runtime.control import varied


def product_queries(problem: Problem, products: Any, exact: bool) -> Counts:
    """What `product_at` and this many of its products add to the counters."""
    return Counts(n_hvp=products) if exact else Counts(n_grad=products + int(problem.is_bounded))


def product_at(problem: Problem, point: Point, data: Data, exact: bool) -> Callable[..., Array]:
    """v -> H v, by differentiation, or else by one more gradient for each v.

    The product may also be given the scale of each variable, for the step of a difference.
    """
    if exact:
        linear = jax.linearize(lambda x: problem.gradient(x, data), point.x)[1]
        return lambda v, _=None: linear(varied(v, problem.axes))
    x, grad, box, eps = point.x, point.full_grad, problem.box(data), epsilon(point.x.dtype) ** 0.5
    if box is not None:  # step inside, to have room on both sides
        room = jnp.minimum(eps * (1 + jnp.abs(x)), (box.upper - box.lower) / 2)
        x = box.project(jnp.clip(x, box.lower + room, box.upper - room))
        grad = problem.gradient(x, data)

    def difference(v: Array, sizes: Any = None) -> Array:
        v = v if box is None else jnp.where(box.lower < box.upper, v, 0)
        length = jnp.maximum(norm(v), jnp.finfo(v.dtype).tiny)
        unit = v / length
        if sizes is None:
            step = eps * (1 + dot(jnp.abs(x), jnp.abs(unit)))
        else:
            step = eps / jnp.maximum(jnp.max(jnp.abs(unit) / sizes), jnp.finfo(v.dtype).tiny)
        if box is None:
            return (problem.gradient(x + step * unit, data) - grad) / step * length
        step = jnp.min(jnp.where(unit == 0, step, (jnp.where(unit > 0, box.upper, box.lower) - x) / unit), initial=step)
        return (problem.gradient(box.project(x + step * unit), data) - grad) / step * length

    return difference


def difference_steps(x: Any, central: bool, eps: float | None = None) -> Any:
    """Steps that balance truncation against rounding, in proportion to each coordinate unless it is near 0."""
    return (eps or epsilon(x.dtype)) ** (1 / 3 if central else 1 / 2) * abs(x).clip(0.1, None)


def difference_ends(x: Any, steps: Any, central: bool, box: Box | None) -> tuple[Any, Any]:
    """For each variable, its values at the two ends of a difference. It works on NumPy's arrays too."""
    ahead, behind = x + steps, x - steps
    if box is not None:
        ahead, behind = ahead.clip(*box), behind.clip(*box)
        if not central:
            ahead = x.__array_namespace__().where(2 * (ahead - x) >= x - behind, ahead, behind)
    return ahead, behind if central else x


def difference_hessian(
    gradient: Callable[[Array], Array], point: Point, step: Any, central: bool, box: Box | None = None
) -> Array:
    x = point.x
    ahead, behind = difference_ends(
        x, difference_steps(x, central) if step is None else jnp.full_like(x, step), central, box
    )

    def column(index: Array) -> Array:
        there, back = (x.at[index].set(end[index]) for end in (ahead, behind))
        change = gradient(there) - (gradient(back) if central else point.full_grad)
        width = ahead[index] - behind[index]  # the step that rounding really took
        return change / width if box is None else jnp.where(box.lower[index] < box.upper[index], change / width, 0)

    return jax.lax.map(column, jnp.arange(x.size))
