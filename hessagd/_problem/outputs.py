"""What the user's function returns: a value, or residuals and the loss that makes a value of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._backend.arrays import PyTree, epsilon, is_array, is_number
from hessagd._problem.layout import layout_of

#: SciPy's losses, as functions of the squared residual.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Returns(NamedTuple):
    """How to read the output. With a `loss` it holds residuals."""

    has_aux: bool = False
    loss: str | None = None
    f_scale: Any = 1.0


class Outputs:
    """Checks what `fun` returns while it is traced, and remembers how to put `aux` together again."""

    def __init__(self, returns: Returns) -> None:
        self._has_aux, self._loss = returns[:2]

    def flatten(self, output: Any, f_scale: Any) -> list[Array]:
        """The value, and the arrays of `aux`. With a loss, two weights and the flat residuals come between them."""
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if self._has_aux and not is_pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        value, aux = output if self._has_aux else (output, None)
        leaves, self._structure = jax.tree.flatten(aux)
        self._settings = {index: leaf for index, leaf in enumerate(leaves) if not is_array(leaf)}
        if self._loss is None:
            return [_checked_value(value), *filter(is_array, leaves)]
        parts, structure = jax.tree.flatten(value)
        for part in parts:
            if not (is_array(part) or is_number(part)) or jnp.result_type(part) == jnp.bool_:
                raise OutputError(f"`residuals` must return numbers, but it returned {part!r}.")
        parts = list(map(jnp.asarray, parts))
        #: Where each leaf of the residuals lies in their vector.
        self.layout = layout_of(structure, parts, [True] * len(parts))
        if not self.layout.size:
            raise OutputError("`residuals` returned no numbers, so there is nothing to fit.")
        residuals = self.layout.ravel(parts)
        return [*_cost(residuals, self._loss, f_scale), residuals, *filter(is_array, leaves)]

    def aux(self, arrays: Sequence[Array]) -> PyTree:
        leaves = list(arrays[self._loss is not None :])
        for index, leaf in self._settings.items():
            leaves.insert(index, leaf)
        return jax.tree.unflatten(self._structure, leaves)


class OutputError(TypeError, ValueError):
    """A function ran, and returned the wrong kind of thing: a wrong type or a wrong shape."""


def _checked_value(value: Any) -> Array:
    if not (is_array(value) or isinstance(value, int | float | complex)):
        hint = (
            " If it returns (value, aux), pass `has_aux=True`."
            if isinstance(value, tuple | list)
            else ""
        )
        raise OutputError(
            f"`fun` must return a real scalar, but it returned a {type(value).__name__}.{hint}"
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise OutputError(
            f"`fun` must return a real scalar, but it returned shape {value.shape}. Reduce it to one number: for "
            "residuals r, return jnp.sum(r**2)."
        )
    if jnp.iscomplexobj(value):
        raise OutputError(
            "`fun` must return a real scalar, but it returned a complex one. Take jnp.real or jnp.abs."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise OutputError(
            f"`fun` must return a real floating-point scalar, but it returned {value.dtype}."
        )
    return value.reshape(())


def _cost(residuals: Array, loss: str, f_scale: Any) -> list[Array]:
    """The cost, and two weights of each residual in the Gauss-Newton matrix (Triggs and others, 2000).

    Those for steps leave out the curvature of the loss, and so never vanish. Those for error bars are SciPy's.
    """
    if loss == "linear":
        return [jnp.sum(residuals**2) / 2, *[jnp.ones((), residuals.dtype)] * 2]
    f_scale = jnp.asarray(f_scale, residuals.dtype)
    z = (residuals / f_scale) ** 2

    def slope(z: Array) -> Array:
        return jax.jvp(LOSSES[loss], (z,), (jnp.ones_like(z),))[1]

    first, second = jax.jvp(slope, (z,), (z,))
    return [
        f_scale**2 * jnp.sum(LOSSES[loss](z)) / 2,
        first,
        jnp.maximum(first + 2 * second, epsilon(z.dtype)),
    ]
