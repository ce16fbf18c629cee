"""`marginal`: the likelihood with the latent variables integrated out."""

import functools
from collections.abc import Callable
from typing import NoReturn, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from hessagd._api.laplace import laplace
from hessagd._api.sparsity import sparsity
from hessagd._backend import memory
from hessagd._backend.arrays import is_traced
from hessagd._backend.checks import check_type
from hessagd._backend.devices import fetch
from hessagd._backend.types import Leaf, PyTree, Scalar, UserFunction, Vector
from hessagd._curvature.checked_pattern import nearby
from hessagd._curvature.options import HessianArgument, SparseHessian
from hessagd._curvature.oracles import dense_bytes
from hessagd._inference.laplace import Laplace
from hessagd._inference.laplace_method import Search, mode, value_and_gradient
from hessagd._inference.latent import Copied, DenseLatent, Joint, LatentHessian, SparseLatent
from hessagd._problem.detaching import detached
from hessagd._problem.interpreter import edited, inlined
from hessagd._problem.lifting import Lifting
from hessagd._problem.outputs import checked_value
from hessagd._problem.parameters import starts
from hessagd._problem.tracing import checked_trace
from hessagd._result import solution_of
from hessagd._sparse.search import as_pattern

# Up to this many latent variables a dense Hessian costs less than the calls of a sparse one.
_DENSE_LIMIT = 100
_CAUSES = {
    Search.NOT_FINITE: (
        "`fun` or its derivatives are NaN or infinite. Check the data, `x0` and `latent0`"
    ),
    Search.NOT_DEFINITE: (
        "the Hessian of `fun` is not positive definite. Give every latent variable a proper prior, "
        "check the sign of `fun`, and do not start them at a saddle"
    ),
    Search.NO_END: (
        "Newton's method does not converge. `fun` may be unbounded below, or have a kink"
    ),
}


class Marginal(Protocol):
    """What `marginal` returns."""

    latent: Callable[[PyTree], Laplace]

    def __call__(self, x: PyTree) -> Scalar: ...


def marginal(fun: UserFunction, x0: PyTree, latent0: PyTree, args: PyTree = ()) -> Marginal:
    """The negative log marginal likelihood of a model with random effects, by Laplace's method.

    Args:
        fun: `fun(x, latent, *args)`, the negative log joint density. It must have three
            derivatives.
        x0: Parameters at which `fun` has a mode over `latent`: any pytree of numbers, usually the
            start of the fit.
        latent0: Where to start the search for that mode: any pytree.
        args: Further arguments of `fun`. They are read now, and later changes are not seen.

    Returns:
        A jitted function `nll(x)`, with an exact gradient, for `minimize_critical`, `laplace` and
        `profile`. It is NaN where no mode is found. `nll.latent(x)` is a `Laplace`: the mode, and
        its errors with `x` taken as known.

    Raises:
        ValueError: If no mode is found at `x0`.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> y = jnp.array([-3.0, 1.0, 2.0, 4.0])
        >>> def joint(variance, u):
        ...     return jnp.sum((y - u) ** 2 + u**2 / variance + jnp.log(variance)) / 2
        >>> nll = hessagd.marginal(joint, 1.0, jnp.zeros(4))
        >>> round(float(hessagd.minimize_critical(nll, 1.0).x), 1)
        6.5
    """
    check_type("fun", fun, callable(fun), "a function fun(x, latent, *args)")
    args = args if type(args) is tuple else (args,)
    model = _Model(fun, _Flattening(x0, "x0"), _Flattening(latent0, "latent0"), args)
    nll = cast(Marginal, jax.jit(lambda x: model.nll(x)))
    nll.latent = model.latent
    return nll


class _Flattening:
    """Between pytrees like one start, and vectors."""

    def __init__(self, start: PyTree, name: str) -> None:
        self.layout, self._leaves = next(starts(start, name=name))

    def start(self) -> Vector:
        return self.vector(self._leaves)

    def vector(self, leaves: list[Leaf]) -> Vector:
        variables = self.layout.variables(leaves)
        return self.layout.ravel(variables if any(map(is_traced, variables)) else fetch(variables))

    def checked_vector(self, x: PyTree) -> Vector:
        leaves, structure = jax.tree.flatten(x)
        shapes = [np.shape(leaf) for leaf in leaves]
        if structure != self.layout.structure or shapes != list(map(np.shape, self._leaves)):
            raise ValueError(
                "`x` must have the structure and the shapes of the `x0` that `marginal` was given."
            )
        return self.vector(leaves)

    def tree(self, vector: Vector) -> PyTree:
        return self.layout.tree(self.layout.unravel(vector), self.layout.settings(self._leaves))


