"""`scipy_method`: the default method for `scipy.optimize.minimize`, on plain NumPy functions.

NumPy runs the whole method, so nothing is compiled. The user's exceptions reach the caller as they are, Ctrl-C
included, and their function runs under their own JAX settings.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from hessagd._adaptive.config import oracle_by_size, require_memory, sized_config
from hessagd._adaptive.driver import Driver, Iterate
from hessagd._adaptive.options import DEFAULT, Adaptive
from hessagd._adaptive.schedule import SHORTEST_INTERVAL, UNKNOWN_SPARSE, RefreshCost
from hessagd._adaptive.sparse_source import sparse_refresh
from hessagd._adaptive.state import context, sized_point
from hessagd._backend.arrays import count, epsilon
from hessagd._backend.checks import UNLIMITED, check_budget, check_number, check_type
from hessagd._curvature.oracles import JvpHessian, LowRankHessian
from hessagd._curvature.sparse_metric import FactorMetric
from hessagd._interop.scipy_inverse import InverseHessian
from hessagd._interop.scipy_oracles import HostObjective
from hessagd._problem.box import Box, box_of
from hessagd._problem.parameters import starts
from hessagd._problem.run import Counts, Limits, Point, Run
from hessagd._sparse.factor import Factor, Matrix
from hessagd._status import Note, Status, describe
from hessagd._stopping.final_test import with_success
from hessagd._stopping.monitor import Monitor

# SciPy's codes for its unconstrained methods. The others follow on from them.
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_GRADS: 1,
    Status.PRECISION_LIMIT: 2,
    Status.NON_FINITE: 3,
    Status.UNBOUNDED: 4,
    Status.MAX_SECONDS: 5,
    Status.STOPPED: 99,
}


class _Steps:
    """Counts accepted steps, and reports each to a callback of either of SciPy's two forms."""

    def __init__(self, callback: Callable[..., Any] | None, maxiter: int) -> None:
        self.taken, self._callback, self._maxiter = 0, callback, maxiter
        self._takes_result = False
        if callback is not None:
            with contextlib.suppress(ValueError):  # a built-in with no signature
                self._takes_result = set(inspect.signature(callback).parameters) == {
                    "intermediate_result"
                }

    @property
    def are_spent(self) -> bool:
        return self.taken >= self._maxiter

    def stop_after(self, x: np.ndarray, value: float) -> bool:
        from scipy.optimize import OptimizeResult  # noqa: PLC0415 (slow to import)

        self.taken += 1
        try:
            if self._callback is not None and self._takes_result:
                self._callback(intermediate_result=OptimizeResult(x=x, fun=value))
            elif self._callback is not None:
                self._callback(x)
        except StopIteration:
            return True
        return False


class _Driver(Driver):
    def __init__(
        self,
        objective: HostObjective,
        x0: np.ndarray,
        method: Adaptive,
        limits: Limits,
        steps: _Steps,
        monitor: Monitor,
        is_unit_free: bool,
    ) -> None:
        require_memory(None, x0.size, x0.dtype, method.memory)
        self._method, self._steps, self._monitor, self._here = method, steps, monitor, x0
        self._first = objective.evaluate(x0)  # which shows the precision of the function
        oracle = oracle_by_size(x0.size, JvpHessian())
        # A refresh costs a gradient for each product, or a quarter of one if the user has the matrix.
        products = 2 * oracle.rank_for(x0.size) if isinstance(oracle, LowRankHessian) else x0.size
        interval = max(products / 4 if objective.has_matrix else products, SHORTEST_INTERVAL)
        cost = RefreshCost(
            interval, 0 if objective.has_matrix or objective.has_products else products
        )
        config = sized_config(
            oracle, x0.size, method.memory, objective.value_epsilon, objective.box is not None
        )
        is_exact = (lambda _: False) if is_unit_free else None
        super().__init__(config, objective, limits, cost.overridden(method.hessian_cost), is_exact)

    def evaluate(self, x: Any, is_start: Any) -> Point:
        return self._first if is_start else self.derivatives.evaluate(x)

    def round(self, now: Iterate, each_step: bool = False) -> Iterate:
        now = super().round(now, True)
        stats = self._monitor.watch(now.stats, now.state.best, now.state.scalars.best)
        reached = now.state.point if stats.running else now.state.best
        if not np.array_equal(reached.x, self._here, equal_nan=True):
            self._here = np.array(reached.x)
            with np.errstate(**self.derivatives.errors):
                stats = stats.ended(
                    self._steps.stop_after(self._here.copy(), float(reached.value)), Status.STOPPED
                )
        return now._replace(
            stats=stats.ended(self._steps.are_spent, Status.MAX_GRADS, Note.MAX_ITERATIONS)
        )

    def query(self, now: Iterate) -> tuple[Iterate, Any, Counts]:
        state, box, spent = now.state, self.derivatives.box, Counts(self.cost.gradients, 1)
        hessian = self.derivatives.query(
            sized_point(state), self.config.oracle, now.stats.counts.n_hess
        )
        if not scipy.sparse.issparse(hessian):
            return now, hessian.metric(context(state, box)), spent
        self.cost = UNKNOWN_SPARSE.overridden(self._method.hessian_cost)
        factor = state.metric if isinstance(state.metric, FactorMetric) else FactorMetric(Factor())
        state, built = sparse_refresh(
            state, factor.loaded(Matrix(hessian), epsilon(float)), self._method.memory, box
        )
        return now._replace(state=state), built, spent


