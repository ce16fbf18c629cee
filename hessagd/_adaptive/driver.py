"""The restarted loop around stages and refreshes: in Python for a plain call, and as a loop of JAX under a trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._adaptive import step
from hessagd._adaptive.plan import Plan
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.secants import Secants
from hessagd._adaptive.stage import refresh, refresh_if_wanted, run_stage
from hessagd._adaptive.step import State
from hessagd._arrays import count
from hessagd._devices import Placement
from hessagd._metric import Metric, blank_metric
from hessagd._monitor import Monitor
from hessagd._packing import Packed, Packing
from hessagd._problem import Data, Problem
from hessagd._run import Limits, Point, Report, Run, pack_report, read_report


def _begin(problem: Problem, plan: Plan, start: Run | Array) -> tuple[State, Secants]:
    run = start if isinstance(start, Run) else Run.starting_at(problem.unevaluated(start))
    return step.begin(plan.rules, run)


def _stage(
    problem: Problem, plan: Plan, carry: Any, metric: Metric, data: Data, limits: Limits, interval: Array, *rest: Any
) -> Any:
    price = Price(interval, count(plan.probes))
    return run_stage(plan.rules, lambda _, x: problem.evaluate(x, data), carry, metric, limits, price, *rest)


class _Compiled:
    """The jitted parts of the Python driver. The refresh is compiled only if a run comes to need it."""

    def __init__(self, problem: Problem, plan: Plan, placement: Placement):
        begin = functools.partial(_begin, problem, plan)
        example = jax.eval_shape(begin, jax.ShapeDtypeStruct((problem.size,), problem.dtype))
        packing: Packing[tuple[State, Secants]] = Packing(example)

        def stage(carry: Packed, *inputs: Any) -> tuple[Packed, Point, Array]:
            carry = _stage(problem, plan, carry, *inputs, packing)
            state, _ = packing.unpack(carry)
            return carry, state.run.best, pack_report(state.run, state.schedule.wanted)

        def refresh_packed(carry: Packed, data: Data) -> tuple[Packed, Metric]:
            state, secants = packing.unpack(carry)
            state, metric = refresh(problem, plan, state, data)
            return packing.pack((state, secants)), metric

        jit: Callable[..., Any] = functools.partial(jax.jit, out_shardings=placement.sharding)
        self.begin = jit(lambda start: packing.pack(begin(start)))
        self.stage = jit(stage, donate_argnums=0)
        self.refresh = jit(refresh_packed, donate_argnums=0)
        shapes = jax.eval_shape(functools.partial(blank_metric, problem.size, plan.rank, problem.dtype))
        self.blank = jax.tree.map(lambda leaf: placement.replicate(np.zeros(leaf.shape, leaf.dtype)), shapes)


def drive(
    problem: Problem,
    plan: Plan,
    data: Data,
    limits: Limits,
    interval: Array,
    placement: Placement,
    monitor: Monitor,
    start: Run | Array,
) -> tuple[Report, Point]:
    """Run from a vector, or go on from a run, under the host's eye. Returns the last report and the best point."""
    compiled = problem.built(_Compiled, plan, placement)
    carry, metric = compiled.begin(start), compiled.blank
    while True:
        length = placement.scalar(0 if monitor.sees_every_step else monitor.slice, np.int32)
        carry, best, packed_report = compiled.stage(carry, metric, data, limits, interval, length)
        report = read_report(packed_report)
        if not monitor.goes_on(report, best):
            return report, best
        if report.wants_hessian:
            carry, metric = compiled.refresh(carry, data)


def drive_traced(problem: Problem, plan: Plan, data: Data, limits: Limits, interval: Array, start: Run) -> Run:
    """The same loop for `jit`, `vmap` and `grad`."""

    def refresh_and_stage(carry: tuple[tuple[State, Secants], Metric]) -> tuple[tuple[State, Secants], Metric]:
        (state, secants), metric = carry
        state, metric = refresh_if_wanted(problem, plan, state, metric, data)
        return _stage(problem, plan, (state, secants), metric, data, limits, interval, limits.max_grads), metric

    carry = (_begin(problem, plan, start), blank_metric(problem.size, plan.rank, problem.dtype))
    (state, _), _ = jax.lax.while_loop(lambda carry: carry[0][0].run.running, refresh_and_stage, carry)
    return state.run
