"""The sparse metric, whose factor lives on the host.

A Python driver holds the factor and solves with it between calls of compiled code. Under a transformation nobody
can, so there the metric carries the entries and solves by a callback. That is a pure function of its arguments, and
the factors that the host keeps for it are only a cache.
"""

import collections
import dataclasses
import hashlib
import threading
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import epsilon
from hessagd._backend.host import on_host
from hessagd._curvature.metric import Block, Built, Context
from hessagd._sparse.factor import Factor, Matrix, Shifts, upper_of

# The members of a batch take turns, so the cache grows when it misses, up to this many bytes.
_CACHE_BYTES = 5e8


class _Cache:
    def __init__(self) -> None:
        self.factors: collections.OrderedDict[bytes, Factor] = collections.OrderedDict()
        self.capacity, self.lock = 1, threading.Lock()

    def load(self, indices: np.ndarray, values: np.ndarray, size: int) -> tuple[Factor, bool]:
        factor = Factor()
        while self.factors and (
            len(self.factors) >= self.capacity
            or sum(f.fill.bytes for f in self.factors.values() if f.fill) > _CACHE_BYTES
        ):
            factor = self.factors.popitem(last=False)[1]
        return factor, factor.load(Matrix(upper_of((indices, values), size)), epsilon(values.dtype))


_cache = _Cache()


class FactorMetric(NamedTuple):
    """For a Python driver. As a `Hessian` it stands for the matrix that its factor has loaded."""

    factor: Factor
    is_finite: bool = False
    shifts: Shifts = Shifts()  # those of the last factorisation

    def loaded(self, matrix: Matrix, eps: float) -> "FactorMetric":
        return self._replace(is_finite=self.factor.load(matrix, eps))

    def metric(self, context: Context) -> Built:
        grad, last_step, free, _ = context
        mask = np.ones(grad.size, bool) if free is None else np.array(free)
        shifts = self.factor.prepare(mask, self.shifts, grad, last_step) if self.is_finite else None
        return Built(
            self._replace(shifts=shifts or Shifts()),
            np.bool_(self.is_finite),
            np.bool_(bool(shifts)),
            np.True_,
        )

    def apply(self, v: Any, free: Any = None) -> Any:
        return self.factor.solve(v, free).astype(v.dtype, copy=False)

    def block(self, free: Any) -> Block:
        with np.errstate(all="ignore"):
            return Block(
                free, self.factor.scales**-2 / (1 + self.shifts.uniform + self.shifts.local), ()
            )

    def apply_block(self, block: Block, v: Array) -> Array:
        return self.apply(v, block.free)


class SparseMetric(NamedTuple):
    """For compiled code."""

    name: Array  # of the factor in the cache, or zeros
    diagonal: Array | None  # only with bounds
    shifts: Array
    indices: Array
    values: Array

    def apply(self, v: Array, free: Array | None = None) -> Array:
        return on_host(_solve, v, self.name, v, free, self.shifts, self.indices, self.values)

    def block(self, free: Array) -> Block:
        assert self.diagonal is not None
        return Block(free, self.diagonal, ())

    def apply_block(self, block: Block, v: Array) -> Array:
        return self.apply(v, block.free)


def _solve(name: Any, v: Any, free: Any, shifts: Any, indices: Any, values: Any) -> np.ndarray:
    if not name.any():  # a blank metric: under vmap both branches of a cond run
        return v
    with _cache.lock:
        factor = _cache.factors.get(name.tobytes())
        if factor is None:
            _cache.capacity = len(_cache.factors) + 1
            factor = _cache.load(indices, values, v.size)[0]
            factor.factorise(np.ones(v.size, bool) if free is None else free, Shifts.of(shifts))
            _cache.factors[name.tobytes()] = factor
        _cache.factors.move_to_end(name.tobytes())
        return factor.solve(v, free)


@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: int
    is_bounded: bool = False

    def blank(self, like: Array) -> SparseMetric:
        shifts, values = (
            jnp.zeros(size, like.dtype) for size in (Shifts().vector(like.size).size, self.entries)
        )
        diagonal, indices = (
            jnp.zeros_like(like) if self.is_bounded else None,
            jnp.zeros((2, self.entries), jnp.int32),
        )
        return SparseMetric(jnp.zeros(2, jnp.uint32), diagonal, shifts, indices, values)

    def blank_block(self, like: Array) -> Block:
        return Block.blank(like)

    def costs(self, size: int) -> tuple[float, float]:
        return 0.0, 0.0  # they follow from the fill


def _factorise(
    indices: Any, values: Any, before: Any, grad: Any, last_step: Any, free: Any
) -> tuple[Any, ...]:
    """The first three fields of a `SparseMetric`, and then the two flags of `Built`."""
    with _cache.lock:
        loaded = FactorMetric(*_cache.load(indices, values, grad.size), Shifts.of(before))
        metric, is_finite, is_sound, _ = loaded.metric(Context(grad, last_step, free))
        shifts, name = metric.shifts.vector(grad.size).astype(grad.dtype), bytes(8)
        if is_sound:
            name = hashlib.blake2b(
                indices.tobytes() + values.tobytes() + shifts.tobytes(), digest_size=8
            ).digest()
            _cache.factors[name] = metric.factor
        diagonal = None if free is None else metric.block(free).diagonal
        return np.frombuffer(name, np.uint32), diagonal, shifts, is_finite, is_sound


class Entries(NamedTuple):
    """A sparse Hessian in compiled code. It stands for its symmetric part."""

    indices: Array  # rows, then columns
    values: Array
    is_complete: Any = True  # False if a check found entries outside the pattern

    def metric(self, context: Context) -> Built:
        grad, last_step, free, previous = context
        before = (previous or Sparse(self.values.size).blank(grad)).shifts
        like = np.zeros(2, np.uint32), None if free is None else grad, before, np.False_, np.False_
        *found, is_finite, is_sound = on_host(
            _factorise, like, *self[:2], before, grad, last_step, free
        )
        return Built(SparseMetric._make((*found, *self[:2])), is_finite, is_sound, np.True_)
