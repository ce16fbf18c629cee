"""Gives each use of a variable its own copy, where a function looks variables up by index.

In a model with crossed effects each variable meets hundreds of others, so its Hessian takes hundreds of products. Each
copy meets only those of its own observation. Their Hessian takes a few products, and adds up to the true one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from hessagd._problem.interpreter import edited

# These only move the entries of their first operand.
_MOVES = {
    "slice",
    "dynamic_slice",
    "gather",
    "split",
    "reshape",
    "squeeze",
    "transpose",
    "rev",
    "copy",
}


def _lookups(jaxpr: Any) -> list[Any]:
    """The results of the gathers that repeat entries of u, at indices that depend on neither x nor u."""
    varied, moved, found = set(jaxpr.invars), {jaxpr.invars[1]}, []
    for equation in jaxpr.eqns:
        is_varied = [not isinstance(atom, Literal) and atom in varied for atom in equation.invars]
        if any(is_varied):
            varied.update(equation.outvars)
        name, outputs = equation.primitive.name, equation.outvars
        if (
            name in _MOVES
            and is_varied[0]
            and not any(is_varied[1:])
            and equation.invars[0] in moved
        ):
            if name == "gather" and outputs[0].aval.size > equation.invars[0].aval.size:
                found += outputs
            else:
                moved.update(outputs)
    return found


def lifted(
    closed: Any, x: Array, u: Array
) -> tuple[Callable[[Array, Array], Array], np.ndarray] | None:
    """For an inlined jaxpr of (x, u): a function with the same value at (x, u[origins]), and those origins.

    None if there are not several lookups, since one alone makes no variable meet another.
    """
    lookups = _lookups(closed.jaxpr)
    if len(lookups) < 2 or u.size * np.finfo(u.dtype).eps > 1:
        return None

    @jax.jit
    def looked_up(x: Array, u: Array) -> Array:
        seen: list[Any] = [u]
        edited(closed, dict.fromkeys(lookups, lambda part: seen.append(part.ravel()) or part), x, u)  # type: ignore[func-returns-value]
        return jnp.concatenate(seen)

    origins = np.asarray(looked_up(x, np.arange(1, u.size + 1, dtype=u.dtype))) - 1
    if not np.isin(origins, np.arange(u.size)).all():  # an index was out of range
        return None
    ends = np.cumsum([u.size, *(variable.aval.size for variable in lookups)])

    def function(x: Array, copies: Array) -> Array:
        u, *parts = jnp.split(copies, ends[:-1])
        edits: Any = {
            v: functools.partial(_in_place_of, part) for v, part in zip(lookups, parts, strict=True)
        }
        return edited(closed, edits, x, u)[0]

    return function, origins.astype(np.int32)


def _in_place_of(part: Array, old: Array) -> Array:
    return part.reshape(old.shape)
