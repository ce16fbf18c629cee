"""`sparsity`: where the Hessian of a function is not zero."""

from collections.abc import Callable
from typing import Any

import scipy.sparse

from hessagd._backend.arrays import PyTree
from hessagd._backend.devices import fetch
from hessagd._curvature.derivatives import CompiledDerivatives
from hessagd._curvature.sparse_hessian import NO_PRODUCTS, Source
from hessagd._problem.binding import bind
from hessagd._problem.outputs import Returns
from hessagd._problem.run import Point
from hessagd._sparse.search import as_pattern


def sparsity(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    trainable: Any = None,
) -> scipy.sparse.csr_array:
    """The pattern of the Hessian of `fun` near `x`, found from Hessian-vector products.

    Entries that a `where` or a `maximum` switches off near `x` are not seen. A solve adds them when it meets them.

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
    binding = bind(fun, x, args, None, Returns(has_aux), trainable)
    if binding.is_traced:
        raise ValueError(
            "`sparsity` cannot be used inside jax.jit, jax.vmap or jax.grad. Call it once, outside."
        )
    if not binding.problem.has_products:
        raise ValueError(NO_PRODUCTS)
    rows, columns = Source(CompiledDerivatives(binding)).search_near(Point.at(fetch(binding.x)))
    return as_pattern(rows, columns, binding.problem.size, with_diagonal=False)
