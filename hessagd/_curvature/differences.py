"""Finite differences, which stay inside any bounds, and the one rule for their steps.

A step is a share of the variable's typical size: the distance over which the function is seen to vary. See Gill,
Murray, Saunders and Wright (1983), Computing forward-difference intervals for numerical optimization.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, diagonal, epsilon, norm, select
from hessagd._backend.control import loop, map_in_chunks
from hessagd._backend.namespace import namespace, xp
from hessagd._problem.box import Box
from hessagd._problem.run import Point

Gradient = Callable[[Any], Any]

# Each trial of `confirmed_sizes` is this much finer than the last, which makes a central step ten times shorter.
_FINER, _TRIALS = 32, 8
# Second derivatives that differ by more than this share would show in an error bar.
_DISAGREEMENT = 0.02


def typical_sizes(
    x: Any, curvature: Any = 0, level: Any = 1, least_level: Any = 0, eps: float | None = None
) -> Any:
    """|x|, within limits that the Hessian's diagonal sets.

    A size is not far above the distance over which that curvature changes the value by `level`. Nor is it far below
    the one for `least_level`, for a caller whose difference must stand out from the rounding of such a value.
    """
    eps, tiny = eps or epsilon(x.dtype), np.finfo(x.dtype).tiny
    default, root = (
        xp.maximum(abs(x), 0.1),
        xp.sqrt(xp.where(abs(curvature) < np.inf, abs(curvature), 0) + tiny),
    )
    least = xp.minimum(eps ** (1 / 24) * least_level**0.5 / root, eps ** (-1 / 6) * default)
    sizes = xp.minimum(xp.maximum(default, least), eps ** (-1 / 12) * (level + tiny) ** 0.5 / root)
    return xp.maximum(sizes, 64 * epsilon(x.dtype) * abs(x)).astype(x.dtype)


def typical_change(value: Any, decrease: Any = np.inf) -> Any:
    """The `level` of a function. One whose value is near 0 varies by 1, unless its whole run has shown less."""
    return xp.minimum(abs(value) + decrease, xp.maximum(abs(value), 1))


def _shares(x: Any, sizes: Any, central: bool, error: float) -> Any:
    """They balance truncation against the relative `error` of what is differenced, and against the rounding of x."""
    return (error + epsilon(x.dtype) * abs(x) / sizes) ** (1 / 3 if central else 1 / 2)


def difference_steps(point: Point, central: bool, error: float | None = None) -> Any:
    sizes = typical_sizes(point.x) if point.sizes is None else point.sizes
    return sizes * _shares(point.x, sizes, central, error or epsilon(point.x.dtype))


def difference_ends(x: Any, steps: Any, central: bool, box: Box | None) -> tuple[Any, Any]:
    """For each variable, its values at the two ends of a difference."""
    ahead, behind = x + steps, x - steps
    if box is not None:
        ahead, behind = box.project(ahead), box.project(behind)
        if not central:
            ahead = xp.where(2 * (ahead - x) >= x - behind, ahead, behind)
    return ahead, behind if central else x


def difference_product(
    gradient: Gradient, point: Point, box: Box | None, error: float
) -> Callable[..., Array]:
    """v -> H v, by one more gradient for each v. `error` is the relative error of a gradient.

    The product may also be given typical sizes, in place of those of the point.
    """
    x, grad, tiny = point.x, point.full_grad, np.finfo(point.x.dtype).tiny
    usual = typical_sizes(x) if point.sizes is None else point.sizes
    if box is not None:  # step inside, to have room on both sides
        room = xp.minimum(difference_steps(point, False, error), (box.upper - box.lower) / 2)
        x = box.project(xp.clip(x, box.lower + room, box.upper - room))
        grad = gradient(x)

    def product(v: Array, sizes: Any = usual) -> Array:
        v = v if box is None else xp.where(box.lower < box.upper, v, 0)
        length = xp.maximum(norm(v), tiny)
        unit = v / length
        # One share serves all that move, or the variable that rounds worst would hardly move beside the others.
        share = xp.max(xp.where(unit == 0, 0, _shares(x, sizes, False, error)))
        step = xp.maximum(share / xp.maximum(xp.max(xp.abs(unit) / sizes), tiny), tiny)
        if box is None:
            return (gradient(x + step * unit) - grad) / step * length
        reach = xp.where(unit == 0, step, (xp.where(unit > 0, box.upper, box.lower) - x) / unit)
        step = xp.minimum(step, xp.min(reach))
        return (gradient(box.project(x + step * unit)) - grad) / step * length

    return product


def difference_hessian(
    gradient: Gradient,
    point: Point,
    step: Any,
    central: bool,
    box: Box | None = None,
    error: float | None = None,
) -> Array:
    """`step` is absolute. None takes it from the rule."""
    x, indices = point.x, namespace(point.x).arange(point.x.size)
    steps = difference_steps(point, central, error) if step is None else xp.full_like(x, step)
    ahead, behind = difference_ends(x, steps, central, box)

    def change(index: Array) -> Array:
        there, back = (xp.where(indices == index, end, x) for end in (ahead, behind))
        return gradient(there) - (gradient(back) if central else point.full_grad)

    # The widths are the steps that rounding really took.
    matrix = map_in_chunks(change, indices, 0) / (ahead - behind)[:, None]
    return matrix if box is None else xp.where((box.lower < box.upper)[:, None], matrix, 0)


class _Trials(NamedTuple):
    number: Array
    sizes: Array  # of the next trial
    last: Array  # the rows from the one before it
    best: Array  # the sizes whose diagonal agreed best with the next
    rows: Array  # at those
    mismatch: Array  # the share by which it did


def confirmed_sizes(
    rows: Callable[[Point, bool], Array], point: Point, free: Any
) -> tuple[Array, Array, Any]:
    """For error bars: sizes at which a finer difference agrees on the Hessian's diagonal, the rows, and where none do.

    `rows(point, central)` is the Hessian, or its diagonal as a column. A first difference is too fine to step over any
    feature. Its curvature gives generous sizes, unless the point has its own, and these then shrink.
    """
    x, level, eps = point.x, typical_change(point.value), epsilon(point.x.dtype)

    def own(matrix: Array) -> Array:
        return matrix[:, 0] if matrix.shape[1] == 1 else diagonal(matrix)

    def is_open(now: _Trials) -> Array:
        """Finer steps only add noise once the agreement has got worse, and by chance noise may agree."""
        has_worsened = (now.mismatch <= _DISAGREEMENT) & (now.best > 2 * _FINER**2 * now.sizes)
        return (
            free
            & ~(now.mismatch <= eps ** (1 / 3) + 1e-4)
            & ~has_worsened
            & (now.sizes > eps * abs(x))
        )

    def trial(now: _Trials) -> _Trials:
        found = rows(point._replace(sizes=now.sizes), True)
        new, old = own(found), own(now.last)
        mismatch = xp.where(new == old, 0, abs(new - old) / xp.maximum(abs(new), abs(old)))
        # Steps that are lost in rounding agree on 0. If none agree, the first has the least noise.
        is_better = (
            (now.number > 0)
            & is_open(now)
            & (mismatch < now.mismatch)
            & ((new != 0) | (now.number == 1))
        )
        is_better &= mismatch <= _DISAGREEMENT
        kept = xp.where(is_better[:, None], now.last, select(now.number == 0, found, now.rows))
        best, mismatch = (
            xp.where(is_better, _FINER * now.sizes, now.best),
            xp.where(is_better, mismatch, now.mismatch),
        )
        return _Trials(now.number + 1, now.sizes / _FINER, found, best, kept, mismatch)

    fine = rows(point._replace(sizes=eps ** (1 / 3) * xp.where(x == 0, 0.1, abs(x))), False)
    sizes = typical_sizes(x, own(fine), level, 1) if point.sizes is None else point.sizes
    first = _Trials(count(0), sizes, fine, sizes, fine, xp.full_like(x, np.inf))
    last = loop(lambda now: (now.number < _TRIALS) & xp.any(is_open(now)), trial, first)
    return last.best, last.rows, free & ~(last.mismatch <= _DISAGREEMENT)
