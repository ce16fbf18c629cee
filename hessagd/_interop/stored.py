"""The format in which optax state is stored, and its map to the solver's working state.

Orbax restores a checkpoint against the result of `init`, so the keys and shapes of format 1 stay for good, whatever
they now hold. A change of meaning needs a new `FORMAT` and a migration. When the solver changes, only the right side of
the tables does. A field that no key names starts each update at its first value.
"""

import operator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._adaptive.driver import Iterate
from hessagd._adaptive.quasi_newton import BFGS
from hessagd._adaptive.state import Anchor
from hessagd._backend.arrays import is_traced, select
from hessagd._backend.control import when
from hessagd._curvature.low_rank import LowRankMetric

FORMAT = 2


def _group(key: str, path: str, names: str) -> dict[str, str]:
    """Each name is that of both a key and its field, or is written key=field."""
    return {
        f"{key}.{name.split('=')[0]}": f"{path}.{name.split('=')[-1]}" for name in names.split()
    }


# Each stored key, and where its array lies in an `Iterate`. The dots also keep `optax.tree.get(state, "value")` from
# finding the solver's own.
_KEY, _PATH, _MEMORY = "carry.state.scalars", "state.scalars", "carry.secants"
_ALWAYS = {
    **_group("carry.state", "state", "x grad velocity best.x best.grad"),
    **_group(_KEY, _PATH, "best.value best.grad_norm point.value point.grad_norm"),
    **_group(f"{_KEY}.tally", "stats", "status notes counts.n_grad counts.n_hess counts.n_hvp"),
    **_group(f"{_KEY}.epoch", f"{_PATH}.epoch", "k eta speed movement decrease threshold"),
    **_group(f"{_KEY}.search", f"{_PATH}.search", "trials short.step short.change short.slope"),
    **_group(f"{_KEY}.search", f"{_PATH}.search", "long.step long.change long.slope"),
    **_group(
        f"{_KEY}.watch",
        f"{_PATH}.progress",
        "start_value=start.value start_norm=start.grad_norm start_size",
    ),
    **_group(
        f"{_KEY}.watch", f"{_PATH}.progress", "mark_value=mark.value mark_norm=mark.grad_norm"
    ),
    **_group(f"{_KEY}.watch", f"{_PATH}.progress", "lowest idle setbacks=stalls obstacle"),
    **_group(f"{_KEY}.watch", f"{_PATH}.noise", "measured_noise=measured"),
    **_group(f"{_KEY}.schedule", "schedule", "last last_norm stretch=backoff wanted=is_due"),
    **_group(f"{_KEY}.control", _PATH, "fresh=is_fresh forget=forgets uses_hessian scale"),
    **_group(_MEMORY, "state.anchor", "x grad"),
}
# Format 1 held two copies and a flag under these keys, none of which is needed now.
_NOISE = _group("carry.state.best", f"{_PATH}.noise", "value=credible grad_norm=doubt")
_NOISE |= _group(f"{_KEY}.control", f"{_PATH}.noise", "settled=was_flat")
_BFGS = _group(_MEMORY, "state.memory", "direction inverse is_fitted")
_LBFGS = _group(_MEMORY, "state.memory", "r_inverse=inverse curvatures gamma spare=taken")
_LBFGS |= _group(_MEMORY, "state.memory.images", "base_direction=base gram")
_BOUNDED = _group(_MEMORY, "state.memory", "direction steps changes taken gamma age")
_BOUNDED |= _group(_MEMORY, "state.memory", "block.free block.diagonal block.factor")
_BOUNDED |= _group("carry.state", "state", "best.held last_step=avoided")
_REBASES, _ROWS, _SLOPES = f"{_KEY}.control.rebases", f"{_MEMORY}.rows", f"{_MEMORY}.products"


def _has_rows(now: Iterate) -> bool:
    return not isinstance(now.state.memory, BFGS) and now.state.best.held is None


def _table(now: Iterate) -> dict[str, str]:
    memory = _LBFGS if _has_rows(now) else _BFGS if now.state.best.held is None else _BOUNDED
    return (
        _ALWAYS
        | _NOISE
        | memory
        | _group("metric", "state.metric", " ".join(getattr(now.state.metric, "_fields", ())))
    )


