"""The Hessian within the span of v, H v, H^2 v..., by Lanczos's method with full reorthogonalisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dot, epsilon, is_traced, norm, rounding
from hessagd._backend.control import loop
from hessagd._backend.namespace import eigh, namespace, with_row, xp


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
    exhausted: Any


def krylov(product: Callable[[Array], Array], start: Array, rows: int, allowed: Any) -> Space:
    """From a unit vector, with at most `rows` and at most `allowed` products."""
    dtype, new = start.dtype, namespace(start, allowed)

    def extend(carry: _Carry) -> _Carry:
        basis = with_row(carry.basis, carry.k, carry.vector)
        used = basis if is_traced(carry.k) else basis[: carry.k + 1]  # the other rows are zero
        image = product(carry.vector)
        overlaps = dot(used, image)
        rest = image - dot(overlaps, used)
        rest = rest - dot(dot(used, rest), used)  # twice is enough
        length, overlaps = norm(rest), xp.concatenate([overlaps, np.zeros(rows - len(used), dtype)])
        exhausted = ~(length > rounding(norm(image), epsilon(dtype)))
        return _Carry(
            carry.k + 1,
            basis,
            with_row(carry.projected, carry.k, overlaps),
            rest / length,
            exhausted,
        )

    empty = _Carry(
        count(0),
        new.zeros((rows, start.size), dtype),
        new.zeros((rows, rows), dtype),
        start,
        np.False_,
    )
    carry = loop(
        lambda carry: (carry.k < xp.minimum(rows, allowed)) & ~carry.exhausted, extend, empty
    )
    # Unused rows repeat a Rayleigh quotient, which lies inside the spectrum and so changes neither end of it.
    padding = xp.diag(
        xp.where(np.arange(rows, dtype=np.int32) >= carry.k, carry.projected[0, 0], 0)
    )
    values, vectors = eigh(carry.projected + padding)
    is_invariant = carry.exhausted | (carry.k == start.size)
    return Space(carry.basis, values, vectors, carry.k, is_invariant)
