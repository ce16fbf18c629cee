"""Least squares: when a Gauss-Newton matrix has gone stale, and the metric that a new one gives.

Far from the answer a matrix is kept only while it predicts the decrease. Near it, secant pairs take over, which also
learn the curvature of large residuals (Fletcher and Xu, 1987). Steps are scaled and damped as in More (1978).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.metric import TRUST, Built, Context
from hessagd._runtime.arrays import count, diagonal
from hessagd._runtime.namespace import namespace, xp

# A step that gains more than this share of the value is far from the answer.
_FAR = 1e-4
# A prediction may be off by this share for each step that a new matrix costs, up to the limit.
_SLACK, _MOST_SLACK = 0.005, 0.3
# The first step is at most this multiple of x, and a later one that multiple of the last, in the matrix's scales.
_FIRST_RADIUS, _GROWTH = 0.5, 2.0
# The scale of a variable falls by at most this factor at each refresh.
_DECAY = 0.8
# Far from the answer a variable goes at most this share of the way to a bound, where it might make others idle.
_STEP_BACK = 0.65
# A step has crossed a pole, or the like, if its decrease or its last slope is this many times what the first predicts.
# Only the first trials of a search are doubted.
_SURPRISE, _DOUBTED_TRIALS = 2.0, 3


class Terms(NamedTuple):
    """Set by the driver for each run of the inner loop."""

    most: Array  # matrices, those so far included
    interval: Array  # the steps for which one is kept at most
    negligible: Array  # the loop pauses after a step that gains less than this share of the value


class Model(NamedTuple):
    """The scalars of the matrix in use."""

    taken: Array
    age: Array  # in steps
    is_stale: Any
    is_far: Any
    has_settled: Any

    @classmethod
    def first(cls) -> "Model":
        return cls(count(0), count(0), np.False_, np.True_, np.False_)

    def is_wanted(self, terms: Terms) -> Array:
        return self.is_stale & (self.taken < terms.most)

    def renewed(self, when: Any = True) -> "Model":
        return self._replace(
            taken=self.taken + count(when),
            age=xp.where(when, 0, self.age),
            is_stale=self.is_stale & xp.logical_not(when),
        )

    def after(self, decrease: Array, slope: Array, is_whole: Array, value: Array, terms: Terms) -> "Model":
        """After a step with this slope at its start. One that `is_whole` needed no line search."""
        slack, age = xp.minimum(_SLACK * terms.interval, _MOST_SLACK), self.age + 1
        is_predicted, is_far = is_whole & (abs(2 * decrease + slope) <= -slack * slope), decrease > _FAR * value
        is_old = age.astype(value.dtype) >= terms.interval
        return Model(self.taken, age, is_old | (is_far & ~is_predicted), is_far, decrease < terms.negligible * value)


class Matrix(NamedTuple):
    """The last dense one."""

    entries: Array
    scales: Array  # the largest recent norm of each column of the Jacobian

    @classmethod
    def blank(cls, x: Array) -> "Matrix":
        return cls(namespace(x).zeros((x.size, x.size), x.dtype), xp.zeros_like(x))


def is_surprising(model: Model, trials: Array, decrease: Array, before: Array, after: Array) -> Array:
    return model.is_far & (trials < _DOUBTED_TRIALS) & (xp.maximum(decrease, abs(after)) > -_SURPRISE * before)


def stepped_back(box: Any, x: Array, model: Model) -> Any:
    return type(box)(*(xp.where(model.is_far, x + _STEP_BACK * (side - x), side) for side in box))


def trusted_step(x: Array, last_step: Array, model: Model) -> Array:
    """One as long as the next may be. From x = 0 the first is not limited."""
    first = xp.where(xp.any(x != 0), _FIRST_RADIUS * x, np.finfo(x.dtype).max ** 0.25)
    return xp.where(model.taken > 0, _GROWTH * last_step, first)


def metric(entries: Array, old: Matrix, x: Array, context: Context, model: Model, box: Any) -> tuple[Matrix, Built]:
    norms = xp.sqrt(diagonal(entries))
    kept = xp.where(norms < np.inf, xp.maximum(norms, _DECAY * old.scales), old.scales)
    scales, damped = xp.where(kept > 0, kept, 1), entries
    if box is not None:  # Coleman and Li's (1996) term, which slows a variable as it nears a bound
        room = xp.where(context.grad > 0, x - box.lower, box.upper - x)
        damped = entries + xp.diag(xp.where(model.is_far & (room > 0), abs(context.grad) / room, 0))
    context = context._replace(last_step=trusted_step(x, context.last_step, model) / TRUST)
    return Matrix(entries, kept), DenseHessian(damped, scales).metric(context)
