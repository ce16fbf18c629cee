"""The life of a pattern in one run: found or remembered, checked at each matrix, and mended."""

import abc
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from hessagd._backend.arrays import scrambled
from hessagd._backend.types import Vector
from hessagd._problem.box import Box, clipped
from hessagd._problem.objective import Problem
from hessagd._problem.point import Point
from hessagd._problem.run import Counts
from hessagd._sparse.factor import Permit
from hessagd._sparse.fill import Fill
from hessagd._sparse.matrix import SparseMatrix

# The search moves each variable by the first share, so that no entry vanishes by accident. Smaller
# ones follow if that leaves the domain.
_MOVES = (1e-3, 1e-7, 0.0)
# A check that has raised a false alarm becomes this much more lenient.
_LENIENCE = 30


def nearby(x: Vector, box: Box | None) -> Iterator[Vector]:
    """Points at which to search for a pattern, each nearer than the last."""
    x = np.asarray(x)
    for move in _MOVES:
        step = move * (1 + np.abs(x)) * scrambled(np.empty(x.size), 0)[::-1]
        if box is not None:
            step = np.where(box.excludes(x + step), -step, step)
        yield clipped(box, (x + step).astype(x.dtype))


class Workload(Protocol):
    """What follows from a pattern for the cost of its matrices."""

    @property
    def fill(self) -> Fill: ...

    @property
    def products(self) -> int:
        """For one matrix, with its check."""

    @property
    def entries(self) -> int:
        """That the host handles for one matrix."""

    @property
    def search_products(self) -> int:
        """That finding the pattern took."""


W = TypeVar("W", bound=Workload)


class _Memory(Generic[W]):
    """The pattern that the last run of a program found."""

    def __init__(self, *_key: object) -> None:
        self.structure: W | None = None


class CheckedPattern(abc.ABC, Generic[W]):
    """The sparse matrices of one run, for a Python driver."""

    #: A remembered pattern that is wrong in more than this share of the rows is of other data.
    foreign_share = 0.0

    def __init__(self, problem: Problem, tolerance: float, permit: Permit, remembers: bool) -> None:
        """`permit` is asked ahead of each block of products."""
        self.tolerance = tolerance
        self._permit = permit
        self._memory: _Memory[W] = problem.built(_Memory, type(self)) if remembers else _Memory()
        self._is_untried = False
        self._structure: W | None = None
        self._products = 0
        self._counted = 0

    @abc.abstractmethod
    def _found(self, point: Point) -> W:
        """From a search near this point."""

    @abc.abstractmethod
    def _recovered(self, point: Point) -> tuple[SparseMatrix, np.ndarray]:
        """The matrix, and the rows that one random product shows to be wrong."""

    @abc.abstractmethod
    def _mended(self, point: Point, is_wrong: np.ndarray) -> W | None:
        """With more entries, or None if no more are to be found."""

    @abc.abstractmethod
    def _counts(self, products: int) -> Counts: ...

    def _may_serve(self, remembered: W, point: Point) -> bool:
        """False if it is plain, before any check, that a pattern is of other data."""
        return True

    @property
    def is_established(self) -> bool:
        return self._structure is not None

    @property
    def structure(self) -> W:
        assert self._structure is not None
        return self._structure

    def take_spent(self) -> Counts:
        """On products, since this was last asked."""
        new = self._products - self._counted
        self._counted = self._products
        return self._counts(new) if new else Counts()

    def establish(self, point: Point) -> None:
        """Find a pattern unless there is one. It raises `ValueError` if a factor is of no use.

        The pattern is kept for later runs of the same program, which count its products as if they
        had made them.
        """
        if self._structure is None:
            known = self._memory.structure
            if known is not None and not self._may_serve(known, point):
                known = None
            self._is_untried = known is not None
            if known is None:
                known = self._memory.structure = self._found(point)
            else:
                self._products += known.search_products
            self._structure = known
        self.structure.fill.require_memory()

    def matrix(self, point: Point) -> SparseMatrix:
        """It raises as `establish` does, if the pattern has to be mended."""
        matrix, is_wrong = self._recovered(point)
        was_untried = self._is_untried
        self._is_untried = False
        if not is_wrong.any():
            return matrix
        if was_untried and is_wrong.mean() > self.foreign_share:  # mending would only add fill
            self._memory.structure = None
            self._structure = None
            self.establish(point)
            return CheckedPattern.matrix(self, point)
        mended = self._mended(point, is_wrong)
        if mended is None:  # the check saw only rounding
            self.tolerance *= _LENIENCE
            return matrix
        self._structure = mended
        mended.fill.require_memory()
        matrix, _ = self._recovered(point)
        return matrix
