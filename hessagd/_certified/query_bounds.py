"""The queries that the paper's theorems promise."""

import math
from typing import NamedTuple

from hessagd._certified.parameters import RestartParameters, Strategy
from hessagd._curvature.options import FiniteDifferenceHessian, LowRankHessian


class QueryBounds(NamedTuple):
    """The most that a `Certified` run can spend.

    Attributes:
        n_grad: Gradients, finite-difference probes included.
        n_hess: Hessian queries.
        epochs: Iterations of Algorithm 2.
        epoch_length: K, the gradients of one epoch.
        algorithm: Theorem 1's choice: "restarted_agd" (Algorithm 2) or "reduction" (Algorithm 3).
        proved: Whether the call meets every hypothesis of the paper's proof. That proof itself has
            two steps that we have not been able to verify (see docs/paper.md). It is False with
            `polylog=False`, a `stiffness_threshold`, a low-rank Hessian with no `hessian_error`,
            or epochs shorter than the proof assumes, as they are with no cap on exact Hessians.
            The same formulas are then only a guide.
    """

    n_grad: int
    n_hess: int
    epochs: int
    epoch_length: int
    algorithm: str
    proved: bool


def bounds_of(strategy: Strategy, d: int) -> QueryBounds:
    c = strategy.constants
    restart = strategy.restart
    q = restart.epoch
    reduces = strategy.ell is not None
    epochs = math.floor(c.gap / q.D) + 1

    n_hess = int(reduces)
    if restart.uses_hessian:
        # The path is at most 7B / D long for each unit of decrease, and each R of it is a Hessian.
        refreshes = math.floor(7 * q.B * c.gap / (q.D * restart.R) + 1e-9)
        n_hess = int(min(strategy.n_H, 1 + refreshes))
    probes = 0
    if isinstance(strategy.oracle, FiniteDifferenceHessian):
        probes = d * (2 if strategy.oracle.central else 1)

    has_own_ell = reduces and c.stiffness_threshold is not None
    is_sketched = n_hess > 0 and isinstance(strategy.oracle, LowRankHessian)
    has_unknown_error = is_sketched and not c.hessian_error
    is_long_enough = _least_epoch(restart) <= q.K
    return QueryBounds(
        n_grad=epochs * q.K + 1 + probes * n_hess + 2 * reduces,
        n_hess=n_hess,
        epochs=epochs,
        epoch_length=q.K,
        algorithm="reduction" if reduces else "restarted_agd",
        proved=c.polylog and is_long_enough and not (has_own_ell or has_unknown_error),
    )


def _least_epoch(restart: RestartParameters) -> float:
    """The bound on K that the paper's appendix asserts. It fails for a very accurate Hessian."""
    q = restart.epoch
    return 8 * q.p * ((9 + q.p / 2) * math.log(2) + math.log(3 * q.d1 * q.p**2 * q.B / restart.eps))
