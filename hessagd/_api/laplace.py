"""`laplace`: standard errors, the covariance and samples, from the Hessian at a solution."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hessagd._curvature import oracles
from hessagd._curvature.derivatives import CompiledDerivatives, Derivatives, KernelDerivatives
from hessagd._curvature.gaussian import SparseGaussian, dense_gaussian
from hessagd._curvature.oracles import FiniteDifferenceHessian, HessianArgument, LowRankHessian, Oracle, SparseHessian
from hessagd._curvature.sparse.factor import upper_of
from hessagd._curvature.sparse.source import Source
from hessagd._laplace import FAR, Laplace
from hessagd._problem.binding import Binding, bind
from hessagd._problem.objective import Data, Problem
from hessagd._runtime import memory
from hessagd._runtime.arrays import PyTree
from hessagd._runtime.devices import fetch

# Beyond this size an eigendecomposition takes seconds, so a sparse Hessian is looked for.
_DENSE_LIMIT = 2000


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
    is far from a critical point.

    Args:
        fun: As in `minimize_critical`, and so are `args`, `has_aux` and `trainable`.
        x: The solution, usually `result.x`.
        bounds: As in `minimize_critical`. Variables on a bound are held there, with a standard error of 0.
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
        raise ValueError('Error bars need the whole Hessian, and "low_rank" gives a part. Use hessian="auto".')
    binding = bind(fun, x, args, supplied, has_aux, trainable, bounds)
    problem = binding.problem
    if oracle is not None:
        oracles.check_oracle(oracle, problem)
    derivatives = None if binding.is_traced else _derivatives(binding, oracle)
    gaussian: Any = _sparse_gaussian(binding, derivatives, oracle)
    if gaussian is not None:
        summary = gaussian.summary
    else:
        oracle, size = oracle or oracles.dense_oracle(problem), problem.size
        advice = "Choose fewer parameters with `trainable`"
        memory.require(oracles.query_memory(oracle, size, problem.dtype), f"A dense Hessian at d = {size:,}", advice)
        if derivatives is None:
            gaussian, summary = problem.jitted(_traced_gaussian, oracle)(binding.x, binding.data)
        else:
            with np.errstate(all="ignore"):
                gaussian, summary = dense_gaussian(derivatives, oracle, fetch(binding.x))
    is_doubtful = not binding.is_traced and (summary.is_saddle or not summary.distance <= FAR)
    gaussian, summary = jax.tree.map(binding.placement.replicate, (gaussian, summary))
    fit = Laplace(binding.tree(binding.x), binding.variables_tree(summary.std), *summary[1:], gaussian)  # type: ignore[call-arg]
    if is_doubtful:
        warnings.warn(fit.message, RuntimeWarning, stacklevel=2)
    return fit


def _derivatives(binding: Binding, oracle: Oracle | None) -> Derivatives:
    """Gradients come from the kernel that a solve with this `hessian` compiles for its products."""
    problem = binding.problem
    has_kernel = problem.has_products and not isinstance(oracle, FiniteDifferenceHessian)
    return (KernelDerivatives if has_kernel else CompiledDerivatives)(binding, oracles.block_size(oracle, problem.size))


def _traced_gaussian(problem: Problem, oracle: Oracle, x: Any, data: Data) -> Any:
    return dense_gaussian(Derivatives(problem, data, oracles.block_size(oracle, problem.size)), oracle, x)


def _sparse_gaussian(binding: Binding, derivatives: Any, oracle: Oracle | None) -> SparseGaussian | None:
    """None if the Hessian is to be dense."""
    problem, is_asked = binding.problem, isinstance(oracle, SparseHessian)
    if binding.is_traced:
        if is_asked:
            raise ValueError("`laplace` cannot use a sparse Hessian inside jax.jit, jax.vmap or jax.grad.")
        return None
    is_supplied = binding.has_sparse_hessian
    if not (is_asked or is_supplied or (oracle is None and problem.size > _DENSE_LIMIT and problem.has_products)):
        return None
    point, box = derivatives.evaluate(fetch(binding.x)), derivatives.box
    if is_supplied:
        upper = upper_of(binding.sparse_hessian(binding.x), problem.size)
    else:
        source = Source(derivatives, oracles.given_structure(oracle))
        try:
            source.establish(point)
            upper = source.upper(point)
        except ValueError:
            if is_asked:
                raise
            return None
    free = np.ones(problem.size, bool) if box is None else box.is_inside(point.x)
    return SparseGaussian(upper, point.grad, free)
