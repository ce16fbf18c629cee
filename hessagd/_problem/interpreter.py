"""Evaluates a jaxpr, with some of its numbers or operations changed."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from hessagd._backend.types import Atom, PyTree, Tensor

#: What uses a literal: an equation, or a jaxpr that returns it.
Owner = JaxprEqn | Jaxpr
#: For some variables of a jaxpr, the function through which each is passed.
Edits = dict[Atom, Callable[[Tensor], Tensor]]
#: Whether to evaluate the body of a `custom_jvp`, which then loses its rule.
Opens = Callable[[JaxprEqn], bool]


def apply(equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


class Interpreter:
    """It changes nothing, until one of its three hooks is overridden."""

    def constant(self, variable: Atom, value: Tensor) -> Tensor:
        return value

    def literal(self, owner: Owner, position: int, value: Tensor) -> Tensor:
        return value

    def operation(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        return apply(equation, *operands)

    def __call__(self, closed: ClosedJaxpr, *inputs: Tensor) -> list[Tensor]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            values[variable] = self.constant(variable, value)

        def read(owner: Owner, atoms: Sequence[Atom]) -> list[Tensor]:
            return [
                self.literal(owner, position, atom.val)
                if isinstance(atom, Literal)
                else values[atom]
                for position, atom in enumerate(atoms)
            ]

        for equation in jaxpr.eqns:
            outputs = self.operation(equation, read(equation, equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr, jaxpr.outvars)


class _Editor(Interpreter):
    def __init__(self, edits: Edits, opens: Opens | None = None) -> None:
        self._edits = edits
        self._opens = opens

    def operation(self, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
        name = equation.primitive.name
        if name == "jit":
            outputs = self(equation.params["jaxpr"], *operands)
        elif name == "custom_jvp_call" and self._opens is not None and self._opens(equation):
            outputs = self(equation.params["call_jaxpr"], *operands)
        else:
            outputs = apply(equation, *operands)
        return [
            self._edits[variable](output) if variable in self._edits else output
            for variable, output in zip(equation.outvars, outputs, strict=True)
        ]


def edited(closed: ClosedJaxpr, edits: Edits, *inputs: Tensor) -> list[Tensor]:
    return _Editor(edits)(closed, *inputs)


def inlined(closed: ClosedJaxpr, *example: PyTree, opens: Opens | None = None) -> ClosedJaxpr:
    """With no `jit` at its top level, so that each of its variables stands for one array."""
    return jax.make_jaxpr(lambda *inputs: _Editor({}, opens)(closed, *inputs))(*example)


def varies(atom: Atom, varied: set[Atom]) -> bool:
    """Whether an operand is among these variables. A literal cannot be looked up."""
    return not isinstance(atom, Literal) and atom in varied
