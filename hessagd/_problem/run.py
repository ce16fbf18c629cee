"""The account of a run that both methods keep, and its summary in Python numbers."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import count, norm
from hessagd._backend.control import masked
from hessagd._backend.devices import read
from hessagd._backend.namespace import namespace, xp
from hessagd._status import RUNNING, Note, Status


class Level(NamedTuple):
    """The scalars of a point."""

    value: Array
    grad_norm: Array

    @property
    def finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad_norm)


class Point(NamedTuple):
    """A vector with what one gradient call says about it."""

    x: Array
    value: Array
    grad: Array
    grad_norm: Array
    extras: tuple[Array, ...] = ()  # outputs that only the user reads: see Problem.outputs
    held: Array | None = (
        None  # with bounds, `grad` is projected, and this is the part that they hold back
    )
    sizes: Array | None = (
        None  # the typical size of each variable, where that is known for finite differences
    )

    @classmethod
    def of(cls, x: Array, value: Array, grad: Array, extras: tuple[Array, ...] = ()) -> "Point":
        return cls(x, value, grad, norm(grad), extras)

    @classmethod
    def unevaluated(
        cls, x: Array, extras: tuple[Array, ...] = (), is_bounded: bool = False
    ) -> "Point":
        infinity = namespace(x).full((), np.inf, x.dtype)
        return cls(
            x,
            infinity,
            xp.full_like(x, np.inf),
            infinity,
            extras,
            xp.zeros_like(x) if is_bounded else None,
        )

    @classmethod
    def at(cls, x: Array, grad: Any = None) -> "Point":
        """Only the vectors, for a Hessian."""
        return cls(x, None, grad, None)  # type: ignore[arg-type]

    def moved(self, x: Array) -> "Point":
        """A point like this one that is not evaluated yet."""
        return Point.unevaluated(x, self.extras, self.held is not None)

    @property
    def full_grad(self) -> Array:
        return self.grad if self.held is None else self.grad + self.held

    @property
    def level(self) -> Level:
        return Level(self.value, self.grad_norm)

    @property
    def finite(self) -> Array:
        return self.level.finite


class Counts(NamedTuple):
    n_grad: Any = 0
    n_hess: Any = 0
    n_hvp: Any = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*map(operator.add, self, other))


class Limits(NamedTuple):
    """The tolerance and the budgets. They are arrays, so that new ones compile nothing."""

    tol: Array
    max_grads: Array
    max_hessians: Array


class Stats(NamedTuple):
    """The status of a run, and its queries so far."""

    status: Array  # a Status, or RUNNING
    notes: Array  # the bits of a Note
    counts: Counts

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def is_stationary(self) -> Array:
        """Whether the run ended for want of a way down."""
        return (self.status == Status.CONVERGED.value) | (
            self.status == Status.PRECISION_LIMIT.value
        )

    def ended(self, when: Any, status: Status, note: Note = Note.NONE) -> "Stats":
        """End the run with `status` where `when` holds, unless it has ended already."""
        code, bits = count(int(status)), int(note)
        return masked(
            when & self.running, lambda now: Stats(code, now.notes | bits, now.counts), self
        )

    def noted(self, when: Any, note: Note) -> "Stats":
        return masked(when, lambda now: now._replace(notes=now.notes | note.value), self)

    def spent(self, counts: Counts) -> "Stats":
        return Stats(self.status, self.notes, self.counts.plus(counts))

    def resumed(self) -> "Stats":
        return self._replace(status=count(RUNNING))

    def checked_start(self, is_finite_x: Array, start: Level) -> "Stats":
        """End the run if its first point is not finite, and note which part is at fault."""
        stats = self.ended(~is_finite_x, Status.NON_FINITE, Note.BAD_START)
        stats = stats.ended(~xp.isfinite(start.value), Status.NON_FINITE, Note.BAD_VALUE)
        return stats.ended(~xp.isfinite(start.grad_norm), Status.NON_FINITE, Note.BAD_GRADIENT)


class Run(NamedTuple):
    best: Point
    stats: Stats

    @classmethod
    def starting_at(cls, point: Point) -> "Run":
        return cls(point, Stats(count(RUNNING), count(0), Counts(count(0), count(0), count(0))))

    def ended(self, when: Any, status: Status, note: Note = Note.NONE) -> "Run":
        return Run(self.best, self.stats.ended(when, status, note))

    def spent(self, counts: Counts) -> "Run":
        return Run(self.best, self.stats.spent(counts))


class Outcome(NamedTuple):
    """A run, with what the final tests found."""

    run: Run
    min_curvature: Any  # at the best point, or NaN if it has not been tested
    diverging: Any = None  # the variables that grow without limit, as indices padded with -1
    cornered: Any = None  # with bounds: those that are all but on one


class Report(NamedTuple):
    """What the host knows about a run. It costs one small transfer."""

    status: int
    notes: int
    n_grad: int
    n_hess: int
    n_hvp: int
    wants_hessian: bool
    value: float
    grad_norm: float

    @classmethod
    def of(cls, stats: Stats, best: Level) -> "Report":
        status, notes, counts = stats
        return cls._make((int(status), int(notes), *map(int, counts), False, *map(float, best)))

    @property
    def stats(self) -> Stats:
        return Stats(count(self.status), count(self.notes), Counts(*map(count, self[2:5])))


def pack_report(run: Run, wants_hessian: Any = False) -> Array:
    """One int32 vector: the floats travel as their bits, because float32 cannot hold large counts."""
    integers = jnp.stack([*jax.tree.leaves(run.stats), count(wants_hessian)])
    floats = jax.lax.bitcast_convert_type(jnp.stack(Point.of(*run.best[:3]).level), jnp.int32)
    return jnp.concatenate([integers, floats.ravel()])


def read_report(packed: Array) -> Report:
    words = read(packed)
    integers, floats = words[:6], words[6:]
    return Report(
        *integers.tolist(), *floats.view(np.float32 if floats.size == 2 else np.float64).tolist()
    )
