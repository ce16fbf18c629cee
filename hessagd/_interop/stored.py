"""The format in which optax state is stored, and its map to the solver's working state.

A change to a key, a shape or a meaning needs a new `FORMAT` and a migration. When the solver changes, only the right
side of the tables does. A field that no key names starts each update at its first value.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature.low_rank import LowRankMetric
from hessagd._methods.adaptive.solver import Solver
from hessagd._runtime.arrays import count, is_traced, select

FORMAT = 1


def _group(key: str, path: str, names: str) -> dict[str, str]:
    """Stored names that are, so far, also the names of their fields."""
    return {f"{key}.{name}": f"{path}.{name}" for name in names.split()}


# Each stored key, and where its array lies in a `Solver`. The dots also keep `optax.tree.get(state, "value")` from
# finding the solver's own.
_KEY, _PATH = "carry.state.scalars", "state.scalars"
_ALWAYS = {
    **_group("carry.state", "state", "x grad velocity last_step best.x best.value best.grad best.grad_norm"),
    **_group(_KEY, _PATH, "best.value best.grad_norm point.value point.grad_norm"),
    **_group(f"{_KEY}.tally", f"{_PATH}.tally", "status notes counts.n_grad counts.n_hess counts.n_hvp"),
    **_group(f"{_KEY}.epoch", f"{_PATH}.epoch", "k eta speed movement decrease threshold"),
    **_group(f"{_KEY}.search", f"{_PATH}.search", "trials short.step short.change short.slope"),
    **_group(f"{_KEY}.search", f"{_PATH}.search", "long.step long.change long.slope"),
    **_group(f"{_KEY}.watch", f"{_PATH}.watch", "start_value start_norm start_size lowest measured_noise"),
    **_group(f"{_KEY}.watch", f"{_PATH}.watch", "mark_value mark_norm idle setbacks obstacle"),
    **_group(f"{_KEY}.schedule", f"{_PATH}.schedule", "last last_norm stretch wanted"),
    **_group(f"{_KEY}.control", f"{_PATH}.control", "fresh rebases forget uses_hessian scale settled"),
    **_group("carry.secants", "secants", "x grad"),
}
_FOLDED = _ALWAYS | _group("carry.secants", "secants", "direction inverse is_fitted")
_PAIRS = _ALWAYS | _group(
    "carry.secants", "secants", "base_direction products rows r_inverse curvatures gram gamma spare"
)
_DENSE = _PAIRS | _group("metric", "metric", "inverse")
_LOW_RANK = _PAIRS | _group("metric", "metric", "vectors weights rest")
# With bounds. Which of the two metrics is in use shows in the keys.
_BOUNDED = _ALWAYS | _group("carry.state", "state", "best.held")
_BOUNDED |= _group(
    "carry.secants", "secants", "direction steps changes taken gamma block.free block.diagonal block.factor age"
)
_BOUNDED_DENSE = _BOUNDED | _group("metric", "metric", "matrix scales")
_BOUNDED_LOW_RANK = _BOUNDED | _group("metric", "metric", "vectors weights rest")


def _table(solver: Solver) -> dict[str, str]:
    if solver.best.held is not None:
        return _BOUNDED_LOW_RANK if isinstance(solver.metric, LowRankMetric) else _BOUNDED_DENSE
    return _FOLDED if solver.metric is None else _LOW_RANK if isinstance(solver.metric, LowRankMetric) else _DENSE


def check_format(stored: dict[str, Array]) -> None:
    label = stored.get("format", FORMAT)
    if not is_traced(label) and np.any(np.asarray(label) != FORMAT):
        raise ValueError(
            f"`state` has format {label}, and this release of hessagd reads format {FORMAT}. Upgrade hessagd, or "
            "start again from `init`."
        )


def refused_if_later(stored: dict[str, Array], updates: Array, new: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Compiled code cannot raise. So a state of another format stays as it is, and its updates are NaN."""
    return select(stored["format"] == FORMAT, (updates, new), (jnp.full_like(updates, jnp.nan), stored))


def store(solver: Solver) -> dict[str, Array]:
    if isinstance(solver.metric, LowRankMetric):
        # `rest` is stored as one number. A diagonal metric uses no vectors, so it takes the first, and `rest` is 0.
        vectors, weights, rest = solver.metric
        is_diagonal = jnp.any(rest > rest[0]) | jnp.any(rest < rest[0])
        vectors = vectors.at[0].set(jnp.where(is_diagonal, rest, vectors[0]))
        solver = solver._replace(metric=LowRankMetric(vectors, weights, jnp.where(is_diagonal, 0, rest[0])))
    return {key: operator.attrgetter(path)(solver) for key, path in _table(solver).items()} | {"format": count(FORMAT)}


def restore(stored: dict[str, Array], first: Solver) -> Solver:
    """`first` is a new solver of the same plan."""
    shapes = {key: leaf.shape for key, leaf in jax.eval_shape(store, first).items()}
    if {key: jnp.shape(leaf) for key, leaf in stored.items()} != shapes:
        raise ValueError("`state` does not fit: it must come from `init` with the same options and params.")
    arrays = {path: jnp.asarray(stored[key]) for key, path in _table(first).items()}

    def restored(path: Any, leaf: Array) -> Array:
        return arrays.get(jax.tree_util.keystr(path, simple=True, separator="."), leaf)

    solver = jax.tree.map_with_path(restored, first)
    if isinstance(solver.metric, LowRankMetric):
        vectors, weights, rest = solver.metric
        solver = solver._replace(metric=LowRankMetric(vectors, weights, jnp.where(rest == 0, vectors[0], rest)))
    return solver
