"""The seam between a Hessian and the norm that the default method works in, M = |H| + shift.

A kind of metric is one file with three things: a `Hessian`, the `Metric` that it gives, and the
`Form` of both. Throughout, W is the inverse of M.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from hessagd._backend.arrays import count, epsilon
from hessagd._backend.control import loop
from hessagd._backend.namespace import xp
from hessagd._backend.sums import dots
from hessagd._backend.types import Count, Flag, Mask, PyTree, Scalar, Vector

#: The first step in a new metric may be this many times as long as the last one in the old.
TRUST = 4.0
# Newton's method on the secular equation converges from below, and the shift need not be accurate.
_SECULAR_STEPS = 8


class Block(NamedTuple):
    """With bounds, W on the free variables is the inverse of a block of M, not a block of W."""

    free: Mask
    diagonal: Vector  # 1 / diag M
    factor: PyTree  # of the block, in the metric's own form

    @classmethod
    def blank(cls, like: Vector, factor: PyTree = ()) -> "Block":
        return cls(xp.zeros_like(like, bool), xp.zeros_like(like), factor)


class OpenMetric(Protocol):
    """For a run without bounds."""

    def apply(self, v: Vector) -> Vector:
        """W v."""


class BoundedMetric(Protocol):
    """For a run with bounds."""

    def block(self, free: Mask) -> Block: ...

    def apply_block(self, block: Block, v: Vector) -> Vector:
        """`v` is zero, and the result is not read, outside `block.free`."""


#: A pytree of arrays that is an `OpenMetric` or a `BoundedMetric`, as its run needs. It is None
#: where BFGS holds W itself. No static type can follow the bounds.
Metric: TypeAlias = Any


class Situation(NamedTuple):
    """Where a run stands when it makes a metric."""

    grad: Vector
    last_step: Vector
    free: Mask | None = None  # only with bounds
    previous: Metric = None  # the metric before, if it is at hand


class Built(NamedTuple):
    metric: Metric
    had_finite_hessian: Flag
    is_finite: Flag
    is_informative: Flag = np.True_  # false if W is nearly a multiple of the identity
    is_complete: Flag = np.True_  # false if a check found entries outside a given pattern


class Hessian(Protocol):
    """The answer to a query, as a pytree of arrays."""

    def metric(self, situation: Situation) -> Built: ...


class MetricCosts(NamedTuple):
    """In nanoseconds."""

    building: float  # from a Hessian
    applying: float


class Form(Hashable, Protocol):
    """What is known of a kind of metric before any Hessian is. It is fixed at compile time."""

    def blank(self, like: Vector) -> Metric:
        """Stands in until the first refresh, so that the inner loop is compiled once."""

    def blank_block(self, like: Vector) -> Block: ...

    def costs(self, size: int) -> MetricCosts: ...


class _Secular(NamedTuple):
    steps: Count
    shift: Scalar


def least_shift(curvatures: Vector, components: Vector, radius: Scalar) -> Scalar:
    """The least shift with |components / (curvatures + shift)| <= radius that leaves M invertible.

    This is the secular equation of a trust region: see Nocedal and Wright (2006), section 4.3.
    """
    components = components / radius

    def newton(search: _Secular) -> _Secular:
        shifted = curvatures + search.shift
        step = components / shifted
        sums = dots(squared=(step, step), slope=(step, step / shifted))
        change = (xp.sqrt(sums["squared"]) - 1) * sums["squared"] / sums["slope"]
        return _Secular(
            steps=xp.where(change > 1e-3 * search.shift, search.steps + 1, _SECULAR_STEPS),
            shift=xp.where(change > 0, search.shift + change, search.shift),
        )

    dtype = curvatures.dtype
    floor = xp.maximum(epsilon(dtype) * xp.max(curvatures), np.finfo(dtype).tiny ** 0.5)
    # From this bound on the root no entry of the step exceeds 1, so its squares cannot overflow.
    bound = xp.max(xp.abs(components) - curvatures)
    first = _Secular(count(0), xp.maximum(floor, bound))
    return loop(lambda search: search.steps < _SECULAR_STEPS, newton, first).shift
