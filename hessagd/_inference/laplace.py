"""What `laplace` returns."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import PyTree, is_array, is_traced
from hessagd._backend.devices import computed
from hessagd._result import entry_name, flat, listing, register, table

#: A point is far from critical if Newton's step is longer than this many standard errors.
FAR = 0.3
_LONGEST_TABLE = 40


class Doubt(enum.IntEnum):
    """Why error bars cannot be trusted, if they are those of a minimum."""

    NONE = 0
    STEPS = 1
    INVERSE = 2
    NO_FREEDOM = 3


DOUBTS = {
    Doubt.STEPS: "Finite differences with different steps disagree on the Hessian: the function is noisy, or is not "
    "smooth here.",
    Doubt.INVERSE: "The sparse inverse does not match products with the true Hessian: the pattern misses entries, or "
    'the precision is too low. Use float64, a full pattern or hessian="jvp".',
    Doubt.NO_FREEDOM: "There are no degrees of freedom: with no more residuals than parameters the noise cannot be "
    'estimated. If you know it, divide the residuals by it and pass errors="absolute".',
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Laplace:
    """A Gaussian around a solution. It is a pytree, and prints as a table of estimates and standard errors.

    Attributes:
        x: The point.
        std: Standard errors, with the structure of `x`, and None at leaves that are not optimised. They are infinite
            for parameters that the data do not identify, NaN at a saddle, and 0 for those held on a bound.
        logdet: The log-determinant of the Hessian.
    """

    x: PyTree
    std: PyTree
    logdet: Array
    _distance: Array  # the length of Newton's step, in standard errors
    _is_saddle: Array
    _gaussian: Any
    _doubt: Any = None  # a `Doubt`. Format 1 has none.

    @property
    def covariance(self) -> Array:
        """The inverse Hessian, (d, d), over the optimised leaves in JAX's order."""
        return self._gaussian.covariance()

    @property
    def success(self) -> Array:
        """False if `x` is a saddle or is far from a critical point, or if the Hessian is not finite or not accurate."""
        return computed(_is_sound, self._is_saddle, self._distance, self._doubt)

    def sample(self, key: Array, n: int) -> PyTree:
        """`n` draws, as a pytree like `x` whose arrays have a leading axis of `n`."""
        if jnp.ndim(self.logdet):
            raise ValueError(
                "This is a batch of fits. Draw from each with jax.vmap(lambda fit: fit.sample(key, n))."
            )
        errors = {
            jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(self.std)
        }
        sizes = [leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in errors.values()]
        deviations = self._gaussian.deviations(
            jax.random.normal(key, (n, sum(sizes)), self.logdet.dtype)
        )
        parts = dict(zip(errors, jnp.split(deviations, np.cumsum(sizes)[:-1], axis=1), strict=True))

        def drawn(path: Any, leaf: Any) -> Any:
            part = parts.get(jax.tree_util.keystr(path))
            if part is None:
                return jnp.broadcast_to(leaf, (n, *leaf.shape)) if is_array(leaf) else leaf
            part = jax.lax.complex(*jnp.split(part, 2, axis=1)) if jnp.iscomplexobj(leaf) else part
            return (leaf[None] + part.reshape(n, *leaf.shape)).astype(leaf.dtype)

        return jax.tree.map_with_path(drawn, self.x)

    @property
    def message(self) -> str:
        """Whether the error bars can be trusted."""
        if is_traced(self.logdet):
            return "The fit is being traced: read `message` outside the transformation."
        where = (
            f" in {np.sum(~np.asarray(self.success))} of {self.success.size} fits"
            if np.ndim(self.logdet)
            else ""
        )
        if self._doubt is not None and (doubt := np.asarray(self._doubt).max()):
            return f"The error bars may be wrong{where}. {DOUBTS[Doubt(doubt)]}"
        if np.asarray(self._is_saddle).any():
            return (
                f"`x` is a saddle or a maximum{where}: the Hessian has negative curvature, so there are no error bars. "
                "Solve with `second_order=True`."
            )
        if np.any(np.isnan(self._distance)):
            return f"The gradient or the Hessian is NaN or infinite at `x`{where}, so there are no error bars."
        if np.any((distance := np.asarray(self._distance)) > FAR):
            return (
                f"`x` is far from a critical point{where}: the gradient puts one {distance.max():.3g} standard "
                "errors away. The error bars are not those of the solution."
            )
        unknown, held = self._names(np.isinf), self._names(lambda std: std == 0)
        message = "The Hessian is positive definite, and `x` is at its minimum."
        if unknown:
            message = (
                f"The data do not identify {unknown}, within the precision of {self.logdet.dtype}."
            )
        if held:
            message += (
                f" On a bound: {held}. The 0 in `std` is no error bar, since the curvature gives none there, and the "
                "other errors take such a value as known."
            )
        return message

    def _names(self, chooses: Callable[[np.ndarray], np.ndarray]) -> str:
        """Of the parameters whose standard error is chosen, in any fit of a batch."""
        axes = np.ndim(self.logdet)
        indices = np.flatnonzero(chooses(flat(self.std, axes)).any(axis=tuple(range(axes))))
        return listing(
            [entry_name(self.std, index, axes) for index in indices[:_LONGEST_TABLE]], indices.size
        )

    def __repr__(self) -> str:
        if not is_array(self.logdet) or is_traced(self.logdet):
            return f"Laplace(x={self.x!r}, std={self.std!r})"
        if np.ndim(self.logdet):
            return f"Laplace: batch of shape {self.logdet.shape}\n{self.message}"
        leaves = {
            jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(self.x)
        }
        optimised = [
            leaves[jax.tree_util.keystr(path)] for path, _ in jax.tree.leaves_with_path(self.std)
        ]
        estimates, errors = flat(optimised, 0), flat(self.std, 0)
        # Every leaf gets its share of the rows.
        sizes = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in optimised]
        share = (
            errors.size if errors.size <= _LONGEST_TABLE else max(_LONGEST_TABLE // len(sizes), 1)
        )
        shown = [
            end - size + i
            for size, end in zip(sizes, np.cumsum(sizes), strict=True)
            for i in range(min(size, share))
        ]
        rows = [("parameter", "estimate", "std error")]
        rows += [
            (
                entry_name(self.std, i),
                f"{estimates[i]:.6g}",
                f"{errors[i]:.4g}" if errors[i] else "on a bound",
            )
            for i in shown
        ]
        return f"{table(rows, errors.size)}\n{self.message}"


def _is_sound(is_saddle: Any, distance: Any, doubt: Any) -> Any:
    return ~is_saddle & (distance <= FAR) & (doubt is None or doubt == 0)


register(Laplace, ("x",))
