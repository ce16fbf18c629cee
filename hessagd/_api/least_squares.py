"""`least_squares`: fits with lazy Gauss-Newton matrices, and their error bars."""

import dataclasses
import functools
from typing import Any

from hessagd._adaptive.options import DEFAULT
from hessagd._api.minimize import Options, minimize_critical, minimized
from hessagd._backend.arrays import count, is_traced
from hessagd._backend.checks import check_number
from hessagd._backend.devices import fetch
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, PyTree, UserFunction
from hessagd._curvature.options import SparseHessian, parse_hessian
from hessagd._least_squares.errors import error_bars
from hessagd._least_squares.method import GaussNewtonMethod, matrix_by_default_loop
from hessagd._least_squares.residuals import LOSSES, Carried, Residuals, n_residuals
from hessagd._problem.binding import Binding, Statement, as_tree
from hessagd._result import Result
from hessagd._sparse.matrix import SMALLEST_SPARSE

_DEFAULTS = dict(minimize_critical.__kwdefaults__ or {})


def least_squares(
    residuals: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    errors: str | None = None,
    **options: Any,
) -> Result:
    """Minimise half the sum of squared residuals. It finds their Jacobian, dense or sparse.

    Args:
        residuals: `residuals(x, *args)`, a JAX function that returns an array or a pytree of
            arrays. A complex residual counts as two real ones.
        x0: As in `minimize_critical`, and so is `args`.
        loss: "linear", or for data with outliers "huber", "soft_l1", "cauchy" or "arctan", as SciPy
            defines them.
        f_scale: The size of residual from which those losses discount it.
        errors: "absolute" gives error bars for residuals that are in units of their noise. "scaled"
            estimates that noise from the fit, as `curve_fit` does.
        **options: Those of `minimize_critical`. With `hessian` at "auto", "sparse" or a
            `SparseHessian` it stands for the Gauss-Newton matrix, and otherwise for the true
            Hessian.

    Returns:
        A `Result` with `residuals`, and with `errors` if they were asked for. Its `value` is
        SciPy's cost.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> t, y = jnp.arange(4.0), jnp.array([0.1, 1.9, 4.1, 5.9])
        >>> fit = hessagd.least_squares(lambda slope: slope * t - y, 1.0, errors="scaled")
        >>> f"{fit.x:.2f} ± {fit.errors.std:.2f}"
        '1.99 ± 0.03'
    """
    _check(loss, errors, options)
    if not is_traced(f_scale):
        f_scale = check_number("f_scale", f_scale, positive=True)
    options = _DEFAULTS | options
    reader = Residuals(bool(options.pop("has_aux")), loss, f_scale)
    statement = Statement(
        residuals, x0, args, reader, options.pop("trainable"), options.pop("bounds")
    )
    solving = Options(**options)
    binding, result = minimized(statement, solving, GaussNewtonMethod)

    binding = binding._replace(is_traced=is_traced(result.value))
    carried: Carried = result.aux
    freedom = _freedom(binding)
    result = dataclasses.replace(
        result,
        aux=carried.aux,
        residuals=as_tree(carried.residuals, carried.layout, binding.placement),
        _freedom=freedom,
    )
    if errors is None:
        return result
    hessian, _ = parse_hessian(solving.hessian)
    # A default solve has compiled the very matrix that error bars need.
    is_default = hessian is None and solving.method == DEFAULT and loss == "linear"
    is_compiled = is_default and not binding.is_traced and binding.problem.size < SMALLEST_SPARSE
    found = error_bars(
        binding,
        result,
        freedom=freedom if errors == "scaled" else None,
        is_sparse=isinstance(hessian, SparseHessian),
        compiled=functools.partial(matrix_by_default_loop, binding) if is_compiled else None,
    )
    return dataclasses.replace(result, errors=found)


def _check(loss: object, errors: object, options: dict[str, Any]) -> None:
    if unknown := options.keys() - _DEFAULTS.keys():
        raise TypeError(
            f"least_squares has no option `{min(unknown)}`. Its own aside, it takes "
            f"{', '.join(_DEFAULTS)}."
        )
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"`loss` must be one of {', '.join(map(repr, LOSSES))}, but it is {loss!r}."
        )
    if not (errors is None or (isinstance(errors, str) and errors in ("absolute", "scaled"))):
        raise ValueError(f'`errors` must be None, "absolute" or "scaled", but it is {errors!r}.')


def _freedom(binding: Binding) -> Count:
    """The residuals, less the variables that equal bounds do not fix."""
    fixed = 0
    if (box := binding.box) is not None:
        box = box if binding.is_traced else fetch(box)
        fixed = xp.sum(box.lower == box.upper)
    return count(n_residuals(binding.problem) - binding.problem.size + fixed)
