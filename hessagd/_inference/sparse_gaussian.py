"""The Gaussian whose precision is a sparse Hessian, on the host.

It flags what the dense one does, with shifts in place of eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend import memory
from hessagd._backend.arrays import count, epsilon, is_traced, scrambled
from hessagd._backend.host import on_host
from hessagd._backend.sums import norm
from hessagd._backend.types import Mask, Matrix, PyTree, Scalar
from hessagd._curvature.decomposition import FLAT
from hessagd._inference.summary import FAR, Doubt, Summary
from hessagd._problem.point import Point
from hessagd._sparse.cholesky import Cholesky
from hessagd._sparse.coupling import Woodbury
from hessagd._sparse.factor import Factor
from hessagd._sparse.matrix import SparseMatrix
from hessagd._sparse.supernodes import Batch, Plan

# Shifts are tried from the rounding of the factor upwards, each this much larger.
_LADDER = 16
_LEAST_SHIFT = epsilon(float)
# A parameter is not identified if rounding or a Newton step changes its variance by this factor.
_UNSTABLE = 1.5
# Variances are compared only if so many steps of the power method find a change of this share.
_POWER_STEPS = 6
_SUSPECT = 0.1
# The check bounds the relative error of each variance from so many draws, and allows this much.
_DRAWS = 4
_ALLOWED = 0.04


class Root(NamedTuple):
    """The factor of a Hessian in its own `scales`, plus `shift` times the identity."""

    cholesky: Cholesky
    woodbury: Woodbury | None
    scales: np.ndarray
    shift: float

    @classmethod
    def of(
        cls, matrix: SparseMatrix, free: np.ndarray, eps: float, least: float, most: float = 1.0
    ) -> "Root | None":
        """With about the least shift in this range that makes it positive definite, if any does."""
        factor = Factor(is_supernodal=True)
        if not factor.load(matrix, eps):
            return None
        shift = least
        while shift <= most:
            is_definite = factor.attempt(free, shift)
            if is_definite and (factor.woodbury is None or np.all(factor.woodbury.stretches > 0)):
                return cls(factor.solver, factor.woodbury, factor.scales, shift)
            shift *= _LADDER
        return None

    def variances(self) -> np.ndarray:
        scaled = self.cholesky.selected_inverse()[self.cholesky.plan.diagonal]
        if self.woodbury is not None:
            scaled = scaled + self.woodbury.variances()
        return scaled / self.scales**2

    def logdet(self, free: np.ndarray) -> float:
        coupled = 0 if self.woodbury is None else np.log(self.woodbury.stretches).sum()
        return self.cholesky.logdet() + coupled + 2 * np.log(self.scales[free]).sum()

    def draws(self, normal: np.ndarray) -> np.ndarray:
        """Rows with the inverse Hessian as their covariance, from standard normal ones."""
        rows = self.cholesky.solve(normal.T, forward=False).T
        if self.woodbury is not None:
            rows = self.woodbury.corrected(rows, power=0.5)
        return rows / self.scales

    def solve(self, rows: np.ndarray) -> np.ndarray:
        rows = self.cholesky.solve((rows / self.scales).T).T
        if self.woodbury is not None:
            rows = self.woodbury.corrected(rows)
        return rows / self.scales

    def is_moved_by(self, change: Callable[[np.ndarray], np.ndarray], free: np.ndarray) -> bool:
        """Whether adding this matrix to the Hessian may matter."""
        v = free * np.asarray(scrambled(self.scales, 0)) / self.scales
        for _ in range(_POWER_STEPS):
            length = max(float(norm(v * self.scales)), np.finfo(float).tiny)
            v = self.solve(free * change(v / length))
        return not norm(v * self.scales) < _SUSPECT

    def as_arrays(self) -> dict[str, PyTree]:
        plan = self.cholesky.plan
        return {
            "plan": plan._asdict() | {"batches": [batch._asdict() for batch in plan.batches]},
            "storage": self.cholesky.storage,
            "woodbury": None if self.woodbury is None else self.woodbury._asdict(),
            "scales": self.scales,
            "shift": self.shift,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, PyTree]) -> "Root":
        batches = [Batch(**batch) for batch in arrays["plan"]["batches"]]
        return cls(
            cholesky=Cholesky(Plan(**arrays["plan"] | {"batches": batches}), arrays["storage"]),
            woodbury=None if arrays["woodbury"] is None else Woodbury(**arrays["woodbury"]),
            scales=arrays["scales"],
            shift=arrays["shift"],
        )


@jax.tree_util.register_static
class SparseGaussian:
    """Older pickles hold its three attributes by name."""

    def __init__(self, root: Root | None, std: np.ndarray) -> None:
        self._root = root
        self._std = std
        # For each variable: 1, or 0 if it is held, or NaN if it has no error bar.
        self._weights = np.where(np.isfinite(std), std > 0, np.nan)

    def widened(self, factor: Scalar) -> "SparseGaussian":
        root = self._root and self._root._replace(scales=self._root.scales / np.asarray(factor))
        return SparseGaussian(root, self._std * np.asarray(factor))

    def covariance(self) -> Matrix:
        size = self._std.size
        what = f"The covariance at d = {size:,}"
        memory.require(32.0 * size**2, what, "Use `std`, `logdet` or `sample`")
        inverse = np.eye(size) if self._root is None else self._root.solve(np.eye(size))
        matrix = self._weights * inverse
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, self._std**2)
        return jnp.asarray(matrix, self._std.dtype)

    def deviations(self, normal: Matrix) -> Matrix:
        """Draws around 0, from standard normal ones in rows."""

        def draws(normal: np.ndarray) -> np.ndarray:
            if self._root is None or not normal.size:
                return self._weights * normal
            return self._weights * self._root.draws(normal)

        if is_traced(normal):
            return on_host(draws, normal, normal)
        return jnp.asarray(draws(np.asarray(normal)), normal.dtype)

    def as_arrays(self) -> dict[str, PyTree]:
        return {"factor": None if self._root is None else self._root.as_arrays(), "std": self._std}

    @classmethod
    def from_arrays(cls, arrays: dict[str, PyTree]) -> "SparseGaussian":
        factor = arrays["factor"]
        return cls(None if factor is None else Root.from_arrays(factor), arrays["std"])


def sparse_gaussian(
    hessian: Callable[[np.ndarray], SparseMatrix],
    point: Point,
    free: Mask,
    error: float,
    product: Callable[[Matrix], Matrix] | None = None,
) -> tuple[SparseGaussian, Summary]:
    """`hessian(step)` is the Hessian at x + step, with entries of this relative `error`.

    `product` multiplies rows by the true Hessian at x, to check the result.
    """
    free = np.asarray(free)
    dtype = point.x.dtype
    eps = epsilon(dtype)
    floor = 2 * FLAT * error
    grad = free * np.asarray(point.grad, float)

    matrix = hessian(np.zeros_like(grad))
    if not (point.is_finite and matrix.is_finite):
        return _no_gaussian(point, distance=np.nan, is_saddle=False)
    if (root := Root.of(matrix, free, eps, _LEAST_SHIFT)) is None:
        return _no_gaussian(point, distance=np.nan, is_saddle=True)
    safe = _safely_shifted(root, matrix, free, eps, floor)
    step = -safe.solve(grad)
    distance = np.sqrt(abs(grad @ step))

    # A variance is believed if each of these factors agrees on it.
    rivals = [] if safe is root else [safe]
    # What is left of the gradient bends a flat direction. One Newton step on, that is gone.
    later = hessian(step) if 0 < distance <= FAR else matrix
    if root.shift > _LADDER * floor:
        most = max(root.shift / _LADDER**2, _LADDER * floor)
        if (root := Root.of(later, free, eps, _LEAST_SHIFT, most)) is None:
            return _no_gaussian(point, distance, is_saddle=True)
    elif later is not matrix and root.is_moved_by(lambda v: later.times(v) - matrix.times(v), free):
        rivals += filter(None, [Root.of(later, free, eps, _LEAST_SHIFT)])

    variances = root.variances()
    is_unknown = np.zeros(grad.size, bool)
    for rival in rivals:
        is_unknown |= abs(np.log(rival.variances() / variances)) > np.log(_UNSTABLE)
    std = np.where(free, np.where(is_unknown, np.inf, np.sqrt(variances)), 0)
    is_wrong = product is not None and _misfit(safe, matrix, product, std, dtype) > _ALLOWED
    summary = Summary(
        std=std.astype(dtype),
        logdet=np.asarray(-np.inf if is_unknown[free].any() else root.logdet(free), dtype),
        distance=np.asarray(distance, dtype),
        is_saddle=np.asarray(False),
        doubt=count(Doubt.INVERSE.value if is_wrong else 0),
    )
    return SparseGaussian(root, np.asarray(summary.std)), summary


def _no_gaussian(point: Point, distance: float, is_saddle: bool) -> tuple[SparseGaussian, Summary]:
    dtype = point.x.dtype
    std = np.full(point.x.size, np.nan, dtype)
    summary = Summary(
        std=std,
        logdet=np.asarray(np.nan, dtype),
        distance=np.asarray(distance, dtype),
        is_saddle=np.asarray(is_saddle),
        doubt=count(0),
    )
    return SparseGaussian(None, std), summary


def _safely_shifted(
    root: Root, matrix: SparseMatrix, free: np.ndarray, eps: float, floor: float
) -> Root:
    """The least shift may leave a pivot near 0. Then one beyond the error of the entries serves."""

    def by_floor(v: np.ndarray) -> np.ndarray:
        return floor * root.scales**2 * v

    if root.shift == _LEAST_SHIFT and not root.is_moved_by(by_floor, free):
        return root
    return Root.of(matrix, free, eps, least=max(2 * root.shift, floor), most=2) or root


def _misfit(
    root: Root,
    matrix: SparseMatrix,
    product: Callable[[Matrix], Matrix],
    std: np.ndarray,
    dtype: np.dtype,
) -> float:
    """A bound on the relative error of each variance.

    If the Hessian is wrong by E and u has covariance C, it is the spread of C E u.
    """
    free = std > 0
    normal = np.random.default_rng(0).normal(size=(_DRAWS, std.size))
    draws = (free * root.draws(normal)).astype(dtype)
    errors = product(draws) - np.array([matrix.times(draw) for draw in draws])
    spread = np.sqrt(np.mean(root.solve(np.where(free, errors, 0)) ** 2, axis=0))
    return float(np.nan_to_num(np.max(spread[free] / std[free], initial=0), nan=np.inf))
