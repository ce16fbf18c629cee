"""The Newton decrement g |H|^-1 g / 2: the decrease that is still to be had, from fresh products with the Hessian.

It does not depend on the units of x. With few variables it is exact, and with many it is a bound from below.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dot, epsilon, maxima, norm, scrambled
from hessagd._backend.control import loop
from hessagd._backend.lanczos import krylov
from hessagd._backend.namespace import xp
from hessagd._curvature.decomposition import FLAT, Decomposition
from hessagd._curvature.derivatives import BLOCK, Derivatives, product_queries
from hessagd._curvature.differences import typical_change, typical_sizes
from hessagd._problem.run import Counts, Point
from hessagd._sparse.factor import Factor, Shifts

# Each pair of products halves the decades by which the scales are wrong. It stops once the rows are this even.
_SCALING_PAIRS, _EVEN = 6, 100.0
# The basis has at most this many rows, and about this many numbers.
_LONGEST_BASIS, _BASIS_NUMBERS, _SHORTEST_BASIS = 64, 2**23, 8
# Beside a valley of minima, what is left of the gradient bends the scaled Hessian by less than this.
_CONCAVE = 1e-3
# A flat direction stands out after this many solves with a sparse factor.
_INVERSE_ITERATIONS = 2
# An eigenvalue below this power of epsilon counts as 0 in the message: 2e-12 in float64, and 6e-6 in float32.
_SINGULAR = 0.75


class Decrement(NamedTuple):
    value: Array  # NaN if the Hessian is not finite, or if the budget allowed no product
    step: Array  # Newton's, -|H|^-1 g
    concave: Array  # its part along which the function is clearly concave
    curved: Array  # all but its part along flat directions, where slope and curvature are both lost in rounding
    flat_position: Array  # the part of x along those. With many variables, only the variables with no curvature.
    scales: Array  # about sqrt(diag H)
    lowest: Array  # the lowest eigenvalue found in those scales
    spent: Counts

    @classmethod
    def unknown(cls, x: Array) -> "Decrement":
        zeros, nan = xp.zeros_like(x), x.dtype.type(np.nan)
        return cls(
            nan, zeros, zeros, zeros, zeros, zeros + 1, nan, Counts(count(0), count(0), count(0))
        )

    @property
    def is_indefinite(self) -> Array:
        return self.lowest < -_CONCAVE

    @property
    def is_singular(self) -> Array:
        """So nearly that rounding, or what is left of the gradient, could hide a long way down."""
        return ~self.is_indefinite & (self.lowest <= epsilon(self.lowest.dtype) ** _SINGULAR)


def _newton(found: Decomposition, slopes: Array, level: Array) -> tuple[Array, Array, Array]:
    """In the eigenvectors of a scaled Hessian: the decrement, its three steps in rows, and which are flat."""
    eps = epsilon(slopes.dtype)
    steps = -slopes / xp.maximum(xp.abs(found.values), found.floor / FLAT)
    is_flat = found.is_flat & (-slopes * steps <= eps * level)
    parts = [steps, xp.where(found.values < -_CONCAVE, steps, 0), xp.where(is_flat, 0, steps)]
    return -dot(slopes, steps) / 2, xp.stack(parts), is_flat


def scaled_product(
    derivatives: Derivatives, exact: bool, point: Point, free: Any, level: Array, most: Any
) -> tuple[Callable[[Array], Array], Array, Array, Array]:
    """v -> D^-1 H D^-1 v on the free variables, with D from at most `most` products by Ruiz's iteration.

    Also D, which variables have shown any curvature, and the products taken.
    """
    x, guess = point.x, _guess(point.x, level)
    change = typical_change(point.value, level - abs(point.value))
    if (
        not exact and point.sizes is not None
    ):  # a first step as long as |x| might pass over all that there is to see
        guess = xp.maximum(guess, xp.sqrt(change) / point.sizes)
    product = derivatives.product(point._replace(sizes=typical_sizes(x, guess**2, change)), exact)

    def scaled(scales: Array, v: Array) -> Array:
        sizes = None if exact else typical_sizes(x, scales**2, change)
        return xp.where(free, product(xp.where(free, v / scales, 0), sizes) / scales, 0)

    def rescale(carry: Any) -> Any:
        """The size of each row comes from two random products."""
        k, scales, sizes, _, is_curved = carry
        sizes = xp.maximum(sizes, xp.abs(scaled(scales, scrambled(x, k))))
        is_seen, is_second = (sizes > 0) & xp.isfinite(sizes), k % 2 == 1
        largest, least = maxima(xp.where(is_seen, sizes, 0), xp.where(is_seen, -sizes, -np.inf))
        is_even = (largest <= -_EVEN * least) & (exact | (largest <= _EVEN))
        scales = xp.where(is_second & is_seen, scales * xp.sqrt(sizes), scales)
        return (
            k + 1,
            scales,
            xp.where(is_second, 0, sizes),
            is_second & is_even,
            is_curved | (sizes != 0),
        )

    first, most = (
        (count(0), guess, xp.zeros_like(x), np.False_, xp.zeros_like(x, bool)),
        xp.minimum(2 * _SCALING_PAIRS, most),
    )
    used, scales, *_, is_curved = loop(lambda carry: (carry[0] < most) & ~carry[3], rescale, first)
    return functools.partial(scaled, scales), scales, is_curved, used


def _guess(x: Array, level: Array) -> Array:
    """The scales of a function that changes by `level` when a variable doubles."""
    root = xp.sqrt(xp.maximum(level, np.finfo(x.dtype).tiny ** 0.5))
    return root / xp.where(x == 0, 1, xp.maximum(xp.abs(x), epsilon(x.dtype) ** 2))


def of_matrix(hessian: Array, point: Point, box: Any, level: Array) -> Decrement:
    x, position = point.x, point.x
    if box is not None:
        free = ~box.holds(x, point.full_grad)
        hessian = xp.where(free[:, None] & free[None, :], hessian, np.eye(x.size, dtype=x.dtype))
        position = xp.where(free, x, 0)
    scales, values, vectors = found = Decomposition.of(hessian, _guess(x, level))
    slopes, position = dot(xp.stack([point.grad / scales, position * scales]), vectors)
    value, steps, is_flat = _newton(found, slopes, level)
    rows = (
        dot(xp.concatenate([steps, xp.where(is_flat, position, 0)[None]]), vectors.T)
        / scales[None, :]
    )
    return Decrement._make((value, *rows, scales, values[0], Counts(*map(count, (1, 0, x.size)))))


def of_factor(factor: Factor, point: Point, free: np.ndarray) -> Decrement | None:
    """For a sparse matrix that has no negative curvature, and that the factor has loaded."""
    grad: Any = np.asarray(point.grad)
    dtype = point.x.dtype
    if not factor.prepare(free, Shifts(), grad, np.zeros_like(grad)):
        return None
    step: Any = -factor.solve(grad).astype(dtype)
    scales, zeros = factor.scales, np.zeros_like(grad)
    v = free * scrambled(scales, 0)
    for _ in range(_INVERSE_ITERATIONS):
        v = scales * factor.solve(scales * v / norm(v))
    lowest, spent = dtype.type(1 / norm(v) - factor.shift), Counts(count(0), count(0), count(0))
    return Decrement._make(
        (-dot(grad, step) / 2, step, zeros, step, zeros, scales.astype(dtype), lowest, spent)
    )


def decrement(
    derivatives: Derivatives, exact: bool, point: Point, level: Array, wanted: Any, budget: Any
) -> Decrement:
    """`level` is a typical change of the value. Lanczos takes `wanted` products, and all take at most `budget`."""
    x, box = point.x, derivatives.box
    free = np.ones(x.size, bool) if box is None else ~box.holds(x, point.full_grad)
    if exact and x.size <= BLOCK:
        return of_matrix(derivatives.hessian(point), point, box, level)
    product, scales, is_curved, used = scaled_product(
        derivatives, exact, point, free, level, budget // 2
    )
    size, is_curved = norm(point.grad / scales), is_curved | ~free | (point.grad != 0)
    start = xp.where(size > 0, point.grad / scales, xp.where(free, scrambled(x, 0), 0))
    length = min(x.size, _LONGEST_BASIS, max(_SHORTEST_BASIS, _BASIS_NUMBERS // x.size))
    space = krylov(product, start / norm(start), length, xp.minimum(wanted, budget - used))
    value, steps, _ = _newton(
        Decomposition(scales, space.values, space.vectors), size * space.vectors[0], level
    )
    rows = dot(dot(steps, space.vectors.T), space.basis) / scales[None, :]
    # Differentiation evaluates the gradient once more.
    spent = product_queries(derivatives.problem, used + space.size, exact).plus(
        Counts(n_grad=int(exact))
    )
    value, lowest = (
        xp.where(space.size > 0, value, np.nan),
        space.values[0] / xp.max(abs(space.values)),
    )
    lowest = xp.where(xp.all(is_curved) | (lowest < 0), lowest, 0)
    return Decrement._make(
        (value, *rows, xp.where(is_curved, 0, x), scales, lowest, Counts(*map(count, spent)))
    )
