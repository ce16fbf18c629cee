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
import scipy.sparse
from jax import Array

from hessagd._curvature.sparse.metric import Holder
from hessagd._interop.scipy_inverse import InverseHessian
from hessagd._interop.scipy_oracles import HostObjective, float64
from hessagd._methods.adaptive.driver import pass_on_host
from hessagd._methods.adaptive.options import DEFAULT, Adaptive
from hessagd._methods.adaptive.plan import Plan, sparse_plan, unseen_plan
from hessagd._methods.adaptive.solver import Solver
from hessagd._methods.monitor import Monitor
from hessagd._problem.box import Box, box_of
from hessagd._problem.parameters import starts
from hessagd._problem.run import Counts, Limits, Point, Report, Run
from hessagd._runtime.arrays import epsilon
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
    return Solver.begin(plan, Run.starting_at(Point.unevaluated(x, (), plan.rules.is_bounded))).packed()


_adopt, _context, _projected = jax.jit(Solver.adopt), jax.jit(Solver.context), jax.jit(Box.projected)
_under = jax.jit(Solver.under, static_argnums=1)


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
    box, holder = objective.box, Holder()
    first = [objective.evaluate(x0)]  # which shows the precision of the function
    plan = unseen_plan(
        x0.size, method.memory, objective.has_matrix, objective.has_products, objective.epsilon, box is not None
    )
    terms, here = plan.terms(method, limits, np.asarray, box), x0
    with float64():
        solver = _begin(plan, x0)

    def evaluate(x: Array) -> Point:
        value, grad = first.pop() if first else objective.evaluate(np.asarray(x))
        point = Point(x, value, grad, value)  # type: ignore[arg-type]  # a pass takes the norm itself
        with float64():
            return point if box is None else _projected(box, point)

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
                if scipy.sparse.issparse(hessian):
                    if not plan.is_sparse:
                        plan = sparse_plan(plan.oracle, method.memory, objective.epsilon, box is not None)
                        solver, terms = _under(solver, plan), plan.terms(method, limits, np.asarray, box)
                    hessian = holder.factorise(hessian, _context(solver, terms), epsilon(float))
                solver = _adopt(solver, hessian, Counts(plan.probes, 1, 0), terms)


def _box(bounds: Any, start: np.ndarray) -> Box | None:
    """From a `Bounds`, or a pair (low, high) for each variable."""
    if bounds is not None and not hasattr(bounds, "lb"):
        pairs = [tuple(pair) for pair in bounds]
        if len(pairs) not in (1, start.size) or any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"`bounds` must hold a pair (low, high) for each of the {start.size} variables.")
        bounds = tuple(list(side) * (start.size // len(pairs)) for side in zip(*pairs, strict=True))
    with float64():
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
        tol: Stop at Euclidean |grad| <= tol. The default is 1e-6.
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
        raise ValueError('Apart from `bounds` hessagd is unconstrained. For `constraints`, use method="trust-constr".')
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    check_type("adaptive", adaptive, Adaptive, "Adaptive(...)")
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or np.size(x0) == 0:
        raise ValueError("`x0` must be a real vector that is not empty.")
    tol = check_number("tol", next(value for value in (gtol, tol, 1e-6) if value is not None))
    maxiter = UNLIMITED if maxiter is None else check_budget("maxiter", maxiter, 0)
    max_hessians = UNLIMITED if max_hessians is None else check_budget("max_hessians", max_hessians, 0)
    start = np.array(x0, float).reshape(-1)
    box = _box(bounds, start)
    objective = HostObjective(
        fun, args if isinstance(args, tuple) else (args,), None if isinstance(jac, str) else jac, hess, hessp, box
    )
    steps = _Steps(callback, maxiter)
    monitor = Monitor(max_seconds=max_seconds)
    budgets = (np.int32(budget) for budget in (check_budget("max_grads", max_grads, 1), max_hessians))
    limits = Limits(np.float64(tol), *budgets)  # type: ignore[arg-type]
    report, best = _iterate(objective, start if box is None else start.clip(*box), adaptive, limits, steps, monitor)
    report = report.confirmed(tol)
    if report.status == RUNNING and monitor.verdict is None:
        status, message = Status.MAX_GRADS, "The maximum number of iterations, `maxiter`, was reached."
    else:
        status, notes = monitor.outcome(report)
        # The advice on `second_order` is for minimize_critical.
        message = describe(status, Note(notes), advises=False)
    if disp:
        print(message)  # noqa: T201 (SciPy's convention)
    x, grad = np.array(best.x), np.array(best.grad) + (0 if box is None else np.array(best.held))
    return OptimizeResult(
        x=x,
        fun=report.value,
        jac=grad,
        hess_inv=InverseHessian(objective, x.copy(), grad.copy()),
        success=status == Status.CONVERGED,
        status=_CODES[status],
        message=message,
        nit=steps.taken,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
    )
