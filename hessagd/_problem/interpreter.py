"""Evaluates a jaxpr with some of its intermediate values changed."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from hessagd._problem.fingerprint import apply


def edited(
    closed: Any, edits: dict[Any, Callable[[Any], Any]], *inputs: Any, opens: Any = None
) -> list[Any]:
    """Each variable among the `edits` passes through its function. A `custom_jvp` that it `opens` loses its rule."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        if name == "jit" or (name == "custom_jvp_call" and opens and opens(equation)):
            outputs = edited(
                equation.params["jaxpr" if name == "jit" else "call_jaxpr"],
                edits,
                *operands,
                opens=opens,
            )
        else:
            outputs = apply(equation, *operands)
        values |= {
            v: edits[v](out) if v in edits else out
            for v, out in zip(equation.outvars, outputs, strict=True)
        }
    return read(jaxpr.outvars)


def inlined(closed: Any, *example: Any, opens: Any = None) -> Any:
    """The same jaxpr with no `jit` at its top level, so that each of its variables stands for one array."""
    return jax.make_jaxpr(lambda *inputs: edited(closed, {}, *inputs, opens=opens))(*example)
