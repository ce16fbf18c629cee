"""The Hessian within the span of v, H v, H^2 v..., by Lanczos's method with full reorthogonalisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._runtime.arrays import count, dot, dots, epsilon, root, squares
from hessagd._runtime.control import loop


class Space(NamedTuple):
    basis: Array  # in rows, the first of them v
    values: Array  # ascending, or NaN if a product was not finite
    vectors: Array  # in columns, in the coordinates of the basis
    size: Array  # the products taken
    is_invariant: Array  # so that more products would add nothing


class _Carry(NamedTuple):
    k: Array
    basis: Array
    projected: Array  # the lower triangle of basis H basis^T
    vector: Array
    exhausted: Array


def krylov(product: Callable[[Array], Array], start: Array, rows: int, allowed: Any) -> Space:
    """From a unit vector, with at most `rows` and at most `allowed` products."""
    dtype = start.dtype

    def extend(carry: _Carry) -> _Carry:
        basis = carry.basis.at[carry.k].set(carry.vector)
        image = product(carry.vector)
        overlaps = dot(basis, image)
        rest = image - dot(overlaps, basis)
        rest = rest - dot(dot(basis, rest), basis)  # twice is enough
        sums = dots(*squares(rest), *squares(image))
        length = root(*sums[:3])
        exhausted = ~(length > 8 * epsilon(dtype) * root(*sums[3:]))
        return _Carry(carry.k + 1, basis, carry.projected.at[carry.k].set(overlaps), rest / length, exhausted)

    empty = _Carry(count(0), jnp.zeros((rows, start.size), dtype), jnp.zeros((rows, rows), dtype), start, count(0) > 0)
    carry = loop(lambda carry: (carry.k < jnp.minimum(rows, allowed)) & ~carry.exhausted, extend, empty)
    is_finite = jnp.all(jnp.isfinite(carry.projected))
    projected = jnp.where(is_finite, jnp.tril(carry.projected), 0)
    # Unused rows repeat a Rayleigh quotient, which lies inside the spectrum and so changes neither end of it.
    padding = jnp.diag(jnp.where(jnp.arange(rows, dtype=jnp.int32) >= carry.k, projected[0, 0], 0))
    values, vectors = jnp.linalg.eigh(projected + jnp.tril(projected, -1).T + padding)
    is_invariant = carry.exhausted | (carry.k == start.size)
    return Space(carry.basis, jnp.where(is_finite, values, jnp.nan), vectors, carry.k, is_invariant)
