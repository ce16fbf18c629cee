"""`hessian_agd`: the whole default method as an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from hessagd._adaptive import step
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.stage import Carry, refresh_if_wanted, run_stage
from hessagd._adaptive.state import State, first_state
from hessagd._arrays import PyTree, count, epsilon, norm, select
from hessagd._interop.optax_core import Call, Core, Options, evaluate, is_same_value, still_holds, store
from hessagd._layout import layout_of
from hessagd._oracles import HessianArgument
from hessagd._problem import Problem
from hessagd._run import Point, Run

_DEFAULT_METHOD = Adaptive()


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


def _restarted(core: Core, x: Array) -> Carry:
    """Start afresh at x, and keep what has been learnt about curvature."""
    old, ledger = core.carry.state, core.carry.state.ledger
    secants, _ = step.refine(old, core.carry.secants, core.metric, jnp.asarray(True))
    new = first_state(Run(Point.unevaluated(x), ledger.tally.resumed()))
    control = new.ledger.control._replace(
        forget=ledger.control.forget, uses_hessian=ledger.control.uses_hessian, scale=ledger.control.scale
    )
    schedule = ledger.schedule._replace(wanted=jnp.asarray(False))
    new = new._replace(last_step=old.last_step).with_ledger(new.ledger._replace(control=control, schedule=schedule))
    return Carry(new, secants)


def _update(problem: Problem, plan: Plan, core: Core, call: Call) -> tuple[Core, Point]:
    """One accepted step from `call.x`, and the point that it reaches."""
    x, given, expected = call.x, call.given, _reached(core.carry.state)
    # A value equal to ours to the bit may have come from our own state, and the batch may have changed since.
    is_ours = given.value == expected.value
    rounding = 4 * epsilon(problem.layout.coarsest) * (jnp.abs(x) + jnp.abs(core.carry.state.last_step))
    is_in_place = jnp.all(jnp.abs(x - expected.x) <= rounding)
    is_trusted = given.finite & jax.lax.cond(
        is_ours & is_in_place, lambda: still_holds(problem, given, call.data), lambda: ~is_ours
    )
    is_same_slope = norm(given.grad - expected.grad) <= 1e-2 * expected.grad_norm
    goes_on = is_trusted & is_in_place & is_same_slope & is_same_value(problem, given.value, expected.value)
    core = core._replace(carry=jax.lax.cond(goes_on, lambda: core.carry, lambda: _restarted(core, x)))
    start = core.carry.state.x

    def evaluate_unless_given(state: State, x: Array) -> Point:
        is_given = state.ledger.control.fresh & is_trusted
        return jax.lax.cond(is_given, lambda: given, lambda: evaluate(problem, x, call.data))

    def advance(core: Core) -> Core:
        carry, metric = refresh_if_wanted(problem, plan, *core, call.data, call.price)
        return Core(run_stage(plan.rules, evaluate_unless_given, carry, metric, call.limits, call.price, 0), metric)

    def has_not_moved(core: Core) -> Array:
        state = core.carry.state
        return state.ledger.tally.running & (state.ledger.control.fresh | jnp.all(state.x == start))

    core = jax.lax.while_loop(has_not_moved, advance, core)
    return core, _reached(core.carry.state)


def _reached(state: State) -> Point:
    return select(state.ledger.tally.running, state.point, state.best)


def hessian_agd(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    hessian: HessianArgument = "auto",
    max_hessians: int | None = None,
    method: Adaptive = _DEFAULT_METHOD,
) -> optax.GradientTransformationExtraArgs:
    """The method of `minimize_critical` as an optax optimizer. Each update is one accepted step.

    Call it as `optax.lbfgs` is called. Further keywords go to `value_fn`. The step is searched on `value_fn` and
    follows `grad`, so links before this one in a chain have no effect on it. Links after it may change the update,
    and the batch may change between calls: the optimizer notices, and restarts its epoch. Where no step lowers the
    value, or the value is not finite, the update is zero.

    Args:
        learning_rate: Scales the searched step. Below 1 it damps the steps on minibatches.
        hessian: As in `minimize_critical`. A function is called as `hessian(params, **keywords)`.
        max_hessians: A hard cap on Hessian queries.
        method: The options of `Adaptive`.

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
    options = Options("hessian_agd", method, hessian, max_hessians)

    def state_of(updates: Array, core: Core, value: Array, grad: PyTree) -> HessianAgdState:
        counts = core.carry.state.ledger.tally.counts
        return HessianAgdState(updates, value, grad, counts.n_grad, counts.n_hess, store(core))

    def init(params: PyTree) -> HessianAgdState:
        core, layout = options.begin(params), layout_of(params)[0]
        start = core.carry.state.best
        # Leaves must not share a buffer, or the state could not be donated.
        return jax.tree.map(jnp.copy, state_of(count(0), core, start.value, layout.tree(layout.unravel(start.grad))))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, HessianAgdState]:
        del updates
        binding, plan, call = options.read(params, value, grad, value_fn, extra)
        core, point = binding.problem.jitted(_update, plan)(options.restore(state.solver, binding), call)
        layout = binding.problem.layout
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        displacement = jnp.where(point.finite, jnp.asarray(rate, layout.dtype) * (point.x - call.x), 0)
        new_state = state_of(optax.safe_increment(state.count), core, point.value, binding.gradient_tree(point.grad))
        return layout.tree(layout.unravel(displacement)), new_state

    return optax.GradientTransformationExtraArgs(init, update)
