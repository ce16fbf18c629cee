"""What the inner loop carries, and the changes that a driver makes to it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._adaptive.config import Config
from hessagd._adaptive.epoch import Epoch
from hessagd._adaptive.line_search import LineSearch
from hessagd._adaptive.noise import Noise
from hessagd._adaptive.quasi_newton import BFGS, LBFGS
from hessagd._adaptive.stall_watch import Progress
from hessagd._backend.arrays import count, select
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.namespace import xp
from hessagd._curvature.differences import typical_change, typical_sizes
from hessagd._curvature.metric import Context
from hessagd._least_squares.policy import Matrix, Model
from hessagd._problem.box import Box
from hessagd._problem.run import Level, Point

# The first trial, as a share of 1 + |x0|. A longer one often jumps to a plateau or to another basin.
_FIRST_STEP = 0.1


class Scalars(NamedTuple):
    n_grad: Array
    point: Level
    best: Level
    epoch: Epoch
    search: LineSearch
    noise: Noise
    progress: Progress
    scale: Array  # of the identity, while no Hessian is in use
    uses_hessian: Any
    forgets: Any  # the pairs must go
    is_fresh: Any  # the point has not been evaluated yet
    has_stalled: Any
    model: Any = None  # for least squares

    @property
    def restarts(self) -> Array:
        return self.epoch.k + self.search.trials == 0


class Anchor(NamedTuple):
    """Where the epoch began, and so its secant pair."""

    x: Array
    grad: Array


class State(NamedTuple):
    best: Point
    x: Array  # y[k], in the notation of epoch.py
    grad: Array
    velocity: Array
    anchor: Anchor
    scalars: Any  # `Scalars`, which are packed on their way into a jitted call and out
    memory: BFGS | LBFGS
    metric: Any  # it changes only at a refresh. BFGS holds its own.
    avoided: Any = None  # with bounds: the variables whose gradient was NaN on one
    matrix: Any = None  # if the loop takes Gauss-Newton matrices

    @property
    def point(self) -> Point:
        return Point(self.x, self.scalars.point.value, self.grad, self.scalars.point.grad_norm)

    def replace_scalars(self, **changes: Any) -> "State":
        return self._replace(scalars=self.scalars._replace(**changes))


class Stop(NamedTuple):
    """When the inner loop hands back. These are arrays, so that new ones compile nothing."""

    tol: Array
    n_grad: Array
    next_look: (
        Array  # at the first restart with this many gradients, the driver thinks about a Hessian
    )
    step_after: Any = np.int32(
        UNLIMITED
    )  # with more gradients than this, it hands back after each step
    is_given: Any = np.False_  # the caller has put the direction of that step into the memory
    terms: Any = None  # for least squares


def first_scalars(dtype: Any, n_grad: Any) -> Scalars:
    level, one = Level(dtype.type(np.inf), dtype.type(np.inf)), dtype.type(1)
    parts = Epoch.first(dtype), LineSearch.first(dtype), Noise.first(dtype), Progress.at(level, one)
    return Scalars(n_grad, level, level, *parts, one, np.False_, np.True_, np.True_, np.False_)


def first_state(config: Config, start: Point, n_grad: Any) -> State:
    """The state before the first gradient, which is taken at `start.x`."""
    x, zeros, metric = (
        start.x,
        xp.zeros_like(start.x),
        None if config.is_dense else config.form.blank(start.x),
    )
    block = config.form.blank_block(x) if config.is_bounded else None
    memory = BFGS.empty(x) if config.is_dense else LBFGS.empty(x, config.memory, block)
    scalars, avoided = (
        first_scalars(x.dtype, n_grad),
        xp.zeros_like(x, bool) if config.is_bounded else None,
    )
    scalars, matrix = (
        scalars._replace(model=Model.first() if config.is_squares else None),
        Matrix.blank(x) if config.in_loop else None,
    )
    return State(start, x, zeros, zeros, Anchor(x, zeros), scalars, memory, metric, avoided, matrix)


def gradient_scale(grad_norm: Array, size: Array) -> Array:
    """The multiple of the gradient to try first, when nothing is known about curvature."""
    tiny = np.finfo(size.dtype).tiny
    return xp.clip(_FIRST_STEP * size / grad_norm, tiny, 1 / tiny)


def restart(state: State, point: Point) -> State:
    """Begin an epoch at a point that is now the best. What is known of curvature stays, and no pair ends here."""
    now, dtype, grad = state.scalars, point.x.dtype, point.full_grad
    now = now._replace(
        point=point.level,
        best=point.level,
        epoch=Epoch.first(dtype),
        search=LineSearch.first(dtype),
    )
    progress = now.progress._replace(
        lowest=xp.minimum(now.progress.lowest, point.value), idle=count(0)
    )
    now = now._replace(progress=progress, has_stalled=np.False_)
    return state._replace(
        best=point, x=point.x, grad=grad, anchor=Anchor(point.x, grad), scalars=now
    )


def forget(state: State, keeps_hessian: Any = False) -> State:
    """Drop the pairs. Without a Hessian, the next step is along the gradient."""
    now = state.scalars
    scale = gradient_scale(now.point.grad_norm, now.progress.start_size)
    return state.replace_scalars(
        forgets=np.True_, scale=scale, uses_hessian=now.uses_hessian & keeps_hessian
    )


def context(state: State, box: Box | None) -> Context:
    """What a new metric is made for. A run that has not moved since it stalled gives the step that it would try."""
    free = None if box is None else ~box.holds(state.x, state.grad)
    grad, step = (
        state.grad if free is None else xp.where(free, state.grad, 0),
        state.x - state.anchor.x,
    )
    return Context(
        grad,
        select(xp.any(step != 0), step, forget(state).scalars.scale * grad),
        free,
        state.metric,
    )


def sized_point(state: State) -> Point:
    """For a Hessian by differences. The last secant pair, and the gradient, each bound its diagonal from below."""
    if state.best.sizes is not None:  # the gradient itself came from differences
        return state.point._replace(sizes=state.best.sizes)
    now, s, y = state.scalars, state.x - state.anchor.x, state.grad - state.anchor.grad
    level = typical_change(
        now.point.value, xp.maximum(now.progress.start.value - now.point.value, 0)
    )
    along = xp.sum(abs(s * y))
    curvature = xp.where(along > 0, y * (y / along), state.grad * (state.grad / level))
    return state.point._replace(sizes=typical_sizes(state.x, curvature, level))


def adopt(state: State, metric: Any, is_usable: Any) -> State:
    """Start from a new metric. After an unusable one the pairs go on, unless they refined the one that it replaces."""
    (memory, metric), now, dtype = (
        state.memory.refreshed(metric, is_usable),
        state.scalars,
        state.x.dtype,
    )
    now = now._replace(
        uses_hessian=is_usable, forgets=~is_usable & (now.forgets | now.uses_hessian)
    )
    scale = select(now.forgets, forget(state).scalars.scale, now.scale)
    now = now._replace(epoch=Epoch.first(dtype), search=LineSearch.first(dtype), scale=scale)
    anchor = select(is_usable, Anchor(state.x, state.grad), state.anchor)
    return state._replace(anchor=anchor, scalars=now, memory=memory, metric=metric)