def _box(bounds: Any, start: np.ndarray) -> Box | None:
    """From a `Bounds`, or a pair (low, high) for each variable."""
    if bounds is not None and not hasattr(bounds, "lb"):
        pairs = [tuple(pair) for pair in bounds]
        if len(pairs) not in (1, start.size) or any(len(pair) != 2 for pair in pairs):
            raise ValueError(
                f"`bounds` must hold a pair (low, high) for each of the {start.size} variables."
            )
        bounds = tuple(
            np.array([infinity if end is None else np.asarray(end).item() for end in side])
            for side, infinity in zip(zip(*pairs, strict=True), (-np.inf, np.inf), strict=True)
        )
    with jax.enable_x64(True):
        box = box_of(bounds, next(starts(start)))
    return box if box is not None and np.isfinite(box).any() else None


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    max_grads: int = 100_000,
    max_hessians: int | None = None,
    max_seconds: float | None = None,
    adaptive: Adaptive = DEFAULT,
    **unknown: Any,
) -> Any:
    """The default method for `scipy.optimize.minimize(..., method=hessagd.scipy_method)`, in float64.

    `args`, `jac`, `hess`, `hessp`, `bounds` and `callback` are as in SciPy. Missing derivatives come from finite
    differences. The keywords from `gtol` on are passed in `options`.

    Args:
        tol: Stop at Euclidean |grad| <= tol. By default the run stops as `minimize_critical` does, whatever the units.
        gtol: The same. It takes precedence.
        maxiter: A cap on accepted steps.
        disp: Print the message at the end.
        max_grads: As in `minimize_critical`.
        max_hessians: As in `minimize_critical`.
        max_seconds: As in `minimize_critical`.
        adaptive: The options of `Adaptive`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `hess_inv`, `success`, `status`, `message`, `nit`, `nfev`, `njev`
        and `nhev`. `hess_inv` is a `LinearOperator` with `todense()`, which takes the Hessian when it is first used.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> import hessagd
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=hessagd.scipy_method).x.round(4)
        array([1., 1.])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # noqa: PLC0415 (slow to import)

    if constraints:
        raise ValueError(
            'Apart from `bounds` hessagd is unconstrained. For `constraints`, use method="trust-constr".'
        )
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    check_type("adaptive", adaptive, Adaptive, "Adaptive(...)")
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or np.size(x0) == 0:
        raise ValueError("`x0` must be a real vector that is not empty.")
    is_unit_free = gtol is None and tol is None
    tol = check_number("tol", next(value for value in (gtol, tol, 1e-6) if value is not None))
    maxiter = UNLIMITED if maxiter is None else check_budget("maxiter", maxiter, 0)
    max_hessians = (
        UNLIMITED if max_hessians is None else check_budget("max_hessians", max_hessians, 0)
    )
    start = np.array(x0, float).reshape(-1)
    box = _box(bounds, start)
    objective = HostObjective(
        fun,
        args if isinstance(args, tuple) else (args,),
        None if isinstance(jac, str) else jac,
        hess,
        hessp,
        box,
    )
    steps = _Steps(callback, maxiter)
    monitor = Monitor(max_seconds=max_seconds)
    limits = Limits(
        np.float64(tol), count(check_budget("max_grads", max_grads, 1)), count(max_hessians)
    )  # type: ignore[arg-type]
    first: Any = start if box is None else start.clip(*box)
    with np.errstate(all="ignore"):
        driver = _Driver(objective, first, adaptive, limits, steps, monitor, is_unit_free)
        (best, stats), _, diverging, _ = driver(
            Run.starting_at(Point.unevaluated(first, (), box is not None))
        )
    status = Status(
        int(
            (
                stats
                if is_unit_free
                else with_success(stats, Point.of(*best[:3]).level, limits.tol)
            ).status
        )
    )
    # The advice on `second_order` is for minimize_critical.
    message = describe(
        status, Note(int(stats.notes)), f"x[{diverging[0]}]" if is_unit_free else "", advises=False
    )
    if disp:
        print(message)  # noqa: T201 (SciPy's convention)
    x, grad = np.array(best.x), np.array(best.grad) + (0 if box is None else np.array(best.held))
    return OptimizeResult(
        x=x,
        fun=float(best.value),
        jac=grad,
        hess_inv=InverseHessian(objective, jax.tree.map(np.copy, best)),
        success=status == Status.CONVERGED,
        status=_CODES[status],
        message=message,
        nit=steps.taken,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
    )
