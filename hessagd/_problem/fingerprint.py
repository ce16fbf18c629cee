"""Keys for jaxprs, which are equal only if the jaxprs compute the same values and derivatives."""

import weakref
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from hessagd._backend.arrays import abstract
from hessagd._backend.cache import content
from hessagd._backend.types import Atom, PyTree, Tensor
from hessagd._problem.callbacks import Callback
from hessagd._problem.interpreter import Owner, apply

_RULES = ("custom_jvp_call", "custom_vjp_call")
# Rules are compared up to the second derivative.
_RULE_DEPTH = 2

#: The keys of the functions whose derivative rules are being read, or None inside `jax.jit`.
_Within = tuple[Hashable, ...] | None


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


class _HasRulesError(Exception):
    """A jitted part has derivative rules of its own."""


_jitted_keys: weakref.WeakKeyDictionary[ClosedJaxpr, Hashable] = weakref.WeakKeyDictionary()


def flow_key(
    closed: ClosedJaxpr | Jaxpr,
    constant: Callable[[Atom, Tensor], Hashable],
    literal: Callable[[Owner, int, Literal], Hashable],
    operation: Callable[[JaxprEqn], Hashable],
) -> Key:
    """Of the flow of values through a jaxpr. The three functions give the keys of its parts."""
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    numbers: dict[Atom, int] = {}

    def define(variables: Sequence[Atom]) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(owner: Owner, atoms: Sequence[Atom]) -> Hashable:
        return tuple(
            (atom.aval, literal(owner, position, atom))
            if isinstance(atom, Literal)
            else numbers[atom]
            for position, atom in enumerate(atoms)
        )

    parts = [define(jaxpr.constvars), define(jaxpr.invars)]
    parts += map(constant, jaxpr.constvars, getattr(closed, "consts", ()))
    for equation in jaxpr.eqns:
        operands = use(equation, equation.invars)
        own = operation(equation)
        parts.append((equation.primitive, equation.ctx, operands, own, define(equation.outvars)))
    return Key(*parts, use(jaxpr, jaxpr.outvars))


def _whole(closed: ClosedJaxpr | Jaxpr, within: _Within) -> Key:
    """With every number taken by its content."""
    return flow_key(
        closed,
        constant=lambda _, value: content(value),
        literal=lambda _owner, _position, atom: content(atom.val),
        operation=lambda equation: operation_key(equation, within),
    )


def operation_key(equation: JaxprEqn, within: _Within = ()) -> Hashable:
    name = equation.primitive.name
    params = equation.params
    if name == "jit":
        rest = {key: value for key, value in params.items() if key not in ("jaxpr", "name")}
        return _jitted(params["jaxpr"]), parameter_key(rest)
    if name not in _RULES:
        return parameter_key(params, within)
    if within is None:
        raise _HasRulesError
    primal = _whole(params["call_jaxpr"], within)
    is_known = primal in within or len(within) >= _RULE_DEPTH
    return primal if is_known else (primal, _rule(equation, (*within, primal)))


def _jitted(closed: ClosedJaxpr) -> Hashable:
    """A jitted function is pure, so it is read once. JAX gives the same jaxpr for each call."""
    if (key := _jitted_keys.get(closed)) is None:
        try:
            key = _whole(closed, None)
        except _HasRulesError:  # those of a library can take seconds to trace
            key = weakref.ref(closed)
        _jitted_keys[closed] = key
    return key


def _rule(equation: JaxprEqn, within: _Within) -> Hashable:
    """A custom derivative is a closure, so it is compared by what it traces to."""
    avals = [atom.aval for atom in equation.invars]
    varied = [
        index
        for index, aval in enumerate(avals)
        if index >= equation.params["num_consts"] and _is_inexact(aval)
    ]

    def derivative(*operands: Tensor) -> PyTree:
        def function(changed: dict[int, Tensor]) -> list[Tensor]:
            return apply(equation, *(changed.get(i, old) for i, old in enumerate(operands)))

        at = {index: operands[index] for index in varied}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (at,), (at,))
        outputs, backward = jax.vjp(function, at)
        return outputs, backward([_as_cotangent(output) for output in outputs])

    try:
        traced = jax.make_jaxpr(derivative)(*map(abstract, avals))
    except Exception:  # the gradient may not need this rule, and will raise again if it does
        return object()
    return _whole(traced, within)


def _is_inexact(array: PyTree) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _as_cotangent(output: Tensor) -> Tensor:
    return output if _is_inexact(output) else np.zeros(output.shape, jax.dtypes.float0)


def parameter_key(value: object, within: _Within = ()) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _whole(value, within)
    if isinstance(value, dict):
        return tuple((name, parameter_key(item, within)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), *(parameter_key(item, within) for item in value)
    if isinstance(value, float | np.ndarray | jax.Array):
        return content(value)
    try:
        hash(value)
    except TypeError:
        return Callback(value)
    return Callback(value) if callable(value) else value
