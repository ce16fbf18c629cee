"""A vector, with what one call of the value and the gradient says about it."""

from typing import NamedTuple

import numpy as np

from hessagd._backend.namespace import namespace, xp
from hessagd._backend.sums import norm
from hessagd._backend.types import Flag, Scalar, Tensor, Vector


class Level(NamedTuple):
    """The scalars of a point."""

    value: Scalar
    grad_norm: Scalar

    @property
    def is_finite(self) -> Flag:
        return xp.isfinite(self.value) & xp.isfinite(self.grad_norm)


class Point(NamedTuple):
    x: Vector
    value: Scalar
    grad: Vector  # with bounds, the projected gradient
    grad_norm: Scalar
    extras: tuple[Tensor, ...] = ()  # outputs that only the user reads: see `Problem.outputs`
    held: Vector | None = None  # with bounds, the part of the gradient that they hold back
    sizes: Vector | None = None  # the typical size of each variable, for finite differences

    @classmethod
    def of(cls, x: Vector, value: Scalar, grad: Vector, extras: tuple[Tensor, ...] = ()) -> "Point":
        return cls(x, value, grad, norm(grad), extras)

    @classmethod
    def unevaluated(
        cls, x: Vector, extras: tuple[Tensor, ...] = (), is_bounded: bool = False
    ) -> "Point":
        """Its value and its gradient are infinite."""
        infinity = namespace(x).full((), np.inf, x.dtype)
        return cls(
            x=x,
            value=infinity,
            grad=xp.full_like(x, np.inf),
            grad_norm=infinity,
            extras=extras,
            held=xp.zeros_like(x) if is_bounded else None,
        )

    @property
    def full_grad(self) -> Vector:
        return self.grad if self.held is None else self.grad + self.held

    @property
    def level(self) -> Level:
        return Level(self.value, self.grad_norm)

    @property
    def is_finite(self) -> Flag:
        return self.level.is_finite
