"""The decrease that is still to be had at a point, g |H|^-1 g / 2, from fresh products with the true Hessian.

It does not depend on the units of x. With few variables it is exact, and with many it is a bound from below.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.lanczos import krylov
from hessagd._curvature.products import product_at, product_queries
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Point
from hessagd._runtime.arrays import count, dot, epsilon, norm
from hessagd._runtime.control import loop

# Each pair of products halves the decades by which the scales are wrong. It stops once the rows are this even.
_SCALING_PAIRS, _EVEN = 6, 100.0
# The basis has at most this many rows, and about this many numbers.
_LONGEST_BASIS, _BASIS_NUMBERS, _SHORTEST_BASIS = 64, 2**23, 8


class Decrement(NamedTuple):
    left: Array  # NaN if the Hessian is not finite
    step: Array  # |H|^-1 g
    scales: Array  # about sqrt(diag H)
    spent: Counts
    is_measured: Array  # False if the budget allowed no product


def decrement(
    problem: Problem, exact: bool, point: Point, data: Data, level: Array, wanted: Array, budget: Any
) -> Decrement:
    """`level` is a typical change of the value. Lanczos takes `wanted` products, and all take at most `budget`."""
    x, eps, box = point.x, epsilon(point.x.dtype), problem.box(data)
    free = jnp.asarray(True) if box is None else ~box.holds(x, point.full_grad)
    product, root = product_at(problem, point, data, exact), jnp.sqrt(jnp.maximum(level, jnp.finfo(x.dtype).tiny))

    def scaled(scales: Array, v: Array) -> Array:
        image = product(jnp.where(free, v / scales, 0), jnp.abs(x) + jnp.minimum(root / scales, 1 + jnp.abs(x)))
        return jnp.where(free, image / scales, 0)

    def rescale(carry: Any) -> Any:
        """Ruiz's iteration, with the size of each row from two random products."""
        k, scales, sizes, _ = carry
        noise = jax.random.uniform(jax.random.fold_in(jax.random.key(0), k), x.shape, x.dtype, -0.3, 0.3)
        sizes = jnp.maximum(sizes, jnp.abs(scaled(scales, noise + jnp.copysign(0.7, noise))))
        is_seen, is_second = (sizes > 0) & jnp.isfinite(sizes), k % 2 == 1
        is_even = jnp.max(sizes, where=is_seen, initial=0) <= _EVEN * jnp.min(sizes, where=is_seen, initial=jnp.inf)
        scales = jnp.where(is_second & is_seen, scales * jnp.sqrt(sizes), scales)
        return k + 1, scales, jnp.where(is_second, 0, sizes), is_second & is_even

    first = count(0), root / jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**2)), jnp.zeros_like(x), count(0) > 0
    most = jnp.minimum(2 * _SCALING_PAIRS, budget // 2)
    used, scales, *_ = loop(lambda carry: (carry[0] < most) & ~carry[3], rescale, first)
    size = norm(point.grad / scales)
    rows = min(x.size, _LONGEST_BASIS, max(_SHORTEST_BASIS, _BASIS_NUMBERS // x.size))
    space = krylov(lambda v: scaled(scales, v), point.grad / scales / size, rows, jnp.minimum(wanted, budget - used))
    curvatures = jnp.maximum(jnp.abs(space.values), eps * jnp.maximum(jnp.max(jnp.abs(space.values)), 1))
    along = size * space.vectors[0]
    step = dot(dot(space.vectors, along / curvatures), space.basis) / scales
    spent = product_queries(problem, used + space.size, exact)
    return Decrement(dot(along, along / curvatures) / 2, step, scales, spent, space.size > 0)
