"""The state of the inner loop: a few vectors, and a ledger of scalars on which every decision is taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._curvature.metric import Form
from hessagd._methods.adaptive.belief import Belief, new_belief
from hessagd._methods.adaptive.epoch import Epoch, first_epoch
from hessagd._methods.adaptive.line_search import Search, new_search
from hessagd._methods.adaptive.schedule import Schedule, new_schedule
from hessagd._methods.adaptive.watch import Watch, new_watch
from hessagd._problem.run import Level, Point, Run, Tally
from hessagd._runtime.packing import Packed, pack_like, unpack


class Rules(NamedTuple):
    """What is fixed at compile time."""

    memory: int
    form: Form  # of the Hessian metric
    trigger: float  # an epoch's threshold over the last one's decrease
    folds_pairs: bool
    value_epsilon: float
    is_bounded: bool = False
    horizon: float = 0.0  # steps before the first Hessian, unless tol is 0


class Control(NamedTuple):
    fresh: Array  # the point has not been evaluated yet
    rebases: Array  # the point or the metric was set from outside, so no secant pair ends here
    forget: Array  # the pairs must go
    uses_hessian: Array
    scale: Array  # of the identity, while no Hessian is in use
    settled: Array  # the last pass finished a step: no search is under way


class Ledger(NamedTuple):
    tally: Tally
    best: Level
    point: Level
    epoch: Epoch
    search: Search
    watch: Watch
    belief: Belief
    schedule: Schedule
    control: Control


class State(NamedTuple):
    best: Point
    x: Array  # y[k], in the notation of epoch.py
    grad: Array
    velocity: Array
    last_step: Array
    scalars: Ledger | Packed[Ledger]

    @property
    def ledger(self) -> Ledger:
        return unpack(self.scalars)

    def with_ledger(self, ledger: Ledger) -> "State":
        return self._replace(scalars=pack_like(self.scalars, ledger))

    @property
    def point(self) -> Point:
        level = self.ledger.point
        return Point(self.x, level.value, self.grad, level.grad_norm)

    @property
    def run(self) -> Run:
        return Run(self.best, self.ledger.tally)


def first_state(run: Run) -> State:
    """The state before the first gradient, which is taken at the best point of `run`."""
    x = run.best.x
    yes, no, zeros = jnp.asarray(True), jnp.asarray(False), jnp.zeros_like(x)
    level = Point.unevaluated(x).level
    ledger = Ledger(
        tally=run.tally,
        best=level,
        point=level,
        epoch=first_epoch(x.dtype),
        search=new_search(x.dtype),
        watch=new_watch(x.dtype),
        belief=new_belief(x.dtype),
        schedule=new_schedule(run.tally.counts.n_grad, x.dtype),
        control=Control(fresh=yes, rebases=yes, forget=yes, uses_hessian=no, scale=jnp.zeros((), x.dtype), settled=no),
    )
    return State(run.best, x, zeros, zeros, zeros, ledger)