class _Model:
    """x holds its parameters, and u its latent variables."""

    def __init__(
        self, fun: UserFunction, outer: _Flattening, inner: _Flattening, args: tuple[PyTree, ...]
    ) -> None:
        self._outer = outer
        self._inner = inner
        self._dtype = np.result_type(outer.layout.dtype, inner.layout.dtype)
        x = outer.start()
        u = inner.start().astype(self._dtype)

        def on_vectors(x: Vector, u: Vector) -> Scalar:
            return checked_value(fun(outer.tree(x), inner.tree(u), *args)).astype(self._dtype)

        program = detached(inlined(checked_trace("fun", on_vectors, x, u), x, u))
        # These are jitted so that each is traced once.
        self._joint = jax.jit(lambda x, u: edited(program, {}, x, u)[0])
        self._hessian = _latent_hessian(program, self._joint, x, u)
        self._search = jax.jit(functools.partial(mode, self._joint, self._hessian))
        self._first_mode = self._mode(x, u, "x0", otherwise=u)

        def search(x: Vector) -> PyTree:
            return self._search(x, self._first_mode)

        both = functools.partial(value_and_gradient, self._joint, self._hessian, search)
        self._on_vector = _with_one_derivative(both)

    def _mode(self, x: Vector, start: Vector, name: str, otherwise: Vector | float) -> Vector:
        """If none is found it raises, or under a trace gives `otherwise`."""
        found = self._search(x, start)
        if is_traced(found.status):
            return jnp.where(found.status == Search.FOUND.value, found.u, otherwise)
        status = Search(int(found.status))
        if status == Search.FOUND:
            logdet, _ = jax.jit(self._hessian.logdet)(found.entries)
            if not np.isnan(logdet):
                return found.u
            status = Search.NOT_DEFINITE
        raise ValueError(
            f"No mode of the latent variables was found at `{name}`: {_CAUSES[status]}."
        )

    def nll(self, x: PyTree) -> Scalar:
        return self._on_vector(self._outer.checked_vector(x))

    def latent(self, x: PyTree) -> Laplace:
        """The mode of the latent variables at `x`, and their errors with `x` taken as known."""
        vector = self._outer.checked_vector(solution_of(x))
        hessian: HessianArgument = "auto"
        if isinstance(self._hessian, SparseLatent) and not is_traced(vector):
            hessian = SparseHessian(self._hessian.upper)
        latent = self._inner.tree(self._mode(vector, self._first_mode, "x", otherwise=np.nan))
        trainable = self._inner.layout.mask()
        return laplace(self._over_latent, latent, (vector,), trainable=trainable, hessian=hessian)

    def _over_latent(self, latent: PyTree, x: Vector) -> Scalar:
        return self._joint(x, self._inner.vector(jax.tree.leaves(latent)).astype(self._dtype))


def _latent_hessian(program: ClosedJaxpr, joint: Joint, x: Vector, u: Vector) -> LatentHessian:
    is_under_jit = is_traced(jax.jit(lambda: True)())
    can_search = not is_under_jit and not any(map(is_traced, [x, u, *program.consts]))
    if can_search and u.size > _DENSE_LIMIT:
        uncopied = Copied(joint, lambda _, u: u, np.arange(u.size, dtype=np.int32))
        for copied in filter(None, [_copied(program, x, u), uncopied]):
            if (sparse := _sparse(joint, copied, x, u)) is not None:
                return sparse
    memory.require(
        dense_bytes(u.size, u.dtype),
        f"A dense Hessian over {u.size:,} latent variables",
        "Their Hessian is dense, or `marginal` was called under a JAX transformation. Avoid that",
    )
    return DenseLatent(joint)


def _copied(program: ClosedJaxpr, x: Vector, u: Vector) -> Copied | None:
    """None unless the density makes small terms of latent variables that it looks up."""
    latent_first = jax.make_jaxpr(lambda u, x: edited(program, {}, x, u))(u, x)
    lifting = Lifting.of(latent_first, n_changing=2)
    if lifting is None:
        return None
    origins = np.asarray(jax.jit(lifting.copies)(u, x).origins)
    if not lifting.outlook(origins).saves_products:
        return None
    return Copied(
        joint=lambda x, copies: lifting.function(copies, x),
        values=lambda x, u: lifting.values(u, x),
        origins=origins,
    )


def _sparse(joint: Joint, copied: Copied, x: Vector, u: Vector) -> SparseLatent | None:
    """The pattern is that of a moved x, since a correlation of 0 at the start hides entries."""
    copies = jax.jit(copied.values)(x, u)
    for moved in nearby(x, box=None):
        try:
            found = sparsity(lambda copies, x: copied.joint(x, copies), copies, (moved,))
        except ValueError:  # dense, or outside the domain
            continue
        rows, columns = found.tocoo().coords
        return SparseLatent(joint, copied, as_pattern(rows, columns, copied.origins.size))
    return None


def _with_one_derivative(
    value_and_grad: Callable[[Vector], tuple[Scalar, Vector]],
) -> Callable[[Vector], Scalar]:
    """And no second one, for which JAX would differentiate the search for the mode."""
    both = jax.custom_jvp(jax.jit(value_and_grad))

    @both.defjvp
    def _(*_: PyTree) -> NoReturn:
        raise TypeError(
            "The result of `marginal` has only a first derivative. `hessagd.laplace` gives its "
            "Hessian."
        )

    @jax.custom_jvp
    def function(x: Vector) -> Scalar:
        value, _ = both(x)
        return value

    @function.defjvp
    def _(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
        value, grad = both(*primals)
        (change,) = tangents
        return value, jnp.sum(grad * change).astype(value.dtype)

    return function
