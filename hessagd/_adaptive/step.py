"""The inner loop. Each pass asks for a point, spends one gradient on it, and tells the solver the answer.

Line-search trials, momentum steps and restarts are all passes of the same loop. So the objective is compiled once,
members of a batch never wait for each other's searches, and NumPy can run the same passes around a host function.
Whatever happens seldom is left to the driver, for which the loop pauses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._adaptive.config import Config
from hessagd._adaptive.line_search import LineSearch, Trial
from hessagd._adaptive.quasi_newton import Initial, Update
from hessagd._adaptive.state import Anchor, Scalars, State, Stop, context, gradient_scale
from hessagd._backend.arrays import (
    count,
    dots,
    is_coarse,
    is_in_range,
    is_long,
    root,
    select,
    squares,
)
from hessagd._backend.control import loop, when
from hessagd._backend.kernels import fused
from hessagd._backend.namespace import xp
from hessagd._backend.packing import Packed, flags_as_integers, pack_like, unpack
from hessagd._least_squares import policy as jacobians
from hessagd._problem.box import Box
from hessagd._problem.run import Level, Point

# The first trial moves no variable by more than this share of 1 + its size, or an angle beside a length would wrap.
_FIRST_MOVE = 0.5
# Below float64, a gradient's norm can move by a percent with the way that XLA compiles it. So a run aims at this share
# of `tol`, and its answer also passes the caller's own check.
_COARSE_AIM = 0.95


def direction(
    state: State, box: Box | None, block_cost: Any, is_given: Any = np.False_
) -> tuple[Any, Array]:
    """The memory, and W grad. At a restart, the epoch just ended first refines W."""
    now, x, grad = unpack(state.scalars), state.x, state.grad
    reuses = (now.search.trials > 0) | is_given
    at = Update(
        x,
        grad,
        x - state.anchor.x,
        grad - state.anchor.grad,
        now.restarts > is_given,
        now.forgets,
        reuses,
    )
    return state.memory.update(
        Initial(state.metric, now.uses_hessian, now.scale, box, block_cost), at
    )


class Sums(NamedTuple):
    """All that a pass needs to know of its vectors."""

    along_direction: Array  # the old gradient times these two
    along_velocity: Array
    slope: Array  # the new gradient times the step
    distance: Array  # that x really moved, in the 1-norm
    squares: tuple[Array, Array, Array]  # of the new gradient, for its norm
    size: tuple[Array, Array]  # the 1-norm of x stands in for |x| where the square overflows
    steepest: Array  # the largest entry of |grad| / (1 + |x|)
    # With bounds: the step times the old gradient and times what they hold back of the new, and the variables that it
    # took to a bound where they cannot stay.
    cut: tuple[Array, ...]


def _sums(
    state: State, direction: Array, step: Array, point: Point, is_fresh: Array, astray: Any
) -> Sums:
    x, grad, moved = point.x, point.grad, point.x - state.x
    usual = [
        (state.grad, direction),
        (state.grad, state.velocity),
        (step, grad),
        (moved, xp.sign(moved)),
        (grad, grad),
    ]
    usual += (
        [] if point.held is None else [(step, state.grad), (step, point.held), (astray, astray)]
    )

    def with_rare(*pairs: tuple[Array, Array]) -> list[Array]:
        """These serve only a start, or a norm whose square is out of range."""
        return dots(
            *pairs, *squares(grad)[::2], (x, xp.sign(x)), (x, x), largest=abs(grad) / (1 + abs(x))
        )

    if is_long(x):
        sums = dots(*usual)
        sums += when(is_fresh | ~is_in_range(sums[4]), lambda _: with_rare(), [sums[4]] * 5)
    else:
        sums = with_rare(*usual)
    return Sums._make(
        (*sums[:4], (sums[-5], sums[4], sums[-4]), (*sums[-3:-1],), sums[-1], (*sums[5:-5],))
    )


def tell(
    config: Config, now: Scalars, value: Array, sums: Sums, tol: Array, terms: Any = None
) -> tuple[Scalars, Array, Array]:
    """The scalars after a gradient, whether its point is accepted, and whether it is the best so far.

    A start is a step of length 0 from a point whose value is infinite.
    """
    eps, level, epoch, progress = (
        config.value_epsilon,
        Level(value, root(*sums.squares)),
        now.epoch,
        now.progress,
    )
    (before, speed), after = (
        epoch.slope_and_speed(sums.along_direction, sums.along_velocity),
        sums.slope,
    )
    if sums.cut:  # a step that the bounds turn uphill is only too long
        before, after = xp.where(sums.cut[0] < 0, sums.cut[0], before), after + sums.cut[1]
        level = level._replace(value=xp.where(sums.cut[2] > 0, np.nan, value))

    rise, steepness = level.value - now.point.value, now.point.grad_norm / progress.start.grad_norm
    noise = now.noise.after_rise(rise, before, after, progress.lowest, progress.start.value, eps)
    noise, is_doubted = noise.after_decrease(-rise, before, after, progress.lowest, steepness, eps)
    level = level._replace(
        value=xp.where(is_doubted & level.finite, np.finfo(rise.dtype).max, level.value)
    )
    margin = noise.level(progress.lowest, eps)
    change, is_low = (
        xp.where(abs(rise) <= margin, (before + after) / 2, rise),
        progress.is_low(level, margin, eps),
    )
    change = xp.where(level.finite & ((change > 0) | is_low), change, np.nan)

    if now.model:
        is_suspect = jacobians.is_surprising(now.model, now.search.trials, -change, before, after)
        is_suspect &= (change < -margin) & ~now.is_fresh
        change, is_low = xp.where(is_suspect, np.nan, change), is_low & ~is_suspect
        level = level._replace(value=xp.where(is_suspect, np.finfo(rise.dtype).max, level.value))
    trial, moved = (
        Trial(epoch.eta, epoch.eta * (change / -before), sums.slope / -before),
        sums.distance != 0,
    )
    search, is_searching = now.search.reopened(noise.measured > now.noise.measured), epoch.k == 0
    is_downhill, n_grad = (before < 0) & (before > -np.inf), now.n_grad + 1
    is_enough = search.accepts(trial, now.model.limits_step(terms) if now.model else False)
    accepts = now.is_fresh | (is_downhill & moved & xp.where(is_searching, is_enough, change < 0))
    progress, is_best = progress.after(level, is_low, now.best, margin, tol)
    has_stalled = (
        is_searching & ~accepts & (search.has_failed(moved) | ~is_downhill)
    ) | progress.is_idle(n_grad)
    has_stalled |= now.is_fresh & (
        moved | ~level.finite
    )  # x less itself is NaN just where x is not finite
    start, size = select(
        now.is_fresh, (level, 1 + xp.minimum(sums.size[0], xp.sqrt(sums.size[1]))), progress[:2]
    )
    first_scale = xp.minimum(gradient_scale(level.grad_norm, size), _FIRST_MOVE / sums.steepest)

    # A momentum step that is not accepted is rolled back, and ends the epoch as the trigger does.
    epoch = select(accepts, epoch.advanced(speed, -change), epoch)
    restarts = xp.where(accepts, epoch.is_over(config.memory > 0, n_grad), ~is_searching)
    if model := now.model:
        stepped = model.after(-change, before, now.epoch.eta, level.value, terms)
        has_failed = ~accepts & ~has_stalled & model.has_failed(~(change <= margin), terms)
        model = select(
            now.is_fresh | has_failed,
            model._replace(is_stale=np.True_),
            select(accepts, stepped, model),
        )
        model = model.confirmed(accepts, terms) if config.in_loop else model
        restarts |= ((accepts | has_failed) & model.is_stale) | model.has_settled
    search, eta = select(
        restarts | accepts, (LineSearch.first(rise.dtype), epoch.eta), search.narrowed(trial)
    )
    new = Scalars(
        n_grad=n_grad,
        point=select(accepts, level, now.point),
        best=select(is_best | now.is_fresh, level, now.best),
        epoch=select(restarts, epoch.restarted(config.memory > 0), epoch._replace(eta=eta)),
        search=search,
        noise=noise,
        progress=progress._replace(
            start=start, start_size=size, stalls=progress.stalls + count(has_stalled)
        ),
        scale=xp.where(now.is_fresh & now.forgets, first_scale, now.scale),
        uses_hessian=now.uses_hessian,
        forgets=now.is_fresh & now.forgets,
        is_fresh=np.False_,
        has_stalled=has_stalled,
        model=model,
    )
    return new, accepts, is_best | now.is_fresh


def _tell_for_packing(*arguments: Any) -> tuple[Scalars, Array, Array]:
    new, accepts, is_best = tell(*arguments)
    return flags_as_integers(new), accepts, is_best


def is_on_target(config: Config, now: Scalars, tol: Array) -> Array:
    aim = (
        xp.where(now.n_grad > 1, _COARSE_AIM * tol, tol) if is_coarse(config.value_epsilon) else tol
    )
    is_there = now.best.grad_norm <= aim
    return (is_there & ~now.model.gained_nothing) | now.model.has_settled if now.model else is_there


def goes_on(config: Config, now: Scalars, stop: Stop) -> Array:
    pauses = (
        now.has_stalled | is_on_target(config, now, stop.tol) | now.progress.has_run_away(now.best)
    )
    pauses |= now.restarts & (now.n_grad >= stop.next_look)
    if config.is_squares and not config.in_loop:
        pauses |= now.model.is_wanted(stop.terms)
    has_stepped = (now.n_grad > stop.step_after) & (now.search.trials == 0)
    return (now.n_grad < stop.n_grad) & (now.is_fresh | ~(pauses | has_stepped))


def advance(
    config: Config,
    state: State,
    evaluate: Callable[[Array, Any], Point],
    stop: Stop,
    box: Box | None,
    block_cost: Any,
    gauss_newton: Any = None,
) -> State:
    """The inner loop: AGD epochs, with the movement trigger in its state. `evaluate` is also told if x is a start."""
    outside = None if config.in_loop else state.metric  # so that it is never copied

    def one_pass(state: State) -> State:
        packed, state = state.scalars, state._replace(scalars=unpack(state.scalars))
        state = _with_new_matrix(state, gauss_newton, box, stop.terms) if config.in_loop else state
        now = state.scalars
        memory, ascent = direction(
            state._replace(metric=outside or state.metric), box, block_cost, stop.is_given
        )
        step, velocity = now.epoch.step(state.velocity, ascent)
        x = state.x + xp.where(
            xp.isfinite(step), step, 0
        )  # the user's function may never return from a NaN
        if box is not None:
            room = box.avoiding(state.avoided, state.x)
            room = jacobians.stepped_back(room, state.x, now.model) if now.model else room
            x, is_cut = room.project(x), (x < room.lower) | (x > room.upper)
            step, velocity = xp.where(is_cut, x - state.x, step), xp.where(is_cut, 0, velocity)
        point, avoided, astray = evaluate(x, now.is_fresh), None, None
        if (
            box is not None
        ):  # beside a bound that does not hold it, a variable may be on a pole of the curvature
            avoided = state.avoided | (is_cut & xp.isnan(point.grad))
            astray = (is_cut & avoided & (point.grad != 0) & (x != state.x)).astype(x.dtype)
        sums = _sums(state, ascent, step, point, now.is_fresh, astray)
        decide = _tell_for_packing if isinstance(packed, Packed) else tell
        new, accepts, is_best = fused(
            decide, now, point.value, sums, stop.tol, stop.terms, options=(config,)
        )
        best = select(is_best, point, state.best)._replace(
            value=new.best.value, grad_norm=new.best.grad_norm
        )
        x, grad = select(accepts, (point.x, point.full_grad), (state.x, state.grad))
        anchor = select(now.restarts, Anchor(state.x, state.grad), state.anchor)
        return State(
            best,
            x,
            grad,
            velocity,
            anchor,
            pack_like(packed, new),
            memory,
            state.metric,
            avoided,
            state.matrix,
        )

    state = loop(
        lambda now: goes_on(config, unpack(now.scalars), stop),
        one_pass,
        state._replace(metric=None) if outside else state,
    )
    return state._replace(metric=outside or state.metric)


def _with_new_matrix(
    state: State, gauss_newton: Callable[[Array], Array], box: Box | None, terms: Any
) -> State:
    """If the last is stale. A small Jacobian costs far less than a return to the driver."""
    now, is_wanted = state.scalars, state.scalars.model.is_wanted(terms)

    def renewed(old: Any) -> Any:
        matrix, built = jacobians.metric(
            gauss_newton(state.x), state.matrix, state.x, context(state, box), now.model, box
        )
        memory, metric = state.memory.refreshed(built.metric, built.is_finite)
        return (
            matrix,
            memory,
            *select(built.is_finite, (metric, Anchor(state.x, state.grad)), old[2:4]),
            built.is_finite,
        )

    matrix, memory, metric, anchor, is_new = when(
        is_wanted, renewed, (state.matrix, state.memory, state.metric, state.anchor, np.False_)
    )
    now = now._replace(
        model=now.model.renewed(is_wanted),
        uses_hessian=now.uses_hessian | is_new,
        forgets=now.forgets & ~is_new,
    )
    return state._replace(anchor=anchor, scalars=now, memory=memory, metric=metric, matrix=matrix)
