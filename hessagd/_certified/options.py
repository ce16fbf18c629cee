"""The constants that the paper's method needs."""

import dataclasses
import math

from hessagd._backend.checks import check_number


@dataclasses.dataclass(frozen=True)
class Certified:
    """The paper's algorithms with the paper's constants. `Adaptive` is far faster.

    Attributes:
        L2: A Lipschitz constant of the Hessian.
        gap: A bound on f(x0) - inf f, the paper's Delta.
        L1: A Lipschitz constant of the gradient. None uses the reduction (Algorithm 3), which needs
            none.
        hessian_error: The oracle's error in operator norm, the paper's delta. From `L1` up, no
            Hessian is queried.
        polylog: False drops the p^8 factors and the floor of 16 on p. That is faster and unproved.
        stiffness_threshold: Replaces the reduction's ell, the eigenvalue above which a direction is
            left to the final Newton step. The paper's ell is so large that nothing is ever left to
            it.
    """

    L2: float
    gap: float
    L1: float | None = None
    hessian_error: float = 0.0
    polylog: bool = True
    stiffness_threshold: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.L1, float) and math.inf == self.L1:
            object.__setattr__(self, "L1", None)
        given = [name for name in ("L1", "stiffness_threshold") if getattr(self, name) is not None]
        for name in ("L2", "gap", "hessian_error", *given):
            number = check_number(name, getattr(self, name), positive=name != "hessian_error")
            object.__setattr__(self, name, number)
