"""The decrease that is still to be had at a point, g |H|^-1 g / 2, from fresh products with the true Hessian.

It does not depend on the units of x. With few variables it is exact, and with many it is a bound from below.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._curvature.inverse import FLAT, Decomposition
from hessagd._curvature.lanczos import krylov
from hessagd._curvature.products import product_at, product_queries
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Point
from hessagd._runtime.arrays import count, dot, dots, epsilon, map_over_basis, maxima, norm, scrambled
from hessagd._runtime.control import loop

# Up to this size the products span the whole space, and unit vectors do that with far less code to compile.
_FEW = 32
# Each pair of products halves the decades by which the scales are wrong. It stops once the rows are this even.
_SCALING_PAIRS, _EVEN = 6, 100.0
# The basis has at most this many rows, and about this many numbers.
_LONGEST_BASIS, _BASIS_NUMBERS, _SHORTEST_BASIS = 64, 2**23, 8
# Beside a valley of minima, what is left of the gradient bends the scaled Hessian by less than this.
_CONCAVE = 1e-3


class Directions(NamedTuple):
    step: Array  # |H|^-1 g
    escape: Array  # its part along which the function is clearly concave
    firm: Array  # all but its part along which slope and curvature are both lost in rounding
    drift: Array  # the part of x along which they are. With many variables, only those with no curvature at all.


class Decrement(NamedTuple):
    left: Array  # NaN if the Hessian is not finite
    directions: Directions
    scales: Array  # about sqrt(diag H)
    spent: Counts
    is_measured: Array  # False if the budget allowed no product


def _newton(values: Array, along: Array, position: Array, level: Array) -> tuple[Array, Array]:
    """The decrease, and the rows of `Directions`. All is in terms of the eigenvectors of a scaled Hessian."""
    sizes, eps = jnp.abs(values), epsilon(values.dtype)
    floor = eps * jnp.maximum(maxima(sizes)[0], 1)
    steps = along / jnp.maximum(sizes, floor)
    is_lost = (sizes <= FLAT * floor) & (along * steps <= eps * level)
    parts = jnp.where(values < -_CONCAVE, steps, 0), jnp.where(is_lost, 0, steps), jnp.where(is_lost, position, 0)
    return dots((along, steps))[0] / 2, jnp.stack([steps, *parts])


def decrement(
    problem: Problem, exact: bool, point: Point, data: Data, level: Array, wanted: Array, budget: Any
) -> Decrement:
    """`level` is a typical change of the value. Lanczos takes `wanted` products, and all take at most `budget`."""
    x, eps, box = point.x, epsilon(point.x.dtype), problem.box(data)
    free = jnp.asarray(True) if box is None else ~box.holds(x, point.full_grad)
    root = jnp.sqrt(jnp.maximum(level, jnp.finfo(x.dtype).tiny))
    guess = root / jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**2))
    if exact and x.size <= _FEW:
        hessian = map_over_basis(lambda v: jnp.where(free, problem.product(x, data, jnp.where(free, v, 0)), 0), x, _FEW)
        scales, values, vectors = Decomposition.of(hessian, guess)
        along, position = dot(jnp.stack([point.grad / scales, jnp.where(free, x * scales, 0)]), vectors)
        left, rows = _newton(values, along, position, level)
        directions = Directions(*dot(rows, vectors.T) / scales[None, :])
        return Decrement(left, directions, scales, Counts(1, 0, x.size), budget > 0)
    product = product_at(problem, point, data, exact)

    def scaled(scales: Array, v: Array) -> Array:
        image = product(jnp.where(free, v / scales, 0), jnp.abs(x) + jnp.minimum(root / scales, 1 + jnp.abs(x)))
        return jnp.where(free, image / scales, 0)

    def rescale(carry: Any) -> Any:
        """Ruiz's iteration, with the size of each row from two random products."""
        k, scales, sizes, _, is_curved = carry
        sizes = jnp.maximum(sizes, jnp.abs(scaled(scales, scrambled(x.shape, k, x.dtype))))
        is_seen, is_second = (sizes > 0) & jnp.isfinite(sizes), k % 2 == 1
        largest, least = maxima(jnp.where(is_seen, sizes, 0), jnp.where(is_seen, -sizes, -jnp.inf))
        is_even = largest <= -_EVEN * least
        scales = jnp.where(is_second & is_seen, scales * jnp.sqrt(sizes), scales)
        return k + 1, scales, jnp.where(is_second, 0, sizes), is_second & is_even, is_curved | (sizes != 0)

    first = count(0), guess, jnp.zeros_like(x), count(0) > 0, ~free | (point.grad != 0)
    most = jnp.minimum(2 * _SCALING_PAIRS, budget // 2)
    used, scales, *_, is_curved = loop(lambda carry: (carry[0] < most) & ~carry[3], rescale, first)
    size = norm(point.grad / scales)
    length = min(x.size, _LONGEST_BASIS, max(_SHORTEST_BASIS, _BASIS_NUMBERS // x.size))
    space = krylov(lambda v: scaled(scales, v), point.grad / scales / size, length, jnp.minimum(wanted, budget - used))
    left, rows = _newton(space.values, size * space.vectors[0], jnp.zeros_like(space.values), level)
    steps = jnp.where(space.size > 0, dot(dot(rows[:3], space.vectors.T), space.basis) / scales[None, :], 0)
    directions = Directions(steps[0], steps[1], steps[2], jnp.where(is_curved, 0, x))
    # Differentiation evaluates the gradient once more.
    spent = product_queries(problem, used + space.size, exact).plus(Counts(n_grad=int(exact)))
    return Decrement(left, directions, scales, spent, space.size > 0)
