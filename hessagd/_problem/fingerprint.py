"""Keys for jaxprs, which are equal only if the jaxprs compute the same values and derivatives."""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from hessagd._backend.arrays import abstract, is_traced
from hessagd._problem.callbacks import Callback

_RULES = ("custom_jvp_call", "custom_vjp_call")
# Rules are compared up to the second derivative.
_RULE_DEPTH = 2

#: The keys of the functions whose derivative rules are being read, or None inside `jax.jit`.
_Within = tuple[Hashable, ...] | None


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


class _HasRulesError(Exception):
    """A jitted part has derivative rules of its own."""


_jitted_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def structure(
    closed: Any,
    constant: Callable[[Any, Any], Hashable],
    literal: Callable[[Any, int, Any], Hashable],
    operation: Callable[[Any], Hashable],
) -> Key:
    """The flow of values through a jaxpr. The three functions give the keys of its parts."""
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def define(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(owner: Any, atoms: Any) -> tuple[Any, ...]:
        return tuple(
            (a.aval, literal(owner, i, a)) if isinstance(a, Literal) else numbers[a]
            for i, a in enumerate(atoms)
        )

    parts: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
    parts += map(constant, jaxpr.constvars, getattr(closed, "consts", ()))
    parts += [
        (e.primitive, e.ctx, use(e, e.invars), operation(e), define(e.outvars)) for e in jaxpr.eqns
    ]
    return Key(*parts, use(jaxpr, jaxpr.outvars))


def content(value: Any) -> Hashable:
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return object()  # equal to nothing
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)
    return (
        array.dtype,
        array.shape,
        hashlib.blake2b(array.tobytes()).digest() if array.ndim else array.tobytes(),
    )


def _whole(closed: Any, within: _Within) -> Key:
    """With every number taken by its content."""
    return structure(
        closed,
        lambda _, value: content(value),
        lambda *place: content(place[2].val),
        lambda e: operation_key(e, within),
    )


def operation_key(equation: Any, within: _Within) -> Hashable:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _jitted(params["jaxpr"]), parameter_key(
            {k: v for k, v in params.items() if k not in ("jaxpr", "name")}, ()
        )
    if name not in _RULES:
        return parameter_key(params, within)
    if within is None:
        raise _HasRulesError
    primal = _whole(params["call_jaxpr"], within)
    is_known = primal in within or len(within) >= _RULE_DEPTH
    return primal if is_known else (primal, _rule(equation, (*within, primal)))


def _jitted(closed: Any) -> Hashable:
    """A jitted function is pure, so it is read once. JAX gives the same jaxpr each time that it is called."""
    if (key := _jitted_keys.get(closed)) is None:
        try:
            key = _whole(closed, None)
        except _HasRulesError:  # those of a library can take seconds to trace
            key = weakref.ref(closed)
        _jitted_keys[closed] = key
    return key


def _rule(equation: Any, within: _Within) -> Hashable:
    """A custom derivative is a closure, so it is compared by what it traces to."""
    avals = [atom.aval for atom in equation.invars]
    varied = [
        i
        for i, aval in enumerate(avals)
        if i >= equation.params["num_consts"] and jnp.issubdtype(aval.dtype, jnp.inexact)
    ]

    def derivative(*operands: Any) -> Any:
        def function(changed: dict[int, Any]) -> list[Any]:
            return apply(equation, *(changed.get(i, operand) for i, operand in enumerate(operands)))

        at = {i: operands[i] for i in varied}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (at,), (at,))
        outputs, backward = jax.vjp(function, at)
        return outputs, backward(
            [
                o if jnp.issubdtype(o.dtype, jnp.inexact) else np.zeros(o.shape, jax.dtypes.float0)
                for o in outputs
            ]
        )

    try:
        traced = jax.make_jaxpr(derivative)(*map(abstract, avals))
    except Exception:  # the gradient may not need this rule, and will raise again if it does
        return object()
    return _whole(traced, within)


def parameter_key(value: Any, within: _Within) -> Hashable:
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


def apply(equation: Any, *operands: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
