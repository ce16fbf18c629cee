"""Algorithm 1, Critical-or-Progress: K steps of AGD in the norm of phi(H), unless they move far."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import count
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, Scalar, Tensor, Vector
from hessagd._certified.parameters import EpochParameters
from hessagd._curvature.low_rank import Spectrum

ETA = 0.25


def phi(eigenvalues: Tensor, d1: float, p: float) -> Tensor:
    """The metric's eigenvalues: about p / band times the Hessian's, and at least 9.6 d1 p."""
    sizes = jnp.abs(eigenvalues)
    # ceil(log2(.)), exact also at the powers of two where the bands meet.
    mantissa, exponent = jnp.frexp(jnp.maximum(sizes / d1, 2))
    band = jnp.where(mantissa == 0.5, exponent - 1, exponent)
    return p * (32 * d1 + sizes) / band.astype(sizes.dtype)


class BandedMetric(NamedTuple):
    """M = phi(H) and its inverse. For H = 0 both are scalars, so that no matrix is stored."""

    matrix: Tensor
    inverse: Tensor


def banded_metric(spectrum: Spectrum | None, q: EpochParameters, dtype: np.dtype) -> BandedMetric:
    if spectrum is None:
        weight = phi(jnp.zeros((), dtype), q.d1, q.p)
        return BandedMetric(weight, 1 / weight)
    weights = phi(spectrum.values, q.d1, q.p)[:, None]
    rows = spectrum.vectors
    return BandedMetric(matrix=dot(rows.T, weights * rows), inverse=dot(rows.T, rows / weights))


def _times(matrix: Tensor, v: Vector) -> Vector:
    return dot(matrix, v) if matrix.ndim else matrix * v


class Steps(NamedTuple):
    """The first k steps of an epoch. They take O(d) memory, however large K is."""

    k: Count
    start: Vector
    x: Vector
    previous: Vector
    movement: Scalar  # s[0] + ... + s[k-1], with s[j] = |x[j+1] - x[j]|^2 in the norm M
    triggered: Flag
    total: Vector  # of y[j] - start over j >= K/2. Offsets lose less to rounding than points do.
    least: Scalar  # the least s[j] over j >= 3K/4, which is taken at K0
    mean: Vector  # of y[j] over K/2 <= j <= K0


def _step(steps: Steps, y: Vector, grad: Vector, metric: BandedMetric, q: EpochParameters) -> Steps:
    k = steps.k
    x = y - ETA * _times(metric.inverse, grad)
    s = dot(x - steps.x, _times(metric.matrix, x - steps.x))
    movement = steps.movement + s
    triggered = ~((k + 1).astype(y.dtype) * movement < q.threshold)  # NaN ends the epoch too

    total = jnp.where(k >= q.K // 2, steps.total + (y - steps.start), steps.total)
    mean = steps.start + total / (k + 1 - q.K // 2).astype(y.dtype)
    last_quarter = q.K - (q.K + 3) // 4  # floor(3K/4), without overflow
    is_least = (k >= last_quarter) & (s < steps.least)
    return Steps(
        k=k + 1,
        start=steps.start,
        x=x,
        previous=steps.x,
        movement=movement,
        triggered=triggered,
        total=total,
        least=jnp.where(is_least, s, steps.least),
        mean=jnp.where(is_least, mean, steps.mean),
    )


def first_step(x: Vector, grad: Vector, metric: BandedMetric, q: EpochParameters) -> Steps:
    """Step 0, from a gradient that the caller has."""
    zero = jnp.zeros((), x.dtype)
    none = Steps(
        k=count(0),
        start=x,
        x=x,
        previous=x,
        movement=zero,
        triggered=jnp.asarray(False),
        total=jnp.zeros_like(x),
        least=zero + jnp.inf,
        mean=x,
    )
    steps = _step(none, x, grad, metric, q)
    # Not in print: the trigger bounds the movement only from the second step on. So a first step
    # that fires it may leave the region where H is accurate, and raise f.
    length = norm(steps.x - x)
    is_cut = steps.triggered & (length > q.clip)
    return steps._replace(x=jnp.where(is_cut, x + q.clip / length * (steps.x - x), steps.x))


def is_over(steps: Steps, q: EpochParameters) -> Flag:
    return steps.triggered | (steps.k >= q.K)


def further_steps(
    gradient: Callable[[Vector], Vector],
    first: Steps,
    metric: BandedMetric,
    q: EpochParameters,
    allowed: Count | int,
) -> Steps:
    """Go on until the epoch is over, or for `allowed` gradients."""
    theta = 1 / jnp.asarray(q.K, first.x.dtype)

    def goes_on(steps: Steps) -> Flag:
        return ~is_over(steps, q) & (steps.k - first.k < allowed)

    def step(steps: Steps) -> Steps:
        y = steps.x + (1 - theta) * (steps.x - steps.previous)
        return _step(steps, y, gradient(y), metric, q)

    return jax.lax.while_loop(goes_on, step, first)


def output(steps: Steps, q: EpochParameters) -> Vector:
    """The mean if all K steps ran without the trigger, and otherwise the last iterate."""
    return jnp.where(~steps.triggered & (steps.k >= q.K), steps.mean, steps.x)
