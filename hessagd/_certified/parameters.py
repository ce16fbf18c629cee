"""The paper's choices of parameters, in plain Python. Names follow the paper.

d1 is the Hessian error that an epoch tolerates: the delta of Algorithm 1, and 4 * delta~ in
Algorithm 2. `c` holds the user's constants, and `q` the parameters of an epoch.
"""

import dataclasses
import math
from typing import Literal, NamedTuple

from hessagd._certified.options import Certified
from hessagd._curvature.options import FiniteDifferenceHessian, HessianOption

# 2^p must stay a float.
_LARGEST_P = 1000


class EpochParameters(NamedTuple):
    """Of Algorithm 1."""

    p: float  # a whole number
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
    oracle: HessianOption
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
            uses_hessian = n_H > 0 and c.hessian_error < L1
            return RestartParameters(epoch, eps, L1, R, delta_tilde, uses_hessian)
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
    """Corollary 1: n_H balances the differences against the epochs. delta and the step follow."""
    if math.isinf(n_H):
        n_H = math.ceil(c.gap * math.sqrt(c.L2) / eps**1.5 / (2 * d ** (2 / 3)))
    error_per_step = math.sqrt(d) * c.L2 / 2
    if oracle.step is None:
        delta = c.hessian_error or c.gap * c.L2 / (max(n_H, 1) * eps)
    else:
        delta = max(c.hessian_error, error_per_step * oracle.step)
    step = oracle.step or delta / error_per_step
    oracle = FiniteDifferenceHessian(step, central=oracle.central is not False)
    return dataclasses.replace(c, hessian_error=delta), oracle, n_H


Algorithm = Literal["restarted_agd", "reduction"]


def choose_strategy(
    c: Certified,
    oracle: HessianOption,
    eps: float,
    max_hessians: int | None,
    d: int,
    algorithm: Algorithm | None = None,
) -> Strategy:
    """Theorem 1's choice between Algorithms 2 and 3, unless `algorithm` makes it."""
    if eps == 0:
        raise ValueError(
            "`Certified` needs `tol` above 0, because its steps are set by it. Use Adaptive() for "
            "tol=0."
        )
    n_H: float = math.inf if max_hessians is None else max_hessians
    if isinstance(oracle, FiniteDifferenceHessian):
        c, oracle, n_H = _with_differences(c, oracle, eps, n_H, d)
    if algorithm is None and c.L1 is not None and _is_better_alone(c, c.L1, eps, n_H):
        algorithm = "restarted_agd"
    if algorithm == "restarted_agd" and c.L1 is not None:
        return Strategy(c, oracle, n_H, restart_parameters(c, c.L1, eps, n_H), ell=None)
    if n_H == 0:
        raise ValueError(
            "The reduction needs a Hessian. With `max_hessians=0`, give `L1`; otherwise allow at "
            "least 1."
        )
    ell = stiffness_threshold(c, eps, n_H)
    return Strategy(c, oracle, n_H, restart_parameters(c, 2 * ell, eps / 2, n_H), ell)


def _is_better_alone(c: Certified, L1: float, eps: float, n_H: float) -> bool:
    """Whether Algorithm 2 has nothing to gain from the reduction."""
    delta = c.hessian_error
    theorem_1 = c.L2**2 * c.gap**3 / eps**4 + c.gap * (delta / eps) ** 2 + delta
    is_smooth = c.stiffness_threshold is None and theorem_1 >= L1
    has_no_hessian = n_H == 0 or delta >= L1
    return is_smooth or has_no_hessian or 2 * stiffness_threshold(c, eps, n_H) >= L1


def within_precision(strategy: Strategy, eps: float, resolution: float) -> Strategy:
    """The strategy, or a form of it whose steps are not lost below this resolution of x.

    Without L1, few Hessians mean a huge R, and the steps are set for a Hessian that is wrong by
    L2 * R. But it is wrong by at most L2 times the distance really travelled. So R starts at its
    floor and doubles as needed, and each epoch still meets the hypotheses of Theorem 2.
    """
    c = strategy.constants
    q = strategy.restart.epoch
    steps_show = eps / (64 * q.p * q.d1) > 16 * resolution
    if strategy.ell is None or not strategy.restart.uses_hessian or steps_show:
        return strategy
    ell = stiffness_threshold(c, eps, math.inf)
    restart = restart_parameters(c, 2 * ell, eps / 2, math.inf)
    return strategy._replace(restart=restart, ell=ell, widens=True)


def widened(strategy: Strategy) -> Strategy:
    old = strategy.restart
    restart = restart_parameters(strategy.constants, old.L1, old.eps, strategy.n_H, 2 * old.R)
    return strategy._replace(restart=restart)
