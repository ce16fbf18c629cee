"""`scale_by_lazy_hessian`: the metric of the default method, by itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from hessagd._adaptive import decide, schedule, step, watch
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.secants import Secants
from hessagd._adaptive.stage import Carry, refresh_if_wanted
from hessagd._adaptive.state import State
from hessagd._arrays import PyTree, count, norm, select
from hessagd._interop.optax_core import Call, Core, Options, evaluate, flatten_gradient, still_holds, store
from hessagd._oracles import HessianArgument
from hessagd._problem import Problem
from hessagd._run import Counts, Point

_DEFAULT_METHOD = Adaptive()


class ScaleByLazyHessianState(NamedTuple):
    """The state of `scale_by_lazy_hessian`.

    Attributes:
        count: Updates so far.
        n_hess: Hessians queried so far.
        solver: The metric's own arrays, by name. Save and restore them, but do not rely on their meaning.
    """

    count: Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    n_hess: Array
    solver: dict[str, Array]


def _standing_at(state: State, point: Point, **control: Array) -> State:
    ledger = state.ledger
    ledger = ledger._replace(best=point.level, point=point.level, control=ledger.control._replace(**control))
    return state._replace(best=point, x=point.x, grad=point.grad).with_ledger(ledger)


def _precondition(problem: Problem, plan: Plan, core: Core, call: Call, vector: Array) -> tuple[Array, Core]:
    (state, secants), metric = core
    ledger, before, yes = state.ledger, state.point, jnp.asarray(True)
    point = jax.lax.cond(call.given.finite, lambda: call.given, lambda: evaluate(problem, call.x, call.data))

    def rebased() -> Secants:
        """Both ends of a pair must see the same batch, so the last point's gradient is taken again on this one."""
        return step.refine(
            _standing_at(state, evaluate(problem, before.x, call.data), rebases=yes), secants, metric, yes
        )[0]

    is_first = ledger.control.fresh
    secants = jax.lax.cond(is_first | still_holds(problem, before, call.data), lambda: secants, rebased)

    tally = ledger.tally.spent(Counts(n_grad=1))
    is_due = schedule.is_due(ledger.schedule, tally.counts, point.level, call.limits, call.price)
    wanted = is_due & point.finite & schedule.is_affordable(tally.counts, call.limits, call.price)
    guard = select(is_first, watch.started(ledger.watch, point.level, norm(point.x)), ledger.watch)
    scale = jnp.where(is_first, decide.gradient_scale(point.grad_norm, guard.start_size), ledger.control.scale)
    state = state.with_ledger(
        ledger._replace(tally=tally, watch=guard, schedule=ledger.schedule._replace(wanted=wanted))
    )
    state = _standing_at(state, point, forget=is_first, rebases=is_first, scale=scale)
    state = state._replace(last_step=jnp.where(is_first, 0, point.x - before.x))
    (state, secants), metric = refresh_if_wanted(problem, plan, Carry(state, secants), metric, call.data, call.price)
    secants, _ = step.refine(state, secants, metric, yes)
    state = _standing_at(state, point, fresh=~yes, forget=~yes)
    _, direction = step.refine(state._replace(grad=vector), secants, metric, ~yes)
    # A call whose value or gradient is not finite leaves no mark on the state.
    return direction, select(point.finite, Core(Carry(state, secants), metric), core)


def scale_by_lazy_hessian(
    *, hessian: HessianArgument = "auto", max_hessians: int | None = None, method: Adaptive = _DEFAULT_METHOD
) -> optax.GradientTransformationExtraArgs:
    """Multiply updates by W, the inverse of a lazily refreshed |Hessian| + shift refined by secant pairs.

    W is positive definite, so as with every `scale_by_*` the result points uphill: follow it with `optax.scale(-1)`
    and a line search, or with a learning rate. Call it as `optax.lbfgs` is called. Further keywords go to
    `value_fn`. Curvature is learnt from `grad` and `value_fn`, and applied to whatever updates arrive.

    Args:
        hessian: As in `minimize_critical`. A function is called as `hessian(params, **keywords)`.
        max_hessians: A hard cap on Hessian queries.
        method: The options of `Adaptive`. `hessian_cost` is the number of updates between refreshes.

    Example:
        >>> import optax, hessagd
        >>> optimizer = optax.chain(
        ...     hessagd.scale_by_lazy_hessian(), optax.scale(-1), optax.scale_by_zoom_linesearch(20)
        ... )
    """
    options = Options("scale_by_lazy_hessian", method, hessian, max_hessians)

    def init(params: PyTree) -> ScaleByLazyHessianState:
        # Leaves must not share a buffer, or the state could not be donated.
        return jax.tree.map(jnp.copy, ScaleByLazyHessianState(count(0), count(0), store(options.begin(params))))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, ScaleByLazyHessianState]:
        binding, plan, call = options.read(params, value, grad, value_fn, extra)
        vector = flatten_gradient(binding, updates)
        if vector is None:
            raise ValueError("`updates` must have the structure and shapes of `params`.")
        core = options.restore(state.solver, binding)
        direction, core = binding.problem.jitted(_precondition, plan)(core, call, vector)
        new_state = ScaleByLazyHessianState(
            optax.safe_increment(state.count), core.carry.state.ledger.tally.counts.n_hess, store(core)
        )
        return binding.gradient_tree(direction), new_state

    return optax.GradientTransformationExtraArgs(init, update)
