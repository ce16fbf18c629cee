"""The flat, on-device account of a run that both methods keep, and its summary for the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._arrays import count, norm
from hessagd._status import RUNNING, Note, Status

#: Stands for "no cap". It leaves int32 counters room to add without overflow.
UNLIMITED = 2**30


class Point(NamedTuple):
    """A vector with what one gradient call says about it."""

    x: Array
    value: Array
    grad: Array
    grad_norm: Array
    extras: tuple[Array, ...] = ()  # outputs that only the user reads: see Problem.outputs

    @classmethod
    def of(cls, x: Array, value: Array, grad: Array, extras: tuple[Array, ...] = ()) -> "Point":
        return cls(x, value, grad, norm(grad), extras)

    @classmethod
    def unevaluated(cls, x: Array, extras: tuple[Array, ...] = ()) -> "Point":
        infinity = jnp.full((), jnp.inf, x.dtype)
        return cls(x, infinity, jnp.zeros_like(x), infinity, extras)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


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


class Run(NamedTuple):
    best: Point
    counts: Counts
    status: Array  # a Status, or RUNNING
    notes: Array  # the bits of a Note
    min_curvature: Array

    @classmethod
    def starting_at(cls, point: Point) -> "Run":
        nan = jnp.full((), jnp.nan, point.x.dtype)
        return cls(point, Counts(count(0), count(0), count(0)), count(RUNNING), count(0), nan)

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def ended(self, when: Any, status: Status, note: Note = Note.NONE) -> "Run":
        """End the run with `status` where `when` holds, unless it has ended already."""
        when = when & self.running
        return self._replace(status=jnp.where(when, count(status.value), self.status)).noted(when, note)

    def noted(self, when: Any, note: Note) -> "Run":
        return self._replace(notes=jnp.where(when, self.notes | note.value, self.notes)) if note else self

    def spent(self, counts: Counts) -> "Run":
        return self._replace(counts=self.counts.plus(counts))

    def checked_start(self, start: Point, when: Any = True) -> "Run":
        """End the run if its first point is not finite, and note which part is at fault."""
        run = self.ended(when & ~jnp.all(jnp.isfinite(start.x)), Status.NON_FINITE, Note.BAD_START)
        run = run.ended(when & ~jnp.isfinite(start.value), Status.NON_FINITE, Note.BAD_VALUE)
        return run.ended(when & ~jnp.isfinite(start.grad_norm), Status.NON_FINITE, Note.BAD_GRADIENT)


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


def pack_report(run: Run, wants_hessian: Any = False) -> Array:
    """One int32 vector: the floats travel as their bits, because float32 cannot hold large counts."""
    integers = jnp.stack([run.status, run.notes, *run.counts, count(wants_hessian)])
    floats = jax.lax.bitcast_convert_type(jnp.stack([run.best.value, run.best.grad_norm]), jnp.int32)
    return jnp.concatenate([integers, floats.ravel()])


def read_report(packed: Array) -> Report:
    words = jax.device_get(packed)
    integers, floats = words[:6], words[6:]
    return Report(*integers.tolist(), *floats.view(np.float32 if floats.size == 2 else np.float64).tolist())
