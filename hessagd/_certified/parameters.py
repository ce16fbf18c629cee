"""The paper's parameter choices and query bounds, in plain Python. Names follow the paper.

d1 is the Hessian error that an epoch tolerates: the delta of Algorithm 1, and 4 * delta~ in Algorithm 2.
"""

import dataclasses
import math
from typing import Literal, NamedTuple

from hessagd._certified.options import Certified
from hessagd._curvature.oracles import FiniteDifferenceHessian, LowRankHessian, Oracle

# 2^p must stay a float.
_LARGEST_P = 1000


class EpochParameters(NamedTuple):
    """Of Algorithm 1."""

    p: int
    d1: float
    K: int
    B: float
    D: float  # the decrease that a triggered epoch guarantees
    threshold: float  # of the movement trigger
    clip: float  # the longest first step that may fire the trigger
    rise: float  # the most that an epoch can raise the value


class RestartParameters(NamedTuple):
    """Of Algorithm 2."""

    epoch: EpochParameters
    eps: float
    L1: float
    R: float
    delta_tilde: float
    uses_hessian: bool


class Strategy(NamedTuple):
    """What Theorem 1 and Corollary 1 prescribe for one call."""

    constants: Certified  # with the oracle's real error
    oracle: Oracle | None
    n_H: float  # infinite for no cap
    restart: RestartParameters
    ell: float | None  # None if Algorithm 2 runs alone
    widens: bool = False  # R doubles once the Hessians are spent: see `within_precision`


def _least_p(polylog: bool) -> int:
    return 16 if polylog else 1


def _logs(p: int, polylog: bool) -> float:
    return float(p) ** 8 if polylog else 1.0


def epoch_parameters(eps: float, L2: float, d1: float, p: int, polylog: bool) -> EpochParameters:
    eps_tilde = eps / _logs(p, polylog)
    B = math.sqrt(eps_tilde / L2) / 3
    return EpochParameters(
        p=p,
        d1=d1,
        K=max(4, math.ceil(math.sqrt(d1) / (eps_tilde * L2) ** 0.25)),
        B=B,
        D=math.sqrt(eps_tilde**3 / L2),
        threshold=12 * d1 * p * B**2,
        clip=d1 / L2,
        rise=d1 * eps_tilde / L2 + math.sqrt(eps**3 / L2 / _logs(p, polylog)),
    )


def band_count(L1: float, d1: float, polylog: bool) -> int:
    """p, for Algorithm 1 by itself."""
    return max(_least_p(polylog), math.ceil(math.log2(L1 / d1)))


def _radius(c: Certified, eps: float, n_H: float, p: int) -> float:
    """R. Its floor keeps eps <= d1^2 / L2 however many Hessians there are."""
    if n_H == 0:
        return math.inf
    return max(3 * c.gap * _logs(p, c.polylog) / (n_H * eps), 1.5 * math.sqrt(eps / c.L2))


def _too_large() -> ValueError:
    return ValueError(
        "These constants need over 1,000 bands, beyond the range of float64. Rescale the problem."
    )


def restart_parameters(
    c: Certified, L1: float, eps: float, n_H: float, radius: float = 0.0
) -> RestartParameters:
    """`radius` replaces R."""
    # The analysis needs eps <= L1^2 / L2. A looser tolerance is met on the way to that one.
    eps = min(eps, L1**2 / c.L2)
    for p in range(_least_p(c.polylog), _LARGEST_P):
        R = radius or _radius(c, eps, n_H, p)
        delta_tilde = min(c.hessian_error + c.L2 * R, 2 * L1)
        if 2.0**p * 4 * delta_tilde >= L1:
            epoch = epoch_parameters(eps, c.L2, 4 * delta_tilde, p, c.polylog)
            return RestartParameters(
                epoch, eps, L1, R, delta_tilde, n_H > 0 and c.hessian_error < L1
            )
    raise _too_large()


def stiffness_threshold(c: Certified, eps: float, n_H: float) -> float:
    """ell of Algorithm 3. It depends on p and p on it, so p rises until the two agree."""
    if c.stiffness_threshold is not None:
        return c.stiffness_threshold
    e = eps / 2
    for p in range(_least_p(c.polylog), _LARGEST_P):
        logs = _logs(p, c.polylog)
        d1 = 4 * (c.hessian_error + c.L2 * _radius(c, e, n_H, p))
        R_out = 3 * c.gap * logs / e
        gap_out = c.gap + d1 * e / (logs * c.L2) + math.sqrt(e**3 / c.L2 / logs)
        w = c.hessian_error + c.L2 * R_out
        ell = max(
            800 * gap_out * (w / eps) * (w / eps),
            48 * c.L2 * gap_out / eps,
            24 * math.cbrt(gap_out * c.L2**2),
            2 * w,
        )
        if 2 * ell <= 2.0**p * d1:
            return ell
    raise _too_large()


def _with_differences(
    c: Certified, oracle: FiniteDifferenceHessian, eps: float, n_H: float, d: int
) -> tuple[Certified, FiniteDifferenceHessian, float]:
    """Corollary 1: n_H balances the differences against the epochs, up to constants. delta and the step follow."""
    if math.isinf(n_H):
        n_H = math.ceil(c.gap * math.sqrt(c.L2) / eps**1.5 / (2 * d ** (2 / 3)))
    error_per_step = math.sqrt(d) * c.L2 / 2
    if oracle.step is None:
        delta = c.hessian_error or c.gap * c.L2 / (max(n_H, 1) * eps)
    else:
        delta = max(c.hessian_error, error_per_step * oracle.step)
    oracle = FiniteDifferenceHessian(
        oracle.step or delta / error_per_step, oracle.central is not False
    )
    return dataclasses.replace(c, hessian_error=delta), oracle, n_H


