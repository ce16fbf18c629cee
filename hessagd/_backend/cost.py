"""What a computation costs, estimated from its jaxpr and never from a clock, so that runs repeat.

The unit is a nanosecond on a CPU. Only ratios steer the solver, and they need be right only to a
factor of two. XLA's own `cost_analysis` will not do: it counts the body of a scan once, and needs a
compilation.
"""

import math
from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from hessagd._backend.types import Atom

#: Launching one operation, allowing for those that XLA fuses.
LAUNCH = 15.0
#: Reading one number of a matrix from cache or memory.
READ = 0.2
#: One multiply-add inside a product of matrices.
MULTIPLY_ADD = 0.03

# For each element of an operation that is not listed below.
_ELEMENTWISE = 0.2
# In a batch that is this many times more, since the intermediates no longer fit the fastest cache.
_SPILL = 2
# XLA compiles a loop whose arrays are no larger into one kernel, but no longer once it is batched.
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
    | dict.fromkeys(["cumsum", "transpose"], 1.0)
    | dict.fromkeys(["exp", "tanh", "logistic", "sqrt", "rsqrt", "erf"], 1.5)
    | dict.fromkeys(["log", "log1p", "expm1", "pow", "lgamma", "digamma"], 8.0)
    | dict.fromkeys(["sin", "cos", "tan", "atan", "atan2"], 8.0)
    | dict.fromkeys(["sort", "fft"], 10.0)
)
# For each element of a gather or a scatter: moving it, and following its index.
_MOVE = 1.0
_INDEX = 1.5
# As multiples of a product of matrices of the same size.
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
# For each d^3 and for each d^2.
_EIGH_CUBIC = 0.1
_EIGH_QUADRATIC = 100.0


def estimate(jaxpr: Jaxpr, batch: int = 1) -> float:
    """The cost of one of `batch` evaluations that share their launches and reads of matrices."""
    return sum(
        repeats * _equation_cost(equation, batch, is_in_loop=repeats > 1)
        for equation, repeats in _equations(jaxpr)
    )


def of_eigh(size: int) -> float:
    """The eigendecomposition of a symmetric matrix."""
    return _EIGH_CUBIC * size**3 + _EIGH_QUADRATIC * size**2


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation, _ in _equations(jaxpr)}


def largest_array(jaxpr: Jaxpr) -> int:
    """The most numbers that any intermediate result holds."""
    results = (result for equation, _ in _equations(jaxpr) for result in equation.outvars)
    return max([1, *(math.prod(_shape(result)) for result in results)])


def _equations(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation at any depth, with the number of times that it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * _trips(equation))


def _trips(equation: JaxprEqn) -> int:
    if equation.primitive.name == "scan":
        return equation.params["length"]
    return _ASSUMED_TRIPS if equation.primitive.name == "while" else 1


def _shape(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())  # a token has none


def _equation_cost(equation: JaxprEqn, batch: int, is_in_loop: bool) -> float:
    if any(True for _ in jaxprs_in_params(equation.params)):
        return 0.0  # its own equations are counted
    output = sum(math.prod(_shape(result)) for result in equation.outvars)
    is_fused = is_in_loop and batch == 1 and output <= _TINY
    launch = 0.0 if is_fused or equation.primitive.name in _FREE else LAUNCH / batch
    return _work(equation, output, batch) + launch


def _work(equation: JaxprEqn, output: int, batch: int) -> float:
    """Of an operation whose results hold `output` numbers."""
    name = equation.primitive.name
    params = equation.params
    shapes = [_shape(operand) for operand in equation.invars]
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        smaller, larger = sorted(map(math.prod, shapes))
        arithmetic = MULTIPLY_ADD * output * math.prod(shapes[0][axis] for axis in contracted)
        return arithmetic + READ * (larger / batch + smaller + output)
    if name == "conv_general_dilated":
        _, kernel = shapes
        features = kernel[params["dimension_numbers"].rhs_spec[0]]
        return 4 * MULTIPLY_ADD * output * math.prod(kernel) / max(features, 1)
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * MULTIPLY_ADD * output * shapes[0][-1]
    if "window_dimensions" in params:  # pooling, and its derivatives
        windows = math.prod(shapes[0]) if name.startswith("select_and_scatter") else output
        return 2 * _ELEMENTWISE * windows * math.prod(params["window_dimensions"])
    if name.startswith(("reduce", "arg")):
        return 2 * _ELEMENTWISE * math.prod(shapes[0])
    if name.startswith(("gather", "scatter")):
        moved = output if name == "gather" else math.prod(shapes[-1])
        indices = math.prod(shapes[1])
        return _MOVE * moved + _INDEX * indices / batch
    return _PER_ELEMENT.get(name, _ELEMENTWISE) * output * (1 if batch == 1 else _SPILL)
