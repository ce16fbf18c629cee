"""The inner loop as a plain call runs it: one jitted program, which also serves for single gradients."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from hessagd._adaptive import step as solver
from hessagd._adaptive.config import Config
from hessagd._adaptive.state import Anchor, State, Stop, first_state
from hessagd._backend.arrays import count
from hessagd._backend.devices import Placement, read
from hessagd._backend.packing import pack, unpack
from hessagd._curvature.derivatives import Derivatives
from hessagd._least_squares.policy import Terms
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point
from hessagd._stopping.monitor import Pace

# Up to this size, copying an empty memory that all runs share costs less than a call that makes a new one.
_SHARED_BYTES = 2**20
#: How an exception in a host callback arrives, from a first call of compiled code and from a later one.
CALLBACK_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


class _Program:
    """Lives as long as its problem, and holds none of a call's data."""

    def __init__(self, problem: Problem, config: Config, placement: Placement) -> None:
        def advance(state: State, memory: Any, data: Data, stop: Stop, block_cost: Array) -> State:
            state, box = state._replace(memory=memory), problem.box(data)
            state = solver.advance(
                config,
                state,
                lambda x, _: problem.evaluate(x, data),
                stop,
                box,
                block_cost,
                Derivatives(problem, data).gauss_newton,
            )
            return (
                state if config.in_loop else state._replace(metric=None)
            )  # what is unchanged would be copied

        def first(x: Array) -> State:
            return first_state(config, problem.run_from(x).best, count(0))

        blank = first(np.zeros(problem.size, problem.dtype))  # type: ignore[arg-type]
        # A loop that calls the host may fail, and is then repeated from its inputs.
        is_shared = (
            problem.calls_host
            or sum(a.nbytes for a in jax.tree.leaves(blank.memory)) <= _SHARED_BYTES
        )
        jit: Any = functools.partial(jax.jit, out_shardings=placement.sharding)
        self.advance, self._new_memory = (
            jit(advance, donate_argnums=() if is_shared else 1),
            jit(lambda x: first(x).memory),
        )
        arrays = blank._replace(scalars=None, memory=blank.memory if is_shared else None)  # type: ignore[arg-type]
        self.blank = jax.tree.map(placement.replicate, arrays)._replace(scalars=blank.scalars)
        self.is_compiled, self.pace = False, Pace()
        #: The scalars of a first slice, uploaded once.
        self.first_numbers = functools.lru_cache(maxsize=16)(
            lambda stop, block: jax.tree.map(
                placement.replicate, (pack(blank.scalars), stop, count(block))
            )
        )

    def empty_memory(self) -> Any:
        return self.blank.memory or self._new_memory(self.blank.x)


class InnerLoop:
    """Lives for one call."""

    def __init__(self, binding: Binding, config: Config) -> None:
        self._binding, self._placement = binding, binding.placement
        self.program = binding.problem.built(
            _Program, config._replace(oracle=None), binding.placement
        )  # type: ignore[arg-type]
        self._idle_memory: Any = None
        #: Whether `fun` has raised at a trial point, as an ODE solver out of steps does.
        self.has_raised = False

    def init(self, x: Array, n_grad: Array, memory: Any = None) -> State:
        """The first pass reads nothing of the start but x."""
        blank = self.program.blank
        scalars = blank.scalars._replace(n_grad=n_grad) if n_grad else blank.scalars
        memory = memory or self.program.empty_memory()
        return State(
            blank.best,
            x,
            blank.grad,
            blank.velocity,
            Anchor(x, blank.grad),
            scalars,
            memory,
            *blank[-3:],
        )

    def _arguments(self, state: State, stop: Stop, block_cost: int) -> tuple[Any, ...]:
        if state.scalars is self.program.blank.scalars:
            scalars, *options = self.program.first_numbers(stop, block_cost)
        else:
            scalars, *options = pack(state.scalars), stop, count(block_cost)
        small: Any = State(*state[:5], scalars, None, *state[-3:])  # type: ignore[arg-type]
        small, memory, *options = self._placement.arguments((small, state.memory, *options))
        return small, memory, self._binding.data, *options

    def compile_beside(self, lower: Callable[[], Any]) -> None:
        """Compile the loop and another program at once. Both are traced here: JAX's settings hold for one thread."""
        state = self.init(self._binding.x, count(0))
        arguments = self._arguments(state, Stop(state.x.dtype.type(0), count(1), count(1)), 0)
        with ThreadPoolExecutor(1) as pool:
            compiled = pool.submit(self.program.advance.lower(*arguments).compile)
            lower().compile()
            compiled.result()

    def advance(self, state: State, stop: Stop, block_cost: int = 0) -> State:
        with self._placement.transfers():
            new = self.program.advance(*self._arguments(state, stop, block_cost))
        self.program.is_compiled = True
        return new._replace(scalars=unpack(new.scalars), metric=new.metric or state.metric)

    def step_along(self, state: State, direction: Array, stop: Stop) -> State:
        """One step, for a caller that keeps the pairs and the metric itself."""
        memory = (self._idle_memory or self.program.empty_memory())._replace(direction=direction)
        given = state._replace(memory=memory, metric=self.program.blank.metric)
        new = self.advance(given, stop._replace(step_after=state.scalars.n_grad, is_given=np.True_))
        self._idle_memory = new.memory
        return new._replace(memory=state.memory, metric=state.metric)

    def _one_pass(self, x: Array, matrices: int) -> Stop:
        zero = x.dtype.type(0)
        return Stop(
            zero,
            count(1),
            count(1),
            terms=self.program.blank.scalars.model and Terms(count(matrices), zero, zero),
        )

    def gauss_newton(self, x: Array) -> Array:
        """From a pass that takes a new one, and then no step."""
        state = self.init(x, count(0), self._idle_memory)
        state = state.replace_scalars(model=state.scalars.model._replace(is_stale=np.True_))
        state = self.advance(state, self._one_pass(x, 1))
        self._idle_memory = state.memory
        return read(state.matrix.entries)

    def evaluate(self, x: Array, is_start: Any = False) -> Point:
        """A point at which `fun` raises is not finite, unless it is the start."""
        state = self.init(x, count(0), self._idle_memory)
        try:
            state = self.advance(state, self._one_pass(x, 0))
        except CALLBACK_ERRORS:
            if is_start or not self._binding.problem.calls_host:
                raise
            self.has_raised = True
            return self._binding.problem.run_from(x).best
        self._idle_memory = state.memory
        return state.best
