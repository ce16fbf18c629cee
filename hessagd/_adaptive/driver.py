"""The restarted loop around stages and refreshes: in Python for a plain call, and as a loop of JAX under a trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._adaptive import stage
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.stage import Carry
from hessagd._devices import Placement
from hessagd._metric import Metric
from hessagd._monitor import Monitor
from hessagd._problem import Data, Problem
from hessagd._run import Limits, Point, Report, Run, pack_report, read_report


def _stage(
    problem: Problem,
    plan: Plan,
    carry: Carry,
    metric: Metric | None,
    data: Data,
    limits: Limits,
    price: Price,
    length: Array,
) -> Carry:
    return stage.run_stage(plan.rules, lambda _, x: problem.evaluate(x, data), carry, metric, limits, price, length)


class _Compiled:
    """The jitted parts of the Python driver. The refresh is compiled only if a run comes to need it."""

    def __init__(self, problem: Problem, plan: Plan, placement: Placement) -> None:
        def begin(start: Run | Array) -> Carry:
            return stage.begin(plan.rules, problem.run_from(start)).packed()

        def advance(best: Point, rest: Carry, *inputs: Any) -> tuple[Carry, Array]:
            carry = _stage(problem, plan, rest._replace(state=rest.state._replace(best=best)), *inputs)
            return carry, pack_report(carry.state.run, carry.state.ledger.schedule.wanted)

        def refresh(best: Point, rest: Carry, *inputs: Any) -> tuple[Carry, Metric | None]:
            return stage.refresh(problem, plan, rest._replace(state=rest.state._replace(best=best)), *inputs)

        jit: Callable[..., Any] = functools.partial(jax.jit, out_shardings=placement.sharding)
        self.begin, self.advance, self.refresh = (
            jit(begin),
            jit(advance, donate_argnums=1),
            jit(refresh, donate_argnums=1),
        )
        shapes = jax.eval_shape(
            lambda: stage.first_metric(plan.rules, jax.ShapeDtypeStruct((problem.size,), problem.dtype))
        )
        self.first_metric = jax.tree.map(lambda leaf: placement.replicate(np.zeros(leaf.shape, leaf.dtype)), shapes)


def _lent(carry: Carry) -> tuple[Point, Carry]:
    """The best point, which the caller may hold on to, and the rest, whose memory the next call reuses."""
    return carry.state.best, Carry(carry.state._replace(best=None), carry.secants)  # type: ignore[arg-type]


def drive(
    problem: Problem,
    plan: Plan,
    data: Data,
    limits: Limits,
    price: Price,
    placement: Placement,
    monitor: Monitor,
    start: Run | Array,
) -> tuple[Report, Point]:
    """Run from a vector, or go on from a run, under the host's eye. Returns the last report and the best point."""
    compiled = problem.built(_Compiled, plan, placement)
    carry, metric = compiled.begin(start), compiled.first_metric
    while True:
        length = placement.scalar(0 if monitor.sees_every_step else monitor.slice, np.int32)
        carry, packed = compiled.advance(*_lent(carry), metric, data, limits, price, length)
        report = read_report(packed)
        if not monitor.goes_on(report, carry.state.best):
            return report, carry.state.best
        if report.wants_hessian:
            carry, metric = compiled.refresh(*_lent(carry), data, price)


def drive_traced(problem: Problem, plan: Plan, data: Data, limits: Limits, price: Price, start: Run) -> Run:
    """The same loop for `jit`, `vmap` and `grad`."""

    def refresh_and_stage(both: tuple[Carry, Metric | None]) -> tuple[Carry, Metric | None]:
        carry, metric = stage.refresh_if_wanted(problem, plan, *both, data, price)
        return _stage(problem, plan, carry, metric, data, limits, price, limits.max_grads), metric

    first = (stage.begin(plan.rules, start), stage.first_metric(plan.rules, start.best.x))
    return jax.lax.while_loop(lambda both: both[0].state.ledger.tally.running, refresh_and_stage, first)[0].state.run
