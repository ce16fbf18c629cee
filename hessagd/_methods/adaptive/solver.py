"""The one way to step the default method. The host driver, the traced driver, optax and SciPy all go through it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._curvature import oracles
from hessagd._curvature.metric import Hessian, Metric
from hessagd._methods.adaptive import decide, step
from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.secants import Folded, Pairs, Secants
from hessagd._methods.adaptive.state import State, first_state
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Point, Run, pack_report
from hessagd._runtime.arrays import count, maxima
from hessagd._runtime.control import loop, when
from hessagd._runtime.cpu import fused
from hessagd._runtime.packing import pack


class Solver(NamedTuple):
    """The arrays of a run, in three parts that differ only in how long they live. Callers look inside none."""

    state: State  # results point into it
    secants: Secants  # may be donated
    metric: Metric | None  # changes only at a refresh. Folded pairs hold their own.

    @classmethod
    def begin(cls, plan: Plan, run: Run) -> "Solver":
        x, rules = run.best.x, plan.rules
        if rules.folds_pairs:
            return cls(first_state(run), Folded.empty(x), None)
        return cls(first_state(run), Pairs.empty(x, rules.memory), rules.form.blank(x.size, x.dtype))

    def packed(self) -> "Solver":
        """For a loop that the host drives. Under vmap, separate scalars vectorise better."""
        return self._replace(state=self.state._replace(scalars=pack(self.state.ledger)))

    def begun_at(self, x: Array) -> "Solver":
        """A solver that has not stepped yet, moved to another start: the first pass reads nothing else of it."""
        return Solver(self.state._replace(x=x), self.secants, self.metric)

    @property
    def best(self) -> Point:
        return self.state.best

    @property
    def run(self) -> Run:
        return self.state.run

    @property
    def point(self) -> Point:
        """Where the next step starts."""
        return self.state.point

    def is_at(self, x: Array, point: Point, eps: float) -> Array:
        """Whether x is `point`, up to the rounding of a step that the caller added."""
        return jnp.all(jnp.abs(x - point.x) <= 4 * eps * (jnp.abs(x) + jnp.abs(self.state.last_step)))

    @property
    def is_fresh(self) -> Array:
        """Whether `point` is still to be evaluated."""
        return self.state.ledger.control.fresh

    @property
    def wants_hessian(self) -> Array:
        return self.state.ledger.schedule.wanted

    def report(self) -> Array:
        return pack_report(self.run, self.wants_hessian)

    def propose(self) -> tuple["Solver", Any, Array]:
        """The first half of a pass. Also returns what `absorb` needs, and the point to evaluate."""
        secants, move, x = step.propose(*self)
        return self._replace(secants=secants), move, x

    def absorb(self, plan: Plan, move: Any, point: Point, terms: Terms) -> "Solver":
        return self._replace(state=step.absorb(plan.rules, self.state, move, point, *terms))

    def advance(self, plan: Plan, evaluate: Callable[["Solver", Array], Point], terms: Terms, length: Any) -> "Solver":
        """The inner loop: AGD epochs, until the run ends, a Hessian is wanted or `length` gradients are spent.

        A `length` of 0 runs one whole step, however many trials its search takes. The movement trigger is carried
        in the ledger's `epoch`. The metric stays outside the loop, so that it is never copied.
        """
        first = self.run.tally.counts.n_grad

        def goes_on(carry: tuple[State, Secants]) -> Array:
            ledger = carry[0].ledger
            spent = ledger.tally.counts.n_grad - first
            has_room = jnp.where(length == 0, (spent == 0) | ~ledger.control.settled, spent < length)
            return ledger.tally.running & ~ledger.schedule.wanted & has_room

        def one_gradient(carry: tuple[State, Secants]) -> tuple[State, Secants]:
            solver, move, x = Solver(*carry, self.metric).propose()
            return solver.absorb(plan, move, evaluate(solver, x), terms)[:2]

        return Solver(*loop(goes_on, one_gradient, self[:2]), self.metric)

    def adopt(self, hessian: Hessian, spent: Counts, terms: Terms) -> "Solver":
        """Make a Hessian the metric. One that is not finite is noted, and the run goes on with gradients."""
        state, ledger = self.state, self.state.ledger
        scale = decide.gradient_scale(ledger.point.grad_norm, ledger.watch.start_size)
        has_moved = jnp.maximum(*maxima(state.last_step, -state.last_step)) > 0
        metric, *qualities = hessian.metric(state.grad, jnp.where(has_moved, state.last_step, scale * state.grad))
        ledger, usable = fused(decide.after_refresh, ledger, *qualities, Counts(*map(count, spent)), terms.price)
        return Solver(state.with_ledger(ledger), *self.secants.renewed(metric, usable))

    def refresh(self, problem: Problem, plan: Plan, data: Data, terms: Terms) -> "Solver":
        """Query the Hessian at `point`, and adopt it."""
        hessian = oracles.query(plan.oracle, problem, self.point, data, self.run.tally.counts.n_hess)
        return self.adopt(hessian, oracles.queries(plan.oracle, problem), terms)

    def refresh_if_wanted(self, problem: Problem, plan: Plan, data: Data, terms: Terms) -> "Solver":
        return when(self.wants_hessian, lambda now: now.refresh(problem, plan, data, terms), self)

    def restart(self, x: Array) -> "Solver":
        """Start afresh at x, and keep what has been learnt about curvature."""
        ledger = self.state.ledger
        new = first_state(Run(Point.unevaluated(x), ledger.tally.resumed()))
        kept = {name: getattr(ledger.control, name) for name in ("forget", "uses_hessian", "scale")}
        schedule = ledger.schedule._replace(wanted=jnp.asarray(False))
        ledger = new.ledger._replace(control=new.ledger.control._replace(**kept), schedule=schedule)
        return Solver(new._replace(last_step=self.state.last_step).with_ledger(ledger), self._learnt(), self.metric)

    def rebase(self, point: Point) -> "Solver":
        """Let the next secant pair start at `point`, and none end there."""
        state = step.standing_at(self.state, point, rebases=jnp.asarray(True))
        return self._replace(secants=self._replace(state=state)._learnt())

    def follow(self, point: Point, refresh: Callable[["Solver"], "Solver"], terms: Terms) -> "Solver":
        """Learn from a step that another method took to `point`. `refresh` is called before its pair is added."""
        solver, no = refresh(self._replace(state=step.followed(self.state, point, *terms))), jnp.asarray(False)
        return Solver(step.standing_at(solver.state, point, fresh=no, forget=no), solver._learnt(), solver.metric)

    def precondition(self, v: Array) -> Array:
        """W v."""
        return step.refine(self.state._replace(grad=v), self.secants, self.metric, jnp.asarray(False))[1]

    def _learnt(self) -> Secants:
        return step.refine(*self, jnp.asarray(True))[0]
