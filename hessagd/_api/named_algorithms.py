"""The entry points of `hessagd.theory`: each checks its call and runs one algorithm of the paper."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._api.minimize import minimize_critical
from hessagd._backend.arrays import PyTree, count, norm
from hessagd._backend.checks import UNLIMITED, check_integer, check_number, check_type
from hessagd._certified import critical_or_progress as algorithm_1
from hessagd._certified import parameters
from hessagd._certified.context import (
    Context,
    Subspace,
    as_arrays,
    evaluate_in,
    in_subspace,
    project,
)
from hessagd._certified.method import Pinned
from hessagd._certified.options import Certified
from hessagd._curvature.low_rank import Spectrum
from hessagd._curvature.oracles import FiniteDifferenceHessian, HessianArgument, parse_oracle
from hessagd._problem.binding import bind
from hessagd._problem.objective import Data, Problem
from hessagd._problem.outputs import Returns
from hessagd._problem.run import Counts, Limits, Report, Run, pack_report, read_report
from hessagd._result import Result
from hessagd._status import Status


class EpochResult(NamedTuple):
    """The outcome of Algorithm 1.

    Attributes:
        x: The output point.
        triggered: True if the movement trigger fired, and the value fell by `decrease` or more. False if all K
            steps ran, and |grad f(x)| <= tol.
        n_grad: The gradients spent, at most K.
        decrease: D, the fall in value that Theorem 2 promises for a triggered epoch.
    """

    x: PyTree
    triggered: Array
    n_grad: Array
    decrease: float


def _epoch(
    problem: Problem, x: Array, hessian: Array, data: Data, q: parameters.EpochParameters
) -> Any:
    values, vectors = jnp.linalg.eigh(hessian)
    metric = algorithm_1.banded_metric(Spectrum(values, vectors.T), q, problem.dtype)
    gradient = functools.partial(problem.gradient, data=data)
    epoch = algorithm_1.further_steps(
        gradient, algorithm_1.first_step(x, gradient(x), metric, q), metric, q, q.K
    )
    return algorithm_1.output(epoch, q), epoch.triggered, epoch.k


def critical_or_progress(
    fun: Callable[..., Any],
    x0: PyTree,
    hessian: Any,
    args: Any = (),
    *,
    tol: float,
    L1: float,
    L2: float,
    hessian_error: float,
    polylog: bool = True,
) -> EpochResult:
    """Algorithm 1: one epoch of AGD in the norm of phi(H). It finds a critical point or lowers the value.

    It can be used inside `jax.jit` and `jax.vmap`.

    Args:
        fun: `fun(x, *args)`, a real scalar.
        x0: The start.
        hessian: The (d, d) matrix H. Theorem 2 needs it within `hessian_error` of the Hessian at `x0`, and no
            eigenvalue below -`hessian_error`. Neither is checked.
        args: Further arguments of `fun`.
        tol: The paper's epsilon, at most `hessian_error`^2 / `L2`.
        L1: A Lipschitz constant of the gradient.
        L2: A Lipschitz constant of the Hessian.
        hessian_error: The paper's delta, above 0.
        polylog: False drops the p^8 factors and the floor of 16 on p, and with them the guarantee.
    """
    given = {"tol": tol, "L1": L1, "L2": L2, "hessian_error": hessian_error}
    tol, L1, L2, d1 = (check_number(name, value, positive=True) for name, value in given.items())
    if tol > d1**2 / L2 * (1 + 1e-12):
        raise ValueError(
            f"`tol` must be at most hessian_error^2 / L2 = {d1**2 / L2:.3g}. Raise `hessian_error`."
        )
    q = parameters.epoch_parameters(tol, L2, d1, parameters.band_count(L1, d1, polylog), polylog)
    if q.K > UNLIMITED:
        raise ValueError(
            f"These constants give an epoch of {q.K:.3g} steps. Raise `tol`, or use `polylog=False`."
        )
    binding = bind(fun, x0, args, None, Returns())
    problem = binding.problem
    matrix = jnp.asarray(hessian, problem.dtype)
    if jnp.atleast_2d(matrix).shape != (problem.size, problem.size):
        raise ValueError(
            f"`hessian` must have shape ({problem.size}, {problem.size}), but it has {matrix.shape}."
        )
    x, triggered, n_grad = problem.jitted(_epoch)(
        binding.x, jnp.atleast_2d(matrix), binding.data, as_arrays(q, problem.dtype)
    )
    return EpochResult(binding.tree(x), triggered, n_grad, q.D)


_check_method = functools.partial(
    check_type, "method", kind=Certified, wanted="Certified(L2=..., gap=...)"
)


def restarted_agd(
    fun: Callable[..., Any], x0: PyTree, args: Any = (), *, method: Certified, **options: Any
) -> Result:
    """Algorithm 2: restarts of Algorithm 1, with a new Hessian after each R of movement.

    `method` holds the constants, and must include `L1`. The other options are those of `minimize_critical`.
    """
    _check_method(method)
    if method.L1 is None:
        raise ValueError(
            "Algorithm 2 needs `L1`: give Certified(..., L1=...), or use reduce_to_bounded_hessian."
        )
    return minimize_critical(
        fun, x0, args, method=Pinned(**vars(method), algorithm="restarted_agd"), **options
    )


def reduce_to_bounded_hessian(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Certified,
    solver: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Algorithm 3: solve where the Hessian at `x0` is at most ell, then take a Newton step in the other directions.

    Args:
        fun: `fun(x, *args)`, a real scalar.
        x0: The start.
        args: Further arguments of `fun`.
        method: The constants. `L1` is not used.
        solver: The inner solver, by default Algorithm 2. It is called as
            `solver(restricted_fun, vector, tol=..., max_grads=..., max_hessians=...)`, so `minimize_critical` is
            one. It returns a `Result`, or just a vector, whose queries then go uncounted.
        **options: Those of `minimize_critical`.
    """
    _check_method(method)
    choice = Pinned(**vars(method), algorithm="reduction")
    if solver is not None:
        choice = dataclasses.replace(choice, inner=functools.partial(_run_foreign_solver, solver))
    return minimize_critical(fun, x0, args, method=choice, **options)


