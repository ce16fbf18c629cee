"""The format in which optax state is stored, and its map to the solver's working state.

Orbax restores a checkpoint against the result of `init`, so the keys and shapes of format 1 stay
for good, whatever they now hold. A change of meaning needs a new `FORMAT` and a migration. When the
solver changes, only the right side of the tables does. A field that no key names starts each update
at its first value.
"""

import operator

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._adaptive.bfgs import BFGS
from hessagd._adaptive.lbfgs import LBFGS, BoundedLBFGS
from hessagd._adaptive.state import Anchor, Iterate
from hessagd._backend.arrays import is_traced, select
from hessagd._backend.control import masked, when
from hessagd._backend.linalg import inverse_of_lower
from hessagd._backend.types import Matrix, PyTree, Tensor, Vector
from hessagd._curvature.dense import DenseBlocks
from hessagd._curvature.low_rank import LowRankMetric
from hessagd._interop.following import Phase, Sighting

FORMAT = 3
Stored = dict[str, Tensor]

# Each stored key, and where its array lies in an `Iterate`. The dots also keep
# `optax.tree.get(state, "value")` from finding the solver's own.
_PATHS = {
    "carry.state.x": "state.x",
    "carry.state.grad": "state.grad",
    "carry.state.velocity": "state.velocity",
    "carry.state.best.x": "state.best.x",
    "carry.state.best.grad": "state.best.grad",
    "carry.secants.x": "state.anchor.x",
    "carry.secants.grad": "state.anchor.grad",
    "carry.state.scalars.best.value": "state.scalars.best.value",
    "carry.state.scalars.best.grad_norm": "state.scalars.best.grad_norm",
    "carry.state.scalars.point.value": "state.scalars.point.value",
    "carry.state.scalars.point.grad_norm": "state.scalars.point.grad_norm",
    "carry.state.scalars.control.fresh": "state.scalars.is_fresh",
    "carry.state.scalars.control.forget": "state.scalars.forgets",
    "carry.state.scalars.control.uses_hessian": "state.scalars.uses_hessian",
    "carry.state.scalars.control.scale": "state.scalars.scale",
    "carry.state.scalars.epoch.k": "state.scalars.epoch.k",
    "carry.state.scalars.epoch.eta": "state.scalars.epoch.eta",
    "carry.state.scalars.epoch.speed": "state.scalars.epoch.speed",
    "carry.state.scalars.epoch.movement": "state.scalars.epoch.movement",
    "carry.state.scalars.epoch.decrease": "state.scalars.epoch.decrease",
    "carry.state.scalars.epoch.threshold": "state.scalars.epoch.threshold",
    "carry.state.scalars.search.trials": "state.scalars.search.trials",
    "carry.state.scalars.search.short.step": "state.scalars.search.short.step",
    "carry.state.scalars.search.short.change": "state.scalars.search.short.change",
    "carry.state.scalars.search.short.slope": "state.scalars.search.short.slope",
    "carry.state.scalars.search.long.step": "state.scalars.search.long.step",
    "carry.state.scalars.search.long.change": "state.scalars.search.long.change",
    "carry.state.scalars.search.long.slope": "state.scalars.search.long.slope",
    "carry.state.scalars.watch.start_value": "state.scalars.watch.start.value",
    "carry.state.scalars.watch.start_norm": "state.scalars.watch.start.grad_norm",
    "carry.state.scalars.watch.start_size": "state.scalars.watch.start_size",
    "carry.state.scalars.watch.mark_value": "state.scalars.watch.mark.value",
    "carry.state.scalars.watch.mark_norm": "state.scalars.watch.mark.grad_norm",
    "carry.state.scalars.watch.lowest": "state.scalars.watch.lowest",
    "carry.state.scalars.watch.idle": "state.scalars.watch.idle",
    "carry.state.scalars.watch.setbacks": "state.scalars.watch.stalls",
    "carry.state.scalars.watch.obstacle": "state.scalars.watch.obstacle",
    "carry.state.scalars.watch.measured_noise": "state.scalars.noise.measured",
    "carry.state.scalars.tally.status": "stats.status",
    "carry.state.scalars.tally.notes": "stats.notes",
    "carry.state.scalars.tally.counts.n_grad": "stats.counts.n_grad",
    "carry.state.scalars.tally.counts.n_hess": "stats.counts.n_hess",
    "carry.state.scalars.tally.counts.n_hvp": "stats.counts.n_hvp",
    "carry.state.scalars.schedule.last": "schedule.last",
    "carry.state.scalars.schedule.last_norm": "schedule.last_norm",
    "carry.state.scalars.schedule.stretch": "schedule.backoff",
    "carry.state.scalars.schedule.wanted": "schedule.is_due",
    # Under these three keys format 1 held two copies and a flag, none of which is needed now.
    "carry.state.best.value": "state.scalars.noise.credible",
    "carry.state.best.grad_norm": "state.scalars.noise.doubt",
    "carry.state.scalars.control.settled": "state.scalars.noise.was_flat",
}
_PATHS_BY_MEMORY: dict[type, dict[str, str]] = {
    BFGS: {
        "carry.secants.direction": "state.memory.direction",
        "carry.secants.inverse": "state.memory.inverse",
        "carry.secants.is_fitted": "state.memory.is_fitted",
    },
    LBFGS: {
        "carry.secants.r_inverse": "state.memory.r_inverse",
        "carry.secants.curvatures": "state.memory.curvatures",
        "carry.secants.gamma": "state.memory.gamma",
        "carry.secants.spare": "state.memory.taken",
        "carry.secants.base_direction": "state.memory.base",
        "carry.secants.gram": "state.memory.gram",
    },
    BoundedLBFGS: {
        "carry.secants.direction": "state.memory.direction",
        "carry.secants.steps": "state.memory.steps",
        "carry.secants.changes": "state.memory.changes",
        "carry.secants.taken": "state.memory.taken",
        "carry.secants.gamma": "state.memory.gamma",
        "carry.secants.age": "state.memory.age",
        "carry.secants.block.free": "state.memory.block.free",
        "carry.secants.block.diagonal": "state.memory.block.diagonal",
        "carry.secants.block.factor": "state.memory.block.factor",
        "carry.state.best.held": "state.best.held",
        "carry.state.last_step": "state.avoided",
    },
}
# These two are stored as floats, whatever they hold.
_DOUBT = "carry.state.best.grad_norm"
_AVOIDED = "carry.state.last_step"
# For L-BFGS without bounds: s and z of each slot in turn, and their products with the gradient.
_ROWS = "carry.secants.rows"
_SLOPES = "carry.secants.products"
# In format 1, a flag for an epoch that ends no pair. Since then, whether a `Sighting` is stored.
_REBASES = "carry.state.scalars.control.rebases"
# The next update then starts afresh, and so has no use for what these keys held.
_SIGHTING = {
    "x": "carry.state.best.x",
    "grad": "carry.state.best.grad",
    "updates": "carry.state.velocity",
    "gain": "carry.state.scalars.best.value",
    "phase": "carry.state.scalars.watch.idle",
}


