"""The algorithms and bounds of "Balancing Gradient and Hessian Queries in Non-Convex Optimization".

`minimize_critical(..., method=Certified(...))` chooses between Algorithms 2 and 3 as Theorem 1 does. The functions
here run one algorithm by name. Use float64.
"""

from hessagd._api.named_algorithms import (
    EpochResult,
    critical_or_progress,
    query_bounds,
    reduce_to_bounded_hessian,
    restarted_agd,
)
from hessagd._certified.parameters import QueryBounds

__all__ = [
    "EpochResult",
    "QueryBounds",
    "critical_or_progress",
    "query_bounds",
    "reduce_to_bounded_hessian",
    "restarted_agd",
]
