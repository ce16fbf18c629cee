"""The driver of a plain call. The monitor watches it, and NumPy does all that lies between calls of the inner loop.

A sparse factor lives on the host. While one is in use the direction of each step is worked out here, and the compiled
loop takes that step.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._adaptive import step as solver
from hessagd._adaptive.compiled_loop import CALLBACK_ERRORS, InnerLoop
from hessagd._adaptive.config import Config, make_config, require_memory
from hessagd._adaptive.driver import Driver, Iterate
from hessagd._adaptive.options import DEFAULT, Adaptive
from hessagd._adaptive.schedule import (
    Schedule,
    first_search,
    is_affordable,
    refresh_cost,
    search_steps,
)
from hessagd._adaptive.sparse_source import SparseHessians, sparse_refresh
from hessagd._adaptive.state import Anchor, State, Stop, context, forget, sized_point
from hessagd._backend.arrays import count, epsilon
from hessagd._backend.checks import UNLIMITED
from hessagd._backend.devices import fetch, is_cpu, read
from hessagd._curvature import oracles
from hessagd._curvature.dense import Dense
from hessagd._curvature.derivatives import CompiledDerivatives
from hessagd._curvature.metric import Built
from hessagd._curvature.oracles import Oracle, SparseHessian
from hessagd._curvature.sparse_metric import FactorMetric
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Problem
from hessagd._problem.run import Counts, Limits, Point
from hessagd._status import Note
from hessagd._stopping.monitor import Monitor, OutOfTime

_metric_on_device = jax.jit(lambda hessian, state, box: hessian.metric(context(state, box)))
# Warm calls ask the same at their start. Numbers of two dtypes may be equal, and then round differently.
_first_look = functools.lru_cache(maxsize=256)(
    lambda _dtype, *numbers: Schedule.next_look(*numbers)
)


def _fetched(state: State) -> State:
    return state._replace(
        x=read(state.x), grad=read(state.grad), anchor=Anchor(*map(read, state.anchor))
    )


class HostDriver(Driver):
    """Lives for one call."""

    fetch = staticmethod(fetch)

    def __init__(
        self,
        binding: Binding,
        oracle: Oracle | None,
        method: Adaptive,
        limits: Limits,
        is_exact: Any,
        monitor: Monitor,
    ) -> None:
        problem, self._binding, self._method, self._monitor = (
            binding.problem,
            binding,
            method,
            monitor,
        )
        require_memory(
            None if binding.has_sparse_hessian else oracle,
            problem.size,
            problem.dtype,
            method.memory,
        )
        derivatives = CompiledDerivatives(binding, oracles.block_size(oracle, problem.size))
        self._sparse, self._factor_ends = (
            SparseHessians(binding, oracle, derivatives, limits, monitor.require_time),
            UNLIMITED,
        )
        is_sparse = (
            binding.has_sparse_hessian
            or isinstance(oracle, SparseHessian)
            or bool(self._sparse.metric)
        )
        config = problem.built(make_config, None if is_sparse else oracle, method.memory, is_sparse)
        config = config._replace(is_squares=False) if binding.has_sparse_hessian else config
        self._loop = InnerLoop(binding, config)
        if self._sparse.may_search:
            self._sparse.next_look = first_search(problem.built(search_steps, config), limits)
        derivatives.evaluate_by(self._loop.evaluate)
        self._own_cost = problem.built(refresh_cost, config, oracle is None).overridden(
            method.hessian_cost
        )
        super().__init__(config, derivatives, limits, self._cost(), is_exact)
        step = self.cost.step * (1 + config.in_loop * self.cost.interval)
        monitor.attach(binding, step * problem.is_predictable or None, self._loop.program.pace)
        # The final test needs the kernel.
        if (
            not (self._loop.program.is_compiled or config.is_squares)
            and is_exact
            and is_exact(Counts())
        ):
            self._loop.compile_beside(derivatives.lowered_kernel)

    def next_look(self, schedule: Schedule, counts: Counts, limits: Limits, cost: Any) -> Array:
        if counts.n_grad == 0 and isinstance(limits.tol, np.generic):
            return _first_look(schedule.backoff.dtype, schedule, counts, limits, cost)
        return schedule.next_look(counts, limits, cost)

    def _cost(self) -> Any:
        return (
            self._sparse.cost().overridden(self._method.hessian_cost)
            if self._sparse.metric
            else self._own_cost
        )

    def init(self, start: Point, n_grad: Array) -> State:
        return self._loop.init(start.x, n_grad)

    def evaluate(self, x: Array, is_start: Array) -> Point:
        return fetch(self._loop.evaluate(x, is_start))

    def gauss_newton_decrement(self, state: State) -> Any:
        if self.config.is_squares and self._sparse.metric:
            return lambda point, _: self._sparse.decrement(point)
        return super().gauss_newton_decrement(state)

    def gauss_newton(self, x: Array) -> Array:
        return self._loop.gauss_newton(x)

    def round(self, now: Iterate, each_step: bool = False) -> Iterate:
        state, stats, schedule, tests = super().round(now, self._monitor.sees_every_step)
        stats = stats.noted(self._loop.has_raised, Note.RAISED).spent(self._sparse.spent())
        stats, sparse, scalars = (
            self._monitor.watch(stats, state.best, state.scalars.best),
            self._sparse,
            state.scalars,
        )
        if stats.running and scalars.restarts:
            may_change = sparse.next_look < UNLIMITED and is_affordable(
                stats.counts, self.limits, self.cost
            )
            if may_change and sparse.takes_over(
                state, self.cost, schedule.is_due, isinstance(self.config.form, Dense)
            ):
                self.cost, schedule = self._cost(), schedule._replace(is_due=np.True_)
            elif not may_change:
                sparse.next_look = UNLIMITED
            state = self._without_factor(state) if scalars.n_grad >= self._factor_ends else state
        return Iterate(state, stats, schedule, tests)

    def advance(self, state: State, stop: Stop) -> State:
        loop, n_grad = self._loop, state.scalars.n_grad
        next_look = count(min(stop.next_look, self._sparse.next_look, self._factor_ends))
        stop = Stop(stop.tol, min(stop.n_grad, n_grad + self._monitor.slice), next_look, *stop[3:])
        try:
            if not loop.has_raised and not isinstance(state.metric, FactorMetric):
                return loop.advance(state, stop, self.cost.block)
            while not loop.has_raised and solver.goes_on(self.config, state.scalars, stop):
                memory, direction = solver.direction(
                    _fetched(state), self.derivatives.box, self.cost.block
                )
                state = loop.step_along(state._replace(memory=memory), direction, stop)
        except CALLBACK_ERRORS:
            if not self._binding.problem.calls_host:
                raise
            loop.has_raised = True
        if not loop.has_raised:
            return state
        # The compiled loop cannot survive an error, so NumPy runs the passes around single gradients.
        metric = state.metric if isinstance(state.metric, FactorMetric) else fetch(state.metric)
        return super().advance(fetch(state._replace(metric=None))._replace(metric=metric), stop)

    def refresh(self, now: Iterate) -> Iterate:
        self._sparse.compare(now.state.scalars, now.stats.counts.n_hess, self.cost, self._own_cost)
        try:
            now = super().refresh(now)
        except OutOfTime:  # plain steps can use what is left
            self._sparse.metric, self.cost = None, self._own_cost
            schedule = now.schedule._replace(last=now.stats.counts.n_grad, is_due=np.False_)
            return now._replace(state=self._without_factor(now.state), schedule=schedule)
        # A sparse factor makes every step dearer, so a run whose Hessians have become rare does not live on an old one.
        is_rare = self._sparse.metric and now.schedule.backoff > 1
        self._factor_ends = (
            int(min(now.schedule.last + self.cost.interval, UNLIMITED)) if is_rare else UNLIMITED
        )
        return now

    def query(self, now: Iterate) -> tuple[Iterate, Any, Counts]:
        binding, sparse, oracle, box = (
            self._binding,
            self._sparse,
            self.config.oracle,
            self.derivatives.box,
        )
        if factor := sparse.metric:
            state = _fetched(now.state)
            if matrix := sparse.hessian(sized_point(state)):
                state, built = sparse_refresh(
                    state, factor.loaded(matrix, epsilon(state.x.dtype)), self._method.memory, box
                )
                sparse.metric, self.cost = built.metric, self._cost()
                return now._replace(state=state), built, sparse.spent()._replace(n_hess=1)
            now, self.cost = now._replace(state=self._without_factor(state)), self._own_cost
        if is_cpu():
            return super().query(now._replace(state=_fetched(now.state)))
        derivatives: Any = CompiledDerivatives(
            binding, self.derivatives.block, self._loop.evaluate, on_device=True
        )
        derivatives = derivatives.frozen() if self.config.is_squares else derivatives
        with jax.transfer_guard_host_to_device(
            "allow"
        ):  # eager operations upload their indices and constants
            hessian = oracles.query(
                oracle, derivatives, sized_point(now.state), now.stats.counts.n_hess
            )
        small = now.state._replace(memory=None, metric=None)  # type: ignore[arg-type]
        metric, *flags = _metric_on_device(*binding.placement.arguments((hessian, small, box)))
        return now, Built(metric, *fetch(flags)), oracles.queries(oracle, binding.problem)

    def _without_factor(self, state: State) -> State:
        blank, self._factor_ends = self._loop.init(state.x, count(0)), UNLIMITED
        self._sparse.dropped_at = state.scalars
        return forget(state._replace(memory=blank.memory, metric=blank.metric))


def default_config(problem: Problem) -> Config:
    return problem.built(make_config, None, DEFAULT.memory, False)


def default_loop(binding: Binding) -> InnerLoop:
    """The code that a default solve compiles, for single gradients and Gauss-Newton matrices."""
    return InnerLoop(binding, default_config(binding.problem))
