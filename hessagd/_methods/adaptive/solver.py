"""The one way to step the default method. The host driver, the traced driver, optax and SciPy all go through it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._curvature import oracles
from hessagd._curvature.metric import Context, Hessian, Metric
from hessagd._curvature.sparse.metric import Sparse
from hessagd._methods.adaptive import decide, step
from hessagd._methods.adaptive.epoch import first_epoch
from hessagd._methods.adaptive.free_pairs import FreePairs
from hessagd._methods.adaptive.line_search import new_search
from hessagd._methods.adaptive.plan import Plan, Terms
from hessagd._methods.adaptive.secants import Folded, Pairs
from hessagd._methods.adaptive.state import State, first_state
from hessagd._methods.adaptive.step import Secants
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Level, Point, Run, Tally, pack_report
from hessagd._runtime.arrays import count, maxima
from hessagd._runtime.control import loop, when
from hessagd._runtime.cpu import fused
from hessagd._runtime.packing import pack
from hessagd._status import Note


def _blank(plan: Plan, x: Array) -> tuple[Secants, Metric | None]:
    rules = plan.rules
    if rules.folds_pairs:
        return Folded.empty(x), None
    metric = rules.form.blank(x.size, x.dtype)
    return FreePairs.empty(x, rules.memory, metric) if rules.is_bounded else Pairs.empty(x, rules.memory), metric


class Solver(NamedTuple):
    """The arrays of a run, in three parts that differ only in how long they live. Callers look inside none."""

    state: State  # results point into it
    secants: Secants  # may be donated
    metric: Metric | None  # changes only at a refresh. Folded pairs hold their own.

    @classmethod
    def begin(cls, plan: Plan, run: Run) -> "Solver":
        return cls(first_state(run), *_blank(plan, run.best.x))

    def under(self, plan: Plan) -> "Solver":
        """The same run with another kind of metric, of which it knows nothing yet."""
        ledger, yes = self.state.ledger, jnp.asarray(True)
        control = ledger.control._replace(rebases=yes, forget=yes, uses_hessian=~yes)
        dtype, schedule = self.state.x.dtype, ledger.schedule._replace(wanted=~yes)
        ledger = ledger._replace(control=control, schedule=schedule, epoch=first_epoch(dtype), search=new_search(dtype))
        return Solver(self.state.with_ledger(ledger), *_blank(plan, self.state.x))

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

    @property
    def at(self) -> Point:
        """`point` without its scalars, which the host would have to unpack."""
        return Point.at(self.state.x, self.state.grad)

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

    def propose(self, terms: Terms) -> tuple["Solver", Any, Array]:
        """The first half of a pass. Also returns what `absorb` needs, and the point to evaluate."""
        secants, move, x = step.propose(*self, terms)
        return self._replace(secants=secants), move, x

    def absorb(self, plan: Plan, move: Any, point: Point, terms: Terms) -> "Solver":
        return self._replace(state=step.absorb(plan.rules, self.state, move, point, terms))

    def advance(self, plan: Plan, evaluate: Callable[["Solver", Array], Point], terms: Terms, length: Any) -> "Solver":
        """The inner loop: AGD epochs, until the run ends, a Hessian is wanted or `length` gradients are spent.

        A negative `length` also ends it after one whole step. The movement trigger is carried
        in the ledger's `epoch`. The metric stays outside the loop, so that it is never copied.
        """
        first = self.run.tally.counts.n_grad

        def goes_on(carry: tuple[State, Secants]) -> Array:
            ledger = carry[0].ledger
            spent = ledger.tally.counts.n_grad - first
            has_room = (spent < abs(length)) & ((length > 0) | (spent == 0) | ~ledger.control.settled)
            return ledger.tally.running & ~ledger.schedule.wanted & has_room

        def one_gradient(carry: tuple[State, Secants]) -> tuple[State, Secants]:
            solver, move, x = Solver(*carry, self.metric).propose(terms)
            return solver.absorb(plan, move, evaluate(solver, x), terms)[:2]

        return Solver(*loop(goes_on, one_gradient, self[:2]), self.metric)

    def context(self, terms: Terms) -> Context:
        """What a new metric is made for."""
        state, ledger = self.state, self.state.ledger
        free = None if terms.box is None else ~terms.box.holds(state.x, state.grad)
        grad = state.grad if free is None else jnp.where(free, state.grad, 0)
        scale = decide.gradient_scale(ledger.point.grad_norm, ledger.watch.start_size)
        has_moved = jnp.maximum(*maxima(state.last_step, -state.last_step)) > 0
        return Context(grad, jnp.where(has_moved, state.last_step, scale * grad), free, self.metric)

    def adopt(self, hessian: Hessian, spent: Counts, terms: Terms) -> "Solver":
        """Make a Hessian the metric. One that is not finite is noted, and the run goes on with gradients."""
        metric, *qualities = hessian.metric(self.context(terms))
        counts = Counts(*map(count, spent))
        ledger, usable = fused(decide.after_refresh, self.state.ledger, *qualities, counts, terms.price)
        return Solver(self.state.with_ledger(ledger), *self.secants.renewed(metric, usable))

    def refresh(self, problem: Problem, plan: Plan, data: Data, terms: Terms) -> "Solver":
        """Query the Hessian at `point`, and adopt it."""
        spent, tally = oracles.queries(plan.oracle, problem), self.run.tally
        if not isinstance(plan.rules.form, Sparse):
            return self.adopt(oracles.query(plan.oracle, problem, self.point, data, tally.counts.n_hess), spent, terms)
        entries = oracles.sparse_query(plan.oracle, problem, self.point, data)
        solver = self.with_tally(tally.noted(jnp.logical_not(entries.is_complete), Note.PATTERN_MISSED))
        return solver.adopt(entries, spent, terms)

    def with_tally(self, tally: Tally) -> "Solver":
        return self._replace(state=self.state.with_ledger(self.state.ledger._replace(tally=tally)))

    @property
    def start(self) -> Level:
        """Of the run, or of its last restart."""
        watch = self.state.ledger.watch
        return Level(watch.start_value, watch.start_norm)

    def ending_at(self, best: Point) -> "Solver":
        return self._replace(state=self.state._replace(best=best))

    def refresh_if_wanted(self, problem: Problem, plan: Plan, data: Data, terms: Terms) -> "Solver":
        return when(self.wants_hessian, lambda now: now.refresh(problem, plan, data, terms), self)

    def restart(self, x: Array, terms: Terms) -> "Solver":
        """Start afresh at x, and keep what has been learnt about curvature."""
        ledger = self.state.ledger
        new = first_state(Run(self.best.moved(x), ledger.tally.resumed()))
        kept = {name: getattr(ledger.control, name) for name in ("forget", "uses_hessian", "scale")}
        schedule = ledger.schedule._replace(wanted=jnp.asarray(False))
        ledger = new.ledger._replace(control=new.ledger.control._replace(**kept), schedule=schedule)
        return Solver(
            new._replace(last_step=self.state.last_step, scalars=self.state.scalars).with_ledger(ledger),
            self._learnt(terms),
            self.metric,
        )

    def moved_on(self, x: Array, terms: Terms) -> "Solver":
        """Restart on the same function, and so keep what has been learnt about its values too."""
        solver, old = self.restart(x, terms), self.state.ledger
        ledger = solver.state.ledger
        ledger = ledger._replace(belief=old.belief, watch=ledger.watch._replace(start_norm=old.watch.start_norm))
        return solver._replace(state=solver.state.with_ledger(ledger))

    def rebase(self, point: Point) -> "Solver":
        """Let the next secant pair start at `point`, and none end there."""
        state = step.standing_at(self.state, point, rebases=jnp.asarray(True))
        return self._replace(secants=self._replace(state=state)._learnt())

    def follow(self, point: Point, refresh: Callable[["Solver"], "Solver"], terms: Terms) -> "Solver":
        """Learn from a step that another method took to `point`. `refresh` is called before its pair is added."""
        solver, no = refresh(self._replace(state=step.followed(self.state, point, terms))), jnp.asarray(False)
        return Solver(step.standing_at(solver.state, point, fresh=no, forget=no), solver._learnt(), solver.metric)

    def precondition(self, v: Array) -> Array:
        """W v."""
        return step.refine(
            self.state._replace(grad=v), self.secants, self.metric, jnp.asarray(False), jnp.asarray(False)
        )[1]

    def _learnt(self, terms: Terms | None = None) -> Secants:
        return step.refine(*self, jnp.asarray(True), jnp.asarray(False), terms)[0]
