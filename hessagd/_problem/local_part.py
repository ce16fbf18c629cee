"""Finds the terms that couple many variables through a few numbers, such as a penalty on a sum.

Write f(x) = F(x, s(x)), where s holds a few reductions of long arrays. With s and dF/ds held fixed, what is left of the
Hessian is its local part, which may be sparse. The rest has a rank of at most twice the size of s.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from hessagd._problem.interpreter import edited, inlined

# A reduction counts if it takes an array of at least this size. All together may give this many numbers.
_LONG, _FEW = 128, 32
# These pick entries out, and so couple nothing.
_PICKS = {"slice", "dynamic_slice", "gather", "split"}
_LINEAR = _PICKS | {
    "add",
    "add_any",
    "sub",
    "neg",
    "reduce_sum",
    "convert_element_type",
    "copy",
    "concatenate",
    "stack",
}
_LINEAR |= {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "transpose",
    "pad",
    "select_n",
    "scatter-add",
    "cumsum",
}


@jax.custom_vjp
def _held(s: Any) -> Any:
    return s


_held.defvjp(
    lambda s: (jax.lax.stop_gradient(s), None), lambda _, slope: (jax.lax.stop_gradient(slope),)
)


def _is_reduction(equation: Any) -> bool:
    """Such as `logsumexp`, which in JAX 0.12 has a rule of its own."""
    return any(atom.aval.size >= _LONG for atom in equation.invars) and all(
        v.aval.size <= _FEW for v in equation.outvars
    )


def _reductions(jaxpr: Any) -> set[Any]:
    """Those that depend on x, and on which the value depends other than linearly."""
    varied, steps = {jaxpr.invars[0]}, []
    for equation in jaxpr.eqns:
        is_varied = [not isinstance(atom, Literal) and atom in varied for atom in equation.invars]
        if any(is_varied) and equation.primitive.name != "stop_gradient":
            varied.update(v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact))
            steps.append((equation, is_varied))
    used = {atom for atom in jaxpr.outvars[:1] if not isinstance(atom, Literal)}
    bent: set[Any] = set()
    found: set[Any] = set()
    for equation, is_varied in reversed(steps):
        name, outputs = (
            equation.primitive.name,
            [v for v in equation.outvars if v in used and v in varied],
        )
        inputs = [
            atom
            for atom, counts in zip(equation.invars, is_varied, strict=True)
            if counts and outputs
        ]
        is_linear = name in _LINEAR or (name in ("mul", "dot_general") and len(inputs) == 1)
        used.update(inputs)
        if not (is_linear or (name == "div" and not is_varied[1])) or bent.intersection(outputs):
            bent.update(inputs)
        if name not in _PICKS and any(atom.aval.size >= _LONG for atom in inputs):
            found.update(v for v in outputs if v in bent and v.aval.size <= _FEW)
    return found


def local_part(closed: Any, *example: Any) -> tuple[Callable[..., Any], int] | None:
    """A function like this jaxpr of (x, *data) whose Hessian is the local part, and the most rank that the rest has."""
    flat = inlined(closed, *example, opens=_is_reduction)
    held = _reductions(flat.jaxpr)
    numbers = sum(
        v.aval.size * (1 + jnp.issubdtype(v.aval.dtype, jnp.complexfloating)) for v in held
    )
    return (
        (lambda *inputs: edited(flat, dict.fromkeys(held, _held), *inputs), 2 * numbers)
        if 0 < numbers <= _FEW
        else None
    )
