"""Splits a jaxpr into a program, by which compiled code is looked up, and the numbers that it runs on.

Arrays and scalars that the function captured become data, also inside loops and branches. The exception is a part
that the user wrapped in `jax.jit`: its small constants are compiled in, as they would be there.
"""

import copy
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from hessagd._backend.arrays import is_traced
from hessagd._problem.fingerprint import (
    Key,
    apply,
    content,
    operation_key,
    parameter_key,
    structure,
)

# Beyond this size an array is data even inside `jax.jit`, since XLA is slow to compile it in.
_SMALL_ARRAY = 2**14
# XLA replaces a power with one of these exponents by far cheaper arithmetic, if it can see them.
_CHEAP_EXPONENTS = (-1, -0.5, 0.5, 1, 2, 3)
# The parameters that hold the jaxprs of each loop and branch.
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}

#: Where a number comes from: its index among the arrays (under None), or among the scalars of a dtype.
Slot = tuple[Any, int]


class Program:
    """The result of reading closed jaxprs. Equal keys mean equal values and derivatives on equal `data`."""

    def __init__(self, *jaxprs: Any) -> None:
        self._lifted: dict[Any, list[Any]] = {None: []}
        self._slots: dict[Hashable, Slot] = {}
        self._opened: set[int] = set()
        self.key = Key(*(self._read(jaxpr, is_jitted=False) for jaxpr in jaxprs))

    @property
    def data(self) -> list[Any]:
        """The captured arrays, and then one vector of scalars for each dtype."""
        arrays, *_ = self._lifted.values()
        return arrays + [
            np.array(scalars, dtype) for dtype, scalars in self._lifted.items() if dtype is not None
        ]

    def _lift(self, place: Hashable, kind: Any, value: Any) -> Slot:
        if place not in self._slots:
            values = self._lifted.setdefault(kind, [])
            self._slots[place] = kind, len(values)
            values.append(value)
        return self._slots[place]

    def _read(self, closed: Any, is_jitted: bool) -> Hashable:
        def constant(variable: Any, value: Any) -> Hashable:
            return (
                content(value)
                if is_jitted and not _is_large(value)
                else self._lift(variable, None, value)
            )

        def literal(owner: Any, position: int, atom: Any) -> Hashable:
            if is_jitted or not _is_data(owner, position, atom):
                return content(atom.val)
            return self._lift(
                (id(owner), position), None if atom.aval.shape else atom.aval.dtype, atom.val
            )

        def operation(equation: Any) -> Hashable:
            name, params = equation.primitive.name, equation.params
            if name == "jit" and any(map(_is_large, params["jaxpr"].consts)):
                self._opened.add(id(equation))
                return self._read(params["jaxpr"], is_jitted=True)
            # Some branches of `lax.platform_dependent` cannot be compiled here, so it must stay what it is.
            if name not in _BODIES or is_jitted or params.get("branches_platforms"):
                return operation_key(equation, ())
            self._opened.add(id(equation))
            rest = {key: value for key, value in params.items() if key not in _BODIES[name]}
            return parameter_key(rest, ()), *(
                self._read(body, is_jitted) for body in _bodies(equation)
            )

        return structure(closed, constant, literal, operation)

    def run(self, closed: Any, data: Sequence[Array], *inputs: Array) -> list[Array]:
        """Evaluate one of the jaxprs, with `data` in place of its own numbers."""
        vectors = dict(zip(list(self._lifted)[1:], data[len(self._lifted[None]) :], strict=True))
        # Scalars are taken out of their vectors here, and not in each pass of a loop.
        numbers = {
            place: data[i] if kind is None else vectors[kind][i]
            for place, (kind, i) in self._slots.items()
        }

        def evaluate(closed: Any, *inputs: Any) -> list[Any]:
            jaxpr = closed.jaxpr
            values = {
                v: numbers.get(v, constant)
                for v, constant in zip(jaxpr.constvars, closed.consts, strict=True)
            }
            values.update(zip(jaxpr.invars, inputs, strict=True))

            def read(owner: Any, atoms: Any) -> list[Any]:
                return [
                    numbers.get((id(owner), position), atom.val)
                    if isinstance(atom, Literal)
                    else values[atom]
                    for position, atom in enumerate(atoms)
                ]

            for equation in jaxpr.eqns:
                operands = read(equation, equation.invars)
                is_opened = id(equation) in self._opened
                outputs = (
                    _control_flow(equation, evaluate, operands)
                    if is_opened
                    else apply(equation, *operands)
                )
                values.update(zip(equation.outvars, outputs, strict=True))
            return read(jaxpr, jaxpr.outvars)

        return evaluate(closed, *inputs)


