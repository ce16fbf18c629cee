"""The options of the default method."""

import dataclasses

from hessagd._backend.checks import check_integer, check_number


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """BFGS that starts again from a true Hessian now and then.

    It runs in the paper's loop of restarted AGD, and needs none of its constants. It has no
    complexity proof.

    Attributes:
        memory: How many secant pairs refine the metric between refreshes. Where a d x d matrix is
            as cheap, every pair is folded into one. The default is halved for thousands of
            variables with a cheap gradient. 0 is plain restarted AGD in the Hessian's norm.
        hessian_cost: The price of one refresh, in gradients: a Hessian is queried once that many
            have been spent since the last. None estimates it from the function's operations,
            without a clock.
    """

    memory: int = 20
    hessian_cost: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "memory", check_integer("memory", self.memory, 0))
        if self.hessian_cost is not None:
            cost = check_number("hessian_cost", self.hessian_cost, finite=False)
            object.__setattr__(self, "hessian_cost", cost)


DEFAULT = Adaptive()
