"""Gives a jaxpr its own copies of NumPy's arrays.

It may be compiled long after it was traced, when the user has written to theirs.
"""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

#: Anything in a jaxpr: an equation, a parameter, a literal, a list of those, or another jaxpr.
_Node: TypeAlias = Any


def detached(closed: ClosedJaxpr) -> ClosedJaxpr:
    # By the identity of a node: the node itself, which keeps that identity in use, and its copy.
    done: dict[int, tuple[_Node, _Node]] = {}

    def copied(node: _Node) -> _Node:
        """What is shared or unchanged stays so: JAX finds traced derivatives by identity."""
        if isinstance(node, np.ndarray):
            return copy.deepcopy(node)
        if id(node) not in done:
            old, rebuild = _children(node)
            new = [copied(child) for child in old]
            is_unchanged = all(map(operator.is_, new, old))
            done[id(node)] = node, node if is_unchanged else rebuild(*new)
        _, result = done[id(node)]
        return result

    return copied(closed)


def _children(node: _Node) -> tuple[Sequence[_Node], Callable[..., _Node]]:
    """What may hold an array, and the function that puts those children together again."""
    if isinstance(node, Literal):
        return [node.val], lambda value: Literal(value, node.aval)
    if isinstance(node, Jaxpr):  # in JAX 0.12 it holds its constants, and there is no closed kind
        names = [name for name in ("eqns", "outvars", "consts") if hasattr(node, name)]

        def jaxpr(*fields: _Node) -> Jaxpr:
            return node.replace(**dict(zip(names, fields, strict=True)))

        return [list(getattr(node, name)) for name in names], jaxpr
    if isinstance(node, ClosedJaxpr):
        return [node.jaxpr, list(node.consts)], ClosedJaxpr
    if isinstance(node, JaxprEqn):

        def equation(atoms: _Node, *params: _Node) -> JaxprEqn:
            return node.replace(invars=atoms, params=dict(zip(node.params, params, strict=True)))

        return [list(node.invars), *node.params.values()], equation
    return node if type(node) in (list, tuple) else (), lambda *items: type(node)(items)
