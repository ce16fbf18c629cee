"""Algorithm 3, Reduction-To-Unbounded-Hessian.

It solves in the soft directions, and then takes one Newton step in the stiff ones.
"""

from collections.abc import Callable

import jax.numpy as jnp

from hessagd._backend.arrays import select
from hessagd._backend.packing import Packed
from hessagd._backend.sums import dot
from hessagd._backend.types import Scalar, Vector
from hessagd._certified.context import Context, Report, Subspace, report_of
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Limits, Run
from hessagd._status import Note, Status

#: Finds an eps/2-critical point of f on the subspace, given the restricted Hessian at the best
#: point of the run. It returns the run with its `stats` on the host.
InnerSolver = Callable[[Context, Run, Spectrum | None, Subspace, Limits], Run]


def _split(
    problem: Problem, x: Vector, spectrum: Spectrum, ell: Scalar, limits: Limits
) -> tuple[Subspace, Spectrum, Limits]:
    """The problem of the inner solver."""
    # By sign, not by size: a Newton step along a stiff negative direction would ascend.
    is_soft = spectrum.values <= ell
    soft = jnp.where(is_soft[:, None], spectrum.vectors, 0)
    restricted = Spectrum(jnp.where(is_soft, spectrum.values, 0), spectrum.vectors)
    # One gradient is kept back, to check the Newton step.
    limits = limits._replace(max_grads=limits.max_grads - 1)
    return Subspace(origin=x, projector=dot(soft.T, soft)), restricted, limits


def _newton_step(
    problem: Problem, run: Run, spectrum: Spectrum, ell: Scalar, data: Data, limits: Limits
) -> tuple[Run, Packed[Report]]:
    z = run.best
    is_stiff = spectrum.values > ell
    components = jnp.where(is_stiff, dot(spectrum.vectors, z.grad) / spectrum.values, 0)
    point = problem.evaluate(z.x - dot(components, spectrum.vectors), data)
    is_lower = (point.value <= z.value) & (z.grad_norm > limits.tol)
    is_better = point.is_finite & ((point.grad_norm <= limits.tol) | is_lower)
    run = Run(select(is_better, point, z), run.stats.resumed()).spent(Counts.of(n_grad=1))
    run = run.ended(run.best.grad_norm <= limits.tol, Status.CONVERGED)
    run = run.ended(True, Status.INVALID_CONSTANTS, Note.STIFF_RESIDUAL)
    return run, report_of(run)


def reduce(
    context: Context, run: Run, spectrum: Spectrum, limits: Limits, inner: InnerSolver
) -> Run:
    """From the best point of `run`, whose Hessian is `spectrum`."""
    problem = context.problem
    strategy = context.strategy
    ell = context.placed(problem.dtype.type(strategy.ell))
    space, restricted, inner_limits = problem.jitted(_split)(run.best.x, spectrum, ell, limits)
    restricted = restricted if strategy.restart.uses_hessian else None
    run = inner(context, run, restricted, space, inner_limits)
    if not run.stats.has(Status.CONVERGED):
        return run
    newton_step = problem.jitted(_newton_step)
    run, packed = newton_step(context.placed(run), spectrum, ell, context.data, limits)
    return Run(run.best, context.watched(run.best, packed).stats)
