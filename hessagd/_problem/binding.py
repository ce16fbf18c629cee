"""From the arguments of one call to a `Problem`, a flat start and data.

A call solves what an eager `jax.grad(fun)(x, *args)` would see at that moment. So `fun` is traced at each call, on
the user's own objects, and only compiled code is reused. A jitted `fun` has declared itself pure, and is traced once.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import PyTree, is_traced
from hessagd._backend.cache import Recent
from hessagd._backend.checks import check_type
from hessagd._backend.control import varied, varying_axes
from hessagd._backend.devices import Placement, fetch, read
from hessagd._problem import jitted
from hessagd._problem.box import Box, box_of
from hessagd._problem.call import Call, opened
from hessagd._problem.layout import Layout
from hessagd._problem.objective import Data, Problem
from hessagd._problem.outputs import OutputError, Outputs, Returns
from hessagd._problem.parameters import Start, starts
from hessagd._problem.tracing import Found, UntraceableError, checked_sparse, trace_problem


class Binding(NamedTuple):
    problem: Problem
    x: Array
    data: Data
    settings: dict[int, Any]  # the leaves of x0 that are not optimised
    placement: Placement
    outputs: Outputs
    is_traced: bool  # by a transformation of the caller's
    host_hessian: Callable[[Array], Any] | None = (
        None  # a supplied one that gives SciPy's sparse matrices
    )

    @property
    def has_sparse_hessian(self) -> bool:
        return bool(self.problem.supplied_entries or self.host_hessian)

    def sparse_hessian(self, x: Array) -> Any:
        """A supplied one, on the host."""
        if self.host_hessian is not None:
            return checked_sparse(self.host_hessian(x), x.size)
        return jax.device_get(self.problem.jitted(Problem.supplied_hessian)(x, self.data))

    def tree(self, x: Array) -> PyTree:
        """A vector as the user's pytree."""
        return self._as_tree(x, Layout.unravel, self.settings)

    def variables_tree(self, vector: Array) -> PyTree:
        """With None at the leaves that are not optimised."""
        return self._as_tree(vector, Layout.unravel)

    def gradient_tree(self, grad: Array) -> PyTree:
        return self._as_tree(grad, Layout.unravel_gradient)

    def residuals_tree(self, residuals: Array) -> PyTree:
        return self._as_tree(residuals, Layout.unravel, layout=self.outputs.layout)

    def _as_tree(
        self, vector: Array, unravel: Any, settings: Any = None, layout: Layout | None = None
    ) -> PyTree:
        layout = layout or self.problem.layout
        if layout.is_vector:
            return self.placement.results(vector)
        return layout.tree(_rearranged(unravel, layout, vector, self.placement), settings)


_jitted = functools.cache(functools.partial(jax.jit, static_argnums=0))


def _rearranged(
    method: Callable[..., Any], layout: Layout, arrays: Any, placement: Placement
) -> Any:
    """Ravel or unravel. On a CPU NumPy does it, which saves compiling a program."""
    if placement.is_host and not any(map(is_traced, jax.tree.leaves(arrays))):
        with np.errstate(over="ignore"):
            return placement.results(method(layout, fetch(arrays)))
    return _jitted(method)(layout, jax.tree.map(placement.replicate, arrays))


@jax.tree_util.register_static
class _Context:
    """Stands for all the settings that `jax.jit` compiles anew for: x64, matmul precision, named axes and more."""


@jax.jit
def _context() -> tuple[_Context, bool]:
    """The flag is a tracer under a caller's jit, even if no argument of the call is."""
    return _Context(), True


# Code that has needed the values of JAX arrays. This only saves a trace that would fail.
_needs_values: Recent[bool] = Recent()


def bind(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    hessian: Callable[..., Any] | None,
    returns: Returns,
    trainable: Any = None,
    bounds: Any = None,
) -> Binding:
    """`args` that is not a plain tuple is the one argument."""
    name = "fun" if returns.loss is None else "residuals"
    check_type(name, fun, Callable, f"a function {name}(x, *args)")
    errors = []
    for start in starts(x0, trainable):
        call = Call(
            opened(fun),
            opened(hessian),
            args if type(args) is tuple else (args,),
            start.layout.settings(start.leaves),
        )
        try:
            return _bind(call, start, returns, box_of(bounds, start))
        except (
            Exception
        ) as error:  # anything can come from the user's code, and another reading may avoid it
            errors.append(error)
        is_untraceable = hessian is not None and not isinstance(errors[-1], OutputError)
        if is_untraceable and (binding := _with_host_hessian(call, start, returns, bounds)):
            return binding
    raise next((error for error in errors if isinstance(error, OutputError)), errors[-1])