def _is_large(constant: Any) -> bool:
    return constant.size > _SMALL_ARRAY or (
        isinstance(constant, jax.Array) and (is_traced(constant) or constant.committed)
    )


def _is_data(owner: Any, position: int, atom: Any) -> bool:
    """False for the few literals that the compiler must see: NaN is no fault of the data, and zeros need no memory."""
    name = "" if isinstance(owner, Jaxpr) else owner.primitive.name
    if atom.aval.shape:
        return True
    if atom.aval.dtype == jax.dtypes.float0 or atom.val != atom.val:
        return False
    if name == "pow":
        return position == 0 or atom.val not in _CHEAP_EXPONENTS
    return name not in ("broadcast_in_dim", "pad") or atom.val != 0


def _bodies(equation: Any) -> list[Any]:
    return jax.tree.leaves([equation.params[key] for key in _BODIES[equation.primitive.name]])


def _control_flow(
    equation: Any, evaluate: Callable[..., list[Any]], operands: list[Any]
) -> list[Any]:
    """The equation once more, with `evaluate` for its bodies."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return evaluate(params["jaxpr"], *operands)
    if name == "cond":
        return jax.lax.switch(
            operands[0], [lambda b=b: evaluate(b, *operands[1:]) for b in params["branches"]]
        )
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: evaluate(params["cond_jaxpr"], *operands[:first], *carry)[0],
            lambda carry: evaluate(params["body_jaxpr"], *operands[first:second], *carry),
            operands[second:],
        )
    # What is scanned over, and what is stacked, has one axis less inside the body.
    body = params["jaxpr"]
    carried = sum(
        outer.aval.ndim == inner.ndim
        for outer, inner in zip(equation.outvars, body.out_avals, strict=True)
    )
    whole = sum(
        outer.aval.ndim == inner.ndim
        for outer, inner in zip(equation.invars, body.in_avals, strict=True)
    )

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = evaluate(body, *operands[: whole - carried], *carry, *items)
        return outputs[:carried], outputs[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(
        step, operands[whole - carried : whole], operands[whole:], **options
    )
    return [*last, *stacked]


def detached(closed: ClosedJaxpr) -> ClosedJaxpr:
    """With its own copies of NumPy's arrays. It may be compiled later, when the user has written to theirs."""
    done: dict[int, Any] = {}

    def once(part: Any) -> Any:
        """What is shared or unchanged stays so, since JAX finds the derivatives that it has traced by identity."""
        if isinstance(part, np.ndarray):
            return copy.deepcopy(part)
        if id(part) in done:
            return done[id(part)][1]
        old, rebuild = _parts(part)
        new = list(map(once, old))
        if not all(map(operator.is_, new, old)):
            done[id(part)] = part, rebuild(*new)
        return done.setdefault(id(part), (part, part))[1]

    return once(closed)


def _parts(whole: Any) -> tuple[Sequence[Any], Any]:
    """Of anything in a jaxpr: what may hold an array, and the function that puts those parts together again."""
    if isinstance(whole, Literal):
        return [whole.val], lambda value: Literal(value, whole.aval)
    if isinstance(
        whole, Jaxpr
    ):  # in JAX 0.12 it holds its own constants, and there is no closed kind
        fields = {
            name: list(getattr(whole, name))
            for name in ("eqns", "outvars", "consts")
            if hasattr(whole, name)
        }
        return list(fields.values()), lambda *values: whole.replace(
            **dict(zip(fields, values, strict=True))
        )
    if isinstance(whole, ClosedJaxpr):
        return [whole.jaxpr, list(whole.consts)], ClosedJaxpr
    if isinstance(whole, JaxprEqn):
        names, parts = whole.params, [list(whole.invars), *whole.params.values()]
        return parts, lambda atoms, *values: whole.replace(
            invars=atoms, params=dict(zip(names, values, strict=True))
        )
    return whole if type(whole) in (list, tuple) else (), lambda *items: type(whole)(items)
