"""`laplace`: standard errors, the covariance and samples, from the Hessian at a solution."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hessagd._curvature import oracles
from hessagd._curvature.gaussian import SparseGaussian, dense_gaussian
from hessagd._curvature.oracles import HessianArgument, LowRankHessian, Oracle, SparseHessian
from hessagd._curvature.sparse.factor import upper_of
from hessagd._curvature.sparse.source import Source
from hessagd._laplace import Laplace
from hessagd._problem.binding import Binding, bind
from hessagd._problem.objective import Problem
from hessagd._runtime import memory
from hessagd._runtime.arrays import PyTree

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
    gaussian: Any = _sparse_gaussian(binding, oracle)
    if gaussian is None:
        oracle, size = oracle or oracles.dense_oracle(problem), problem.size
        advice = "Choose fewer parameters with `trainable`"
        memory.require(oracles.query_memory(oracle, size, problem.dtype), f"A dense Hessian at d = {size:,}", advice)
        gaussian, summary = problem.jitted(dense_gaussian, oracle)(binding.x, binding.data)
    else:
        summary = gaussian.summary
    layout = problem.layout
    std = summary.std if layout.is_vector else layout.tree(layout.jitted(type(layout).unravel)(summary.std))
    fit = Laplace(binding.tree(binding.x), std, summary.logdet, summary.distance, summary.is_saddle, gaussian)
    if not binding.is_traced and not fit.success:
        warnings.warn(fit.message, RuntimeWarning, stacklevel=2)
    return fit


def _sparse_gaussian(binding: Binding, oracle: Oracle | None) -> SparseGaussian | None:
    """None if the Hessian is to be dense."""
    problem, data, is_asked = binding.problem, binding.data, isinstance(oracle, SparseHessian)
    if binding.is_traced:
        if is_asked:
            raise ValueError("`laplace` cannot use a sparse Hessian inside jax.jit, jax.vmap or jax.grad.")
        return None
    is_supplied = binding.has_sparse_hessian
    if not (is_asked or is_supplied or (oracle is None and problem.size > _DENSE_LIMIT and problem.has_products)):
        return None
    point, box = problem.jitted(Problem.evaluate)(binding.x, data), problem.box(data)
    if is_supplied:
        upper = upper_of(binding.sparse_hessian(binding.x), problem.size)
    else:
        source = Source(problem, data, oracles.given_structure(oracle))
        try:
            source.establish(point, keeps_failure=not is_asked)
            upper = source.upper(point)
        except ValueError:
            if is_asked:
                raise
            return None
    free = np.ones(problem.size, bool) if box is None else np.asarray(box.is_inside(binding.x))
    return SparseGaussian(upper, jax.device_get(point.grad), free)
