"""`hessian_agd` inside `optax.MultiSteps`.

There the gradient to follow is the accumulated one, while `value_fn` sees only the last batch.
Elsewhere a difference between `updates` and `grad` comes from earlier links of a chain, which have
no effect.
"""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from hessagd._backend.types import PyTree, Scalar, Tensor

Loss = Callable[[PyTree], Scalar]


def mean_gradient(updates: PyTree) -> PyTree | None:
    """The mean over the batches that MultiSteps has accumulated in `updates`, or None outside it.

    MultiSteps passes no sign of itself, so the arguments of its `update` are looked for among the
    callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is optax.MultiSteps.update.__code__:
            return _averaged(updates, frame.f_locals["updates"], frame.f_locals["state"])
        frame = frame.f_back
    return None


def _averaged(accumulated: PyTree, last: PyTree, state: optax.MultiStepsState) -> PyTree:
    """A sum over k batches, beside the curvature of one, would make the step k times too long."""
    if jax.tree.structure(accumulated) != jax.tree.structure(last):  # type: ignore[operator]
        return accumulated
    batches = state.mini_step + 1

    def running_mean(before: Tensor, new: Tensor) -> Tensor:
        return before + (new - before) / batches.astype(before.dtype)

    def distance_from(candidate: PyTree) -> Scalar:
        return optax.tree.norm(optax.tree.sub(accumulated, candidate))

    before = optax.tree.cast_like(state.acc_grads, last)
    as_sum = optax.tree.add(before, last)
    as_mean = jax.tree.map(running_mean, before, last)
    divisor = jnp.where(distance_from(as_sum) < distance_from(as_mean), batches, 1)
    return jax.tree.map(lambda leaf: leaf / divisor.astype(leaf.dtype), accumulated)


def tilted(value_fn: Loss, params: PyTree, accumulated: PyTree) -> Loss:
    """The last batch's loss, tilted so that its gradient at `params` is the accumulated one."""
    tilt = optax.tree.sub(accumulated, jax.grad(value_fn)(params))
    # Where the last batch is flat, this spring keeps the step within the size of the parameters.
    stiffness = optax.tree.norm(tilt) / (1 + optax.tree.norm(params))

    def loss(moved: PyTree) -> Scalar:
        step = optax.tree.sub(moved, params)
        work = optax.tree.sum(jax.tree.map(lambda a, b: jnp.real(a * b), tilt, step))
        return value_fn(moved) + work + stiffness / 2 * optax.tree.norm(step, squared=True)

    return loss
