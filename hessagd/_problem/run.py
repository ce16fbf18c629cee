"""The flat, on-device account of a run that both methods keep, and its summary for the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._runtime.arrays import count, either, norm
from hessagd._runtime.devices import read
from hessagd._status import RUNNING, Note, Status


class Level(NamedTuple):
    """The scalars of a point."""

    value: Array
    grad_norm: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


class Point(NamedTuple):
    """A vector with what one gradient call says about it."""

    x: Array
    value: Array
    grad: Array
    grad_norm: Array
    extras: tuple[Array, ...] = ()  # outputs that only the user reads: see Problem.outputs
    held: Array | None = None  # with bounds, `grad` is projected, and this is the part that they hold back

    @classmethod
    def of(cls, x: Array, value: Array, grad: Array, extras: tuple[Array, ...] = ()) -> "Point":
        return cls(x, value, grad, norm(grad), extras)

    @classmethod
    def unevaluated(cls, x: Array, extras: tuple[Array, ...] = (), is_bounded: bool = False) -> "Point":
        infinity = jnp.full((), jnp.inf, x.dtype)
        return cls(x, infinity, jnp.full_like(x, jnp.inf), infinity, extras, jnp.zeros_like(x) if is_bounded else None)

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
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))


class Limits(NamedTuple):
    """The tolerance and the budgets. They are arrays, so that new ones compile nothing."""

    tol: Array
    max_grads: Array
    max_hessians: Array


class Tally(NamedTuple):
    """How a run stands."""

    status: Array  # a Status, or RUNNING
    notes: Array  # the bits of a Note
    counts: Counts

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def ended(self, when: Any, status: Status, note: Note = Note.NONE) -> "Tally":
        """End the run with `status` where `when` holds, unless it has ended already."""
        when = when & self.running
        return self._replace(status=jnp.where(when, count(status.value), self.status)).noted(when, note)

    def noted(self, when: Any, note: Note) -> "Tally":
        return self._replace(notes=jnp.where(when, self.notes | note.value, self.notes)) if note else self

    def spent(self, counts: Counts) -> "Tally":
        return self._replace(counts=self.counts.plus(counts))

    def resumed(self) -> "Tally":
        return self._replace(status=count(RUNNING))

    def checked_start(self, is_finite_x: Array, start: Level) -> "Tally":
        """End the run if its first point is not finite, and note which part is at fault."""
        tally = self.ended(~is_finite_x, Status.NON_FINITE, Note.BAD_START)
        tally = tally.ended(~jnp.isfinite(start.value), Status.NON_FINITE, Note.BAD_VALUE)
        return tally.ended(~jnp.isfinite(start.grad_norm), Status.NON_FINITE, Note.BAD_GRADIENT)


class Run(NamedTuple):
    best: Point
    tally: Tally

    @classmethod
    def starting_at(cls, point: Point) -> "Run":
        return cls(point, Tally(count(RUNNING), count(0), Counts(count(0), count(0), count(0))))

    def ended(self, when: Any, status: Status, note: Note = Note.NONE) -> "Run":
        return Run(self.best, self.tally.ended(when, status, note))

    def spent(self, counts: Counts) -> "Run":
        return Run(self.best, self.tally.spent(counts))

    def confirmed(self, tol: Array) -> "Run":
        best, tally = self.best._replace(grad_norm=norm(self.best.grad)), self.tally
        return Run(best, tally._replace(status=_confirmed(tally.status, *best.level, tol, jnp.where)))


def _confirmed(status: Any, value: Any, grad_norm: Any, tol: Any, where: Callable[..., Any]) -> Any:
    """Success depends on the point alone, whatever ended the run and whatever its method aimed at.

    The norm is taken afresh from the gradient, so that no fused kernel has a say in it.
    """
    is_critical = (abs(value) < np.inf) & (grad_norm <= tol) & (status != Status.NON_FINITE.value)
    failure = where(status == Status.CONVERGED.value, Status.PRECISION_LIMIT.value, status)
    return where(is_critical, Status.CONVERGED.value, failure)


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

    def confirmed(self, tol: float) -> "Report":
        return Report(_confirmed(self.status, self.value, self.grad_norm, tol, either), *self[1:])


def pack_report(run: Run, wants_hessian: Any = False) -> Array:
    """One int32 vector: the floats travel as their bits, because float32 cannot hold large counts."""
    integers = jnp.stack([*jax.tree.leaves(run.tally), count(wants_hessian)])
    floats = jax.lax.bitcast_convert_type(jnp.stack(Point.of(*run.best[:3]).level), jnp.int32)
    return jnp.concatenate([integers, floats.ravel()])


def read_report(packed: Array) -> Report:
    words = read(packed)
    integers, floats = words[:6], words[6:]
    return Report(*integers.tolist(), *floats.view(np.float32 if floats.size == 2 else np.float64).tolist())
