"""What a computation costs, estimated from its jaxpr and never from a clock, so that runs repeat exactly.

The unit is a nanosecond on a CPU. Only ratios steer the solver, and they need be right only to a factor of two.
XLA's own `cost_analysis` will not do: it counts the body of a scan once, and needs a compilation.
"""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

#: Launching one operation, allowing for those that XLA fuses.
LAUNCH = 15.0
#: Reading one number of a matrix from cache or memory.
READ = 0.2
#: One multiply-add inside a product of matrices.
MULTIPLY_ADD = 0.03

_ELEMENTWISE = 0.2
# A batch of intermediates no longer fits the fastest cache.
_SPILL = 2
_TINY = 16
_FREE = {
    "broadcast_in_dim",
    "convert_element_type",
    "copy",
    "iota",
    "reshape",
    "slice",
    "squeeze",
    "stop_gradient",
}
_PER_ELEMENT = (
    dict.fromkeys(_FREE, 0.0)
    | dict.fromkeys(["exp", "tanh", "logistic", "sqrt", "rsqrt", "erf"], 1.5)
    | dict.fromkeys(
        ["log", "log1p", "expm1", "sin", "cos", "tan", "atan", "atan2", "pow", "lgamma", "digamma"],
        8.0,
    )
    | dict.fromkeys(["cumsum", "transpose"], 1.0)
    | dict.fromkeys(["sort", "fft"], 10.0)
)
# For each element of a gather or a scatter: moving it, and following its index, which a batch does once.
_MOVE, _INDEX = 1.0, 1.5
_FACTORISATIONS = {
    "cholesky": 0.5,
    "lu": 1.0,
    "triangular_solve": 1.0,
    "qr": 4.0,
    "eigh": 8.0,
    "svd": 16.0,
}
# The trip count of a while loop is unknown before it runs.
_ASSUMED_TRIPS = 10


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with the number of times that it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        name = equation.primitive.name
        trips = (
            equation.params["length"]
            if name == "scan"
            else _ASSUMED_TRIPS
            if name == "while"
            else 1
        )
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * trips)


def estimate(jaxpr: Any, batch: int = 1) -> float:
    """The cost of one evaluation, as one of `batch` that share their launches and their reads of matrices."""
    return sum(
        repeats * _equation_cost(equation, batch, repeats > 1)
        for equation, repeats in _equations(jaxpr)
    )


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation, _ in _equations(jaxpr)}


def _equation_cost(equation: Any, batch: int, in_loop: bool) -> float:
    if any(True for _ in jaxprs_in_params(equation.params)):
        return 0.0
    name = equation.primitive.name
    inputs: list[tuple[int, ...]] = [
        getattr(variable.aval, "shape", ()) for variable in equation.invars
    ]
    output = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        smaller, larger = sorted(map(math.prod, inputs))
        arithmetic = MULTIPLY_ADD * output * math.prod(inputs[0][axis] for axis in contracted)
        work = arithmetic + READ * (larger / batch + smaller + output)
    elif name == "conv_general_dilated":
        features = inputs[1][equation.params["dimension_numbers"].rhs_spec[0]]
        work = 4 * MULTIPLY_ADD * output * math.prod(inputs[1]) / max(features, 1)
    elif name in _FACTORISATIONS:
        work = _FACTORISATIONS[name] * MULTIPLY_ADD * output * inputs[0][-1]
    elif "window_dimensions" in equation.params:  # pooling, and its derivatives
        windows = math.prod(inputs[0]) if name.startswith("select_and_scatter") else output
        work = 2 * _ELEMENTWISE * windows * math.prod(equation.params["window_dimensions"])
    elif name.startswith(("reduce", "arg")):
        work = 2 * _ELEMENTWISE * math.prod(inputs[0])
    elif name.startswith(("gather", "scatter")):
        work = (
            _MOVE * (output if name == "gather" else math.prod(inputs[-1]))
            + _INDEX * math.prod(inputs[1]) / batch
        )
    else:
        work = _PER_ELEMENT.get(name, _ELEMENTWISE) * output * (1 if batch == 1 else _SPILL)
    # XLA compiles a loop of tiny operations into one kernel, but no longer once they are batched.
    is_free = name in _FREE or (in_loop and batch == 1 and output <= _TINY)
    return work + (0.0 if is_free else LAUNCH / batch)


def largest_array(jaxpr: Any) -> int:
    sizes = (
        math.prod(getattr(v.aval, "shape", ()))
        for equation, _ in _equations(jaxpr)
        for v in equation.outvars
    )
    return max(1, max(sizes, default=1))