def _paths(iterate: Iterate) -> dict[str, str]:
    fields = getattr(iterate.state.metric, "_fields", ())
    of_metric = {f"metric.{name}": f"state.metric.{name}" for name in fields}
    return _PATHS | _PATHS_BY_MEMORY[type(iterate.state.memory)] | of_metric


def check_format(stored: Stored) -> None:
    label = stored.get("format", FORMAT)
    if not is_traced(label) and not np.isin(label, range(1, FORMAT + 1)).all():
        raise ValueError(
            f"`state` has format {label}, and this release of hessagd reads those up to {FORMAT}. "
            "Upgrade hessagd, or start again from `init`."
        )


def refused_if_later(old: Stored, updates: Vector, new: Stored) -> tuple[Vector, Stored]:
    """Compiled code cannot raise. So an unknown format keeps its number, and gives NaN updates."""
    is_known = (old["format"] >= 1) & (old["format"] <= FORMAT)
    return jnp.where(is_known, updates, jnp.nan), new | {
        "format": jnp.where(is_known, new["format"], old["format"])
    }


def store(iterate: Iterate) -> Stored:
    stored: Stored = {
        key: jnp.asarray(operator.attrgetter(path)(iterate))
        for key, path in _paths(iterate).items()
    }
    x = iterate.state.x
    stored[_DOUBT] = stored[_DOUBT].astype(x.dtype)
    stored[_AVOIDED] = stored[_AVOIDED].astype(x.dtype) if _AVOIDED in stored else jnp.zeros_like(x)
    if isinstance(memory := iterate.state.memory, LBFGS):
        stored[_ROWS] = jnp.stack([memory.steps, memory.images], axis=1).reshape(-1, x.size)
        stored[_SLOPES] = jnp.ravel(memory.slopes.T)
    if isinstance(metric := iterate.state.metric, LowRankMetric):
        # `rest` is stored as one number. A diagonal metric uses no vectors, so it takes the place
        # of the first, and that number is 0.
        rest = metric.rest
        is_diagonal = jnp.any(rest > rest[0]) | jnp.any(rest < rest[0])
        first_row = jnp.where(is_diagonal, rest, metric.vectors[0])
        stored["metric.vectors"] = jnp.asarray(metric.vectors).at[0].set(first_row)
        stored["metric.rest"] = jnp.where(is_diagonal, 0, rest[0])
    return stored | {_REBASES: jnp.asarray(False), "format": jnp.int32(FORMAT)}


