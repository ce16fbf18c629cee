"""The account of a run that every method keeps."""

from typing import NamedTuple

from hessagd._backend.arrays import count
from hessagd._backend.control import masked
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Flag, Mask, Scalar, Tensor
from hessagd._problem.point import Level, Point
from hessagd._status import RUNNING, Note, Status


class Counts(NamedTuple):
    """Queries: gradients, Hessians and Hessian-vector products."""

    n_grad: Count = count(0)
    n_hess: Count = count(0)
    n_hvp: Count = count(0)

    @classmethod
    def of(
        cls, n_grad: Count | int = 0, n_hess: Count | int = 0, n_hvp: Count | int = 0
    ) -> "Counts":
        return cls(count(n_grad), count(n_hess), count(n_hvp))

    def plus(self, other: "Counts") -> "Counts":
        return Counts(
            n_grad=self.n_grad + other.n_grad,
            n_hess=self.n_hess + other.n_hess,
            n_hvp=self.n_hvp + other.n_hvp,
        )


class Limits(NamedTuple):
    """The tolerance and the budgets. They are arrays, so that new ones compile nothing."""

    tol: Scalar
    max_grads: Count
    max_hessians: Count


class Stats(NamedTuple):
    """The status of a run, and its queries so far."""

    status: Count = count(RUNNING)  # or a `Status`
    notes: Count = count(0)  # the bits of a `Note`
    counts: Counts = Counts()

    @property
    def is_running(self) -> Flag:
        return self.status == RUNNING

    def has(self, status: Status) -> Flag:
        return self.status == status.value

    @property
    def is_stationary(self) -> Flag:
        """Whether the run ended for want of a way down."""
        return self.has(Status.CONVERGED) | self.has(Status.PRECISION_LIMIT)

    def gradients_left(self, limits: Limits) -> Count:
        return limits.max_grads - self.counts.n_grad

    def ended(self, condition: Flag | bool, status: Status, note: Note = Note.NONE) -> "Stats":
        """Ended with this status where the condition holds, unless it has ended already."""

        def end(stats: Stats) -> Stats:
            return Stats(count(int(status)), stats.notes | int(note), stats.counts)

        return masked(condition & self.is_running, end, self)

    def noted(self, condition: Flag | bool, note: Note) -> "Stats":
        return masked(condition, lambda stats: stats._replace(notes=stats.notes | note.value), self)

    def spent(self, counts: Counts) -> "Stats":
        return Stats(self.status, self.notes, self.counts.plus(counts))

    def resumed(self) -> "Stats":
        return Stats(count(RUNNING), self.notes, self.counts)

    def checked_start(self, is_finite_x: Flag, start: Level) -> "Stats":
        """Ended if the first point is not finite, with a note of which part is at fault."""
        stats = self.ended(~is_finite_x, Status.NON_FINITE, Note.BAD_START)
        stats = stats.ended(~xp.isfinite(start.value), Status.NON_FINITE, Note.BAD_VALUE)
        return stats.ended(~xp.isfinite(start.grad_norm), Status.NON_FINITE, Note.BAD_GRADIENT)


class Run(NamedTuple):
    best: Point
    stats: Stats = Stats()

    def ended(self, condition: Flag | bool, status: Status, note: Note = Note.NONE) -> "Run":
        return Run(self.best, self.stats.ended(condition, status, note))

    def spent(self, counts: Counts) -> "Run":
        return Run(self.best, self.stats.spent(counts))


class Outcome(NamedTuple):
    """A run, with what its final tests found. A field is None if no test looks for it."""

    best: Point
    stats: Stats
    min_curvature: Scalar | None = None  # at the best point, or NaN if that has not been tested
    diverging: Tensor | None = None  # variables that grow without limit: indices, padded with -1
    cornered: Mask | None = None  # variables that are all but on a bound
