"""What Algorithms 2 and 3 share within one call: the problem, the parameters on the device, and the oracle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import dot
from hessagd._backend.checks import UNLIMITED
from hessagd._certified.parameters import EpochParameters, Strategy
from hessagd._curvature import oracles
from hessagd._curvature.derivatives import Derivatives
from hessagd._curvature.low_rank import Spectrum
from hessagd._curvature.oracles import Oracle
from hessagd._problem.binding import Binding
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Point, Run
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor

# With a callback or a history, each batch adds this share to the gradients so far: a few hundred records a run.
_RECORDS_PER_DOUBLING = 32


class Subspace(NamedTuple):
    """The affine subspace to which Algorithm 3 restricts f."""

    origin: Array
    projector: Array


def project(space: Subspace | None, v: Array) -> Array:
    return v if space is None else dot(space.projector, v)


def in_subspace(space: Subspace | None, x: Array) -> Array:
    return x if space is None else space.origin + project(space, x - space.origin)


def evaluate_in(space: Subspace | None, problem: Problem, x: Array, data: Data) -> Point:
    """The point keeps its whole gradient, which Algorithm 3 needs at the end."""
    return problem.evaluate(in_subspace(space, x), data)


class Terms(NamedTuple):
    """The parameters of Algorithm 2 as arrays, so that new constants compile nothing."""

    epoch: EpochParameters
    tol: Any
    R: Any
    delta_tilde: Any
    gap: Any
    largest_eigenvalue: Any
    probes: Any
    uses_hessian: Any
    polylog: Any
    widens: Any


def as_arrays(parameters: Any, dtype: Any) -> Any:
    """Python numbers as NumPy scalars of the solver's dtypes. K is cut to a count that no budget reaches."""

    def convert(number: Any) -> np.ndarray:
        if isinstance(number, bool):
            return np.asarray(number)
        if isinstance(number, int):
            return np.asarray(min(number, 2 * UNLIMITED - 1), np.int32)
        with np.errstate(over="ignore"):
            return np.asarray(number, dtype)

    return jax.tree.map(convert, parameters)


def _query(
    problem: Problem, oracle: Oracle, run: Run, point: Point, space: Subspace | None, data: Data
) -> tuple[Run, Spectrum]:
    derivatives = Derivatives(problem, data, oracles.block_size(oracle, problem.size))
    hessian = oracles.query(oracle, derivatives, point, run.stats.counts.n_hess).matrix
    is_finite = jnp.all(jnp.isfinite(hessian))
    values, vectors = jnp.linalg.eigh(
        project(space, project(space, jnp.where(is_finite, hessian, 0)).T)
    )
    run = run.spent(oracles.queries(oracle, problem)).ended(
        ~is_finite, Status.NON_FINITE, Note.BAD_ORACLE
    )
    return run, Spectrum(values, vectors.T)


class Context:
    def __init__(self, binding: Binding, strategy: Strategy, tol: float, monitor: Monitor) -> None:
        assert strategy.oracle is not None
        self.problem, self.data, self.placement = binding.problem, binding.data, binding.placement
        self.oracle, self.monitor = strategy.oracle, monitor
        self.probes = oracles.queries(self.oracle, self.problem).n_grad
        self.n_grad = 0
        self._tol = tol
        self.use(strategy)

    def use(self, strategy: Strategy) -> None:
        self.strategy, c, restart, tol = strategy, strategy.constants, strategy.restart, self._tol
        terms = Terms(
            epoch=restart.epoch._replace(p=float(restart.epoch.p)),  # type: ignore[arg-type]
            tol=tol if strategy.ell is None else tol / 2,
            R=restart.R,
            delta_tilde=restart.delta_tilde,
            gap=c.gap,
            largest_eigenvalue=restart.L1 + c.hessian_error,
            probes=self.probes,
            uses_hessian=restart.uses_hessian,
            polylog=bool(c.polylog),
            widens=strategy.widens,
        )
        self.terms: Terms = jax.tree.map(
            self.placement.replicate, as_arrays(terms, self.problem.dtype)
        )

    def query(self, run: Run, point: Point, space: Subspace | None = None) -> tuple[Run, Spectrum]:
        """One Hessian, restricted to `space`, and its eigendecomposition."""
        return self.problem.jitted(_query, self.oracle)(run, point, space, self.data)

    def batch_length(self) -> int:
        if self.monitor.sees_every_step:
            return min(self.monitor.slice, 1 << (self.n_grad // _RECORDS_PER_DOUBLING).bit_length())
        return self.monitor.slice
