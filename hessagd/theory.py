"""The algorithms and the bounds of the paper.

It is "Balancing Gradient and Hessian Queries in Non-Convex Optimization". With
`method=Certified(...)`, `minimize_critical` chooses between Algorithms 2 and 3 as Theorem 1 does.
The functions here run one algorithm by name. Use float64.
"""

from hessagd._api.named_algorithms import (
    EpochResult,
    critical_or_progress,
    query_bounds,
    reduce_to_bounded_hessian,
    restarted_agd,
)
from hessagd._certified.query_bounds import QueryBounds

__all__ = [
    "EpochResult",
    "QueryBounds",
    "critical_or_progress",
    "query_bounds",
    "reduce_to_bounded_hessian",
    "restarted_agd",
]
