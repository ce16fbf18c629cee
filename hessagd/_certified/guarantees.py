"""Holds a run to what the constants promise, and ends it with the reason if they turn out false."""

import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import epsilon, norm, select
from hessagd._certified.context import Terms
from hessagd._certified.critical_or_progress import Epoch, is_over
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.run import Point, Run
from hessagd._status import Note, Status

# Rounding must never be taken for a contradiction, so the allowance is generous.
_ULPS = 256


def check_hessian(run: Run, spectrum: Spectrum, terms: Terms) -> Run:
    largest = jnp.max(jnp.abs(spectrum.values))
    exceeded = largest > terms.largest_eigenvalue * (1 + epsilon(largest.dtype) ** 0.5)
    return run.ended(exceeded, Status.INVALID_CONSTANTS, Note.L1_EXCEEDED)


def check_iteration(
    run: Run,
    old: Point,
    epoch: Epoch,
    new: Point,
    is_critical: Array,
    start_value: Array,
    terms: Terms,
    eps: float,
) -> Run:
    """Take in the point that an iteration of Algorithm 2 reached."""
    q = terms.epoch
    noise = _ULPS * eps * jnp.maximum(jnp.abs(start_value), jnp.abs(old.value))
    is_lower = new.finite & (new.value <= run.best.value + noise / 32)
    is_answer = is_critical & (new.value <= start_value + noise)
    run = run._replace(best=select(is_answer | is_lower, new, run.best)).ended(
        is_answer, Status.CONVERGED
    )
    run = run.ended(
        new.value < start_value - terms.gap - noise, Status.INVALID_CONSTANTS, Note.GAP_EXCEEDED
    )

    # Each iteration gains D or ends at a critical point. Without the logarithms only the bound on a rise is kept.
    is_broken = jnp.where(
        terms.polylog, ~epoch.triggered | (new.value > old.value - q.D + noise), False
    )
    is_broken = (
        (is_broken & is_over(epoch, q)) | ~(new.value <= old.value + q.rise + noise) | ~new.finite
    )
    moved, resolution = norm(new.x - old.x), epsilon(new.x.dtype) * norm(old.x)
    vanished = (moved == 0) | (
        is_broken & (moved < _ULPS * resolution * epoch.k.astype(moved.dtype))
    )
    run = run.ended(vanished, Status.PRECISION_LIMIT, Note.STEPS_VANISH)
    return run.ended(is_broken, Status.INVALID_CONSTANTS, Note.NO_PROGRESS)
