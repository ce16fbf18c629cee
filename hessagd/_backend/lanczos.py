"""A symmetric matrix within the span of v, A v, A^2 v..., by Lanczos's method.

Each new vector is made orthogonal to all before it.
"""

from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import count, epsilon, is_traced, rounding, with_row
from hessagd._backend.control import loop
from hessagd._backend.linalg import eigh
from hessagd._backend.namespace import namespace, xp
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, LinearMap, Matrix, Vector


class KrylovSpace(NamedTuple):
    basis: Matrix  # in rows, the first of them v
    values: Vector  # ascending, or NaN if a product was not finite
    vectors: Matrix  # in columns, in the coordinates of the basis
    size: Count  # the products taken
    is_invariant: Flag  # so that more products would add nothing


class _Partial(NamedTuple):
    size: Count
    basis: Matrix
    projected: Matrix  # the lower triangle of basis A basis^T
    next_vector: Vector
    is_exhausted: Flag


def krylov(product: LinearMap, start: Vector, rows: int, allowed: Count | int) -> KrylovSpace:
    """From a unit vector, with at most `rows` and at most `allowed` products."""
    dtype = start.dtype
    library = namespace(start, allowed)

    def goes_on(space: _Partial) -> Flag:
        return (space.size < xp.minimum(rows, allowed)) & ~space.is_exhausted

    def extended(space: _Partial) -> _Partial:
        basis = with_row(space.basis, space.size, space.next_vector)
        used = basis if is_traced(space.size) else basis[: space.size + 1]  # the rest is zero
        image = product(space.next_vector)
        overlaps = dot(used, image)
        rest = image - dot(overlaps, used)
        rest = rest - dot(dot(used, rest), used)  # twice is enough
        length = norm(rest)
        overlaps = xp.concatenate([overlaps, np.zeros(rows - len(used), dtype)])
        return _Partial(
            size=space.size + 1,
            basis=basis,
            projected=with_row(space.projected, space.size, overlaps),
            next_vector=rest / length,
            is_exhausted=~(length > rounding(norm(image), epsilon(dtype))),
        )

    empty = _Partial(
        size=count(0),
        basis=library.zeros((rows, start.size), dtype),
        projected=library.zeros((rows, rows), dtype),
        next_vector=start,
        is_exhausted=np.False_,
    )
    space = loop(goes_on, extended, empty)
    if not is_traced(space.size):  # NumPy need not decompose the rows that are unused
        rows = max(int(space.size), 1)
        space = space._replace(basis=space.basis[:rows], projected=space.projected[:rows, :rows])
    # Unused rows repeat a Rayleigh quotient, which lies inside the spectrum and so moves no end.
    is_unused = np.arange(rows, dtype=np.int32) >= space.size
    padding = xp.diag(xp.where(is_unused, space.projected[0, 0], 0))
    values, vectors = eigh(space.projected + padding)
    return KrylovSpace(
        basis=space.basis,
        values=values,
        vectors=vectors,
        size=space.size,
        is_invariant=space.is_exhausted | (space.size == start.size),
    )
