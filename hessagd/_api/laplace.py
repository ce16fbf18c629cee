"""`laplace`: standard errors, the covariance and samples, from the Hessian at a solution."""

import functools

from hessagd._adaptive.method import default_loop
from hessagd._backend.types import PyTree, UserFunction
from hessagd._curvature.compiled_derivatives import CompiledDerivatives
from hessagd._curvature.options import (
    FiniteDifferenceHessian,
    HessianArgument,
    HessianOption,
    LowRankHessian,
    SparseHessian,
    asked_block,
    given_structure,
    parse_hessian,
)
from hessagd._curvature.sparse_hessian import check_structure
from hessagd._inference.error_bars import gaussian_on_host, traced_gaussian
from hessagd._inference.laplace import Laplace, reported
from hessagd._problem.binding import Binding, Statement, bind
from hessagd._problem.bounds import Bounds
from hessagd._problem.outputs import ScalarValue
from hessagd._problem.prefixes import Choice
from hessagd._result import solution_of


def laplace(
    fun: UserFunction,
    x: PyTree,
    args: PyTree = (),
    *,
    has_aux: bool = False,
    trainable: Choice = None,
    bounds: Bounds = None,
    hessian: HessianArgument = "auto",
) -> Laplace:
    """Error bars at a solution: the Gaussian whose covariance is the inverse Hessian of `fun`.

    They are standard errors if `fun` is a negative log likelihood or posterior, summed over the
    data and not averaged. With a dense Hessian the call works inside `jax.jit` and `jax.vmap`.
    Outside them, it warns if `x` is a saddle or is far from a critical point, or if the Hessian
    fails a check of its accuracy.

    Args:
        fun: As in `minimize_critical`, and so are `args`, `has_aux` and `trainable`.
        x: The solution, or the `Result` that holds it.
        bounds: As in `minimize_critical`. Variables on a bound are held there, with a standard
            error of 0, and the message names them.
        hessian: As in `minimize_critical`, except "low_rank". A function of your own is taken at
            its word.

    Returns:
        A `Laplace`, which prints as a table.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> fit = hessagd.laplace(lambda p: ((p["mean"] - 3) / 0.5) ** 2 / 2, {"mean": 3.0})
        >>> float(fit.std["mean"])
        0.5
    """
    option, supplied = parse_hessian(hessian)
    if isinstance(option, LowRankHessian):
        raise ValueError(
            'Error bars need the whole Hessian, and "low_rank" gives a part. Use hessian="auto".'
        )
    reader = ScalarValue(bool(has_aux))
    binding = bind(Statement(fun, solution_of(x), args, reader, trainable, bounds, supplied))
    if isinstance(option, SparseHessian):
        check_structure(given_structure(option), binding.problem)
    if binding.is_traced:
        return reported(binding, *traced_gaussian(binding, option))
    return reported(binding, *gaussian_on_host(binding, _derivatives(binding, option), option))


def _derivatives(binding: Binding, hessian: HessianOption) -> CompiledDerivatives:
    """Gradients come from code that a solve with this `hessian` has compiled."""
    if not binding.problem.has_products:
        by_loop = functools.partial(default_loop(binding).evaluate, is_start=True)
        return CompiledDerivatives(binding, evaluate=by_loop)
    block = asked_block(hessian, binding.problem.size)
    plain = CompiledDerivatives(binding, block)
    if isinstance(hessian, FiniteDifferenceHessian):
        return plain
    return CompiledDerivatives(binding, block, plain.evaluate_by_kernel)
