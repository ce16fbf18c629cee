"""Algorithm 1, Critical-or-Progress: K steps of AGD in the norm of phi(H), unless the iterates move too far."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import count, dot, norm, select
from hessagd._certified.parameters import EpochParameters
from hessagd._curvature.low_rank import Spectrum

ETA = 0.25


def phi(eigenvalues: Array, d1: Any, p: Any) -> Array:
    """The metric's eigenvalue for each of the Hessian's: about p / band times as large, and at least 9.6 d1 p."""
    sizes = jnp.abs(eigenvalues)
    # ceil(log2(.)), exact also at the powers of two where the bands meet.
    mantissa, exponent = jnp.frexp(jnp.maximum(sizes / d1, 2))
    band = jnp.where(mantissa == 0.5, exponent - 1, exponent)
    return p * (32 * d1 + sizes) / band.astype(sizes.dtype)


class BandedMetric(NamedTuple):
    """M = phi(H) and its inverse. For H = 0 both are scalars, so that no matrix is stored."""

    matrix: Array
    inverse: Array


def banded_metric(spectrum: Spectrum | None, q: EpochParameters, dtype: Any) -> BandedMetric:
    if spectrum is None:
        weight = phi(jnp.zeros((), dtype), q.d1, q.p)
        return BandedMetric(weight, 1 / weight)
    weights, rows = phi(spectrum.values, q.d1, q.p), spectrum.vectors
    return BandedMetric(dot(rows.T, weights[:, None] * rows), dot(rows.T, rows / weights[:, None]))


def _times(matrix: Array, v: Array) -> Array:
    return dot(matrix, v) if matrix.ndim else matrix * v


class Epoch(NamedTuple):
    """The state after k steps. It takes O(d) memory, however large K is."""

    k: Array
    start: Array
    x: Array
    previous: Array
    movement: Array  # s[0] + ... + s[k-1], with s[j] = |x[j+1] - x[j]|^2 in the norm M
    triggered: Array
    total: (
        Array  # of y[j] - start over j >= K/2: offsets lose less to rounding than the points would
    )
    least: Array  # the least s[j] over j >= 3K/4, taken at K0
    mean: Array  # of y[j] over K/2 <= j <= K0


def _step(epoch: Epoch, y: Array, grad: Array, metric: BandedMetric, q: EpochParameters) -> Epoch:
    k, real = epoch.k, y.dtype
    x = y - ETA * _times(metric.inverse, grad)
    s = dot(x - epoch.x, _times(metric.matrix, x - epoch.x))
    movement = epoch.movement + s
    triggered = ~((k + 1).astype(real) * movement < q.threshold)  # NaN ends the epoch too
    total = jnp.where(k >= q.K // 2, epoch.total + (y - epoch.start), epoch.total)
    is_least = (k >= q.K - (q.K + 3) // 4) & (s < epoch.least)  # floor(3K/4), without overflow
    mean = epoch.start + total / (k + 1 - q.K // 2).astype(real)
    least, mean = select(is_least, (s, mean), (epoch.least, epoch.mean))
    return Epoch(k + 1, epoch.start, x, epoch.x, movement, triggered, total, least, mean)


def first_step(x: Array, grad: Array, metric: BandedMetric, q: EpochParameters) -> Epoch:
    """Step 0, from a gradient that the caller has."""
    zero = jnp.zeros((), x.dtype)
    before = Epoch(
        count(0), x, x, x, zero, jnp.asarray(False), jnp.zeros_like(x), zero + jnp.inf, x
    )
    epoch = _step(before, x, grad, metric, q)
    # Not in print: the trigger bounds the movement only from the second step on, so a first step that fires it
    # may leave the region where H is accurate, and raise f.
    length = norm(epoch.x - x)
    is_cut = epoch.triggered & (length > q.clip)
    return epoch._replace(x=jnp.where(is_cut, x + q.clip / length * (epoch.x - x), epoch.x))


def is_over(epoch: Epoch, q: EpochParameters) -> Array:
    return epoch.triggered | (epoch.k >= q.K)


def further_steps(
    gradient: Callable[[Array], Array],
    epoch: Epoch,
    metric: BandedMetric,
    q: EpochParameters,
    allowed: Any,
) -> Epoch:
    """Go on until the epoch is over, or for `allowed` gradients."""
    theta = 1 / jnp.asarray(q.K, epoch.x.dtype)

    def step(epoch: Epoch) -> Epoch:
        y = epoch.x + (1 - theta) * (epoch.x - epoch.previous)
        return _step(epoch, y, gradient(y), metric, q)

    first = epoch.k
    return jax.lax.while_loop(
        lambda epoch: ~is_over(epoch, q) & (epoch.k - first < allowed), step, epoch
    )


def output(epoch: Epoch, q: EpochParameters) -> Array:
    """The mean if all K steps ran without the trigger, and otherwise the last iterate."""
    return jnp.where(~epoch.triggered & (epoch.k >= q.K), epoch.mean, epoch.x)
