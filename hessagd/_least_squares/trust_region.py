"""The metric of a dense Gauss-Newton matrix, scaled and damped as in Moré (1978)."""

from typing import NamedTuple

import numpy as np

from hessagd._backend.namespace import namespace, xp
from hessagd._backend.types import Flag, Matrix, Vector
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.metric import TRUST, Built, Situation
from hessagd._problem.box import Box

# The first step is at most this multiple of x, in the scales of the matrix.
_FIRST_RADIUS = 0.5
# A later one is at most this multiple of the last.
_GROWTH = 2.0
# The scale of a variable falls by at most this factor at each refresh.
_DECAY = 0.8


class LastMatrix(NamedTuple):
    entries: Matrix
    scales: Vector  # the largest recent norm of each column of the Jacobian

    @classmethod
    def blank(cls, x: Vector) -> "LastMatrix":
        return cls(namespace(x).zeros((x.size, x.size), x.dtype), xp.zeros_like(x))


def damped_metric(
    *,
    entries: Matrix,
    last: LastMatrix,
    x: Vector,
    situation: Situation,
    is_first: Flag,
    is_far: Flag,
    box: Box | None,
) -> tuple[LastMatrix, Built]:
    norms = xp.sqrt(xp.diagonal(entries))
    scales = xp.where(norms < np.inf, xp.maximum(norms, _DECAY * last.scales), last.scales)
    damped = entries
    if box is not None:  # Coleman and Li's (1996) term, which slows a variable as it nears a bound
        room = xp.where(situation.grad > 0, x - box.lower, box.upper - x)
        damped = entries + xp.diag(xp.where(is_far & (room > 0), abs(situation.grad) / room, 0))

    # From x = 0 the first step is not limited.
    first = xp.where(xp.any(x != 0), _FIRST_RADIUS * x, np.finfo(x.dtype).max ** 0.25)
    longest = xp.where(is_first, first, _GROWTH * situation.last_step)
    hessian = DenseHessian(damped, scales=xp.where(scales > 0, scales, 1))
    built = hessian.metric(situation._replace(last_step=longest / TRUST))
    return LastMatrix(entries, scales), built
