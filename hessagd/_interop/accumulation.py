"""`hessian_agd` inside `optax.MultiSteps`.

There the gradient to follow is the accumulated one, while `value_fn` sees only the last batch. Elsewhere a
difference between `updates` and `grad` comes from earlier links of a chain, which have no effect.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from hessagd._runtime.arrays import PyTree


def is_accumulated() -> bool:
    """MultiSteps passes no sign of itself, so it is looked for among the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        is_optax = frame.f_globals.get("__name__", "").startswith("optax.")
        if is_optax and isinstance(frame.f_locals.get("self"), optax.MultiSteps):
            return True
        frame = frame.f_back
    return False


def tilted(value_fn: Callable[[PyTree], Any], params: PyTree, accumulated: PyTree) -> Callable[[PyTree], Any]:
    """The last batch's loss, tilted so that its gradient at `params` is the accumulated one."""
    tilt = optax.tree.sub(accumulated, jax.grad(value_fn)(params))
    # Where the last batch is flat, this spring keeps the step within the size of the parameters.
    stiffness = optax.tree.norm(tilt) / (1 + optax.tree.norm(params))

    def loss(moved: PyTree) -> Any:
        step = optax.tree.sub(moved, params)
        work = optax.tree.sum(jax.tree.map(lambda a, b: jnp.real(a * b), tilt, step))
        return value_fn(moved) + work + stiffness / 2 * optax.tree.norm(step, squared=True)

    return loss
