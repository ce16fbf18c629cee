"""The life of a pattern in one run: found or remembered, checked at each matrix, and mended."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hessagd._backend import memory
from hessagd._backend.arrays import scrambled
from hessagd._problem.objective import Problem
from hessagd._problem.run import Point
from hessagd._sparse.fill import Fill

# The search moves each variable by this share, so that no entry vanishes by accident. Smaller ones follow if that
# leaves the domain.
_MOVES = (1e-3, 1e-7, 0.0)
# A check that has raised a false alarm becomes this much more lenient.
_LENIENCE = 30


def require_factor(fill: Fill) -> None:
    what = f"A sparse factor of this Hessian, with {fill.entries:,.0f} entries,"
    memory.require(fill.bytes, what, 'Use hessian="auto" or "low_rank"')


def nearby(point: Point, box: Any) -> Iterator[Point]:
    """Points at which to search for a pattern, each nearer than the last."""
    x = np.asarray(point.x)
    for move in _MOVES:
        step = move * (1 + np.abs(x)) * scrambled(np.empty(x.size), 0)[::-1]
        if box is not None:
            step = np.where((x + step < box.lower) | (x + step > box.upper), -step, step)
        moved: Any = (x + step).astype(x.dtype)
        yield point._replace(x=moved if box is None else moved.clip(*box))


def _kept(_problem: Problem, _kind: type) -> dict[str, Any]:
    return {}


class CheckedPattern(abc.ABC):
    """Its `structure` is a pattern with all that follows from it: the `fill`, and the `products` of its search."""

    #: A remembered pattern that is wrong in more than this share of the rows belongs to other data.
    foreign_share = 0.0

    def __init__(
        self, problem: Problem, tolerance: float, before: Callable[[float], None], remembers: bool
    ) -> None:
        """`before` is called ahead of each block of products."""
        self._problem, self._tolerance, self._before = problem, tolerance, before
        self._kept, self._is_remembered = (
            problem.built(_kept, type(self)) if remembers else {},
            False,
        )
        self.structure: Any = None
        #: The products so far.
        self.spent = 0

    @abc.abstractmethod
    def _found(self, point: Point) -> Any:
        """A structure, from a search near this point."""

    @abc.abstractmethod
    def _recovered(self, point: Point) -> tuple[Any, np.ndarray]:
        """The matrix, and the rows that one random product shows to be wrong."""

    @abc.abstractmethod
    def _mended(self, point: Point, is_wrong: np.ndarray) -> Any:
        """A structure with more entries, or None if no more are to be found."""

    def establish(self, point: Point) -> None:
        """Find a pattern unless there is one. It raises if the matrix is dense, or if its factor would not fit.

        The pattern is kept for later runs of the same program, which count its products as if they had made them.
        """
        if self.structure is None:
            known = self._kept.get("structure")
            self._is_remembered, self.spent = (
                bool(known),
                self.spent + (known.products if known else 0),
            )
            self.structure = self._kept["structure"] = known or self._found(point)
        require_factor(self.structure.fill)

    def _checked(self, point: Point) -> Any:
        """The matrix. It raises as `establish` does."""
        (matrix, is_wrong), is_untried, self._is_remembered = (
            self._recovered(point),
            self._is_remembered,
            False,
        )
        if not is_wrong.any():
            return matrix
        if is_untried and is_wrong.mean() > self.foreign_share:  # mending it would only add fill
            self._kept.clear()
            self.structure = None
            self.establish(point)
            return self._checked(point)
        if (mended := self._mended(point, is_wrong)) is None:  # the check saw only rounding
            self._tolerance *= _LENIENCE
            return matrix
        self.structure = mended
        require_factor(mended.fill)
        return self._recovered(point)[0]
