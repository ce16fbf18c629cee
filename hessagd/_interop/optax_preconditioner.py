"""`scale_by_lazy_hessian`: the metric of the default method, by itself."""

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
from hessagd._adaptive.stall_watch import Progress
from hessagd._adaptive.state import Anchor, forget, restart
from hessagd._backend.arrays import PyTree, count, dot, norm, select
from hessagd._backend.control import when
from hessagd._curvature.oracles import HessianArgument
from hessagd._interop.optax_core import (
    Call,
    Options,
    flatten_gradient,
    read_params,
    still_holds,
    with_own_gradient,
)
from hessagd._interop.stored import check_format, refused_if_later, store
from hessagd._problem.layout import Layout
from hessagd._problem.objective import Problem
from hessagd._problem.run import Counts, Point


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


def _precondition(
    problem: Problem, config: Config, stored: dict[str, Array], call: Call, vector: Array
) -> Any:
    """W times the vector, the number of Hessians so far, and the new stored state."""
    shown, call = (
        select(call.given.finite, call.given.grad, vector),
        with_own_gradient(problem, call),
    )
    old, driver = call.restored(config, stored), call.driver(problem, config)
    evaluate, before = driver.derivatives.evaluate, old.state.point
    point = jax.lax.cond(call.given.finite, lambda: call.given, lambda: evaluate(call.x))
    # Both ends of a pair must see the same batch, so after a new one the last point's gradient is taken again.
    is_current = old.state.scalars.is_fresh | still_holds(problem, before, call.data)
    now = _followed(
        driver, old, jax.lax.cond(is_current, lambda: before, lambda: evaluate(before.x)), point
    )
    # A call whose value or gradient is not finite leaves no mark on the state.
    kept, signs = select(point.finite, now, old), _conjugation(problem.layout, shown, point.grad)
    direction = solver.direction(now.state._replace(grad=signs * vector), None, 0)[1]
    direction, new = refused_if_later(stored, signs * direction, store(kept))
    return direction, kept.stats.counts.n_hess, new


def _followed(driver: Driver, now: Iterate, before: Point, point: Point) -> Iterate:
    """After a step that another method took from `before` to `point`."""
    is_first, stats = now.state.scalars.is_fresh, now.stats.spent(Counts(n_grad=1))
    state = restart(now.state, point).replace_scalars(
        n_grad=stats.counts.n_grad, is_fresh=np.False_
    )
    first = forget(state.replace_scalars(progress=Progress.at(point.level, 1 + norm(point.x))))
    now = Iterate(
        select(is_first, first, state._replace(anchor=Anchor(before.x, before.grad))),
        stats,
        now.schedule,
    )
    is_due = point.finite & (
        stats.counts.n_grad >= now.schedule.next_look(stats.counts, driver.limits, driver.cost)
    )
    now = when(is_due, driver.refresh, now)
    state = now.state._replace(
        memory=solver.direction(now.state, None, 0)[0], anchor=Anchor(point.x, point.grad)
    )
    return now._replace(state=state.replace_scalars(forgets=np.False_))


def _conjugation(layout: Layout, shown: Array, true: Array) -> Any:
    """The signs that undo the caller's conjugation of complex gradients, if they do conjugate them."""
    if not any(slot.is_complex for slot in layout.slots):
        return 1
    flips = layout.ravel_gradient(layout.unravel(jnp.ones_like(true)))
    return jnp.where(dot((1 - flips) * shown, true) > 0, 1, flips)


def scale_by_lazy_hessian(
    *,
    hessian: HessianArgument = "auto",
    max_hessians: int | None = None,
    method: Adaptive = DEFAULT,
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
        return jax.tree.map(
            jnp.copy, ScaleByLazyHessianState(count(0), count(0), options.first_state(params))
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ScaleByLazyHessianState]:
        check_format(state.solver)
        if params is not None and not read_params(params).layout.size:
            return updates, state._replace(count=optax.safe_increment(state.count))
        binding, config, call = options.read(params, **extra)
        vector = flatten_gradient(binding, updates)
        if vector is None:
            raise ValueError("`updates` must have the structure and shapes of `params`.")
        direction, *kept = binding.problem.jitted(_precondition, config)(state.solver, call, vector)
        return binding.gradient_tree(direction), ScaleByLazyHessianState(
            optax.safe_increment(state.count), *kept
        )

    return optax.GradientTransformationExtraArgs(init, update)
