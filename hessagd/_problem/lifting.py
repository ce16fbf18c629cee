"""Gives each use of a variable its own copy, where a function looks variables up by index.

In a model with crossed effects each variable meets hundreds of others, so its Hessian takes
hundreds of products. Each copy meets only those of its own observation. Their Hessian takes a few
products, and adds up to the true one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from hessagd._backend.types import Atom, Scalar, Tensor, Vector
from hessagd._problem.interpreter import Edits, edited, varies

# These only move the entries of their first operand.
_MOVES = {
    "copy",
    "dynamic_slice",
    "gather",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "transpose",
}


class Lifted(NamedTuple):
    """`function(x, u[origins])` is the original function of (x, u)."""

    function: Callable[[Vector, Vector], Scalar]
    origins: np.ndarray


def _lookups(jaxpr: Jaxpr) -> list[Atom]:
    """The results of gathers that repeat entries of u, at indices that depend on neither input."""
    x, u = jaxpr.invars
    varied = {x, u}
    moved = {u}
    found = []
    for equation in jaxpr.eqns:
        if not any(varies(atom, varied) for atom in equation.invars):
            continue
        varied.update(equation.outvars)
        source, *indices = equation.invars
        name = equation.primitive.name
        if name not in _MOVES or not varies(source, moved):
            continue
        if any(varies(atom, varied) for atom in indices):
            continue
        if name == "gather" and _size(equation.outvars[0]) > _size(source):
            found += equation.outvars
        else:
            moved.update(equation.outvars)
    return found


def _size(atom: Atom) -> int:
    return atom.aval.size


def lifted(closed: ClosedJaxpr, x: Vector, u: Vector) -> Lifted | None:
    """For an inlined jaxpr of (x, u).

    None if there are not several lookups, since one alone makes no variable meet another.
    """
    lookups = _lookups(closed.jaxpr)
    can_number_variables = u.size * np.finfo(u.dtype).eps <= 1
    if len(lookups) < 2 or not can_number_variables:
        return None

    @jax.jit
    def looked_up(x: Vector, u: Vector) -> Vector:
        seen = [u]

        def record(part: Tensor) -> Tensor:
            seen.append(part.ravel())
            return part

        edited(closed, dict.fromkeys(lookups, record), x, u)
        return jnp.concatenate(seen)

    origins = np.asarray(looked_up(x, np.arange(1, u.size + 1, dtype=u.dtype))) - 1
    if not np.isin(origins, np.arange(u.size)).all():  # an index was out of range
        return None
    ends = np.cumsum([u.size, *map(_size, lookups)])

    def function(x: Vector, copies: Vector) -> Scalar:
        u, *parts = jnp.split(copies, ends[:-1])
        edits: Edits = {
            variable: functools.partial(_in_place_of, part)
            for variable, part in zip(lookups, parts, strict=True)
        }
        (value,) = edited(closed, edits, x, u)
        return value

    return Lifted(function, origins.astype(np.int32))


def _in_place_of(part: Vector, old: Tensor) -> Tensor:
    return part.reshape(old.shape)
