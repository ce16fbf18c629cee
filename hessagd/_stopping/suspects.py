"""Variables that a small Newton decrement does not clear: those that run off to infinity, or lie on a plateau."""

from typing import Any

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, select
from hessagd._backend.namespace import xp
from hessagd._curvature.decrement import Decrement
from hessagd._problem.run import Point

# A variable may diverge if Newton's step would add the first share to it, or if the second lies along flat directions.
_GROWING_SHARE, _FLAT_SHARE = 0.01, 0.2
# It is followed by this share of its size, since many functions are not defined at 0, or for this many Newton steps.
WAY_BACK, _NEWTON_STEPS = 0.9, 10
# A variable beyond the first size may be on a plateau if, by its curvature, doubling it adds this share to the value.
_FAR_OUT, _UNFELT = 5.0, 1e-6
_MOST_NAMED = 8


def none_diverging(x: Array) -> Any:
    return np.full(min(x.size, _MOST_NAMED), -1, np.int32)


def diverging(found: Decrement, x: Array, box: Any) -> tuple[Array, Array]:
    """For each variable that may be diverging, how far, in its own scale. And the step along which to follow them."""
    is_open = True if box is None else abs(xp.where(x > 0, box.upper, box.lower)) > 2 * abs(x)
    steps, positions = abs(found.curved * found.scales), abs(found.flat_position * found.scales)
    growth, gone = found.curved / x, found.flat_position / x
    # Beside a variable that diverges, one that is settling near 0 may also grow by a large share.
    grows = is_open & (growth > _GROWING_SHARE) & (growth < 2) & (steps > xp.max(steps) / 100)
    has_gone = is_open & (x != 0) & (gone > _FLAT_SHARE) & (positions > xp.max(positions) / 100)
    length = xp.maximum(WAY_BACK / xp.max(xp.where(grows, growth, 0)), _NEWTON_STEPS)
    flat = xp.where(has_gone, positions, 0), WAY_BACK * found.flat_position
    return select(xp.any(grows), (xp.where(grows, steps, 0), length * found.curved), flat)


def largest(sizes: Array) -> Array:
    indices = count(xp.argsort(-sizes)[:_MOST_NAMED])
    return xp.where(sizes[indices] > 0, indices, -1)


def on_plateau(found: Decrement, point: Point) -> Array:
    """One long step can carry a logarithm or a logit past its valley, to where the function no longer feels it."""
    x = point.x
    is_unfelt = ((found.scales * x) ** 2 <= _UNFELT * abs(point.value)) | (
        found.flat_position / x > WAY_BACK
    )
    return is_unfelt & (abs(x) > _FAR_OUT)
