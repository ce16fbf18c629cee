"""The inverse of the true Hessian, for derivatives of a solution and for error bars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import count, diagonal, dot, epsilon, norm
from hessagd._backend.control import loop
from hessagd._backend.namespace import eigh, xp

Linear = Callable[[Array], Array]

# In exact arithmetic d iterations suffice. Rounding delays an ill-conditioned solve by a small factor.
_ITERATIONS_PER_VARIABLE = 10
#: An eigenvalue of the scaled Hessian below this many epsilons of the largest cannot be told from zero.
FLAT = 16


def equilibrated(hessian: Array, fallback: Any = None) -> tuple[Array, Array]:
    """D and D^-1 H D^-1, which has a unit diagonal, so that small units are not taken for zero modes.

    D is raised where a small entry of an indefinite H lies beside large ones. `fallback` is the scale of a variable
    with no curvature. Without one, a variable with next to none gets the largest scale.
    """
    sizes = xp.abs(hessian)
    ratios = sizes / xp.maximum(
        xp.maximum(diagonal(sizes)[None, :], sizes), np.finfo(sizes.dtype).tiny
    )
    squares, least = xp.max(sizes * ratios, axis=1), 0
    if fallback is None:
        largest = xp.max(squares)
        least, fallback = (
            epsilon(sizes.dtype) ** 4 * largest,
            xp.where(largest > 0, xp.sqrt(largest), 1),
        )
    scales = xp.where((squares > least) & xp.isfinite(squares), xp.sqrt(squares), fallback)
    return scales, hessian / scales[:, None] / scales[None, :]


class Decomposition(NamedTuple):
    """H = D V diag(values) V^T D, with the D of `equilibrated`."""

    scales: Array
    values: Array  # NaN if H is not finite
    vectors: Array  # in columns

    @classmethod
    def of(cls, hessian: Array, fallback: Any = 1) -> "Decomposition":
        scales, scaled = equilibrated(hessian / 2 + hessian.T / 2, fallback)
        return cls(scales, *eigh(scaled))

    @property
    def floor(self) -> Array:
        return FLAT * epsilon(self.values.dtype) * xp.maximum(xp.max(xp.abs(self.values)), 1)

    @property
    def is_flat(self) -> Array:
        return xp.abs(self.values) <= self.floor

    def solve(self, b: Array) -> Array:
        """With the pseudo-inverse."""
        weights = xp.where(self.is_flat, 0, 1 / xp.where(self.is_flat, 1, self.values))
        return dot(self.vectors, weights * dot(b / self.scales, self.vectors)) / self.scales

    def correct(self, residual: Array) -> Array:
        return self.solve(residual)

    def unexplained(self, b: Array) -> Array:
        """The norm of the part of b, scaled, that lies along flat directions."""
        return norm(xp.where(self.is_flat, dot(b / self.scales, self.vectors), 0))


def _conjugate_gradients(product: Linear, precondition: Linear, b: Array, aim: float) -> Array:
    """JAX's own would differentiate and transpose the preconditioner, which a callback does not allow."""

    def step(carry: Any) -> Any:
        k, x, residual, direction, before = carry
        turned = precondition(residual)
        now = dot(residual, turned)
        direction = turned + now / before * direction
        image = product(direction)
        length = now / dot(direction, image)
        return k + 1, x + length * direction, residual - length * image, direction, now

    first = count(0), jnp.zeros_like(b), b, jnp.zeros_like(b), jnp.ones((), b.dtype)
    return loop(
        lambda carry: (carry[0] < _ITERATIONS_PER_VARIABLE * b.size) & (norm(carry[2]) > aim),
        step,
        first,
    )[1]


class Iterative(NamedTuple):
    """Conjugate gradients, with the true residual checked at the end."""

    product: Linear
    preconditioner: Linear | None = None
    scales: float = 1.0

    def _solve(self, b: Array, aim: float, accepted: float, otherwise: float) -> Array:
        size = jnp.maximum(norm(b), jnp.finfo(b.dtype).tiny)
        b = b / size
        solution = _conjugate_gradients(self.product, self.preconditioner or (lambda v: v), b, aim)
        return jnp.where(norm(self.product(solution) - b) <= accepted, size * solution, otherwise)

    def solve(self, b: Array) -> Array:
        return self._solve(b, epsilon(b.dtype) ** 0.75, epsilon(b.dtype) ** 0.3, jnp.nan)

    def correct(self, residual: Array) -> Array:
        """Rounding puts a residual outside the range of a singular H. Then there is nothing to correct."""
        return self._solve(residual, 1e-3, 0.5, 0)

    def unexplained(self, b: Array) -> Array:
        return jnp.zeros((), b.dtype)  # it makes `solve` fail
