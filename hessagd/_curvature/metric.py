"""The seam between a Hessian and the norm that `Adaptive` works in, M = |H| + shift.

A kind of metric is one file with three things: a `Hessian`, the `Metric` that it gives, and the `Form` of both.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dots, epsilon, maxima
from hessagd._backend.control import loop
from hessagd._backend.namespace import xp

#: The first step in a new metric may be this many times as long as the last one in the old.
TRUST = 4.0
# Newton's method on the secular equation converges from below, and the shift need not be accurate.
_SECULAR_STEPS = 8


class Block(NamedTuple):
    """With bounds, the metric on the free variables is the inverse of a block of M, and not a block of W."""

    free: Array
    diagonal: Array  # 1 / diag M
    factor: Any

    @classmethod
    def blank(cls, like: Array, factor: Any = ()) -> "Block":
        return cls(xp.zeros_like(like, bool), xp.zeros_like(like), factor)


class Metric(Protocol):
    """A pytree of arrays that stands for W = M^-1. A run uses `apply`, or with bounds the other two."""

    def apply(self, v: Array) -> Array: ...

    def block(self, free: Array) -> Block: ...

    def apply_block(self, block: Block, v: Array) -> Array:
        """`v` is zero, and the result is not read, outside `block.free`."""


class Context(NamedTuple):
    """Where a run stands when it makes a metric."""

    grad: Array
    last_step: Array
    free: Array | None = None  # only with bounds
    previous: Any = None  # the metric before, if it is at hand


class Built(NamedTuple):
    metric: Any
    had_finite_hessian: Any
    is_finite: Any
    is_informative: Any  # False if W is nearly a multiple of the identity


class Hessian(Protocol):
    """The answer to a query, as a pytree of arrays."""

    def metric(self, context: Context) -> Built: ...


class Form(Protocol):
    """What is known of a kind of metric before any Hessian is. It is hashable, and fixed at compile time."""

    def blank(self, like: Array) -> Any:
        """Stands in until the first refresh, so that the inner loop is compiled once. `like` is a vector."""

    def blank_block(self, like: Array) -> Block: ...

    def costs(self, size: int) -> tuple[float, float]:
        """Of building the metric from a Hessian and of applying it, in the unit of the cost model."""


def least_shift(curvatures: Array, components: Array, radius: Array) -> Array:
    """The least shift with |components / (curvatures + shift)| <= radius that also keeps M invertible."""
    components = components / radius

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, shift = carry
        step = components / (curvatures + shift)
        squared, slope = dots((step, step), (step, step / (curvatures + shift)))
        change = (xp.sqrt(squared) - 1) * squared / slope
        return xp.where(change > 1e-3 * shift, k + 1, _SECULAR_STEPS), xp.where(
            change > 0, shift + change, shift
        )

    # From this lower bound on the root, no entry of the step exceeds 1, so its squares cannot overflow.
    largest, bound = maxima(curvatures, xp.abs(components) - curvatures)
    floor = xp.maximum(epsilon(curvatures.dtype) * largest, np.finfo(curvatures.dtype).tiny ** 0.5)
    return loop(
        lambda carry: carry[0] < _SECULAR_STEPS, newton, (count(0), xp.maximum(floor, bound))
    )[1]
