"""`scipy_method`: the default method for `scipy.optimize.minimize`, on plain NumPy functions.

The user's function is called from Python, between compiled halves of a step. Its exceptions therefore reach the
caller as they are, Ctrl-C included, and it runs under the user's own JAX settings.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._interop.scipy_oracles import HostObjective, float64
from hessagd._methods.adaptive.driver import pass_on_host
from hessagd._methods.adaptive.options import DEFAULT, Adaptive
from hessagd._methods.adaptive.plan import Plan, unseen_plan
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.monitor import Monitor
from hessagd._problem.run import Counts, Limits, Point, Report, Run
from hessagd._runtime.checks import UNLIMITED, check_budget, check_number, check_type
from hessagd._status import RUNNING, Note, Status, describe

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


@functools.partial(jax.jit, static_argnums=0)
def _begin(plan: Plan, x: Array) -> Solver:
    return Solver.begin(plan, Run.starting_at(Point.unevaluated(x))).packed()


_adopt = jax.jit(Solver.adopt)


class _Steps:
    """Counts accepted steps, and reports each to a callback of either of SciPy's two forms."""

    def __init__(self, callback: Callable[..., Any] | None, maxiter: int) -> None:
        self.taken, self._callback, self._maxiter = 0, callback, maxiter
        try:
            self._takes_result = callback and set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except ValueError:  # a built-in with no signature
            self._takes_result = False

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


def _iterate(
    objective: HostObjective, x0: np.ndarray, method: Adaptive, limits: Limits, steps: _Steps, monitor: Monitor
) -> tuple[Report, Point]:
    first = [objective.evaluate(x0)]  # which shows the precision of the function
    plan = unseen_plan(x0.size, method.memory, objective.has_matrix, objective.has_products, objective.epsilon)
    terms, here = plan.terms(method, limits, np.asarray), x0
    with float64():
        solver = _begin(plan, x0)

    def evaluate(x: Array) -> Point:
        value, grad = first.pop() if first else objective.evaluate(np.asarray(x))
        return Point(x, value, grad, value)  # type: ignore[arg-type]  # a pass takes the norm itself

    while True:
        solver, point, report = pass_on_host(plan, solver, evaluate, terms, float64)
        goes_on = monitor.goes_on(report, solver.best)
        reached = point if goes_on else solver.best
        if not np.array_equal(reached.x, here, equal_nan=True):
            here = np.array(reached.x)
            if steps.stop_after(here.copy(), float(reached.value)) and goes_on:
                return report._replace(status=Status.STOPPED), solver.best
        if not goes_on or steps.are_spent:
            return report, solver.best
        if report.wants_hessian:
            hessian = objective.hessian(here, np.asarray(point.grad), plan.oracle, report.n_hess)
            with float64():
                solver = _adopt(solver, hessian, Counts(plan.probes, 1, 0), terms)


def _bounds_anything(bounds: Any) -> bool:
    if bounds is None:
        return False
    pairs = np.broadcast(bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return any(low not in (None, -np.inf) or high not in (None, np.inf) for low, high in pairs)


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

    `args`, `jac`, `hess`, `hessp` and `callback` are as in SciPy. Missing derivatives come from finite differences.
    The keywords from `gtol` on are passed in `options`.

    Args:
        tol: Stop at Euclidean |grad| <= tol. The default is 1e-6.
        gtol: The same. It takes precedence.
        maxiter: A cap on accepted steps.
        disp: Print the message at the end.
        max_grads: As in `minimize_critical`.
        max_hessians: As in `minimize_critical`.
        max_seconds: As in `minimize_critical`.
        adaptive: The options of `Adaptive`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`, `njev` and `nhev`.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> import hessagd
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=hessagd.scipy_method).x.round(4)
        array([1., 1.])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # noqa: PLC0415 (slow to import)

    if _bounds_anything(bounds) or constraints:
        raise ValueError(
            "hessagd is unconstrained, and cannot honour `bounds` or `constraints`. Reparametrise (x = exp(u) for "
            'x > 0), or use method="L-BFGS-B" or "trust-constr".'
        )
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    check_type("adaptive", adaptive, Adaptive, "Adaptive(...)")
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or np.size(x0) == 0:
        raise ValueError("`x0` must be a real vector that is not empty.")
    tol = check_number("tol", next(value for value in (gtol, tol, 1e-6) if value is not None))
    maxiter = UNLIMITED if maxiter is None else check_budget("maxiter", maxiter, 0)
    max_hessians = UNLIMITED if max_hessians is None else check_budget("max_hessians", max_hessians, 0)
    objective = HostObjective(
        fun, args if isinstance(args, tuple) else (args,), None if isinstance(jac, str) else jac, hess, hessp
    )
    steps = _Steps(callback, maxiter)
    monitor = Monitor(max_seconds=max_seconds)
    budgets = (np.int32(budget) for budget in (check_budget("max_grads", max_grads, 1), max_hessians))
    limits = Limits(np.float64(tol), *budgets)  # type: ignore[arg-type]
    report, best = _iterate(objective, np.array(x0, float).reshape(-1), adaptive, limits, steps, monitor)
    report = report.confirmed(tol)
    if report.status == RUNNING and monitor.verdict is None:
        status, message = Status.MAX_GRADS, "The maximum number of iterations, `maxiter`, was reached."
    else:
        status, notes = monitor.outcome(report)
        # The advice on `second_order` is for minimize_critical.
        message = describe(status, Note(notes)).replace(": `second_order=True` rules out saddles and maxima", "")
    if disp:
        print(message)  # noqa: T201 (SciPy's convention)
    return OptimizeResult(
        x=np.array(best.x),
        fun=report.value,
        jac=np.array(best.grad),
        success=status == Status.CONVERGED,
        status=_CODES[status],
        message=message,
        nit=steps.taken,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
    )
