"""Finds the terms that couple many variables through a few numbers, such as a penalty on a sum.

Write f(x) = F(x, s(x)), where s holds a few reductions of long arrays. With s and dF/ds held fixed,
what is left of the Hessian is its local part, which may be sparse. The rest has a rank of at most
twice the size of s.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from hessagd._backend.types import Atom, PyTree, Tensor
from hessagd._problem.interpreter import Edits, edited, inlined, varies

# A reduction counts if it takes an array of at least this size.
_LONG = 128
# All together they may give this many numbers.
_FEW = 32
# These pick entries out, and so couple nothing.
_PICKS = {"dynamic_slice", "gather", "slice", "split"}
_LINEAR = _PICKS | {
    "add",
    "add_any",
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "copy",
    "cumsum",
    "neg",
    "pad",
    "reduce_sum",
    "reshape",
    "scatter-add",
    "select_n",
    "squeeze",
    "stack",
    "sub",
    "transpose",
}


@jax.custom_vjp
def _held(s: Tensor) -> Tensor:
    """The identity, through which first derivatives pass and second ones do not."""
    return s


_held.defvjp(
    lambda s: (jax.lax.stop_gradient(s), None), lambda _, slope: (jax.lax.stop_gradient(slope),)
)


def _is_long(atom: Atom) -> bool:
    return atom.aval.size >= _LONG


def _is_short(atom: Atom) -> bool:
    return atom.aval.size <= _FEW


def _is_inexact(atom: Atom) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _real_size(atom: Atom) -> int:
    return atom.aval.size * (2 if jnp.issubdtype(atom.aval.dtype, jnp.complexfloating) else 1)


def _is_reduction(equation: JaxprEqn) -> bool:
    """Such as `logsumexp`, which in JAX 0.12 has a rule of its own."""
    return any(map(_is_long, equation.invars)) and all(map(_is_short, equation.outvars))


def _is_linear(equation: JaxprEqn, varied: set[Atom]) -> bool:
    name = equation.primitive.name
    if name in ("mul", "dot_general"):
        return sum(varies(atom, varied) for atom in equation.invars) == 1
    if name == "div":
        _, divisor = equation.invars
        return not varies(divisor, varied)
    return name in _LINEAR


def _reductions(jaxpr: Jaxpr) -> set[Atom]:
    """Those that depend on x, and on which the value depends other than linearly."""
    varied = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        is_varied = any(varies(atom, varied) for atom in equation.invars)
        if is_varied and equation.primitive.name != "stop_gradient":
            varied.update(filter(_is_inexact, equation.outvars))

    # Going back from the value: what it depends on, and what it depends on other than linearly.
    used = {atom for atom in jaxpr.outvars[:1] if varies(atom, varied)}
    bent: set[Atom] = set()
    found: set[Atom] = set()
    for equation in reversed(jaxpr.eqns):
        outputs = used.intersection(equation.outvars)
        if not outputs:
            continue
        inputs = [atom for atom in equation.invars if varies(atom, varied)]
        used.update(inputs)
        if outputs & bent or not _is_linear(equation, varied):
            bent.update(inputs)
        if equation.primitive.name not in _PICKS and any(map(_is_long, inputs)):
            found.update(filter(_is_short, outputs & bent))
    return found


class LocalPart(NamedTuple):
    jaxpr: ClosedJaxpr  # with the same value and gradient, and the local part as its Hessian
    most_rank: int  # of the rest


def local_part(closed: ClosedJaxpr, *example: PyTree) -> LocalPart | None:
    """Of a jaxpr of (x, *data). None if no few numbers couple its variables."""
    flat = inlined(closed, *example, opens=_is_reduction)
    reductions = _reductions(flat.jaxpr)
    numbers = sum(map(_real_size, reductions))
    if not 0 < numbers <= _FEW:
        return None
    edits: Edits = dict.fromkeys(reductions, _held)
    return LocalPart(jax.make_jaxpr(functools.partial(edited, flat, edits))(*example), 2 * numbers)
