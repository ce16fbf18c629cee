"""`sparsity`: where the Hessian of a function is not zero."""

import scipy.sparse

from hessagd._backend.devices import fetch
from hessagd._backend.types import PyTree, UserFunction
from hessagd._curvature.compiled_derivatives import CompiledDerivatives
from hessagd._curvature.hessian_pattern import HessianPattern
from hessagd._curvature.sparse_hessian import check_structure
from hessagd._problem.binding import Statement, bind
from hessagd._problem.outputs import ScalarValue
from hessagd._problem.point import Point
from hessagd._problem.prefixes import Choice
from hessagd._sparse.search import as_pattern


def sparsity(
    fun: UserFunction,
    x: PyTree,
    args: PyTree = (),
    *,
    has_aux: bool = False,
    trainable: Choice = None,
) -> scipy.sparse.csr_array:
    """The pattern of the Hessian of `fun` near `x`, found from Hessian-vector products.

    Entries that a `where` or a `maximum` switches off near `x` are not seen. A solve adds them when
    it meets them.

    Args:
        fun: As in `minimize_critical`, and so are `args`, `has_aux` and `trainable`.
        x: A point inside the domain of `fun`.

    Returns:
        A symmetric boolean array of shape (d, d), over the optimised leaves in JAX's order.

    Raises:
        ValueError: If the Hessian is large and dense. That shows after nine products.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> hessagd.sparsity(lambda x: jnp.sum(jnp.diff(x) ** 4), jnp.zeros(1000)).nnz
        2998
    """
    binding = bind(Statement(fun, x, args, ScalarValue(bool(has_aux)), trainable))
    if binding.is_traced:
        raise ValueError(
            "`sparsity` cannot be used inside jax.jit, jax.vmap or jax.grad. Call it once, outside."
        )
    check_structure(None, binding.problem)
    pattern = HessianPattern(CompiledDerivatives(binding))
    rows, columns = pattern.search_near(Point.unevaluated(fetch(binding.x)))
    return as_pattern(rows, columns, binding.problem.size, with_diagonal=False)
