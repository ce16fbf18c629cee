"""The sparse metric as compiled code sees it: a name for a factor on the host, and a callback that solves with it.

A Python driver holds its factor itself. Under a transformation nobody can, so the metric also carries the entries:
the callback is then a pure function of its arguments, and the factors that the host keeps are only a cache.
"""

import collections
import dataclasses
import hashlib
import itertools
import threading
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._curvature.metric import Block, Built, Context
from hessagd._curvature.sparse.factor import Factor, Shifts, upper_of
from hessagd._runtime.arrays import epsilon
from hessagd._runtime.host import on_host

# The members of a batch take turns, so the cache grows when it misses, up to this many bytes.
_CACHE_BYTES = 5e8

_held: weakref.WeakValueDictionary[bytes, Factor] = weakref.WeakValueDictionary()
_numbers = itertools.count(1)


class _Cache:
    def __init__(self) -> None:
        self.factors: collections.OrderedDict[bytes, Factor] = collections.OrderedDict()
        self.capacity, self.lock = 1, threading.Lock()

    def load(self, indices: np.ndarray, values: np.ndarray, size: int) -> tuple[Factor, bool]:
        factor = Factor()
        while self.factors and (
            len(self.factors) >= self.capacity or sum(f.fill.bytes for f in self.factors.values()) > _CACHE_BYTES
        ):
            factor = self.factors.popitem(last=False)[1]
        return factor, factor.load(upper_of((indices, values), size), epsilon(values.dtype))


_cache = _Cache()


class SparseMetric(NamedTuple):
    name: Array
    diagonal: Array | None  # only with bounds
    shifts: Array  # these three are empty under a Python driver
    indices: Array
    values: Array

    def apply(self, v: Array) -> Array:
        return self._solve(v, None)

    def _solve(self, v: Array, free: Array | None) -> Array:
        # Each argument of a callback costs some 30 microseconds.
        return on_host(
            _solve, v, self.name, v, free, *((self.shifts, self.indices, self.values) if self.values.size else ())
        )

    def block(self, free: Array) -> Block:
        assert self.diagonal is not None
        return Block(free, self.diagonal, ())

    def apply_block(self, block: Block, v: Array) -> Array:
        return self._solve(v, block.free)


def _solve(name: Any, v: Any, free: Any, shifts: Any = None, indices: Any = None, values: Any = None) -> np.ndarray:
    if not name.any():  # a blank metric: under vmap both branches of a cond run
        return v
    if values is None:
        return _held[name.tobytes()].solve(v, free)
    with _cache.lock:
        factor = _cache.factors.get(name.tobytes())
        if factor is None:
            _cache.capacity = len(_cache.factors) + 1
            factor = _cache.load(indices, values, v.size)[0]
            factor.restore(np.ones(v.size, bool) if free is None else free, Shifts.of(shifts))
            _cache.factors[name.tobytes()] = factor
        _cache.factors.move_to_end(name.tobytes())
        return factor.solve(v, free)


@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: int = 0
    is_bounded: bool = False

    def blank(self, size: int, dtype: Any) -> SparseMetric:
        diagonal = jnp.zeros(size, dtype) if self.is_bounded else None
        indices = jnp.zeros((2, self.entries), jnp.int32)
        shifts = jnp.zeros(Shifts().vector(size).size if self.entries else 0, dtype)
        return SparseMetric(jnp.zeros(2, jnp.uint32), diagonal, shifts, indices, jnp.zeros(self.entries, dtype))

    def costs(self, size: int) -> tuple[float, float]:
        return 0.0, 0.0  # they follow from the fill


class Factored(NamedTuple):
    """A Hessian that the host has factorised."""

    name: Any
    diagonal: Any
    flags: Any  # whether it is finite, and whether it gave a factor

    def metric(self, context: Context, *carried: Array) -> Built:
        empty = Sparse().blank(context.grad.size, context.grad.dtype)[2:]
        metric = SparseMetric(self.name, self.diagonal, *(carried or empty))
        return Built(metric, self.flags[0], self.flags[1], jnp.asarray(True))


def _factored(
    factor: Factor, is_finite: bool, name: Any, before: Shifts, grad: Any, last_step: Any, free: Any
) -> tuple[Factored, Shifts]:
    mask = np.ones(grad.size, bool) if free is None else free.copy()
    found = factor.prepare(mask, before, grad, last_step) if is_finite else None
    shifts, is_sound = found or Shifts(), found is not None
    with np.errstate(all="ignore"):
        diagonal = (
            None if free is None else (factor.scales**-2 / (1 + shifts.uniform + shifts.local)).astype(grad.dtype)
        )
    return Factored(name * np.uint32(is_sound), diagonal, np.array([is_finite, is_sound])), shifts


class Holder:
    """For a Python driver: it factorises each Hessian of a run, and compiled code finds the factor while it lives."""

    def __init__(self) -> None:
        self.factor, self._shifts = Factor(), Shifts()
        self._name = np.array([next(_numbers)], np.uint64).view(np.uint32)
        _held[self._name.tobytes()] = self.factor

    def factorise(self, upper: Any, context: Context, eps: float) -> Factored:
        vectors = jax.device_get((context.grad, context.last_step, context.free))
        found, self._shifts = _factored(self.factor, self.factor.load(upper, eps), self._name, self._shifts, *vectors)
        return found


def _factorise(indices: Any, values: Any, before: Any, grad: Any, last_step: Any, free: Any) -> tuple[Factored, Any]:
    with _cache.lock:
        factor, is_finite = _cache.load(indices, values, grad.size)
        found, shifts = _factored(factor, is_finite, np.ones(2, np.uint32), Shifts.of(before), grad, last_step, free)
        vector = shifts.vector(grad.size).astype(grad.dtype)
        if not found.flags[1]:
            return found, vector
        name = hashlib.blake2b(indices.tobytes() + values.tobytes() + vector.tobytes(), digest_size=8).digest()
        _cache.factors[name] = factor
        return found._replace(name=np.frombuffer(name, np.uint32)), vector


class Entries(NamedTuple):
    """A sparse Hessian in compiled code. It stands for its symmetric part."""

    indices: Array  # rows, then columns
    values: Array
    is_complete: Any = True  # False if a check found entries outside the pattern

    def metric(self, context: Context) -> Built:
        grad, last_step, free, previous = context
        before = (previous or Sparse(self.values.size).blank(grad.size, grad.dtype)).shifts
        like = Factored(np.zeros(2, np.uint32), None if free is None else grad, np.zeros(2, bool)), before
        found, shifts = on_host(_factorise, like, self.indices, self.values, before, grad, last_step, free)
        return found.metric(context, shifts, self.indices, self.values)
