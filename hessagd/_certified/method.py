"""Theorem 1: evaluates the start, queries the first Hessian, and runs Algorithm 2 or 3."""

import dataclasses
from typing import NoReturn

import jax.numpy as jnp
import numpy as np

from hessagd._backend import memory
from hessagd._backend.arrays import count, epsilon
from hessagd._backend.checks import UNLIMITED, refuse_under_trace
from hessagd._backend.devices import read
from hessagd._backend.packing import Packed
from hessagd._backend.types import Count
from hessagd._certified.context import Context, Report, report_of
from hessagd._certified.options import Certified
from hessagd._certified.parameters import (
    Algorithm,
    EpochParameters,
    Strategy,
    choose_strategy,
    within_precision,
)
from hessagd._certified.reduction import InnerSolver, reduce
from hessagd._certified.restarted_agd import restarted_agd
from hessagd._curvature.compiled_derivatives import CompiledDerivatives
from hessagd._curvature.low_rank import Spectrum
from hessagd._curvature.options import FiniteDifferenceHessian, JvpHessian, SparseHessian
from hessagd._curvature.oracles import dense_bytes, named_oracle
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Outcome, Run
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor
from hessagd._stopping.request import Request


@dataclasses.dataclass(frozen=True)
class Pinned(Certified):
    """The constants, with the choices that `hessagd.theory` makes in place of Theorem 1."""

    algorithm: Algorithm | None = None
    inner: InnerSolver = restarted_agd


class CertifiedMethod:
    """The `Method` that `Certified` stands for."""

    has_final_test = False

    def __init__(self, options: Certified) -> None:
        self._options = options if isinstance(options, Pinned) else Pinned(**vars(options))

    def on_host(self, binding: Binding, request: Request, monitor: Monitor) -> "_Solver":
        if binding.problem.is_bounded:
            raise ValueError(
                "`Certified` takes no `bounds`, since the paper has none. Use the default method."
            )
        if isinstance(request.hessian, SparseHessian) or binding.host_hessian:
            raise ValueError(
                "`Certified` needs eigenvalues, which a sparse Hessian does not give. Use another "
                "`hessian`."
            )
        return _Solver(binding, request, self._strategy(binding, request), self._options, monitor)

    def staged(self, problem: Problem, request: Request) -> NoReturn:
        refuse_under_trace("method=Certified(...)")

    def _strategy(self, binding: Binding, request: Request) -> Strategy:
        problem = binding.problem
        tol = float(request.tol)
        hessian = request.hessian
        if hessian is None:
            hessian = JvpHessian() if problem.has_products else FiniteDifferenceHessian()
        cap = None if request.max_hessians is None else int(request.max_hessians)
        options = self._options
        strategy = choose_strategy(options, hessian, tol, cap, problem.size, options.algorithm)
        resolution = epsilon(problem.dtype) * max(1.0, float(np.abs(read(binding.x)).max()))
        return within_precision(strategy, tol, resolution)


def _start(
    problem: Problem, run: Run, data: Data, limits: Limits, reserve: Count, q: EpochParameters
) -> tuple[Run, Packed[Report]]:
    """`reserve` is the gradients that the first Hessian will take."""
    point = problem.evaluate(run.best.x, data)
    stats = run.stats.spent(Counts.of(n_grad=1))
    stats = stats.checked_start(jnp.all(jnp.isfinite(point.x)), point.level)
    stats = stats.ended(point.grad_norm <= limits.tol, Status.CONVERGED)
    stats = stats.ended(stats.gradients_left(limits) <= reserve, Status.MAX_GRADS)
    # No metric allows a longer step, so a run that cannot move ends before its first Hessian.
    longest = point.grad_norm / (32 * q.p * q.d1)
    is_stuck = jnp.all(point.x + longest == point.x)
    run = Run(point, stats.ended(is_stuck, Status.PRECISION_LIMIT, Note.STEPS_VANISH))
    return run, report_of(run)


class _Solver:
    def __init__(
        self,
        binding: Binding,
        request: Request,
        strategy: Strategy,
        options: Pinned,
        monitor: Monitor,
    ) -> None:
        problem = binding.problem
        oracle = named_oracle(strategy.oracle)
        assert oracle is not None
        self._queries = strategy.restart.uses_hessian or strategy.ell is not None
        if self._queries:
            oracle.check(problem)
            memory.require(
                dense_bytes(problem.size, problem.dtype),
                f"Certified at d = {problem.size:,}",
                "Use Adaptive(), or `max_hessians=0`",
            )
        self.derivatives = CompiledDerivatives(binding)
        self.limits = request.limits(problem.dtype)
        self._context = Context(binding, strategy, oracle, float(request.tol), monitor)
        self._inner = options.inner
        self._n_H = int(min(strategy.n_H, UNLIMITED))
        self._own_limits = self._context.placed(self.limits._replace(max_hessians=count(self._n_H)))
        self._spectrum: Spectrum | None = None

    def __call__(self, start: Run) -> Outcome:
        best, stats = self._solved(self._context.placed(start))
        is_proved = self._context.strategy.constants.polylog
        stats = stats.noted(is_proved and stats.has(Status.MAX_GRADS), Note.PROVED_CONSTANTS)
        return Outcome(best, stats)

    def _solved(self, start: Run) -> Run:
        context = self._context
        limits = self._own_limits
        reserve = context.placed(count(context.probes if self._queries else 0))
        evaluated = context.problem.jitted(_start)
        run, packed = evaluated(start, context.data, limits, reserve, context.terms.epoch)
        stats = context.watched(run.best, packed).stats
        if not stats.is_running:
            return Run(run.best, stats)
        # After a saddle the budget may be spent. The last Hessian then has to serve.
        if self._queries and stats.counts.n_hess < self._n_H:
            run, self._spectrum = context.query(run, run.best)
        if context.strategy.ell is None or self._spectrum is None:
            return restarted_agd(context, run, self._spectrum, None, limits)
        return reduce(context, run, self._spectrum, limits, self._inner)
