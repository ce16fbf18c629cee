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
from hessagd._adaptive.secants import Secants
from hessagd._adaptive.stage import Carry
from hessagd._adaptive.state import State
from hessagd._devices import Placement
from hessagd._metric import Metric
from hessagd._monitor import Monitor
from hessagd._problem import Data, Problem
from hessagd._run import Limits, Point, Report, Run, pack_report, read_report

# Up to here, copying a first carry that all runs share costs less than a call that makes a new one.
_LARGEST_SHARED_START = 100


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


class Driver:
    """The Python driver, with its jitted parts. The refresh is compiled only if a run comes to need it."""

    def __init__(self, problem: Problem, plan: Plan, placement: Placement) -> None:
        def begin(start: Run | Array) -> Carry:
            return stage.begin(plan.rules, problem.run_from(start)).packed()

        def advance(state: State, secants: Secants, *inputs: Any) -> tuple[Carry, Array]:
            carry = _stage(problem, plan, Carry(state, secants), *inputs)
            return carry, pack_report(carry.state.run, carry.state.ledger.schedule.wanted)

        def refresh(state: State, secants: Secants, *inputs: Any) -> tuple[Carry, Metric | None]:
            return stage.refresh(problem, plan, Carry(state, secants), *inputs)

        self._is_small = plan.rules.folds_pairs and problem.size <= _LARGEST_SHARED_START
        # The caller may hold on to the best point of a state, so only the secants give up their memory.
        donated = () if self._is_small else 1
        jit: Callable[..., Any] = functools.partial(jax.jit, out_shardings=placement.sharding)
        self._begin, self._blank = jit(begin), None
        self._advance, self._refresh = jit(advance, donate_argnums=donated), jit(refresh, donate_argnums=donated)
        shapes = jax.eval_shape(
            lambda: stage.first_metric(plan.rules, jax.ShapeDtypeStruct((problem.size,), problem.dtype))
        )
        self._first_metric = jax.tree.map(lambda leaf: placement.replicate(np.zeros(leaf.shape, leaf.dtype)), shapes)
        self._placement = placement
        #: Whether the stage is compiled.
        self.is_warm = False

    def _first_carry(self, start: Run | Array) -> Carry:
        if isinstance(start, Run) or not self._is_small:
            return self._begin(start)
        # The first pass reads nothing of the start but `x`.
        blank = self._blank = self._blank or self._begin(start)
        return Carry(blank.state._replace(x=start), blank.secants)

    def run(
        self, data: Data, limits: Limits, price: Price, monitor: Monitor, start: Run | Array
    ) -> tuple[Report, Point]:
        """Run from a vector, or go on from a run, under the host's eye. Returns the last report and the best point."""
        carry, metric = self._first_carry(start), self._first_metric
        while True:
            length = self._placement.scalar(0 if monitor.sees_every_step else monitor.slice, np.int32)
            carry, packed = self._advance(*carry, metric, data, limits, price, length)
            report, self.is_warm = read_report(packed), True
            if not monitor.goes_on(report, carry.state.best):
                return report, carry.state.best
            if report.wants_hessian:
                carry, metric = self._refresh(*carry, data, price)


def drive_traced(problem: Problem, plan: Plan, data: Data, limits: Limits, price: Price, start: Run) -> Run:
    """The same loop for `jit`, `vmap` and `grad`."""

    def refresh_and_stage(both: tuple[Carry, Metric | None]) -> tuple[Carry, Metric | None]:
        carry, metric = stage.refresh_if_wanted(problem, plan, *both, data, price)
        return _stage(problem, plan, carry, metric, data, limits, price, limits.max_grads), metric

    first = (stage.begin(plan.rules, start), stage.first_metric(plan.rules, start.best.x))
    return jax.lax.while_loop(lambda both: both[0].state.ledger.tally.running, refresh_and_stage, first)[0].state.run
