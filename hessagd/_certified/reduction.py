"""Algorithm 3, Reduction-To-Unbounded-Hessian: solve in the soft directions, then one Newton step in the stiff."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import dot, select
from hessagd._certified.context import Context, Subspace
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Report, Run, pack_report, read_report
from hessagd._status import Note, Status

#: Finds an eps/2-critical point of f on the subspace, given the restricted Hessian at the best point of the run.
InnerSolver = Callable[[Context, Run, Spectrum | None, Subspace, Limits], tuple[Run, Report]]


def _split(
    problem: Problem, x: Array, spectrum: Spectrum, ell: Array, limits: Limits
) -> tuple[Subspace, Spectrum, Limits]:
    # By sign, not by size: a Newton step along a stiff negative direction would ascend.
    is_soft = spectrum.values <= ell
    soft = jnp.where(is_soft[:, None], spectrum.vectors, 0)
    restricted = Spectrum(jnp.where(is_soft, spectrum.values, 0), spectrum.vectors)
    # One gradient is kept back, to check the Newton step.
    return (
        Subspace(x, dot(soft.T, soft)),
        restricted,
        limits._replace(max_grads=limits.max_grads - 1),
    )


def _newton_step(
    problem: Problem, run: Run, spectrum: Spectrum, ell: Array, data: Data, limits: Limits
) -> tuple[Run, Array]:
    z = run.best
    components = jnp.where(
        spectrum.values > ell, dot(spectrum.vectors, z.grad) / spectrum.values, 0
    )
    point = problem.evaluate(z.x - dot(components, spectrum.vectors), data)
    is_better = point.finite & (
        (point.grad_norm <= limits.tol) | ((point.value <= z.value) & (z.grad_norm > limits.tol))
    )
    run = Run(select(is_better, point, z), run.stats.resumed()).spent(Counts(n_grad=1))
    run = run.ended(run.best.grad_norm <= limits.tol, Status.CONVERGED)
    run = run.ended(True, Status.INVALID_CONSTANTS, Note.STIFF_RESIDUAL)
    return run, pack_report(run)


def reduce(
    context: Context, run: Run, spectrum: Spectrum, limits: Limits, inner: InnerSolver
) -> tuple[Run, Report]:
    """Run Algorithm 3 from the best point of `run`, whose Hessian is `spectrum`."""
    problem, strategy = context.problem, context.strategy
    assert strategy.ell is not None
    ell = context.placement.replicate(problem.dtype.type(strategy.ell))
    space, restricted, inner_limits = problem.jitted(_split)(run.best.x, spectrum, ell, limits)
    run, report = inner(
        context, run, restricted if strategy.restart.uses_hessian else None, space, inner_limits
    )
    if report.status != Status.CONVERGED:
        return run, report
    run, packed = problem.jitted(_newton_step)(run, spectrum, ell, context.data, limits)
    report = read_report(packed)
    context.monitor.goes_on(report, run.best)
    return run, report
