"""The seam between the method and the rule for when a Hessian is due."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from hessagd._adaptive.reading import Reading
from hessagd._adaptive.schedule import RefreshCost, Schedule
from hessagd._adaptive.state import Iterate, Scalars, State
from hessagd._backend.arrays import is_traced
from hessagd._backend.types import Count, Flag, PyTree, Scalar, Vector
from hessagd._curvature.derivatives import Derivatives
from hessagd._problem.box import Box
from hessagd._problem.run import Counts, Limits

#: In steps. Pairs need a few to pay back before a refresh clears them.
SHORTEST_INTERVAL = 5.0


class Course(NamedTuple):
    """A policy's part of the `Orders`."""

    tol: Scalar
    next_look: Count
    allowance: PyTree = None


class RefreshPolicy(abc.ABC):
    """It holds no arrays, and is compiled into the inner loop.

    What it must remember lies in `Scalars.policy`, here called `own`, and `State.policy_arrays`.
    The defaults are those of a policy that leaves the inner loop alone.
    """

    #: The fewest steps between two refreshes that `RefreshCost` may ask for.
    shortest_interval = SHORTEST_INTERVAL
    #: Whether `prepared` may change the metric, which the loop must then carry.
    refreshes_in_loop = False

    def first(self) -> PyTree:
        return None

    def first_arrays(self, x: Vector) -> PyTree:
        return None

    def no_allowance(self, dtype: np.dtype) -> PyTree:
        """For a pass that only evaluates."""
        return None

    # For the driver.

    @abc.abstractmethod
    def course(self, iterate: Iterate, limits: Limits, cost: RefreshCost) -> Course:
        """For the next run of the inner loop. `limits` has the tolerance of the next test."""

    def is_stale(self, own: PyTree) -> Flag | bool:
        """Whether a Hessian is due, whatever the schedule says."""
        return False

    def refreshed(self, own: PyTree) -> PyTree:
        return own

    def resumed(self, own: PyTree) -> PyTree:
        """After a test, or a probe, that did not end the run."""
        return own

    # For the inner loop, in the order of a pass.

    def prepared(self, state: State, allowance: PyTree, derivatives: Derivatives) -> State:
        return state

    def room(self, own: PyTree, box: Box, x: Vector) -> Box:
        """Where the next step may end."""
        return box

    def reread(self, scalars: Scalars, reading: Reading) -> Reading:
        """It may distrust a trial."""
        return reading

    def is_longest(self, own: PyTree, allowance: PyTree) -> Flag | bool:
        """Whether the line search must not lengthen the step."""
        return False

    def observed(
        self, scalars: Scalars, reading: Reading, accepts: Flag, stalls: Flag, allowance: PyTree
    ) -> tuple[PyTree, Flag | bool]:
        """Its own scalars after a trial, and whether the epoch must end."""
        return scalars.policy, False

    def is_done(self, own: PyTree, is_critical: Flag) -> Flag:
        """Whether the loop has reached what it was sent for."""
        return is_critical

    def wants_driver(self, own: PyTree, allowance: PyTree) -> Flag | bool:
        return False


@dataclasses.dataclass(frozen=True)
class ByCost(RefreshPolicy):
    """A Hessian is due when the `Schedule` says so."""

    def course(self, iterate: Iterate, limits: Limits, cost: RefreshCost) -> Course:
        schedule = iterate.schedule
        counts = iterate.stats.counts
        if not is_traced(counts.n_grad) and counts.n_grad == 0:
            numbers: PyTree = schedule, counts, limits, cost  # NumPy's scalars can be hashed
            look = _first_look(limits.tol.dtype, *numbers)
        else:
            look = schedule.next_look(counts, limits, cost)
        return Course(limits.tol, look)


@functools.lru_cache(maxsize=256)
def _first_look(
    _dtype: np.dtype, schedule: Schedule, counts: Counts, limits: Limits, cost: RefreshCost
) -> Count:
    """Warm calls all ask the same. Numbers of two dtypes may be equal, and yet round apart."""
    return schedule.next_look(counts, limits, cost)
