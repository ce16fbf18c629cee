"""`minimize_critical`: checks the call, and hands it to a solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hessagd._adaptive.options import DEFAULT, Adaptive
from hessagd._api import rounding
from hessagd._api.solve import Request, solve_on_host, solve_traced
from hessagd._backend.arrays import PyTree, is_traced
from hessagd._backend.checks import check_budget, check_number, check_type
from hessagd._certified.options import Certified
from hessagd._curvature.oracles import HessianArgument, SparseHessian, parse_oracle
from hessagd._problem.binding import Binding, bind
from hessagd._problem.layout import Layout
from hessagd._problem.outputs import Returns
from hessagd._result import Progress, Result
from hessagd._stopping.monitor import Monitor


def minimize_critical(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    tol: float | None = None,
    max_hessians: int | None = None,
    max_grads: int = 100_000,
    max_seconds: float | None = None,
    hessian: HessianArgument = "auto",
    method: Adaptive | Certified = DEFAULT,
    second_order: bool = False,
    has_aux: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    trainable: Any = None,
    bounds: Any = None,
) -> Result:
    """Find a point where the gradient of a smooth function is small, going downhill from `x0`.

    The call works inside `jax.jit`, `jax.vmap` and `jax.grad`, except for `max_seconds`, `callback`, `progress`,
    `history` and `Certified`, which need the host.

    Args:
        fun: `fun(x, *args)`, a JAX function that returns a real scalar.
        x0: The start: any pytree. Leaves that are not optimised come back untouched, and the result's summary lists
            those that are numbers.
        args: Further arguments of `fun`. Anything but a tuple is taken as the only one. New arrays of the same
            shapes compile nothing.
        tol: Stop at Euclidean |grad| <= tol. 0 runs until rounding stops progress. None stops when no decrease worth
            having is left, whatever the units of `x0` and `fun`.
        max_hessians: A hard cap on Hessian queries, and never a reason to stop. 0 uses gradients only.
        max_grads: A hard cap on value-and-gradient calls.
        max_seconds: Stop after about this long, compilation included.
        hessian: "auto", "exact", "jvp", "finite_difference", "low_rank", "sparse", one of their objects, or a
            function `(x, *args) -> matrix`. The matrix may be sparse.
        method: `Adaptive()`, or `Certified(...)` for the paper's algorithms, with the repairs of docs/paper.md.
        second_order: Test the curvature at the end, and go on from a saddle or a maximum.
        has_aux: `fun` returns `(value, aux)`.
        callback: Called with a `Progress` after each step. It stops the run by returning True or by raising
            StopIteration.
        progress: Show a progress bar.
        history: Record each step in `result.history`.
        trainable: Which leaves of `x0` to optimise: a pytree prefix of booleans, or a function `(path, leaf) -> bool`.
            None takes the numbers, less a model's settings, integer buffers and running statistics.
        bounds: `(lower, upper)`. Each is None, a number, an array or a pytree prefix of `x0`. `fun` is never
            evaluated outside them, and the tests use the projected gradient.

    Returns:
        A `Result`. A run that stops early, also by Ctrl-C, returns its best point.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> result = hessagd.minimize_critical(lambda x: jnp.sum(jnp.cos(x)), jnp.array([2.0, 4.0]))
        >>> result.success, round(float(result.value), 4)
        (True, -2.0)
    """
    options = (
        tol,
        max_hessians,
        max_grads,
        max_seconds,
        hessian,
        method,
        second_order,
        callback,
        progress,
        history,
    )
    return minimized(fun, x0, args, Returns(has_aux), trainable, bounds, *options)[1]


def minimized(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    returns: Returns,
    trainable: Any,
    bounds: Any,
    tol: Any,
    max_hessians: Any,
    max_grads: Any,
    max_seconds: Any,
    hessian: Any,
    method: Any,
    second_order: Any,
    callback: Any,
    progress: Any,
    history: Any,
) -> tuple[Binding, Result]:
    check_type("method", method, Adaptive | Certified, "Adaptive(...) or Certified(...)")
    if tol is not None and not is_traced(tol):
        tol = check_number("tol", tol)
    oracle, supplied = parse_oracle(hessian)
    budgets = (
        check_budget("max_grads", max_grads, 1),
        None if max_hessians is None else check_budget("max_hessians", max_hessians, 0),
    )
    monitor = Monitor(
        max_seconds=max_seconds, callback=callback, progress=progress, history=history
    )

    binding = bind(fun, x0, args, supplied, returns, trainable, bounds)
    layout = binding.problem.layout
    if isinstance(method, Certified):
        _check_certified(binding, oracle)
    is_unit_free = tol is None and isinstance(method, Adaptive)
    if tol is None:
        tol = default_tol(layout)
    request = Request(tol, *budgets, oracle, method, bool(second_order), is_unit_free)
    is_traced_call = binding.is_traced or any(map(is_traced, request[:3]))
    if is_traced_call:
        _refuse_host_options(
            max_seconds=max_seconds is not None,
            callback=callback is not None,
            progress=progress,
            history=history,
            **{"method=Certified(...)": isinstance(method, Certified)},
        )

    def solve(binding: Binding, request: Request, monitor: Monitor) -> Result:
        return (
            solve_traced(binding, request)
            if is_traced_call
            else solve_on_host(binding, request, monitor)
        )

    if layout.coarsest != layout.dtype and (is_traced(request.max_grads) or request.max_grads > 1):
        try:
            wide = bind(
                fun,
                rounding.widened(binding),
                args,
                supplied,
                returns,
                layout.mask(),
                rounding.bounds_of(binding),
            )
        except TypeError:  # `fun` insists on the dtypes of x0
            return binding, solve(binding, request, monitor)
        found = solve(wide, request._replace(max_grads=request.max_grads - 1), monitor)
        check = request._replace(
            max_grads=1, method=DEFAULT, second_order=False, is_unit_free=False, oracle=None
        )
        rounded = solve(rounding.moved_to(binding, found.x), check, Monitor())
        return binding, rounding.combined(
            found,
            rounded,
            second_order or is_unit_free,
            is_unit_free and layout.coarsest == np.float32,
        )
    return binding, solve(binding, request, monitor)


def default_tol(layout: Layout) -> float:
    """The gradient norm at which a run without a `tol` is first tested."""
    return 1e-6 if layout.coarsest == np.float64 else 1e-3


def _check_certified(binding: Binding, oracle: Any) -> None:
    if binding.problem.is_bounded:
        raise ValueError(
            "`Certified` takes no `bounds`, since the paper has none. Use the default method."
        )
    if isinstance(oracle, SparseHessian) or binding.host_hessian:
        raise ValueError(
            "`Certified` needs eigenvalues, which a sparse Hessian does not give. Use another `hessian`."
        )


def _refuse_host_options(**options: bool) -> None:
    if given := [f"`{name}`" for name, is_given in options.items() if is_given]:
        raise ValueError(
            f"{' and '.join(given)} cannot be used inside jax.jit, jax.vmap or jax.grad: there the whole solve is "
            "compiled, and the host has no part in it. Leave it out, or call minimize_critical outside the "
            "transformation."
        )
