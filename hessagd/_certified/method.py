"""Theorem 1: evaluates the start, queries the first Hessian, and runs Algorithm 2 or Algorithm 3."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend import memory
from hessagd._backend.arrays import count, epsilon
from hessagd._backend.checks import UNLIMITED
from hessagd._certified.context import Context
from hessagd._certified.options import Certified
from hessagd._certified.parameters import Algorithm, choose_strategy, within_precision
from hessagd._certified.reduction import InnerSolver, reduce
from hessagd._certified.restarted_agd import restarted_agd
from hessagd._curvature import oracles
from hessagd._curvature.low_rank import Spectrum
from hessagd._curvature.oracles import ExactHessian, Oracle
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Point, Report, Run, pack_report, read_report
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor


@dataclasses.dataclass(frozen=True)
class Pinned(Certified):
    """The constants, with the choices that `hessagd.theory` makes in place of Theorem 1."""

    algorithm: Algorithm | None = None
    inner: InnerSolver = restarted_agd


def _start(
    problem: Problem, run: Run, data: Data, limits: Limits, reserve: Array, q: Any
) -> tuple[Run, Array]:
    point = problem.evaluate(run.best.x, data)
    run = Run(
        point,
        run.stats.spent(Counts(n_grad=1)).checked_start(
            jnp.all(jnp.isfinite(point.x)), point.level
        ),
    )
    run = run.ended(point.grad_norm <= limits.tol, Status.CONVERGED)
    run = run.ended(run.stats.counts.n_grad + reserve >= limits.max_grads, Status.MAX_GRADS)
    # No metric allows a longer step than this, so a run that cannot move ends before its first Hessian.
    longest = point.grad_norm / (32 * q.p * q.d1)
    run = run.ended(
        jnp.all(point.x + longest == point.x), Status.PRECISION_LIMIT, Note.STEPS_VANISH
    )
    return run, pack_report(run)


class CertifiedSolver:
    """Called with a start, or with a run to go on from after leaving a saddle."""

    def __init__(
        self,
        binding: Binding,
        method: Certified,
        oracle: Oracle | None,
        tol: float,
        max_hessians: int | None,
        limits: Limits,
        monitor: Monitor,
    ) -> None:
        problem = binding.problem
        oracle = oracle or oracles.dense_oracle(problem)
        choice = method if isinstance(method, Pinned) else Pinned(**vars(method))
        strategy = choose_strategy(
            choice, oracle, tol, max_hessians, problem.size, choice.algorithm
        )
        resolution = epsilon(problem.dtype) * max(
            1.0, float(np.abs(jax.device_get(binding.x)).max())
        )
        strategy = within_precision(strategy, tol, resolution)
        self._queries = strategy.restart.uses_hessian or strategy.ell is not None
        if self._queries:
            oracles.check_oracle(oracle, problem)
            needed = oracles.query_memory(ExactHessian(), problem.size, problem.dtype)
            memory.require(
                needed, f"Certified at d = {problem.size:,}", "Use Adaptive(), or `max_hessians=0`"
            )
        self._context = Context(binding, strategy, tol, monitor)
        self._inner, self._n_H = choice.inner, int(min(strategy.n_H, UNLIMITED))
        self._limits = jax.tree.map(
            binding.placement.replicate, limits._replace(max_hessians=count(self._n_H))
        )
        self._spectrum: Spectrum | None = None

    def __call__(self, start: Run) -> tuple[Report, Point]:
        run, report = self._solve(start)
        if report.status == Status.MAX_GRADS and self._context.strategy.constants.polylog:
            report = report._replace(notes=report.notes | Note.PROVED_CONSTANTS.value)
        return report, run.best

    def _solve(self, start: Run) -> tuple[Run, Report]:
        context, limits = self._context, self._limits
        reserve = context.placement.replicate(count(context.probes * self._queries))
        run, packed = context.problem.jitted(_start)(
            start, context.data, limits, reserve, context.terms.epoch
        )
        report = read_report(packed)
        if not context.monitor.goes_on(report, run.best):
            return run, report
        # After a saddle, the budget may be spent. The last Hessian then has to serve.
        if self._queries and report.n_hess < self._n_H:
            run, self._spectrum = context.query(run, run.best)
        if context.strategy.ell is None or self._spectrum is None:
            return restarted_agd(context, run, self._spectrum, None, limits)
        return reduce(context, run, self._spectrum, limits, self._inner)
