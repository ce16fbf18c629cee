"""Splits a jaxpr into a program, by which compiled code is looked up, and the numbers it runs on.

Arrays and scalars that the function captured become data, also inside loops and branches. The
exception is a part that the user wrapped in `jax.jit`: its small constants are compiled in, as they
would be there.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from hessagd._backend.arrays import is_traced
from hessagd._backend.cache import content
from hessagd._backend.types import Atom, Aval, Tensor
from hessagd._problem.fingerprint import Key, flow_key, operation_key, parameter_key
from hessagd._problem.interpreter import Interpreter, Owner, apply

# Beyond this size an array is data even inside `jax.jit`, since XLA is slow to compile it in.
_SMALL_ARRAY = 2**14
# XLA replaces a power with one of these exponents by far cheaper arithmetic, if it can see them.
_CHEAP_EXPONENTS = (-1, -0.5, 0.5, 1, 2, 3)
# The parameters that hold the jaxprs of each loop and branch.
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


class _Address(NamedTuple):
    """Where a number lies in the data."""

    dtype: np.dtype | None  # of its vector of scalars, or None for an array of its own
    number: int  # among those


class Program:
    """Of some jaxprs. Equal keys mean equal values and derivatives on equal `data`."""

    def __init__(self, *jaxprs: ClosedJaxpr) -> None:
        self._arrays: list[Tensor] = []
        self._scalars: dict[np.dtype, list[Tensor]] = {}
        #: By the place in the jaxprs: a constant's variable, or a literal's owner and position.
        self._addresses: dict[Hashable, _Address] = {}
        #: The identities of the equations whose bodies hold data.
        self._opened: set[int] = set()
        self.key = Key(*(self._read(jaxpr, is_jitted=False) for jaxpr in jaxprs))

    @property
    def data(self) -> list[Tensor]:
        """The captured arrays, and then one vector of scalars for each dtype."""
        return self._arrays + [np.array(scalars, dtype) for dtype, scalars in self._scalars.items()]

    def _lift(self, place: Hashable, value: Tensor, dtype: np.dtype | None = None) -> _Address:
        if place not in self._addresses:
            values = self._arrays if dtype is None else self._scalars.setdefault(dtype, [])
            self._addresses[place] = _Address(dtype, len(values))
            values.append(value)
        return self._addresses[place]

    def _read(self, closed: ClosedJaxpr, is_jitted: bool) -> Hashable:
        def constant(variable: Atom, value: Tensor) -> Hashable:
            if is_jitted and not _is_large(value):
                return content(value)
            return self._lift(variable, value)

        def literal(owner: Owner, position: int, atom: Atom) -> Hashable:
            if is_jitted or not _is_data(owner, position, atom):
                return content(atom.val)
            dtype = None if atom.aval.shape else atom.aval.dtype
            return self._lift((id(owner), position), atom.val, dtype)

        def operation(equation: JaxprEqn) -> Hashable:
            name = equation.primitive.name
            params = equation.params
            if name == "jit" and any(map(_is_large, params["jaxpr"].consts)):
                self._opened.add(id(equation))
                return self._read(params["jaxpr"], is_jitted=True)
            # `lax.platform_dependent` must stay what it is: some branches cannot be compiled here.
            if name not in _BODIES or is_jitted or params.get("branches_platforms"):
                return operation_key(equation)
            self._opened.add(id(equation))
            rest = {key: value for key, value in params.items() if key not in _BODIES[name]}
            bodies = jax.tree.leaves([params[key] for key in _BODIES[name]])
            return parameter_key(rest), *(self._read(body, is_jitted) for body in bodies)

        return flow_key(closed, constant, literal, operation)

    def run(self, closed: ClosedJaxpr, data: Sequence[Tensor], *inputs: Tensor) -> list[Tensor]:
        """Evaluate one of the jaxprs, with `data` in place of its own numbers."""
        vectors = dict(zip(self._scalars, data[len(self._arrays) :], strict=True))
        # Scalars are taken out of their vectors here, and not in each pass of a loop.
        numbers = {
            place: data[number] if dtype is None else vectors[dtype][number]
            for place, (dtype, number) in self._addresses.items()
        }
        return _WithData(numbers, self._opened)(closed, *inputs)


def _is_large(constant: Tensor) -> bool:
    """An array that is traced, or that the user has placed, also counts as large."""
    is_placed = isinstance(constant, jax.Array) and (is_traced(constant) or constant.committed)
    return constant.size > _SMALL_ARRAY or is_placed


def _is_data(owner: Owner, position: int, atom: Atom) -> bool:
    """False for the few literals that the compiler must see.

    NaN in the program is no fault of the data, and zeros need no memory.
    """
    if atom.aval.shape:
        return True
    if atom.aval.dtype == jax.dtypes.float0 or atom.val != atom.val:
        return False
    name = "" if isinstance(owner, Jaxpr) else owner.primitive.name
    if name == "pow":
        return position == 0 or atom.val not in _CHEAP_EXPONENTS
    return name not in ("broadcast_in_dim", "pad") or atom.val != 0


class _WithData(Interpreter):
    """It builds each opened loop and branch again, so that its body can read the numbers."""

    def __init__(self, numbers: dict[Hashable, Tensor], opened: set[int]) -> None:
        self._numbers = numbers
        self._opened = opened

    def constant(self, variable: Atom, value: Tensor) -> Tensor:
        return self._numbers.get(variable, value)

    def literal(self, owner: Owner, position: int, value: Tensor) -> Tensor:
        return self._numbers.get((id(owner), position), value)

    def operation(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        if id(equation) not in self._opened:
            return apply(equation, *operands)
        rebuild = {"jit": self._jit, "cond": self._cond, "while": self._while, "scan": self._scan}
        return rebuild[equation.primitive.name](equation, operands)

    def _jit(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        return self(equation.params["jaxpr"], *operands)

    def _cond(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        index, *inputs = operands
        branches = [functools.partial(self, body, *inputs) for body in equation.params["branches"]]
        return jax.lax.switch(index, branches)

    def _while(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        params = equation.params
        for_test, rest = _cut(operands, params["cond_nconsts"])
        for_body, first = _cut(rest, params["body_nconsts"])
        return jax.lax.while_loop(
            lambda carry: self(params["cond_jaxpr"], *for_test, *carry)[0],
            lambda carry: self(params["body_jaxpr"], *for_body, *carry),
            first,
        )

    def _scan(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        body = equation.params["jaxpr"]
        n_carried = _whole_in_body(equation.outvars, body.out_avals)
        whole, sequences = _cut(operands, _whole_in_body(equation.invars, body.in_avals))
        constants, first = _cut(whole, len(whole) - n_carried)

        def step(carry: list[Tensor], items: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            return _cut(self(body, *constants, *carry, *items), n_carried)

        options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        last, stacked = jax.lax.scan(step, first, sequences, **options)
        return [*last, *stacked]


def _cut(items: list[Tensor], length: int) -> tuple[list[Tensor], list[Tensor]]:
    return items[:length], items[length:]


def _whole_in_body(outer: Sequence[Atom], inner: Sequence[Aval]) -> int:
    """How many are neither scanned over nor stacked. Those have one axis less inside the body."""
    return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))
