"""What `laplace` returns."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import is_array, is_traced
from hessagd._backend.checks import callers_level
from hessagd._backend.devices import computed, read
from hessagd._backend.types import Count, Flag, Leaf, PyTree, Scalar, Tensor
from hessagd._inference.dense_gaussian import DenseGaussian
from hessagd._inference.sparse_gaussian import SparseGaussian
from hessagd._inference.summary import DOUBTS, FAR, Doubt, Summary
from hessagd._listing import LONGEST_TABLE, by_path, entry_name, flat, listing, real_size, table
from hessagd._problem.binding import Binding
from hessagd._result import register

Gaussian = DenseGaussian | SparseGaussian


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Laplace:
    """A Gaussian around a solution. It is a pytree, and prints as a table of estimates and errors.

    Attributes:
        x: The point.
        std: Standard errors, with the structure of `x`, and None at leaves that are not optimised.
            They are infinite for parameters that the data do not identify, NaN at a saddle, and 0
            for those held on a bound.
        logdet: The log-determinant of the Hessian.
    """

    x: PyTree
    std: PyTree
    logdet: Scalar
    _distance: Scalar  # the length of Newton's step, in standard errors
    _is_saddle: Flag
    _gaussian: Gaussian
    _doubt: Count | None = None  # a `Doubt`. Format 1 has none.

    @property
    def covariance(self) -> Tensor:
        """The inverse Hessian, (d, d), over the optimised leaves in JAX's order."""
        return self._gaussian.covariance()

    @property
    def success(self) -> Flag:
        """False at a saddle, far from a critical point, or for a wrong or infinite Hessian."""
        return computed(_is_sound, self._is_saddle, self._distance, self._doubt)

    def sample(self, key: jax.Array, n: int) -> PyTree:
        """`n` draws, as a pytree like `x` whose arrays have a leading axis of `n`."""
        if jnp.ndim(self.logdet):
            raise ValueError(
                "This is a batch of fits. Draw from each with jax.vmap(lambda fit: "
                "fit.sample(key, n))."
            )
        errors = by_path(self.std)
        sizes = [real_size(leaf) for leaf in errors.values()]
        normal = jax.random.normal(key, (n, sum(sizes)), self.logdet.dtype)
        columns = jnp.split(self._gaussian.deviations(normal), np.cumsum(sizes)[:-1], axis=1)
        deviations = dict(zip(errors, columns, strict=True))

        def drawn(path: jax.tree_util.KeyPath, leaf: Leaf) -> Leaf:
            part = deviations.get(jax.tree_util.keystr(path))
            if part is None:
                return jnp.broadcast_to(leaf, (n, *leaf.shape)) if is_array(leaf) else leaf
            if jnp.iscomplexobj(leaf):
                part = jax.lax.complex(*jnp.split(part, 2, axis=1))
            return (leaf[None] + part.reshape(n, *leaf.shape)).astype(leaf.dtype)

        return jax.tree.map_with_path(drawn, self.x)

    @property
    def message(self) -> str:
        """Whether the error bars can be trusted."""
        if is_traced(self.logdet):
            return "The fit is being traced: read `message` outside the transformation."
        return self._failure() or self._account()

    def _failure(self) -> str | None:
        where = ""
        if np.ndim(self.logdet):
            where = f" in {np.sum(~np.asarray(self.success))} of {self.success.size} fits"
        distance = np.asarray(self._distance)
        if self._doubt is not None and (doubt := np.asarray(self._doubt).max()):
            return f"The error bars may be wrong{where}. {DOUBTS[Doubt(doubt)]}"
        if np.asarray(self._is_saddle).any():
            return (
                f"`x` is a saddle or a maximum{where}: the Hessian has negative curvature, so "
                "there are no error bars. Solve with `second_order=True`."
            )
        if np.isnan(distance).any():
            return (
                f"The gradient or the Hessian is NaN or infinite at `x`{where}, so there are no "
                "error bars."
            )
        if np.any(distance > FAR):
            return (
                f"`x` is far from a critical point{where}: the gradient puts one "
                f"{distance.max():.3g} standard errors away. The error bars are not those of the "
                "solution."
            )
        return None

    def _account(self) -> str:
        message = "The Hessian is positive definite, and `x` is at its minimum."
        if unknown := self._names(np.isinf):
            precision = self.logdet.dtype
            message = f"The data do not identify {unknown}, within the precision of {precision}."
        if held := self._names(lambda std: std == 0):
            message += (
                f" On a bound: {held}. The 0 in `std` is no error bar, since the curvature gives "
                "none there, and the other errors take such a value as known."
            )
        return message

    def _names(self, chooses: Callable[[np.ndarray], np.ndarray]) -> str:
        """Of the parameters whose standard error is chosen, in any fit of a batch."""
        axes = np.ndim(self.logdet)
        indices = np.flatnonzero(chooses(flat(self.std, axes)).any(axis=tuple(range(axes))))
        names = [entry_name(self.std, index, axes) for index in indices[:LONGEST_TABLE]]
        return listing(names, indices.size)

    def __repr__(self) -> str:
        if not is_array(self.logdet) or is_traced(self.logdet):
            return f"Laplace(x={self.x!r}, std={self.std!r})"
        if np.ndim(self.logdet):
            return f"Laplace: batch of shape {self.logdet.shape}\n{self.message}"
        leaves = by_path(self.x)
        variables = [leaves[path] for path in by_path(self.std)]
        estimates = flat(variables)
        errors = flat(self.std)
        rows = [("parameter", "estimate", "std error")]
        for index in _shown([real_size(leaf) for leaf in variables]):
            error = f"{errors[index]:.4g}" if errors[index] else "on a bound"
            rows.append((entry_name(self.std, index), f"{estimates[index]:.6g}", error))
        return f"{table(rows, errors.size)}\n{self.message}"

    def __getstate__(self) -> dict[str, PyTree]:
        """It holds only arrays, so that a pickle names no private class."""
        return vars(self) | {"_gaussian": self._gaussian.as_arrays()}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        gaussian = state["_gaussian"]
        if isinstance(gaussian, dict) and "factor" in gaussian:
            gaussian = SparseGaussian.from_arrays(gaussian)
        elif isinstance(gaussian, dict):  # up to format 2 it was stored as it is
            gaussian = DenseGaussian(**gaussian)
        vars(self).update(state, _gaussian=gaussian)


