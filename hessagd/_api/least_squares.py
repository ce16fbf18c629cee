"""`least_squares`: fits with lazy Gauss-Newton matrices, and their error bars."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._adaptive.method import default_config, default_loop
from hessagd._adaptive.options import DEFAULT
from hessagd._api.laplace import DENSE_LIMIT, reported
from hessagd._api.minimize import minimize_critical, minimized
from hessagd._backend import memory
from hessagd._backend.arrays import PyTree, count, is_traced
from hessagd._backend.checks import check_number
from hessagd._backend.devices import fetch
from hessagd._backend.namespace import xp
from hessagd._curvature import oracles
from hessagd._curvature.derivatives import CompiledDerivatives, Derivatives
from hessagd._curvature.oracles import GaussNewton, SparseHessian
from hessagd._inference.dense_gaussian import dense_gaussian
from hessagd._inference.laplace import Doubt, Laplace
from hessagd._inference.sparse_gaussian import sparse_gaussian
from hessagd._least_squares.sparse_jacobian import sparse_source
from hessagd._problem.binding import Binding
from hessagd._problem.outputs import LOSSES, Returns
from hessagd._problem.run import Point
from hessagd._result import Result
from hessagd._sparse.factor import SMALLEST_SPARSE

_DEFAULTS: Any = minimize_critical.__kwdefaults__


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    errors: str | None = None,
    **options: Any,
) -> Result:
    """Minimise half the sum of squared residuals. Their Jacobian, dense or sparse, is found without help.

    Args:
        residuals: `residuals(x, *args)`, a JAX function that returns an array or a pytree of arrays. A complex
            residual counts as two real ones.
        x0: As in `minimize_critical`, and so is `args`.
        loss: "linear", or for data with outliers "huber", "soft_l1", "cauchy" or "arctan", as SciPy defines them.
        f_scale: The size of residual from which those losses discount it.
        errors: "absolute" gives error bars for residuals that are in units of their noise. "scaled" estimates that
            noise from the fit, as `curve_fit` does.
        **options: Those of `minimize_critical`. With `hessian` at "auto", "sparse" or a `SparseHessian` it stands for
            the Gauss-Newton matrix, and otherwise for the true Hessian.

    Returns:
        A `Result` with `residuals`, and with `errors` if they were asked for. Its `value` is SciPy's cost.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> t, y = jnp.arange(4.0), jnp.array([0.1, 1.9, 4.1, 5.9])
        >>> fit = hessagd.least_squares(lambda slope: slope * t - y, 1.0, errors="scaled")
        >>> f"{fit.x:.2f} ± {fit.errors.std:.2f}"
        '1.99 ± 0.03'
    """
    if unknown := options.keys() - _DEFAULTS.keys():
        raise TypeError(
            f"least_squares has no option `{min(unknown)}`. Its own aside, it takes {', '.join(_DEFAULTS)}."
        )
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"`loss` must be one of {', '.join(map(repr, LOSSES))}, but it is {loss!r}."
        )
    if not (errors is None or (isinstance(errors, str) and errors in ("absolute", "scaled"))):
        raise ValueError(f'`errors` must be None, "absolute" or "scaled", but it is {errors!r}.')
    options = _DEFAULTS | options
    f_scale = f_scale if is_traced(f_scale) else check_number("f_scale", f_scale, positive=True)
    binding, result = minimized(
        residuals, x0, args, Returns(bool(options.pop("has_aux")), loss, f_scale), **options
    )
    binding = binding._replace(is_traced=is_traced(result.value))
    problem, box = binding.problem, binding.problem.box(binding.data)
    fixed = 0 if box is None else xp.sum(xp.equal(*(box if binding.is_traced else fetch(box))))
    result = dataclasses.replace(result, _freedom=count(problem.n_residuals - problem.size + fixed))
    if errors is None:
        return result
    oracle = oracles.parse_oracle(options["hessian"])[0]
    # The solver has then compiled the very matrix that error bars need.
    is_default = (
        oracle is None
        and options["method"] == DEFAULT
        and loss == "linear"
        and problem.size < SMALLEST_SPARSE
    )
    on_host = _FromLoop if is_default and default_config(problem).in_loop else CompiledDerivatives
    derivatives = Derivatives(problem, binding.data) if binding.is_traced else on_host(binding)
    with np.errstate(all="ignore"):
        found = _error_bars(
            binding, derivatives, result, errors == "scaled", isinstance(oracle, SparseHessian)
        )
    return dataclasses.replace(result, errors=found)


class _FromLoop(CompiledDerivatives):
    def gauss_newton(self, x: Array, for_errors: bool = False) -> Array:
        return default_loop(self.binding).gauss_newton(x)


def _error_bars(
    binding: Binding, derivatives: Any, result: Result, is_scaled: bool, is_asked: bool
) -> Laplace:
    problem, layout, source = binding.problem, binding.problem.layout, None
    parts: Any = (
        layout.variables(jax.tree.leaves(result.x)),
        jax.tree.leaves(result.grad),
        result.value,
    )
    x, grad, value = parts if binding.is_traced else fetch(parts)
    x, grad, value = layout.ravel(x), layout.ravel_gradient(grad), value.astype(problem.dtype)
    # The residuals of a perfect fit are rounding, and in units of that the gradient is never small.
    point = Point.of(x, value, xp.where(result.success, 0, grad))
    if not binding.is_traced and point.finite and (is_asked or problem.size > DENSE_LIMIT):
        source = sparse_source(derivatives, point, is_asked, for_errors=True)
    gaussian: Any
    if source:
        free, matrix = (
            np.ones(x.size, bool) if derivatives.box is None else derivatives.box.is_inside(x),
            source.hessian(point),
        )
        gaussian, summary = sparse_gaussian(lambda _: matrix, point, free, derivatives.error)
    else:
        oracle, what = GaussNewton(for_errors=True), f"A dense covariance at d = {x.size:,}"
        memory.require(
            oracles.query_memory(oracle, x.size, x.dtype),
            what,
            "Ask for `errors` outside jax.jit and jax.vmap",
        )
        gaussian, summary = dense_gaussian(derivatives, oracle, point)
    if is_scaled:
        freedom, tiny = result._freedom.astype(x.dtype), float(np.finfo(x.dtype).tiny) ** 0.5
        noise = xp.where(
            freedom > 0, xp.sqrt(xp.maximum(2 * value / xp.maximum(freedom, 1), tiny)), np.inf
        )
        gaussian, free = gaussian.widened(noise), xp.sum(summary.std != 0).astype(x.dtype)
        summary = summary._replace(
            std=xp.where(
                summary.std == 0, 0, summary.std * xp.where(summary.std < np.inf, noise, 1)
            ),
            logdet=summary.logdet - 2 * free * xp.log(noise),
            distance=summary.distance / noise,
            doubt=xp.where(freedom > 0, summary.doubt, Doubt.NO_FREEDOM.value),
        )
    return reported(binding._replace(x=x), gaussian, summary)
