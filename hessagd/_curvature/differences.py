"""Finite differences, which stay inside any bounds, and the one rule for their steps.

A step is a share of the variable's *typical size*: the distance over which the function is seen to
vary. See Gill, Murray, Saunders and Wright (1983), Computing forward-difference intervals for
numerical optimization.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hessagd._backend.arrays import count, epsilon, select
from hessagd._backend.control import loop, map_in_chunks
from hessagd._backend.namespace import namespace, xp
from hessagd._backend.sums import norm
from hessagd._backend.types import Count, Flag, Mask, Matrix, Scalar, Vector
from hessagd._problem.box import Box
from hessagd._problem.point import Point

Gradient = Callable[[Vector], Vector]

# Each trial of `confirmed_sizes` is this much finer, which makes a central step ten times shorter.
_FINER = 32
# So many trials span the digits of float64.
_TRIALS = 8
# Second derivatives that differ by more than this share would show in an error bar.
_DISAGREEMENT = 0.02


class Product(Protocol):
    def __call__(self, v: Vector, sizes: Vector | None = None) -> Vector:
        """H v. A difference uses these typical sizes in place of those of its point."""


def typical_sizes(
    x: Vector,
    curvature: Vector | float = 0,
    level: Scalar | float = 1,
    least_level: Scalar | float = 0,
    eps: float | None = None,
) -> Vector:
    """|x|, within limits that the Hessian's diagonal sets.

    A size is not far above the distance over which that curvature changes the value by `level`.
    Nor is it far below the one for `least_level`, for a caller whose difference must stand out
    from the rounding of such a value.
    """
    eps = eps or epsilon(x.dtype)
    tiny = np.finfo(x.dtype).tiny
    default = xp.maximum(xp.abs(x), 0.1)
    root = xp.sqrt(xp.where(xp.abs(curvature) < np.inf, xp.abs(curvature), 0) + tiny)
    least = xp.minimum(eps ** (1 / 24) * least_level**0.5 / root, eps ** (-1 / 6) * default)
    most = eps ** (-1 / 12) * (level + tiny) ** 0.5 / root
    sizes = xp.minimum(xp.maximum(default, least), most)
    return xp.maximum(sizes, 64 * epsilon(x.dtype) * xp.abs(x)).astype(x.dtype)


def typical_change(value: Scalar, decrease: Scalar | float = np.inf) -> Scalar:
    """The `level` of a function. One near 0 varies by 1, unless its whole run has shown less."""
    return xp.minimum(xp.abs(value) + decrease, xp.maximum(xp.abs(value), 1))


def _sizes_of(point: Point) -> Vector:
    return typical_sizes(point.x) if point.sizes is None else point.sizes


def _shares(x: Vector, sizes: Vector, central: bool, error: float) -> Vector:
    """They balance truncation against the `error` of what is differenced, and the rounding of x."""
    return (error + epsilon(x.dtype) * xp.abs(x) / sizes) ** (1 / 3 if central else 1 / 2)


def difference_steps(x: Vector, sizes: Vector, central: bool, error: float) -> Vector:
    return sizes * _shares(x, sizes, central, error)


def difference_ends(
    x: Vector, steps: Vector, central: bool, box: Box | None
) -> tuple[Vector, Vector]:
    """For each variable, its values at the two ends of a difference."""
    ahead = x + steps
    behind = x - steps
    if box is not None:
        ahead = box.project(ahead)
        behind = box.project(behind)
    if central:
        return ahead, behind
    if box is not None:  # beside an upper bound the difference is taken backwards
        ahead = xp.where(2 * (ahead - x) >= x - behind, ahead, behind)
    return ahead, x


def difference_product(gradient: Gradient, point: Point, box: Box | None, error: float) -> Product:
    """v -> H v, by one more gradient for each v. `error` is the relative error of a gradient."""
    x = point.x
    grad = point.full_grad
    tiny = np.finfo(x.dtype).tiny
    usual = _sizes_of(point)
    if box is not None:  # step inside, to have room on both sides
        room = xp.minimum(difference_steps(x, usual, False, error), (box.upper - box.lower) / 2)
        x = box.project(xp.clip(x, box.lower + room, box.upper - room))
        grad = gradient(x)

    def product(v: Vector, sizes: Vector | None = None) -> Vector:
        sizes = usual if sizes is None else sizes
        v = v if box is None else xp.where(box.lower < box.upper, v, 0)
        length = xp.maximum(norm(v), tiny)
        unit = v / length
        # One share serves all that move, or the one that rounds worst would hardly move at all.
        share = xp.max(xp.where(unit == 0, 0, _shares(x, sizes, False, error)))
        step = xp.maximum(share / xp.maximum(xp.max(xp.abs(unit) / sizes), tiny), tiny)
        if box is None:
            return (gradient(x + step * unit) - grad) / step * length
        reach = (xp.where(unit > 0, box.upper, box.lower) - x) / unit
        step = xp.minimum(step, xp.min(xp.where(unit == 0, step, reach)))
        return (gradient(box.project(x + step * unit)) - grad) / step * length

    return product


def difference_hessian(
    gradient: Gradient,
    point: Point,
    step: float | None,
    central: bool,
    box: Box | None = None,
    error: float | None = None,
) -> Matrix:
    """`step` is absolute. None takes it from the rule."""
    x = point.x
    indices = namespace(x).arange(x.size)
    if step is None:
        steps = difference_steps(x, _sizes_of(point), central, error or epsilon(x.dtype))
    else:
        steps = xp.full_like(x, step)
    ahead, behind = difference_ends(x, steps, central, box)

    def change(index: Count) -> Vector:
        there = gradient(xp.where(indices == index, ahead, x))
        back = gradient(xp.where(indices == index, behind, x)) if central else point.full_grad
        return there - back

    # The widths are the steps that rounding really took.
    matrix = map_in_chunks(change, indices, 0) / (ahead - behind)[:, None]
    return matrix if box is None else xp.where((box.lower < box.upper)[:, None], matrix, 0)


class Confirmed(NamedTuple):
    sizes: Vector  # at which a finer difference agrees on the Hessian's diagonal
    rows: Matrix  # at those sizes
    disagrees: Mask  # where no two differences did


class _Trials(NamedTuple):
    number: Count
    sizes: Vector  # of the next trial
    last_rows: Matrix
    best_sizes: Vector  # whose diagonal agreed best with that of the next finer ones
    best_rows: Matrix
    mismatch: Vector  # the share by which it did


def confirmed_sizes(rows: Callable[[Point, bool], Matrix], point: Point, free: Mask) -> Confirmed:
    """For error bars. `rows(point, central)` is the Hessian, or its diagonal as a column.

    A first difference is too fine to step over any feature. Its curvature gives generous sizes,
    unless the point has its own, and these then shrink.
    """
    x = point.x
    eps = epsilon(x.dtype)

    def diagonal(matrix: Matrix) -> Vector:
        return matrix[:, 0] if matrix.shape[1] == 1 else xp.diagonal(matrix)

    def is_open(trials: _Trials) -> Mask:
        """Once agreement has got worse, finer steps only add noise, which may agree by chance."""
        is_precise = trials.mismatch <= eps ** (1 / 3) + 1e-4
        is_past_best = trials.best_sizes > 2 * _FINER**2 * trials.sizes
        has_worsened = (trials.mismatch <= _DISAGREEMENT) & is_past_best
        return free & ~is_precise & ~has_worsened & (trials.sizes > eps * xp.abs(x))

    def goes_on(trials: _Trials) -> Flag:
        return (trials.number < _TRIALS) & xp.any(is_open(trials))

    def finer(trials: _Trials) -> _Trials:
        found = rows(point._replace(sizes=trials.sizes), True)
        new = diagonal(found)
        old = diagonal(trials.last_rows)
        mismatch = xp.where(new == old, 0, xp.abs(new - old) / xp.maximum(xp.abs(new), xp.abs(old)))
        is_better = is_open(trials) & (mismatch < trials.mismatch) & (mismatch <= _DISAGREEMENT)
        # Steps that are lost in rounding agree on 0.
        is_better &= (trials.number > 0) & ((new != 0) | (trials.number == 1))
        # If none agree, the first has the least noise.
        so_far = select(trials.number == 0, found, trials.best_rows)
        return _Trials(
            number=trials.number + 1,
            sizes=trials.sizes / _FINER,
            last_rows=found,
            best_sizes=xp.where(is_better, _FINER * trials.sizes, trials.best_sizes),
            best_rows=xp.where(is_better[:, None], trials.last_rows, so_far),
            mismatch=xp.where(is_better, mismatch, trials.mismatch),
        )

    fine = rows(point._replace(sizes=eps ** (1 / 3) * xp.where(x == 0, 0.1, xp.abs(x))), False)
    sizes = point.sizes
    if sizes is None:
        sizes = typical_sizes(x, diagonal(fine), typical_change(point.value), least_level=1)
    first = _Trials(
        number=count(0),
        sizes=sizes,
        last_rows=fine,
        best_sizes=sizes,
        best_rows=fine,
        mismatch=xp.full_like(x, np.inf),
    )
    last = loop(goes_on, finer, first)
    return Confirmed(last.best_sizes, last.best_rows, free & ~(last.mismatch <= _DISAGREEMENT))
