"""The sparse metric, whose factor lives on the host.

A Python driver holds the factor and solves with it between calls of compiled code. Under a
transformation nobody can, so there the metric carries the entries and solves by a callback. That
is a pure function of its arguments, and the factors that the host keeps for it are only a cache.
"""

import collections
import dataclasses
import hashlib
import threading
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import epsilon
from hessagd._backend.host import on_host
from hessagd._backend.types import Flag, Mask, Tensor, Vector
from hessagd._curvature.metric import Block, Built, MetricCosts, Situation
from hessagd._sparse.factor import Factor, Shifts
from hessagd._sparse.matrix import SparseMatrix, upper_of

# The members of a batch take turns, so the cache grows when it misses, up to this many bytes.
_CACHE_BYTES = 5e8
# The name of a factor is a hash of this many 32-bit words.
_NAME_WORDS = 2


class FactorMetric(NamedTuple):
    """For a Python driver."""

    factor: Factor
    shifts: Shifts = Shifts()  # those of the last factorisation

    def refreshed(self, matrix: SparseMatrix, situation: Situation) -> Built:
        """The metric of a new Hessian. It takes over the factor."""
        grad = situation.grad
        is_finite = self.factor.load(matrix, epsilon(grad.dtype))
        free = np.ones(grad.size, bool) if situation.free is None else np.array(situation.free)
        shifts = None
        if is_finite:
            shifts = self.factor.prepare(free, self.shifts, grad, situation.last_step)
        return Built(
            metric=FactorMetric(self.factor, shifts or Shifts()),
            had_finite_hessian=np.bool_(is_finite),
            is_finite=np.bool_(shifts is not None),
        )

    def apply(self, v: Vector) -> Vector:
        return self.factor.solve(v).astype(v.dtype, copy=False)

    def block(self, free: Mask) -> Block:
        with np.errstate(all="ignore"):
            diagonal = self.factor.scales**-2 / (1 + self.shifts.uniform + self.shifts.local)
        return Block(free, diagonal, factor=())

    def apply_block(self, block: Block, v: Vector) -> Vector:
        return self.factor.solve(v, np.asarray(block.free)).astype(v.dtype, copy=False)


class SparseMetric(NamedTuple):
    """For compiled code."""

    name: Tensor  # of the factor in the cache, or zeros
    diagonal: Vector | None  # only with bounds
    shifts: Vector
    indices: Tensor
    values: Vector

    def apply(self, v: Vector) -> Vector:
        return on_host(_solve, v, self._replace(diagonal=None), v, None)

    def block(self, free: Mask) -> Block:
        assert self.diagonal is not None
        return Block(free, self.diagonal, factor=())

    def apply_block(self, block: Block, v: Vector) -> Vector:
        return on_host(_solve, v, self._replace(diagonal=None), v, block.free)


@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: int
    is_bounded: bool = False

    def blank(self, like: Vector) -> SparseMetric:
        return SparseMetric(
            name=jnp.zeros(_NAME_WORDS, jnp.uint32),
            diagonal=jnp.zeros_like(like) if self.is_bounded else None,
            shifts=jnp.zeros(Shifts().vector(like.size).size, like.dtype),
            indices=jnp.zeros((2, self.entries), jnp.int32),
            values=jnp.zeros(self.entries, like.dtype),
        )

    def blank_block(self, like: Vector) -> Block:
        return Block.blank(like)

    def costs(self, size: int) -> MetricCosts:
        return MetricCosts(0.0, 0.0)  # they follow from the fill


class _Factorised(NamedTuple):
    """What the host returns of a new factor."""

    name: Tensor
    diagonal: Vector | None
    shifts: Vector
    had_finite_hessian: Flag
    is_finite: Flag


class Entries(NamedTuple):
    """A sparse Hessian in compiled code. It stands for its symmetric part."""

    indices: Tensor  # rows, then columns
    values: Vector
    is_complete: Flag = np.True_

    def metric(self, situation: Situation) -> Built:
        grad = situation.grad
        shifts = (situation.previous or Sparse(self.values.size).blank(grad)).shifts
        like = _Factorised(
            name=np.zeros(_NAME_WORDS, np.uint32),
            diagonal=None if situation.free is None else grad,
            shifts=shifts,
            had_finite_hessian=np.False_,
            is_finite=np.False_,
        )
        arguments = self.indices, self.values, shifts, situation._replace(previous=None)
        found = on_host(_factorise, like, *arguments)
        metric = SparseMetric(found.name, found.diagonal, found.shifts, self.indices, self.values)
        return Built(
            metric, found.had_finite_hessian, found.is_finite, is_complete=self.is_complete
        )


class _Cache:
    """Factors by their names, with the one that was used last at the end."""

    def __init__(self) -> None:
        self.factors: collections.OrderedDict[bytes, Factor] = collections.OrderedDict()
        self.capacity = 1
        self.lock = threading.Lock()

    def spare(self) -> Factor:
        """One that is evicted to make room, and so has an ordering already, or else a new one."""
        factor = Factor()
        while self.factors and self._is_full():
            _, factor = self.factors.popitem(last=False)
        return factor

    def _is_full(self) -> bool:
        held = sum(factor.fill.bytes for factor in self.factors.values())
        return len(self.factors) >= self.capacity or held > _CACHE_BYTES


_cache = _Cache()


def _factorise(
    indices: np.ndarray, values: np.ndarray, last_shifts: np.ndarray, situation: Situation
) -> _Factorised:
    size = situation.grad.size
    matrix = SparseMatrix(upper_of((indices, values), size))
    with _cache.lock:
        built = FactorMetric(_cache.spare(), Shifts.of(last_shifts)).refreshed(matrix, situation)
        shifts = built.metric.shifts.vector(size).astype(values.dtype)
        name = bytes(4 * _NAME_WORDS)
        if built.is_finite:
            content = indices.tobytes() + values.tobytes() + shifts.tobytes()
            name = hashlib.blake2b(content, digest_size=len(name)).digest()
            _cache.factors[name] = built.metric.factor
        free = situation.free
        return _Factorised(
            name=np.frombuffer(name, np.uint32),
            diagonal=None if free is None else built.metric.block(free).diagonal,
            shifts=shifts,
            had_finite_hessian=built.had_finite_hessian,
            is_finite=built.is_finite,
        )


def _solve(metric: SparseMetric, v: np.ndarray, free: np.ndarray | None) -> np.ndarray:
    if not metric.name.any():  # a blank metric: under `vmap` both branches of a `cond` run
        return v
    name = metric.name.tobytes()
    with _cache.lock:
        if name not in _cache.factors:
            _cache.capacity = len(_cache.factors) + 1
            factor = _cache.spare()
            upper = upper_of((metric.indices, metric.values), v.size)
            factor.load(SparseMatrix(upper), epsilon(v.dtype))
            all_free = np.ones(v.size, bool)
            factor.factorise(all_free if free is None else free, Shifts.of(metric.shifts))
            _cache.factors[name] = factor
        _cache.factors.move_to_end(name)
        return _cache.factors[name].solve(v, free)