def check_format(stored: dict[str, Array]) -> None:
    label = stored.get("format", FORMAT)
    if not is_traced(label) and not np.isin(label, range(1, FORMAT + 1)).all():
        raise ValueError(
            f"`state` has format {label}, and this release of hessagd reads those up to {FORMAT}. Upgrade hessagd, or "
            "start again from `init`."
        )


def refused_if_later(
    stored: dict[str, Array], updates: Array, new: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Compiled code cannot raise. So a state of an unknown format stays as it is, and its updates are NaN."""
    is_known = (stored["format"] >= 1) & (stored["format"] <= FORMAT)
    return select(is_known, (updates, new), (jnp.full_like(updates, jnp.nan), stored))


def store(now: Iterate) -> dict[str, Array]:
    stored = {key: jnp.asarray(operator.attrgetter(path)(now)) for key, path in _table(now).items()}
    x, metric, memory = now.state.x, now.state.metric, cast(Any, now.state.memory)
    stored["carry.state.best.grad_norm"] = stored["carry.state.best.grad_norm"].astype(x.dtype)
    stored["carry.state.last_step"] = jnp.zeros_like(x) + stored.get("carry.state.last_step", 0)
    if _has_rows(now):  # s and z of each slot in turn
        stored[_ROWS] = jnp.stack(memory[1:3], axis=1).reshape(-1, x.size)
        stored[_SLOPES] = jnp.ravel(memory.images.slopes.T)
    if isinstance(metric, LowRankMetric):
        # `rest` is stored as one number. A diagonal metric uses no vectors, so it takes the first, and `rest` is 0.
        vectors, _, rest = metric
        is_diagonal = jnp.any(rest > rest[0]) | jnp.any(rest < rest[0])
        stored["metric.vectors"] = vectors.at[0].set(jnp.where(is_diagonal, rest, vectors[0]))
        stored["metric.rest"] = jnp.where(is_diagonal, 0, rest[0])
    return stored | {_REBASES: jnp.asarray(False), "format": jnp.int32(FORMAT)}


def restore(stored: dict[str, Array], first: Iterate) -> Iterate:
    """`first` is a new one with the same options."""
    shapes = {key: leaf.shape for key, leaf in jax.eval_shape(store, first).items()}
    if {key: jnp.shape(leaf) for key, leaf in stored.items()} != shapes:
        raise ValueError(
            "`state` does not fit: it must come from `init` with the same options and params."
        )
    arrays = {path: jnp.asarray(stored[key]) for key, path in _table(first).items()}
    arrays |= {
        f"state.best.{name}": arrays[f"{_PATH}.best.{name}"] for name in ("value", "grad_norm")
    }
    arrays[f"{_PATH}.n_grad"] = arrays["stats.counts.n_grad"]
    if _has_rows(first):
        arrays |= {
            "state.memory.steps": stored[_ROWS][::2],
            "state.memory.changes": stored[_ROWS][1::2],
        }
        arrays["state.memory.images.slopes"] = stored[_SLOPES].reshape(-1, 2).T
    if (rest := arrays.get("state.metric.rest")) is not None:
        arrays["state.metric.rest"] = jnp.where(rest == 0, arrays["state.metric.vectors"][0], rest)

    def restored(path: Any, leaf: Array) -> Array:
        return jnp.asarray(
            arrays.get(jax.tree_util.keystr(path, simple=True, separator="."), leaf), leaf.dtype
        )

    now = jax.tree.map_with_path(restored, first)
    return when(stored["format"] == 1, lambda now: _from_format_1(stored, now, first), now)


def _from_format_1(stored: dict[str, Array], now: Iterate, first: Iterate) -> Iterate:
    """It had no record of noise or of avoided bounds, a flag for an epoch with no pair, and no count of pairs."""
    state, memory = now.state, cast(Any, now.state.memory)
    noise = first.state.scalars.noise._replace(measured=state.scalars.noise.measured)
    anchor = select(stored[_REBASES], Anchor(state.x, state.grad), state.anchor)
    if _has_rows(
        now
    ):  # `taken` holds the spare slot, and R^-1 is zero at the others that hold no pair
        memory = memory._replace(taken=memory.taken + len(memory.steps))
    return now._replace(
        state=state.replace_scalars(noise=noise)._replace(
            anchor=anchor, memory=memory, avoided=first.state.avoided
        )
    )