def _with_host_hessian(call: Call, start: Start, returns: Returns, bounds: Any) -> Binding | None:
    """A Hessian that cannot be traced is still of use if it gives a sparse matrix of SciPy's."""
    try:
        binding = _bind(call._replace(hessian=None), start, returns, box_of(bounds, start))
        matrix = functools.partial(call.evaluate, 1, start.layout)
        is_sparse = not binding.is_traced and hasattr(first := matrix(binding.x), "tocoo")
    except Exception:  # the error from tracing says more
        return None
    if is_sparse:
        checked_sparse(first, start.layout.size)
    return binding._replace(host_hessian=matrix) if is_sparse else None


def _bind(call: Call, start: Start, returns: Returns, box: Box | None) -> Binding:
    layout, (context, flag) = start.layout, _context()
    variables = layout.variables(start.leaves)
    trace = functools.partial(_trace, layout, variables, returns, context, box is not None)
    known = jitted.known(call, trace, (layout, returns, context, box is None), variables)
    found, arguments = known or (_trace_afresh(call, trace), [])
    data = (*arguments, *found.captured)
    placement = Placement.of([*variables, *data])
    x = _vector(layout, variables, placement)
    if box is not None:
        x, data = (
            _inside(box, x, placement),
            (*data, *varied(tuple(map(placement.constant, box)), found.problem.axes)),
        )
    is_outer = is_traced(flag) or is_traced(x) or any(map(is_traced, data))
    x, data = varied(x, found.problem.axes), placement.upload(data)
    return Binding(found.problem, x, data, call.settings, placement, found.outputs, is_outer)


def _inside(box: Box, x: Array, placement: Placement) -> Array:
    if any(map(is_traced, (x, *box))) or placement.spans_processes:
        return box.project(x)
    entries = read(x)
    is_outside = ((entries < box.lower) | (entries > box.upper)).any()
    return placement.replicate(entries.clip(*box)) if is_outside else x


def _vector(layout: Layout, variables: list[Any], placement: Placement) -> Array:
    leaves = [
        leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, slot.dtype)
        for slot, leaf in zip(layout.slots, variables, strict=True)
    ]
    x = leaves[0]
    if layout.is_vector and x.dtype == layout.dtype and not jax.typeof(x).weak_type:
        return placement.replicate(x)
    return _rearranged(Layout.ravel, layout, leaves, placement)


def _trace(
    layout: Layout,
    variables: list[Any],
    returns: Returns,
    context: _Context,
    is_bounded: bool,
    call: Call,
    arguments: Sequence[Any] = (),
    filled: Callable[..., Call] | None = None,
) -> Found:
    """`filled(*arguments)` is the call with traced arguments in place of its own."""

    def flat(which: int) -> Callable[..., Any]:
        return lambda x, *arguments: (filled(*arguments) if filled else call).evaluate(
            which, layout, x
        )

    placement = Placement.of([*variables, *jax.tree.leaves(call)])
    x: Any = jax.ShapeDtypeStruct((layout.size,), layout.dtype, sharding=placement.typed_sharding)
    if jax.sharding.get_abstract_mesh().manual_axes:
        x = varied(jnp.zeros(x.shape, x.dtype), varying_axes(variables))
    return trace_problem(
        layout, flat(0), call.hessian and flat(1), x, arguments, returns, context, is_bounded
    )


def _trace_afresh(call: Call, trace: Callable[..., Found]) -> Found:
    """Work on JAX arrays is compiled with the rest, unless `fun` needs its outcome, say as a size or a mask."""
    code: Any = getattr(call.fun[0], "__code__", type(call.fun[0]))
    if not _needs_values.get(code):
        with contextlib.suppress(UntraceableError, jax.errors.UnexpectedTracerError):
            return trace(call)

    def eager(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*args, **keywords)

    fun, hessian = (part and (functools.partial(eager, part[0]), *part[1:]) for part in call[:2])
    found = trace(call._replace(fun=fun, hessian=hessian))
    _needs_values.put(code, True)
    return found
