"""`laplace`: standard errors, the covariance and samples, from the Hessian at a solution."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hessagd._adaptive.method import default_loop
from hessagd._backend import memory
from hessagd._backend.arrays import PyTree, count
from hessagd._backend.checks import callers_level
from hessagd._backend.devices import fetch
from hessagd._curvature import oracles
from hessagd._curvature.decomposition import FLAT
from hessagd._curvature.derivatives import CompiledDerivatives, Derivatives, KernelDerivatives
from hessagd._curvature.differences import confirmed_sizes
from hessagd._curvature.oracles import (
    FiniteDifferenceHessian,
    HessianArgument,
    LowRankHessian,
    Oracle,
    SparseHessian,
)
from hessagd._curvature.sparse_hessian import Source
from hessagd._inference.dense_gaussian import Summary, dense_gaussian
from hessagd._inference.laplace import FAR, Doubt, Laplace
from hessagd._inference.sparse_gaussian import sparse_gaussian
from hessagd._problem.binding import Binding, bind
from hessagd._problem.objective import Data, Problem
from hessagd._problem.outputs import Returns
from hessagd._problem.run import Point
from hessagd._result import solution_of
from hessagd._sparse.factor import Matrix, upper_of

#: Beyond this size an eigendecomposition takes seconds, so a sparse Hessian is looked for.
DENSE_LIMIT = 2000
# Up to this size, sparse error bars that fail their check are replaced by dense ones.
_DENSE_FALLBACK = 4000


def laplace(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    trainable: Any = None,
    bounds: Any = None,
    hessian: HessianArgument = "auto",
) -> Laplace:
    """Error bars at a solution: the Gaussian whose covariance is the inverse Hessian of `fun` at `x`.

    They are standard errors if `fun` is a negative log likelihood or posterior, summed over the data and not averaged.
    With a dense Hessian the call works inside `jax.jit` and `jax.vmap`. Outside them, it warns if `x` is a saddle or
    is far from a critical point, or if the Hessian fails a check of its accuracy.

    Args:
        fun: As in `minimize_critical`, and so are `args`, `has_aux` and `trainable`.
        x: The solution, or the `Result` that holds it.
        bounds: As in `minimize_critical`. Variables on a bound are held there, with a standard error of 0, and
            the message names them.
        hessian: As in `minimize_critical`, except "low_rank". A function of your own is taken at its word.

    Returns:
        A `Laplace`, which prints as a table.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> fit = hessagd.laplace(lambda p: ((p["mean"] - 3) / 0.5) ** 2 / 2, {"mean": 3.0})
        >>> float(fit.std["mean"])
        0.5
    """
    oracle, supplied = oracles.parse_oracle(hessian)
    if isinstance(oracle, LowRankHessian):
        raise ValueError(
            'Error bars need the whole Hessian, and "low_rank" gives a part. Use hessian="auto".'
        )
    binding = bind(fun, solution_of(x), args, supplied, Returns(has_aux), trainable, bounds)
    problem = binding.problem
    if oracle is not None:
        oracles.check_oracle(oracle, problem)
    derivatives = None if binding.is_traced else _derivatives(binding, oracle)
    with np.errstate(all="ignore"):
        found = _sparse_gaussian(binding, derivatives, oracle)
    if found is not None:
        gaussian, summary = found
    else:
        size = problem.size
        oracle = (
            oracles.dense_oracle(problem)
            if oracle is None or isinstance(oracle, SparseHessian)
            else oracle
        )
        advice = "Choose fewer parameters with `trainable`"
        memory.require(
            oracles.query_memory(oracle, size, problem.dtype),
            f"A dense Hessian at d = {size:,}",
            advice,
        )
        if derivatives is None:
            gaussian, summary = problem.jitted(_traced_gaussian, oracle)(binding.x, binding.data)
        else:
            with np.errstate(all="ignore"):
                gaussian, summary = dense_gaussian(
                    derivatives, oracle, derivatives.evaluate(fetch(binding.x))
                )
    return reported(binding, gaussian, summary)


def reported(binding: Binding, gaussian: Any, summary: Summary) -> Laplace:
    """With a warning if one is due."""
    is_doubtful = not binding.is_traced and (
        summary.is_saddle or summary.doubt or not summary.distance <= FAR
    )
    # The user may write to their array later.
    x: Any = (
        binding.x if binding.is_traced else binding.placement.replicate(np.array(fetch(binding.x)))
    )
    gaussian, (std, *numbers, doubt) = jax.tree.map(
        binding.placement.replicate, (gaussian, summary)
    )
    fit = Laplace(binding.tree(x), binding.variables_tree(std), *numbers, gaussian, doubt)  # type: ignore[call-arg]
    if is_doubtful:
        warnings.warn(fit.message, RuntimeWarning, stacklevel=callers_level())
    return fit


def _derivatives(binding: Binding, oracle: Oracle | None) -> Derivatives:
    """Gradients come from code that a solve with this `hessian` has compiled."""
    problem = binding.problem
    if not problem.has_products:
        return CompiledDerivatives(
            binding, evaluate=functools.partial(default_loop(binding).evaluate, is_start=True)
        )
    has_kernel = not isinstance(oracle, FiniteDifferenceHessian)
    return (KernelDerivatives if has_kernel else CompiledDerivatives)(
        binding, oracles.block_size(oracle, problem.size)
    )


def _traced_gaussian(problem: Problem, oracle: Oracle, x: Any, data: Data) -> Any:
    derivatives = Derivatives(problem, data, oracles.block_size(oracle, problem.size))
    return dense_gaussian(derivatives, oracle, derivatives.evaluate(x))


def _sparse_gaussian(binding: Binding, derivatives: Any, oracle: Oracle | None) -> Any:
    """The Gaussian and its summary, or None if the Hessian is to be dense."""
    problem, is_asked = binding.problem, isinstance(oracle, SparseHessian)
    if binding.is_traced:
        if is_asked:
            raise ValueError(
                "`laplace` cannot use a sparse Hessian inside jax.jit, jax.vmap or jax.grad."
            )
        return None
    is_supplied = binding.has_sparse_hessian
    if not (
        is_asked
        or is_supplied
        or (oracle is None and problem.size > DENSE_LIMIT and problem.has_products)
    ):
        return None
    point, box = derivatives.evaluate(fetch(binding.x)), derivatives.box
    free = np.ones(problem.size, bool) if box is None else box.is_inside(point.x)
    if is_supplied:

        def supplied(step: np.ndarray) -> Any:
            x = binding.placement.results(_moved(derivatives, point, step).x)
            return Matrix(upper_of(binding.sparse_hessian(x), problem.size))

        return sparse_gaussian(supplied, point, free, derivatives.error)
    # A pattern that was kept from a solve may belong to other data, and one that is given may miss entries.
    given, found = oracles.given_structure(oracle), None
    for structure in [given] * bool(given) + [None] * problem.has_products:
        try:
            found = _from_products(
                Source(derivatives, structure, remembers=False), derivatives, point, free
            )
        except ValueError:
            if is_asked and found is None:
                raise
        if found and not found[1].doubt:
            return found
    return found if problem.size > _DENSE_FALLBACK else None


def _moved(derivatives: Derivatives, point: Point, step: np.ndarray) -> Point:
    x, box = (point.x + step).astype(point.x.dtype), derivatives.box
    return (
        derivatives.evaluate(x if box is None else box.project(x))._replace(sizes=point.sizes)
        if step.any()
        else point
    )


def _from_products(source: Source, derivatives: Derivatives, point: Point, free: np.ndarray) -> Any:
    source.establish(point)
    error, disagree = derivatives.error, np.False_
    if not derivatives.problem.has_products:

        def diagonal(at: Point, _: bool) -> Any:
            return source.hessian(at).upper.diagonal().astype(at.x.dtype)[:, None]

        sizes, _, disagree = confirmed_sizes(diagonal, point, free)
        point, error = point._replace(sizes=sizes), error**0.5 / FLAT
    gaussian, summary = sparse_gaussian(
        lambda step: source.hessian(_moved(derivatives, point, step)),
        point,
        free,
        error,
        derivatives.block_product(point),
    )
    if (
        summary.is_saddle and derivatives.problem.local
    ):  # it may be only the sparse part that is indefinite
        return None
    return gaussian, summary._replace(doubt=count(Doubt.STEPS.value)) if disagree.any() else summary
