"""Traces the user's functions, and finds or makes the `Problem` of that program."""

import functools
import traceback
from collections.abc import Callable, Hashable, Sequence
from pathlib import PurePath
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from hessagd._backend import cost
from hessagd._backend.arrays import abstract, is_array
from hessagd._backend.cache import Recent
from hessagd._backend.control import varied, varying_axes
from hessagd._backend.devices import Placement
from hessagd._backend.types import Aval, Leaf, PyTree, Tensor, Vector
from hessagd._problem.call import Call
from hessagd._problem.detaching import detached
from hessagd._problem.layout import Layout
from hessagd._problem.objective import Data, Problem, Traced
from hessagd._problem.outputs import AuxForm, Output, Reader, checked_hessian
from hessagd._problem.program import Program

# What JAX raises when a function needs the value of a traced array.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

_problems: Recent[Problem] = Recent()


class UntraceableError(TypeError):
    """A function needs the value of a traced array."""


class Signature(NamedTuple):
    """All but the functions themselves that decides what a call traces to."""

    layout: Layout
    reader: Reader
    jit_settings: Hashable
    is_bounded: bool


class Found(NamedTuple):
    problem: Problem
    data: Data  # all but the bounds, and the `arguments` of `trace_problem`, which come first
    aux_form: AuxForm


def checked_trace(name: str, function: Callable[..., PyTree], *inputs: PyTree) -> ClosedJaxpr:
    """`name` is that of the user's function, for the error if it cannot be traced."""
    try:
        return jax.make_jaxpr(function)(*inputs)
    except _NEEDS_VALUES as error:
        cause, *_ = str(error).splitlines()
        raise UntraceableError(
            f"`{name}` cannot be traced by JAX: {_advice(error)}. The cause: {cause}"
        ) from error


def _advice(error: Exception) -> str:
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any({"pandas", "xarray"} & set(PurePath(file).parts) for file in files):
        return (
            "it combines the parameters with a pandas or xarray object, which passes them to "
            "NumPy. Convert that object first, with `.to_numpy()`"
        )
    return (
        "it passes a traced array to NumPy, `math`, `float` or a Python `if`. Write it with "
        "jax.numpy and `jnp.where`, or give a NumPy function to scipy.optimize.minimize with "
        "`method=hessagd.scipy_method`"
    )


class _Objective:
    """`fun` on the flat vector. Once it has been traced, it knows the form of its output."""

    n_parts: int
    aux_form: AuxForm

    def __init__(self, signature: Signature, call_with: Callable[..., Call]) -> None:
        self._signature = signature
        self._call_with = call_with

    def __call__(self, x: Vector, *arguments: Tensor) -> list[Tensor]:
        returned = self._call_with(*arguments).fun_at(self._signature.layout, x)
        output: Output = self._signature.reader.read(returned)
        self.n_parts = len(output.parts)
        self.aux_form = AuxForm(output.aux)
        return [output.value, *output.parts, *filter(is_array, jax.tree.leaves(output.aux))]


def trace_problem(
    signature: Signature,
    variables: list[Leaf],
    call: Call,
    arguments: Sequence[Tensor] = (),
    filled: Callable[..., Call] | None = None,
) -> Found:
    """Trace a call at a start like these variables. Equal programs share their problem.

    `filled(*arguments)` is the call with tracers in place of some of its own arguments.
    """
    layout = signature.layout
    call_with = filled or (lambda: call)
    objective = _Objective(signature, call_with)

    def hessian(x: Vector, *arguments: Tensor) -> PyTree:
        return checked_hessian(call_with(*arguments).hessian_at(layout, x), layout)

    x = _example(layout, variables, call)
    value = checked_trace(signature.reader.name, objective, x, *arguments)
    if _has_a_value_for_each_shard(x, value):
        x = varied(x, _axes_of_value(value))
        value = checked_trace(signature.reader.name, objective, x, *arguments)
    jaxprs = [value]
    if call.hessian is not None:
        jaxprs.append(checked_trace("hessian", hessian, x, *arguments))

    program = Program(*jaxprs)
    data = tuple(program.data)
    key = layout, program.key, signature.jit_settings, signature.is_bounded, objective.n_parts
    if (problem := _problems.get(key)) is None:
        traced = _without_data(program, jaxprs, objective.n_parts, signature.is_bounded)
        problem = _problems.put(key, Problem(layout, traced))
    return Found(problem, data, objective.aux_form)


def _example(layout: Layout, variables: list[Leaf], call: Call) -> Aval:
    """Stands in for the vector."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return varied(jnp.zeros(layout.size, layout.dtype), varying_axes(variables))
    placement = Placement.of([*variables, *jax.tree.leaves(call)])
    return jax.ShapeDtypeStruct((layout.size,), layout.dtype, sharding=placement.typed_sharding)


def _axes_of_value(value: ClosedJaxpr) -> frozenset[Hashable]:
    aval: Aval = value.out_avals[0]
    return aval.manual_axis_type.varying


def _has_a_value_for_each_shard(x: Aval, value: ClosedJaxpr) -> bool:
    """Under `shard_map`, where x does not yet differ. Each shard then needs a vector of its own."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return False
    of_x = varying_axes(x)
    of_value = _axes_of_value(value)
    if of_x - of_value:
        raise ValueError(
            f"`x0` differs between shards along {sorted(of_x - of_value, key=str)}, but `fun` has "
            "one value for them all. Shard the data, and give every shard the whole of `x0`."
        )
    return of_value != of_x


def _without_data(
    program: Program, jaxprs: list[ClosedJaxpr], n_parts: int, is_bounded: bool
) -> Traced:
    """Traced once more, so that the problem keeps none of this call's data alive."""
    x, *arguments = map(abstract, jaxprs[0].in_avals)
    captured = [abstract(jax.typeof(leaf)) for leaf in program.data]
    data = (*arguments, *captured, *([x, x] if is_bounded else []))

    def run(jaxpr: ClosedJaxpr, x: Vector, data: Data) -> list[Tensor]:
        own = data[len(arguments) : len(arguments) + len(captured)]
        return program.run(jaxpr, own, x, *data[: len(arguments)])

    value, *hessian = (
        detached(jax.make_jaxpr(functools.partial(run, jaxpr))(x, data)) for jaxpr in jaxprs
    )
    return Traced(
        value=value,
        n_parts=n_parts,
        hessian=hessian[0] if hessian else None,
        primitives=set().union(*(cost.primitives(jaxpr.jaxpr) for jaxpr in jaxprs)),
        is_bounded=is_bounded,
        x=x,
        data=data,
    )
