"""A solver of the user's in the place of Algorithm 2, inside the reduction."""

import jax.numpy as jnp

from hessagd._backend.checks import UNLIMITED
from hessagd._backend.devices import fetch
from hessagd._backend.sums import norm
from hessagd._backend.types import Scalar, UserFunction, Vector
from hessagd._certified.context import Context, Subspace, evaluate_in, in_subspace, project
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.run import Counts, Limits, Run
from hessagd._result import Result
from hessagd._status import Status


def run_foreign_solver(
    solver: UserFunction,
    context: Context,
    run: Run,
    _spectrum: Spectrum | None,
    space: Subspace,
    limits: Limits,
) -> Run:
    """With its first argument given, it is an `InnerSolver`."""
    problem = context.problem
    best = run.best
    stats = fetch(run.stats)
    # One gradient is kept back to evaluate the solver's answer, which is not taken on trust.
    max_grads = int(limits.max_grads) - int(stats.counts.n_grad) - 1
    stats = stats.ended(max_grads < 1, Status.MAX_GRADS)
    if not stats.is_running:
        return Run(best, stats)

    def restricted(x: Vector) -> Scalar:
        value, _ = problem.value_and_extras(in_subspace(space, x), context.data)
        return value

    tol = float(context.terms.tol)
    cap = int(limits.max_hessians)
    max_hessians = None if cap == UNLIMITED else cap - int(stats.counts.n_hess)
    answer = solver(restricted, best.x, tol=tol, max_grads=max_grads, max_hessians=max_hessians)
    spent = Counts.of(*(int(getattr(answer, name, 0)) for name in Counts._fields))
    x = jnp.asarray(getattr(answer, "x", answer), problem.dtype)
    point = evaluate_in(space, problem, x, context.data)

    is_critical = bool(point.is_finite & (norm(project(space, point.grad)) <= tol))
    if is_critical or (point.is_finite and point.value <= best.value):
        best = point
    stats = stats.spent(spent).spent(Counts.of(n_grad=1)).ended(is_critical, Status.CONVERGED)
    is_explained = isinstance(answer, Result) and not answer.success
    return Run(best, stats.ended(True, answer.status if is_explained else Status.PRECISION_LIMIT))
