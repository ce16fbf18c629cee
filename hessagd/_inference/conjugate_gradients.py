"""The inverse of a Hessian that is too large to form."""

from typing import NamedTuple

import jax.numpy as jnp

from hessagd._backend.arrays import count, epsilon
from hessagd._backend.control import loop
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, LinearMap, Scalar, Vector

# In exact arithmetic d iterations suffice. Rounding delays an ill-conditioned solve a few times.
_ITERATIONS_PER_VARIABLE = 10


class _Iterate(NamedTuple):
    k: Count
    x: Vector
    residual: Vector
    direction: Vector
    last_square: Scalar  # of the residual, in the norm of the preconditioner


class ConjugateGradients(NamedTuple):
    """It has the methods of `Decomposition`, and checks the true residual at the end.

    JAX's own would differentiate and transpose the preconditioner, which a callback does not allow.
    """

    product: LinearMap
    precondition: LinearMap = lambda v: v
    scales: float = 1.0

    def solve(self, b: Vector) -> Vector:
        eps = epsilon(b.dtype)
        return self._checked(b, tol=eps**0.75, accepted=eps**0.3, otherwise=jnp.nan)

    def correct(self, residual: Vector) -> Vector:
        """Rounding puts a residual outside the range of a singular H. Then this gives zero."""
        return self._checked(residual, tol=1e-3, accepted=0.5, otherwise=0)

    def unexplained(self, b: Vector) -> Scalar:
        return jnp.zeros((), b.dtype)  # any such part makes `solve` fail

    def _checked(self, b: Vector, tol: float, accepted: float, otherwise: float) -> Vector:
        size = jnp.maximum(norm(b), jnp.finfo(b.dtype).tiny)
        unit = b / size
        solution = self._iterated(unit, tol)
        is_accepted = norm(self.product(solution) - unit) <= accepted
        return jnp.where(is_accepted, size * solution, otherwise)

    def _iterated(self, b: Vector, tol: float) -> Vector:
        def goes_on(iterate: _Iterate) -> Flag:
            return (iterate.k < _ITERATIONS_PER_VARIABLE * b.size) & (norm(iterate.residual) > tol)

        def step(iterate: _Iterate) -> _Iterate:
            preconditioned = self.precondition(iterate.residual)
            square = dot(iterate.residual, preconditioned)
            direction = preconditioned + square / iterate.last_square * iterate.direction
            image = self.product(direction)
            length = square / dot(direction, image)
            return _Iterate(
                k=iterate.k + 1,
                x=iterate.x + length * direction,
                residual=iterate.residual - length * image,
                direction=direction,
                last_square=square,
            )

        zeros = jnp.zeros_like(b)
        first = _Iterate(count(0), zeros, b, zeros, last_square=jnp.ones((), b.dtype))
        return loop(goes_on, step, first).x
