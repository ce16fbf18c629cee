"""The inner loop: epochs of AGD, with the movement trigger in its state.

Whatever happens seldom is left to the driver, for which the loop pauses.
"""

from collections.abc import Callable
from typing import Protocol

from hessagd._adaptive.config import Config
from hessagd._adaptive.judge import Judgement, goes_on, judge
from hessagd._adaptive.state import Orders, State
from hessagd._adaptive.step import ask, tell
from hessagd._backend.control import loop
from hessagd._backend.pool import pooled_loop
from hessagd._backend.types import ABSENT, Count, Flag, Vector
from hessagd._curvature.derivatives import Derivatives
from hessagd._problem.point import Point

#: Is also told whether the point is the start.
Evaluate = Callable[[Vector, Flag], Point]


class InnerLoop(Protocol):
    """How a driver runs it: in line (here), or as one jitted program (compiled_loop.py)."""

    config: Config
    #: Whether `fun` has raised at a trial point, as an ODE solver out of steps does.
    has_raised: bool

    def first_state(self, start: Point, n_grad: Count) -> State: ...

    def advance(self, state: State, orders: Orders) -> State:
        """Take passes until the driver is needed."""


class InlineLoop:
    """Under a trace it is a `lax.while_loop`, and on NumPy's arrays a loop of Python's."""

    has_raised = False
    _loop = staticmethod(loop)

    def __init__(
        self, config: Config, derivatives: Derivatives, evaluate: Evaluate | None = None
    ) -> None:
        self.config = config
        self._derivatives = derivatives
        self._evaluate = evaluate or (lambda x, _: derivatives.evaluate(x))

    def first_state(self, start: Point, n_grad: Count) -> State:
        return self.config.first_state(start, n_grad)

    def advance(self, state: State, orders: Orders) -> State:
        def one_pass(carry: State) -> State:
            return self.carried(self.one_pass(self.completed(carry, state), orders))

        def holds(carry: State) -> Flag:
            return goes_on(self.config, carry.scalars, orders)

        return self.completed(self._loop(holds, one_pass, self.carried(state)), state)

    def one_pass(
        self, state: State, orders: Orders, judge: Callable[..., Judgement] = judge
    ) -> State:
        state = self.config.policy.prepared(state, orders.allowance, self._derivatives)
        pending = ask(self.config, state, orders, self._derivatives.box)
        point = self._evaluate(pending.x, state.scalars.is_fresh)
        return tell(self.config, state, orders, pending, point, judge)

    def carried(self, state: State) -> State:
        """Without a metric that no pass changes. Copying it would double a solve at d = 2,000."""
        return state if self.config.policy.refreshes_in_loop else state._replace(metric=ABSENT)

    def completed(self, carry: State, before: State) -> State:
        return (
            carry if self.config.policy.refreshes_in_loop else carry._replace(metric=before.metric)
        )


class PooledLoop(InlineLoop):
    """For a whole solve under a trace, where the members of a batch differ most in their passes."""

    _loop = staticmethod(pooled_loop)