def _run_foreign_solver(
    solver: Callable[..., Any],
    context: Context,
    run: Run,
    _: Spectrum | None,
    space: Subspace,
    limits: Limits,
) -> tuple[Run, Report]:
    problem, data, before = context.problem, context.data, read_report(pack_report(run))
    # One gradient is kept back to evaluate the solver's answer, which is not taken on trust.
    max_grads = int(limits.max_grads) - before.n_grad - 1
    run = run.ended(max_grads < 1, Status.MAX_GRADS)
    if run.stats.running:

        def restricted(x: Array) -> Array:
            return problem.value_and_extras(in_subspace(space, x), data)[0]

        cap = int(limits.max_hessians)
        budgets = {
            "max_grads": max_grads,
            "max_hessians": None if cap == UNLIMITED else cap - before.n_hess,
        }
        answer = solver(restricted, run.best.x, tol=float(context.terms.tol), **budgets)
        spent = Counts(*(count(getattr(answer, name, 0)) for name in Counts._fields)).plus(
            Counts(n_grad=1)
        )
        point = evaluate_in(
            space, problem, jnp.asarray(getattr(answer, "x", answer), problem.dtype), data
        )
        soft = project(space, point.grad)
        is_critical = point.finite & (norm(soft) <= context.terms.tol)
        run = run._replace(
            best=point
            if is_critical or (point.finite and point.value <= run.best.value)
            else run.best
        )
        run = run.spent(spent).ended(is_critical, Status.CONVERGED)
        is_explained = isinstance(answer, Result) and not answer.success
        run = run.ended(True, answer.status if is_explained else Status.PRECISION_LIMIT)
    return run, read_report(pack_report(run))


def query_bounds(
    method: Certified,
    *,
    tol: float,
    max_hessians: int | None = None,
    hessian: HessianArgument = "auto",
    size: int | None = None,
) -> parameters.QueryBounds:
    """The gradients and Hessians that the theorems promise for a call of `minimize_critical`, without running it.

    Args:
        method: The constants.
        tol: The paper's epsilon.
        max_hessians: The paper's n_H. None is no cap, or Corollary 1's choice with finite differences.
        hessian: The oracle. Only finite differences change the bounds.
        size: The number of variables d, which finite differences need.

    Example:
        >>> from hessagd import Certified, theory
        >>> bounds = theory.query_bounds(Certified(L2=1, gap=16.35, L1=101), tol=1e-2, max_hessians=10)
        >>> f"{bounds.n_grad:.1e}", bounds.n_hess, bounds.epoch_length
        ('1.1e+23', 8, 23012)
    """
    _check_method(method)
    oracle, _ = parse_oracle(hessian)
    if size is None and isinstance(oracle, FiniteDifferenceHessian):
        raise ValueError(
            "With finite differences the bounds depend on the number of variables: give `size`."
        )
    size = 1 if size is None else check_integer("size", size, 1)
    cap = None if max_hessians is None else check_integer("max_hessians", max_hessians, 0)
    strategy = parameters.choose_strategy(
        method, oracle, check_number("tol", tol, positive=True), cap, size
    )
    return parameters.bounds_of(strategy, size)
