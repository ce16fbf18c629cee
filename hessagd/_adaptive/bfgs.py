"""BFGS, with every pair since the last refresh in one d x d matrix.

The update is W <- rescale W + u v^T + v u^T, with u = s / s.y and v = c s - rescale W y. So it and
the next direction take one product with W between them.
"""

from typing import NamedTuple

import numpy as np

from hessagd._adaptive.quasi_newton import Initial, Update, is_usable
from hessagd._backend.arrays import select
from hessagd._backend.kernels import fused, rewritten
from hessagd._backend.namespace import namespace, xp
from hessagd._backend.sums import dot, dots
from hessagd._backend.types import Flag, Matrix, Scalar, Vector
from hessagd._curvature.dense import DenseMetric


class _Coefficients(NamedTuple):
    learns: Flag
    is_fitted: Flag
    rescale: Scalar
    s_in_u: Scalar
    s_in_v: Scalar
    u_grad: Scalar  # u . grad
    v_grad: Scalar


def _coefficients(
    restarts: Flag, forgets: Flag, is_fitted: Flag, sums: dict[str, Scalar]
) -> _Coefficients:
    sy = sums["sy"]
    fit = sy / sums["ywy"]
    learns = restarts & is_usable(sy, fit)
    # W is fitted to the first pair, and later only grows: BFGS is slow to mend a small one.
    rescale = xp.where(learns, xp.where(is_fitted, xp.maximum(fit, 1), fit), 1)
    s_in_v = (1 + rescale / fit) / 2
    return _Coefficients(
        learns=learns,
        is_fitted=~forgets & (is_fitted | learns),
        rescale=rescale,
        s_in_u=1 / sy,
        s_in_v=s_in_v,
        u_grad=xp.where(learns, sums["sg"] / sy, 0),
        v_grad=xp.where(learns, s_in_v * sums["sg"] - rescale * sums["wyg"], 0),
    )


class BFGS(NamedTuple):
    direction: Vector  # W grad, where the next pair starts
    inverse: Matrix  # W
    is_fitted: Flag  # to at least one pair

    @classmethod
    def empty(cls, x: Vector) -> "BFGS":
        return cls(xp.zeros_like(x), namespace(x).zeros((x.size, x.size), x.dtype), np.False_)

    def refreshed(self, metric: DenseMetric, is_used: Flag) -> tuple["BFGS", None]:
        return select(is_used, BFGS(self.direction, metric.inverse, np.False_), self), None

    def update(self, initial: Initial, at: Update) -> tuple["BFGS", Vector]:
        old_direction = dot(self.inverse, at.grad)
        wy = old_direction - self.direction
        sums = dots(sy=(at.s, at.y), ywy=(at.y, wy), sg=(at.s, at.grad), wyg=(wy, at.grad))
        c = fused(_coefficients, at.restarts, at.forgets, self.is_fitted, sums)
        u = xp.where(c.learns, c.s_in_u * at.s, 0)
        v = xp.where(c.learns, c.s_in_v * at.s - c.rescale * wy, 0)
        indices = np.arange(u.size, dtype=np.int32)[:, None]

        def updated(rows: Matrix, own_u: Matrix, own_v: Matrix, own_indices: Matrix) -> Matrix:
            learnt = c.rescale * rows + (own_u * v[None] + own_v * u[None])
            scaled_identity = xp.where(own_indices == indices.T, initial.scale, 0)
            return xp.where(at.forgets, scaled_identity, learnt)

        changes = c.learns | at.forgets
        inverse = rewritten(updated, self.inverse, u[:, None], v[:, None], indices, changes=changes)
        direction = c.rescale * old_direction + u * c.v_grad + v * c.u_grad
        direction = xp.where(at.forgets, initial.scale * at.grad, direction)
        direction = select(at.reuses, self.direction, direction)
        at_restart = select(at.restarts, direction, self.direction)
        return BFGS(at_restart, inverse, c.is_fitted), direction
