"""`hessian_agd`: the whole default method as an optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hessagd._adaptive import step as solver
from hessagd._adaptive.config import Config
from hessagd._adaptive.driver import Driver, Iterate
from hessagd._adaptive.options import DEFAULT, Adaptive
from hessagd._adaptive.state import first_state
from hessagd._backend.arrays import PyTree, count, epsilon, is_number, norm, select
from hessagd._backend.control import loop, when
from hessagd._curvature.oracles import HessianArgument
from hessagd._interop.accumulation import mean_gradient
from hessagd._interop.optax_core import (
    Call,
    Options,
    is_same_value,
    read_params,
    still_holds,
    with_own_gradient,
)
from hessagd._interop.stored import check_format, refused_if_later, store
from hessagd._problem.box import Box
from hessagd._problem.objective import Problem
from hessagd._problem.run import Point


class HessianAgdState(NamedTuple):
    """The state of `hessian_agd`.

    Attributes:
        count: Updates so far.
        value: The value at the point that the last update leads to, for `optax.value_and_grad_from_state`.
        grad: The gradient there.
        n_grad: Gradients used so far.
        n_hess: Hessians queried so far.
        solver: The solver's own arrays, by name. Save and restore them, but do not rely on their meaning.
    """

    count: Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    value: Array
    grad: PyTree
    n_grad: Array
    n_hess: Array
    solver: dict[str, Array]


class _Informed(Driver):
    """Takes the caller's gradient for that of the start, where it can be trusted."""

    def __init__(self, driver: Driver, given: Point, is_trusted: Array) -> None:
        super().__init__(driver.config, driver.derivatives, driver.limits, driver.cost)
        self._given, self._is_trusted = given, is_trusted

    def evaluate(self, x: Array, is_start: Array) -> Point:
        return jax.lax.cond(
            is_start & self._is_trusted, lambda: self._given, lambda: self.derivatives.evaluate(x)
        )


def _restarted(driver: Driver, now: Iterate, x: Array) -> Iterate:
    """Start afresh at x, perhaps on another batch, and keep what has been learnt about curvature."""
    old, new = (
        now.state.scalars,
        first_state(driver.config, now.state.best.moved(x), now.state.scalars.n_grad),
    )
    new = new.replace_scalars(forgets=old.forgets, uses_hessian=old.uses_hessian, scale=old.scale)
    memory = solver.direction(now.state, driver.derivatives.box, driver.cost.block)[0]
    state = new._replace(memory=memory, metric=now.state.metric, avoided=now.state.avoided)
    return Iterate(state, now.stats.resumed(), now.schedule._replace(is_due=np.False_))


def _update(
    problem: Problem, config: Config, stored: dict[str, Array], call: Call, rate: Any
) -> tuple[Any, ...]:
    """One accepted step from `call.x`, times `rate` if there is one, and the point that it reaches."""
    call = with_own_gradient(problem, call)
    now, driver, box = (
        call.restored(config, stored),
        call.driver(problem, config),
        problem.box(call.data),
    )
    x, given, expected = call.x, call.given, _reached(now)
    # A value equal to ours to the bit may have come from our own state, and the batch may have changed since.
    is_ours = given.value == expected.value
    # The caller added the last step to x, which rounds.
    sizes = jnp.abs(x) + jnp.abs(now.state.x - now.state.anchor.x)
    is_in_place = jnp.all(jnp.abs(x - expected.x) <= 4 * epsilon(problem.layout.coarsest) * sizes)
    is_trusted = given.finite & jax.lax.cond(
        is_ours & is_in_place, lambda: still_holds(problem, given, call.data), lambda: ~is_ours
    )
    is_same_slope = norm(given.full_grad - expected.full_grad) <= 1e-2 * norm(expected.full_grad)
    goes_on = (
        is_trusted
        & is_in_place
        & is_same_slope
        & is_same_value(problem, given.value, expected.value)
    )
    now = when(~goes_on, lambda now: _restarted(driver, now, x), now)
    start, informed = now.state.x, _Informed(driver, given, is_trusted)

    def has_not_moved(now: Iterate) -> Array:
        return now.stats.running & (now.state.scalars.is_fresh | jnp.all(now.state.x == start))

    now = loop(has_not_moved, lambda now: informed.round(now, True), now)
    displacement = jnp.where(_reached(now).finite, _reached(now).x - x, 0)
    if rate is not None:
        displacement = rate * displacement

        def move_there(now: Iterate) -> Iterate:
            now = _restarted(
                driver, now, x + displacement if box is None else box.project(x + displacement)
            )
            return driver.descended(now, True)

        now = when((rate != 1) & jnp.any(now.state.x != x), move_there, now)
    if box is not None:
        target = box.project(jnp.where(_reached(now).finite, _reached(now).x, x))
        displacement = _landing(given.x, target, box)
    return *refused_if_later(stored, displacement, store(now)), _reached(now), now.stats.counts


