"""Second derivatives by differences of gradients, which stay inside any bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from hessagd._problem.box import Box
from hessagd._problem.run import Point
from hessagd._runtime.arrays import dot, epsilon, norm
from hessagd._runtime.control import map_in_chunks
from hessagd._runtime.namespace import namespace, xp

Gradient = Callable[[Any], Any]


def difference_product(gradient: Gradient, point: Point, box: Box | None, error: float) -> Callable[..., Array]:
    """v -> H v, by one more gradient for each v. `error` is the relative error of a gradient.

    The product may also be given the scale of each variable, for its step.
    """
    x, grad, share, tiny = point.x, point.full_grad, error**0.5, np.finfo(point.x.dtype).tiny
    if box is not None:  # step inside, to have room on both sides
        room = xp.minimum(share * (1 + xp.abs(x)), (box.upper - box.lower) / 2)
        x = box.project(xp.clip(x, box.lower + room, box.upper - room))
        grad = gradient(x)

    def product(v: Array, sizes: Any = None) -> Array:
        v = v if box is None else xp.where(box.lower < box.upper, v, 0)
        length = xp.maximum(norm(v), tiny)
        unit = v / length
        if sizes is None:
            step = share * (1 + dot(xp.abs(x), xp.abs(unit)))
        else:
            step = share / xp.maximum(xp.max(xp.abs(unit) / sizes), tiny)
        if box is None:
            return (gradient(x + step * unit) - grad) / step * length
        reach = xp.where(unit == 0, step, (xp.where(unit > 0, box.upper, box.lower) - x) / unit)
        step = xp.minimum(step, xp.min(reach))
        return (gradient(box.project(x + step * unit)) - grad) / step * length

    return product


def difference_steps(x: Any, central: bool, eps: float | None = None) -> Any:
    """Steps that balance truncation against rounding, in proportion to each coordinate unless it is near 0."""
    return (eps or epsilon(x.dtype)) ** (1 / 3 if central else 1 / 2) * abs(x).clip(0.1, None)


def difference_ends(x: Any, steps: Any, central: bool, box: Box | None) -> tuple[Any, Any]:
    """For each variable, its values at the two ends of a difference."""
    ahead, behind = x + steps, x - steps
    if box is not None:
        ahead, behind = box.project(ahead), box.project(behind)
        if not central:
            ahead = xp.where(2 * (ahead - x) >= x - behind, ahead, behind)
    return ahead, behind if central else x


def difference_hessian(gradient: Gradient, point: Point, step: Any, central: bool, box: Box | None = None) -> Array:
    x, indices = point.x, namespace(point.x).arange(point.x.size)
    steps = difference_steps(x, central) if step is None else xp.full_like(x, step)
    ahead, behind = difference_ends(x, steps, central, box)

    def change(index: Array) -> Array:
        there, back = (xp.where(indices == index, end, x) for end in (ahead, behind))
        return gradient(there) - (gradient(back) if central else point.full_grad)

    # The widths are the steps that rounding really took.
    matrix = map_in_chunks(change, indices, 0) / (ahead - behind)[:, None]
    return matrix if box is None else xp.where((box.lower < box.upper)[:, None], matrix, 0)
