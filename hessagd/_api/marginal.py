"""`marginal`: the likelihood with the latent variables integrated out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._api.laplace import laplace
from hessagd._api.sparsity import sparsity
from hessagd._backend import memory
from hessagd._backend.arrays import PyTree, is_traced
from hessagd._backend.checks import check_type
from hessagd._backend.devices import fetch
from hessagd._curvature.checked_pattern import nearby
from hessagd._curvature.oracles import SparseHessian
from hessagd._inference.laplace import Laplace
from hessagd._inference.laplace_method import Search, mode, value_and_gradient
from hessagd._inference.latent import DenseLatent, SparseLatent
from hessagd._problem.interpreter import edited, inlined
from hessagd._problem.lifting import lifted
from hessagd._problem.outputs import Outputs, Returns
from hessagd._problem.parameters import Start, starts
from hessagd._problem.program import detached
from hessagd._problem.run import Point
from hessagd._problem.tracing import checked_trace
from hessagd._result import solution_of
from hessagd._sparse.search import as_pattern

# Up to this many latent variables a dense Hessian costs less than the calls of a sparse one.
_DENSE_LIMIT = 100
_CAUSES = {
    Search.NOT_FINITE: "`fun` or its derivatives are NaN or infinite. Check the data, `x0` and `latent0`",
    Search.NOT_DEFINITE: "the Hessian of `fun` is not positive definite. Give every latent variable a proper prior, "
    "check the sign of `fun`, and do not start them at a saddle",
    Search.NO_END: "Newton's method does not converge. `fun` may be unbounded below, or have a kink",
}


def marginal(fun: Callable[..., Any], x0: PyTree, latent0: PyTree, args: Any = ()) -> Any:
    """The negative log marginal likelihood of a model with random effects, by Laplace's method.

    Args:
        fun: `fun(x, latent, *args)`, the negative log joint density. It must have three derivatives.
        x0: Parameters at which `fun` has a mode over `latent`: any pytree of numbers, usually the start of the fit.
        latent0: Where to start the search for that mode: any pytree.
        args: Further arguments of `fun`. They are read now, and later changes are not seen.

    Returns:
        A jitted function `nll(x)`, with an exact gradient, for `minimize_critical`, `laplace` and `profile`. It is NaN
        where no mode is found. `nll.latent(x)` is a `Laplace`: the mode, and its errors with `x` taken as known.

    Raises:
        ValueError: If no mode is found at `x0`.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> y = jnp.array([-3.0, 1.0, 2.0, 4.0])
        >>> nll = hessagd.marginal(lambda v, u: jnp.sum((y - u) ** 2 + u**2 / v + jnp.log(v)) / 2, 1.0, jnp.zeros(4))
        >>> round(float(hessagd.minimize_critical(nll, 1.0).x), 1)
        6.5
    """
    check_type("fun", fun, Callable, "a function fun(x, latent, *args)")
    outer, inner = next(starts(x0)), next(starts(latent0, name="latent0"))
    args, dtype = (
        args if type(args) is tuple else (args,),
        np.result_type(outer.layout.dtype, inner.layout.dtype),
    )
    x, u = _vector(outer, outer.leaves), _vector(inner, inner.leaves).astype(dtype)

    def on_vectors(x: Array, u: Array) -> Array:
        return (
            Outputs(Returns())
            .flatten(fun(_tree(outer, x), _tree(inner, u), *args), None)[0]
            .astype(dtype)
        )

    program = detached(inlined(checked_trace("fun", on_vectors, x, u), x, u))

    @jax.jit  # here and below, so that it is traced once
    def joint(x: Array, u: Array) -> Array:
        return edited(program, {}, x, u)[0]

    is_concrete = not any(map(is_traced, [x, u, *program.consts, jax.jit(lambda: True)()]))
    hessian = (is_concrete and u.size > _DENSE_LIMIT and _sparse(program, joint, x, u)) or _dense(
        joint, u
    )
    search = jax.jit(functools.partial(mode, joint, hessian))

    def found(x: Array, start: Array, name: str) -> Array:
        result = search(x, start)
        if is_traced(result.status):
            return jnp.where(
                result.status == Search.FOUND.value, result.u, start if name == "x0" else np.nan
            )
        status = Search(int(result.status))
        if status == Search.FOUND and np.isnan(jax.jit(hessian.logdet)(result.entries)[0]):
            status = Search.NOT_DEFINITE
        if status != Search.FOUND:
            raise ValueError(
                f"No mode of the latent variables was found at `{name}`: {_CAUSES[status]}."
            )
        return result.u

    first = found(x, u, "x0")
    on_vector = _differentiable(
        functools.partial(value_and_gradient, joint, hessian, lambda x: search(x, first))
    )

    def latent(x: PyTree) -> Laplace:
        """The mode of the latent variables at `x`, and their errors with `x` taken as known."""
        at = _vector(outer, _leaves(outer, solution_of(x)))
        is_sparse = isinstance(hessian, SparseLatent) and not is_traced(at)
        oracle: Any = SparseHessian(hessian.upper) if is_sparse else "auto"  # type: ignore[union-attr]
        return laplace(
            over_latent,
            _tree(inner, found(at, first, "x")),
            (at,),
            trainable=inner.layout.mask(),
            hessian=oracle,
        )

    def over_latent(latent: PyTree, x: Array) -> Array:
        return joint(x, _vector(inner, jax.tree.leaves(latent)).astype(dtype))

    nll: Any = jax.jit(lambda x: on_vector(_vector(outer, _leaves(outer, x))))
    nll.latent = latent
    return nll


def _leaves(like: Start, x: PyTree) -> list[Any]:
    leaves, structure = jax.tree.flatten(x)
    if structure != like.layout.structure or list(map(np.shape, leaves)) != list(
        map(np.shape, like.leaves)
    ):
        raise ValueError(
            "`x` must have the structure and the shapes of the `x0` that `marginal` was given."
        )
    return leaves


def _vector(like: Start, leaves: list[Any]) -> Any:
    variables = like.layout.variables(leaves)
    return like.layout.ravel(variables if any(map(is_traced, variables)) else fetch(variables))


def _tree(like: Start, vector: Array) -> PyTree:
    return like.layout.tree(like.layout.unravel(vector), like.layout.settings(like.leaves))


def _dense(joint: Any, u: Array) -> DenseLatent:
    advice = (
        "Their Hessian is dense, or `marginal` was called under a JAX transformation. Avoid that"
    )
    memory.require(
        6.0 * u.size**2 * u.dtype.itemsize,
        f"A dense Hessian over {u.size:,} latent variables",
        advice,
    )
    return DenseLatent(joint)


def _sparse(program: Any, joint: Any, x: Array, u: Array) -> SparseLatent | None:
    """The pattern is that of a moved x, since a correlation of 0 at the start would hide entries."""
    for function, origins in filter(
        None, [lifted(program, x, u), (joint, np.arange(u.size, dtype=np.int32))]
    ):
        for moved in nearby(Point.at(x), None):
            try:
                found = sparsity(
                    lambda copies, x, function=function: function(x, copies), u[origins], (moved.x,)
                )
            except ValueError:  # dense, or outside the domain
                continue
            rows, columns = found.tocoo().coords
            return SparseLatent(joint, function, origins, as_pattern(rows, columns, origins.size))
    return None


def _differentiable(both: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    """Once, and no further: JAX would otherwise differentiate the search for the mode."""
    once = jax.custom_jvp(jax.jit(both))

    @once.defjvp
    def _(*_: Any) -> Any:
        raise TypeError(
            "The result of `marginal` has only a first derivative. `hessagd.laplace` gives its Hessian."
        )

    function = jax.custom_jvp(lambda x: once(x)[0])

    @function.defjvp
    def _(x: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, grad = once(*x)
        return value, jnp.sum(grad * change[0]).astype(value.dtype)

    return function