def _landing(x: Array, target: Array, box: Box) -> Array:
    """An update whose sum with x does not round to outside the box. If it falls short of a bound, the next lands."""
    update = target - x
    reached = jax.lax.optimization_barrier(x + jax.lax.optimization_barrier(update))
    # Nor may it round on to a bound that the target keeps off.
    is_low, is_high = (
        (reached <= box.lower) & (reached < target),
        (reached >= box.upper) & (reached > target),
    )
    inwards = jnp.where(is_low, jnp.inf, jnp.where(is_high, -jnp.inf, update))
    return jnp.nextafter(update, inwards.astype(update.dtype))


def _reached(now: Iterate) -> Point:
    """With the whole gradient."""
    best = now.state.best
    return select(now.stats.running, now.state.point, best._replace(grad=best.full_grad, held=None))


def hessian_agd(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    hessian: HessianArgument = "auto",
    max_hessians: int | None = None,
    method: Adaptive = DEFAULT,
    bounds: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """The steps of `Adaptive` as an optax optimizer, one for each update. It has no final test and no sparse factor.

    Call it as `optax.lbfgs` is called. Further keywords go to `value_fn`. The step is searched on `value_fn` and
    follows `grad`, so links before this one in a chain have no effect on it. The exception is inside
    `optax.MultiSteps`, where it follows their output, and clipping can all but stop it. Links after it may change the
    update, and the batch may change between calls: the optimizer notices, and restarts its epoch. Where no step lowers
    the value, or the value is not finite, the update is zero.

    Args:
        learning_rate: Scales the searched step. Below 1 it damps the steps on minibatches.
        hessian: As in `minimize_critical`. A function is called as `hessian(params, **keywords)`.
        max_hessians: A hard cap on Hessian queries.
        method: The options of `Adaptive`.
        bounds: As in `minimize_critical`. Parameters that start outside are inside after the first update.

    Example:
        >>> import jax.numpy as jnp, optax, hessagd
        >>> def loss(x):
        ...     return jnp.sum((x - 2) ** 2)
        >>> optimizer, x = hessagd.hessian_agd(), jnp.zeros(3)
        >>> state = optimizer.init(x)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(loss(x) < 1e-9)
        True
    """
    options = Options("hessian_agd", method, hessian, max_hessians, bounds)

    def init(params: PyTree) -> HessianAgdState:
        stored, layout, none = options.first_state(params), read_params(params).layout, count(0)
        value, grad = (
            jnp.full((), jnp.inf, layout.dtype),
            layout.unravel(jnp.zeros(layout.size, layout.dtype)),
        )
        # Leaves must not share a buffer, or the state could not be donated.
        return jax.tree.map(
            jnp.copy, HessianAgdState(none, value, layout.tree(grad), none, none, stored)
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, HessianAgdState]:
        check_format(state.solver)
        if params is not None and not read_params(params).layout.size:
            return updates, state._replace(count=optax.safe_increment(state.count))
        accumulated = mean_gradient(updates)
        binding, config, call = options.read(params, accumulated, **extra)
        layout = binding.problem.layout
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = None if is_number(rate) and rate == 1 else jnp.asarray(rate, layout.dtype)
        displacement, stored, point, counts = binding.problem.jitted(_update, config)(
            state.solver, call, rate
        )
        # An infinite value makes `optax.value_and_grad_from_state` compute its own.
        reached = (
            point.value if accumulated is None else jnp.full_like(point.value, jnp.inf),
            binding.gradient_tree(point.grad),
        )
        new_state = HessianAgdState(
            optax.safe_increment(state.count), *reached, counts.n_grad, counts.n_hess, stored
        )
        return layout.tree(layout.unravel(displacement)), new_state

    return optax.GradientTransformationExtraArgs(init, update)
