"""What Algorithms 2 and 3 share within one call: the problem, the parameters and the oracle."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.checks import UNLIMITED
from hessagd._backend.packing import Packed, pack, unpack
from hessagd._backend.sums import dot, norm
from hessagd._backend.types import Count, Flag, Matrix, Scalar, Vector
from hessagd._certified.parameters import EpochParameters, Strategy
from hessagd._curvature.derivatives import StagedDerivatives
from hessagd._curvature.low_rank import Spectrum
from hessagd._curvature.oracles import Oracle, query_matrix, staged_block
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.point import Level, Point
from hessagd._problem.run import Run, Stats
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor

T = TypeVar("T")

# With a callback or a history, each batch adds about this share to the gradients so far. That gives
# a few hundred records a run.
_RECORDS_PER_DOUBLING = 32


class Subspace(NamedTuple):
    """The affine subspace to which Algorithm 3 restricts f."""

    origin: Vector
    projector: Matrix


def project(space: Subspace | None, v: Vector) -> Vector:
    return v if space is None else dot(space.projector, v)


def in_subspace(space: Subspace | None, x: Vector) -> Vector:
    return x if space is None else space.origin + project(space, x - space.origin)


def evaluate_in(space: Subspace | None, problem: Problem, x: Vector, data: Data) -> Point:
    """The point keeps its whole gradient, which Algorithm 3 needs at the end."""
    return problem.evaluate(in_subspace(space, x), data)


class Terms(NamedTuple):
    """The parameters of Algorithm 2 as arrays, so that new constants compile nothing."""

    epoch: EpochParameters
    tol: Scalar | float
    R: Scalar | float
    delta_tilde: Scalar | float
    gap: Scalar | float
    largest_eigenvalue: Scalar | float
    probes: Count | int  # the gradients of one Hessian by differences
    uses_hessian: Flag | bool
    polylog: Flag | bool
    widens: Flag | bool


def as_arrays(parameters: T, dtype: np.dtype) -> T:
    """Python's numbers in the solver's dtypes. K is cut to a count that no budget reaches."""

    def convert(number: float) -> np.ndarray:
        if isinstance(number, bool):
            return np.asarray(number)
        if isinstance(number, int):
            return np.asarray(min(number, 2 * UNLIMITED - 1), np.int32)
        with np.errstate(over="ignore"):
            return np.asarray(number, dtype)

    return jax.tree.map(convert, parameters)


class Report(NamedTuple):
    """What the host learns of a run from a compiled call."""

    stats: Stats
    best: Level
    wants_hessian: Flag


def report_of(run: Run, wants_hessian: Flag = np.False_) -> Packed[Report]:
    return pack(Report(run.stats, Level(run.best.value, norm(run.best.grad)), wants_hessian))


def _query(
    problem: Problem,
    oracle: Oracle,
    block: int | None,
    run: Run,
    point: Point,
    space: Subspace | None,
    data: Data,
) -> tuple[Run, Spectrum]:
    derivatives = StagedDerivatives(problem, data, block)
    hessian = query_matrix(oracle, derivatives, point, run.stats.counts.n_hess)
    is_finite = jnp.all(jnp.isfinite(hessian))
    restricted = project(space, project(space, jnp.where(is_finite, hessian, 0)).T)
    values, vectors = jnp.linalg.eigh(restricted)
    run = run.spent(oracle.counts(problem)).ended(~is_finite, Status.NON_FINITE, Note.BAD_ORACLE)
    return run, Spectrum(values, vectors.T)


class Context:
    def __init__(
        self, binding: Binding, strategy: Strategy, oracle: Oracle, tol: float, monitor: Monitor
    ) -> None:
        self.problem = binding.problem
        self.data = binding.data
        self.probes = int(oracle.counts(self.problem).n_grad)
        self._placement = binding.placement
        self._oracle = oracle
        self._monitor = monitor
        self._tol = tol
        self._n_grad = 0
        self.use(strategy)

    def use(self, strategy: Strategy) -> None:
        self.strategy = strategy
        c = strategy.constants
        restart = strategy.restart
        terms = Terms(
            epoch=restart.epoch._replace(p=float(restart.epoch.p)),
            tol=self._tol if strategy.ell is None else self._tol / 2,
            R=restart.R,
            delta_tilde=restart.delta_tilde,
            gap=c.gap,
            largest_eigenvalue=restart.L1 + c.hessian_error,
            probes=self.probes,
            uses_hessian=restart.uses_hessian,
            polylog=bool(c.polylog),
            widens=strategy.widens,
        )
        self.terms = self.placed(as_arrays(terms, self.problem.dtype))

    def placed(self, tree: T) -> T:
        """On the device, beside the data."""
        return jax.tree.map(self._placement.replicate, tree)

    def query(self, run: Run, point: Point, space: Subspace | None = None) -> tuple[Run, Spectrum]:
        """One Hessian, restricted to `space`, and its eigendecomposition."""
        block = staged_block(self.strategy.oracle, self._oracle, self.problem.size)
        return self.problem.jitted(_query, self._oracle, block)(run, point, space, self.data)

    def watched(self, best: Point, packed: Packed[Report]) -> Report:
        """On the host, once the monitor has seen it and perhaps ended the run."""
        report = unpack(packed)
        self._n_grad = int(report.stats.counts.n_grad)
        return report._replace(stats=self._monitor.watch(report.stats, best, report.best))

    def batch_length(self) -> int:
        if not self._monitor.sees_every_step:
            return self._monitor.slice
        return min(self._monitor.slice, 1 << (self._n_grad // _RECORDS_PER_DOUBLING).bit_length())