register(Laplace, ("x",))


def _is_sound(is_saddle: Flag, distance: Scalar, doubt: Count | None) -> Flag:
    is_minimum = ~is_saddle & (distance <= FAR)
    return is_minimum if doubt is None else is_minimum & (doubt == 0)


def _shown(sizes: list[int]) -> list[int]:
    """The entries of a table, in which each leaf of these sizes gets its share of the rows."""
    total = sum(sizes)
    share = total if total <= LONGEST_TABLE else max(LONGEST_TABLE // len(sizes), 1)
    starts = np.cumsum(sizes) - sizes
    pairs = zip(starts, sizes, strict=True)
    return [start + offset for start, size in pairs for offset in range(min(size, share))]


def reported(binding: Binding, gaussian: Gaussian, summary: Summary) -> Laplace:
    """The fit at `binding.x`, with a warning if one is due."""
    x = binding.x
    is_doubtful = False
    if not binding.is_traced:
        x = binding.placement.replicate(read(x).copy())  # the user may write to their array later
        is_doubtful = not _is_sound(np.bool_(summary.is_saddle), summary.distance, summary.doubt)
    gaussian, summary = jax.tree.map(binding.placement.replicate, (gaussian, summary))
    fit = Laplace(
        x=binding.tree(x),
        std=binding.variables_tree(summary.std),
        logdet=summary.logdet,
        _distance=summary.distance,
        _is_saddle=summary.is_saddle,
        _gaussian=gaussian,
        _doubt=summary.doubt,
    )
    if is_doubtful:
        warnings.warn(fit.message, RuntimeWarning, stacklevel=callers_level())
    return fit
