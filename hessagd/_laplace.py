"""What `laplace` returns."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._result import entry_name, listing, register
from hessagd._runtime.arrays import PyTree, is_array, is_traced
from hessagd._runtime.devices import computed

#: A point is far from critical if Newton's step is longer than this many standard errors.
FAR = 0.3
_LONGEST_TABLE = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Laplace:
    """A Gaussian around a solution. It is a pytree, and prints as a table of estimates and standard errors.

    Attributes:
        x: The point.
        std: Standard errors, with the structure of `x`, and None at leaves that are not optimised. They are infinite
            for parameters that the data do not identify, and NaN at a saddle.
        logdet: The log-determinant of the Hessian.
    """

    x: PyTree
    std: PyTree
    logdet: Array
    _distance: Array  # the length of Newton's step, in standard errors
    _is_saddle: Array
    _gaussian: Any

    @property
    def covariance(self) -> Array:
        """The inverse Hessian, (d, d), over the optimised leaves in JAX's order."""
        return self._gaussian.covariance()

    @property
    def success(self) -> Array:
        """False if `x` is a saddle or is far from a critical point, or if the Hessian is not finite."""
        return computed(lambda is_saddle, distance: ~is_saddle & (distance <= FAR), self._is_saddle, self._distance)

    def sample(self, key: Array, n: int) -> PyTree:
        """`n` draws, as a pytree like `x` whose arrays have a leading axis of `n`."""
        if jnp.ndim(self.logdet):
            raise ValueError("This is a batch of fits. Draw from each with jax.vmap(lambda fit: fit.sample(key, n)).")
        errors = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(self.std)}
        sizes = [leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in errors.values()]
        deviations = self._gaussian.deviations(jax.random.normal(key, (n, sum(sizes)), self.logdet.dtype))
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
        where = f" in {np.sum(~np.asarray(self.success))} of {self.success.size} fits" if np.ndim(self.logdet) else ""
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
        axes = np.ndim(self.logdet)
        unknown = np.flatnonzero(np.isinf(_flat(self.std, axes)).any(axis=tuple(range(axes))))
        if unknown.size:
            names = [entry_name(self.std, index, axes) for index in unknown[:_LONGEST_TABLE]]
            return (
                f"The data do not identify {listing(names, unknown.size)}, within the precision of {self.logdet.dtype}."
            )
        return "The Hessian is positive definite, and `x` is at its minimum."

    def __repr__(self) -> str:
        if not is_array(self.logdet) or is_traced(self.logdet):
            return f"Laplace(x={self.x!r}, std={self.std!r})"
        if np.ndim(self.logdet):
            return f"Laplace: batch of shape {self.logdet.shape}\n{self.message}"
        leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(self.x)}
        optimised = [leaves[jax.tree_util.keystr(path)] for path, _ in jax.tree.leaves_with_path(self.std)]
        estimates, errors = _flat(optimised, 0), _flat(self.std, 0)
        # Every leaf gets its share of the rows.
        sizes = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in optimised]
        share = errors.size if errors.size <= _LONGEST_TABLE else max(_LONGEST_TABLE // len(sizes), 1)
        shown = [
            end - size + i for size, end in zip(sizes, np.cumsum(sizes), strict=True) for i in range(min(size, share))
        ]
        rows = [("parameter", "estimate", "std error")]
        rows += [(entry_name(self.std, i), f"{estimates[i]:.6g}", f"{errors[i]:.4g}") for i in shown]
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}  {estimate:>13}  {error:>11}" for name, estimate, error in rows]
        rest = [f"and {errors.size - len(shown):,} more"] * (errors.size > len(shown))
        return "\n".join([*lines, *rest, self.message])


def _flat(tree: PyTree, batch_axes: int) -> np.ndarray:
    leaves = map(np.asarray, jax.tree.leaves(tree))
    parts = [part for leaf in leaves for part in ((leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,))]
    shapes = [(*part.shape[:batch_axes], math.prod(part.shape[batch_axes:])) for part in parts]
    return np.concatenate([part.reshape(shape).astype(float) for part, shape in zip(parts, shapes, strict=True)], -1)


register(Laplace, ("x",))