Algorithm = Literal["restarted_agd", "reduction"]


def choose_strategy(
    c: Certified,
    oracle: Oracle | None,
    eps: float,
    max_hessians: int | None,
    d: int,
    algorithm: Algorithm | None = None,
) -> Strategy:
    """Theorem 1's choice between Algorithms 2 and 3, unless `algorithm` makes it."""
    if eps == 0:
        raise ValueError(
            "`Certified` needs `tol` above 0, because its steps are set by it. Use Adaptive() for tol=0."
        )
    n_H: float = math.inf if max_hessians is None else max_hessians
    if isinstance(oracle, FiniteDifferenceHessian):
        c, oracle, n_H = _with_differences(c, oracle, eps, n_H, d)
    if c.L1 is not None and algorithm != "reduction":
        delta = c.hessian_error
        is_smooth = (
            c.stiffness_threshold is None
            and c.L2**2 * c.gap**3 / eps**4 + c.gap * (delta / eps) ** 2 + delta >= c.L1
        )
        if (
            algorithm
            or is_smooth
            or n_H == 0
            or delta >= c.L1
            or 2 * stiffness_threshold(c, eps, n_H) >= c.L1
        ):
            return Strategy(c, oracle, n_H, restart_parameters(c, c.L1, eps, n_H), None)
    if n_H == 0:
        raise ValueError(
            "The reduction needs a Hessian. With `max_hessians=0`, give `L1`; otherwise allow at least 1."
        )
    ell = stiffness_threshold(c, eps, n_H)
    return Strategy(c, oracle, n_H, restart_parameters(c, 2 * ell, eps / 2, n_H), ell)


def within_precision(strategy: Strategy, eps: float, resolution: float) -> Strategy:
    """The strategy, or a form of it whose steps are not lost below this resolution of x.

    Without L1, few Hessians mean a huge R, and the steps are set for a Hessian that is wrong by L2 * R. But it is
    wrong by at most L2 times the distance really travelled. So R starts at its floor and doubles as needed, and each
    epoch still meets the hypotheses of Theorem 2.
    """
    c, q = strategy.constants, strategy.restart.epoch
    if (
        strategy.ell is None
        or not strategy.restart.uses_hessian
        or eps / (64 * q.p * q.d1) > 16 * resolution
    ):
        return strategy
    ell = stiffness_threshold(c, eps, math.inf)
    return strategy._replace(
        restart=restart_parameters(c, 2 * ell, eps / 2, math.inf), ell=ell, widens=True
    )


def widened(strategy: Strategy) -> Strategy:
    old = strategy.restart
    return strategy._replace(
        restart=restart_parameters(strategy.constants, old.L1, old.eps, strategy.n_H, 2 * old.R)
    )


def _least_epoch(restart: RestartParameters) -> float:
    """The lower bound on K that the paper's appendix asserts. It fails when the Hessian is very accurate."""
    q = restart.epoch
    return 8 * q.p * ((9 + q.p / 2) * math.log(2) + math.log(3 * q.d1 * q.p**2 * q.B / restart.eps))


class QueryBounds(NamedTuple):
    """The most that a `Certified` run can spend.

    Attributes:
        n_grad: Gradients, finite-difference probes included.
        n_hess: Hessian queries.
        epochs: Iterations of Algorithm 2.
        epoch_length: K, the gradients of one epoch.
        algorithm: Theorem 1's choice: "restarted_agd" (Algorithm 2) or "reduction" (Algorithm 3).
        proved: Whether the call meets every hypothesis of the paper's proof. That proof itself has two steps that we
            have not been able to verify (see docs/paper.md). It is False with `polylog=False`, a
            `stiffness_threshold`, a low-rank Hessian with no `hessian_error`, or epochs shorter than the proof
            assumes, as they are with no cap on exact Hessians. The same formulas are then only a guide.
    """

    n_grad: int
    n_hess: int
    epochs: int
    epoch_length: int
    algorithm: str
    proved: bool


def bounds_of(strategy: Strategy, d: int) -> QueryBounds:
    c, restart, reduces = strategy.constants, strategy.restart, strategy.ell is not None
    epochs = math.floor(c.gap / restart.epoch.D) + 1
    n_hess = int(reduces)
    if restart.uses_hessian:
        # The path is at most 7B / D long for each unit of decrease, and each R of it costs one Hessian.
        n_hess = int(
            min(
                strategy.n_H,
                1 + math.floor(7 * restart.epoch.B * c.gap / (restart.epoch.D * restart.R) + 1e-9),
            )
        )
    probes = (
        d * (2 if strategy.oracle.central else 1)
        if isinstance(strategy.oracle, FiniteDifferenceHessian)
        else 0
    )
    is_chosen = reduces and c.stiffness_threshold is not None
    has_unknown_error = (
        n_hess > 0 and isinstance(strategy.oracle, LowRankHessian) and not c.hessian_error
    )
    return QueryBounds(
        n_grad=epochs * restart.epoch.K + 1 + probes * n_hess + 2 * reduces,
        n_hess=n_hess,
        epochs=epochs,
        epoch_length=restart.epoch.K,
        algorithm="reduction" if reduces else "restarted_agd",
        proved=c.polylog
        and not is_chosen
        and not has_unknown_error
        and _least_epoch(restart) <= restart.epoch.K,
    )
