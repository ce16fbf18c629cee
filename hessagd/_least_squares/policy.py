"""Least squares: when a Gauss-Newton matrix has gone stale, and the metric that a new one gives.

Far from the answer a matrix is kept only while it predicts the decrease. Near it, secant pairs take over, which also
learn the curvature of large residuals (Fletcher and Xu, 1987). Steps are scaled and damped as in More (1978).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, diagonal
from hessagd._backend.namespace import namespace, xp
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.metric import TRUST, Built, Context

#: Steps. A matrix that costs no more is cheap, and unless it fails it is kept this long, for the pairs to learn.
CHEAP = 8.0
# A step that gains more than this share of the value is far from the answer. A dear matrix is held to account only for
# larger ones, up to the second share.
_FAR, _MOST_FAR = 1e-4, 0.03
# A cheap matrix must predict the decrease to the first share, and a dear one to the second.
_SLACK, _MOST_SLACK = 0.04, 0.5
# A new matrix is too soft if its step had to be shortened, and gained less than this share of the value. The
# first so many are never judged so: near a rough start, stale steps lead to another basin.
_LITTLE, _EAGER = 0.05, 12
#: The loop pauses for the final test after a step that gains this share of the value, or one epsilon.
SETTLED = 1e-13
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
    gained_nothing: Any  # in the last step
    has_settled: Any
    is_too_soft: Any  # it overshot while new, for little gain: large residuals add curvature that only pairs can learn

    @classmethod
    def first(cls) -> "Model":
        return cls(count(0), count(0), np.False_, np.True_, np.False_, np.False_, np.False_)

    def is_wanted(self, terms: Terms) -> Array:
        return self.is_stale & (self.taken < terms.most)

    def renewed(self, when: Any = True) -> "Model":
        return self._replace(
            taken=self.taken + count(when),
            age=xp.where(when, 0, self.age),
            is_stale=self.is_stale & xp.logical_not(when),
        )

    def limits_step(self, terms: Terms) -> Array:
        """Far from the answer a new matrix's step is never lengthened: beyond its radius lie other basins."""
        return self.is_far & (self.age == 0) & (self.taken < terms.most)

    def has_failed(self, is_too_long: Array, terms: Terms) -> Array:
        """If a cheap matrix overshoots once it is no longer new, another costs less than a line search."""
        is_cheap = terms.interval < 2 * CHEAP
        return (
            is_too_long & (self.age > 0) & ~self.is_too_soft & is_cheap & (self.taken < terms.most)
        )

    def after(
        self, decrease: Array, slope: Array, length: Array, value: Array, terms: Terms
    ) -> "Model":
        """After a step with this slope at its start. Its `length` is 1 if it needed no line search."""
        dearness, age = xp.maximum(terms.interval / CHEAP, 1) ** 2, self.age + 1
        slack, least = (
            xp.minimum(_SLACK * dearness, _MOST_SLACK),
            xp.minimum(_FAR * dearness**2, _MOST_FAR) * value,
        )
        is_wrong = ((length != 1) | (abs(2 * decrease + slope) > -slack * slope)) & (
            decrease > least
        )
        is_old = age.astype(value.dtype) >= terms.interval
        overshot = (length < 1) & (decrease < _LITTLE * value) & (self.taken > _EAGER)
        is_too_soft = xp.where(age == 1, overshot, self.is_too_soft)
        is_stale, is_none = is_old | (is_wrong & ~is_too_soft), decrease < terms.negligible * value
        return Model(
            self.taken, age, is_stale, decrease > _FAR * value, is_none, is_none, is_too_soft
        )

    def confirmed(self, accepts: Array, terms: Terms) -> "Model":
        """After any trial. A run has settled once a new matrix gains nothing, and the final test can use that one."""
        is_new = self.age <= count(accepts)
        is_due = self.gained_nothing & ~is_new & (self.taken < terms.most)
        return self._replace(
            is_stale=self.is_stale | is_due, has_settled=self.gained_nothing & ~is_due
        )

    def resumed(self) -> "Model":
        return self._replace(is_stale=np.True_, gained_nothing=np.False_, has_settled=np.False_)


class Matrix(NamedTuple):
    """The last dense one."""

    entries: Array
    scales: Array  # the largest recent norm of each column of the Jacobian

    @classmethod
    def blank(cls, x: Array) -> "Matrix":
        return cls(namespace(x).zeros((x.size, x.size), x.dtype), xp.zeros_like(x))


def is_surprising(
    model: Model, trials: Array, decrease: Array, before: Array, after: Array
) -> Array:
    return (
        model.is_far
        & (trials < _DOUBTED_TRIALS)
        & (xp.maximum(decrease, abs(after)) > -_SURPRISE * before)
    )


def stepped_back(box: Any, x: Array, model: Model) -> Any:
    return type(box)(*(xp.where(model.is_far, x + _STEP_BACK * (side - x), side) for side in box))


def trusted_step(x: Array, last_step: Array, model: Model) -> Array:
    """One as long as the next may be. From x = 0 the first is not limited."""
    first = xp.where(xp.any(x != 0), _FIRST_RADIUS * x, np.finfo(x.dtype).max ** 0.25)
    return xp.where(model.taken > 0, _GROWTH * last_step, first)


def metric(
    entries: Array, old: Matrix, x: Array, context: Context, model: Model, box: Any
) -> tuple[Matrix, Built]:
    norms = xp.sqrt(diagonal(entries))
    kept = xp.where(norms < np.inf, xp.maximum(norms, _DECAY * old.scales), old.scales)
    scales, damped = xp.where(kept > 0, kept, 1), entries
    if box is not None:  # Coleman and Li's (1996) term, which slows a variable as it nears a bound
        room = xp.where(context.grad > 0, x - box.lower, box.upper - x)
        damped = entries + xp.diag(xp.where(model.is_far & (room > 0), abs(context.grad) / room, 0))
    context = context._replace(last_step=trusted_step(x, context.last_step, model) / TRUST)
    return Matrix(entries, kept), DenseHessian(damped, scales).metric(context)