def with_sighting(stored: Stored, sighting: Sighting) -> Stored:
    arrays = {
        key: jnp.where(sighting.is_kept, getattr(sighting, field), stored[key])
        for field, key in _SIGHTING.items()
    }
    return stored | arrays | {_REBASES: jnp.asarray(sighting.is_kept)}


def last_sighting(stored: Stored) -> Sighting:
    arrays: dict[str, PyTree] = {field: stored[key] for field, key in _SIGHTING.items()}
    sighting = Sighting(**arrays)
    is_stored = stored[_REBASES] & (stored["format"] > 1)
    return sighting._replace(phase=jnp.where(is_stored, sighting.phase, Phase.RESCALED.value))


def restore(stored: Stored, first: Iterate) -> Iterate:
    """`first` is a new one with the same options."""
    shapes = {key: leaf.shape for key, leaf in jax.eval_shape(store, first).items()}
    if {key: jnp.shape(leaf) for key, leaf in stored.items()} != shapes:
        raise ValueError(
            "`state` does not fit: it must come from `init` with the same options and params."
        )
    arrays = {path: stored[key] for key, path in _paths(first).items()}
    arrays["state.best.value"] = arrays["state.scalars.best.value"]
    arrays["state.best.grad_norm"] = arrays["state.scalars.best.grad_norm"]
    arrays["state.scalars.n_grad"] = arrays["stats.counts.n_grad"]
    if isinstance(first.state.memory, LBFGS):
        arrays["state.memory.steps"] = stored[_ROWS][::2]
        arrays["state.memory.images"] = stored[_ROWS][1::2]
        arrays["state.memory.slopes"] = stored[_SLOPES].reshape(-1, 2).T
    if isinstance(first.state.metric, LowRankMetric):
        rest = stored["metric.rest"]
        arrays["state.metric.rest"] = jnp.where(rest == 0, stored["metric.vectors"][0], rest)
    if isinstance(first.state.metric, DenseBlocks):
        # Up to format 2 this was the Cholesky factor itself.
        factor: Matrix = jnp.asarray(arrays["state.memory.block.factor"])
        arrays["state.memory.block.factor"] = when(stored["format"] <= 2, inverse_of_lower, factor)

    def restored(path: jax.tree_util.KeyPath, default: Tensor) -> Tensor:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        return jnp.asarray(arrays.get(name, default), default.dtype)

    iterate = jax.tree.map_with_path(restored, first)
    return masked(stored["format"] == 1, lambda old: _from_format_1(stored, old, first), iterate)


def _from_format_1(stored: Stored, iterate: Iterate, first: Iterate) -> Iterate:
    """It had no record of noise or of avoided bounds, and no count of pairs."""
    state = iterate.state
    memory = state.memory
    if isinstance(memory, LBFGS):
        # `taken` holds the spare slot, and R^-1 is zero at the others that hold no pair.
        memory = memory._replace(taken=memory.taken + len(memory.steps))
    noise = first.state.scalars.noise._replace(measured=state.scalars.noise.measured)
    state = state.with_scalars(noise=noise)._replace(
        anchor=select(stored[_REBASES], Anchor(state.x, state.grad), state.anchor),
        memory=memory,
        avoided=first.state.avoided,
    )
    return iterate._replace(state=state)
