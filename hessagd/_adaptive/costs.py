"""What steps and refreshes cost, in the nanoseconds of `_backend/cost.py`."""

from typing import NamedTuple

from hessagd._adaptive.config import SPARSE_MEMORY, Config
from hessagd._adaptive.policy import SHORTEST_INTERVAL
from hessagd._adaptive.schedule import RefreshCost
from hessagd._backend import cost
from hessagd._backend.checks import UNLIMITED
from hessagd._curvature.checked_pattern import Workload
from hessagd._curvature.dense import Dense
from hessagd._curvature.derivatives import BLOCK, product_counts
from hessagd._curvature.oracles import Oracle
from hessagd._problem.objective import Problem

# The bookkeeping of a step: its kernels, and how many vectors they read.
_STEP_OVERHEAD = 4e3
_VECTORS_READ = 20
# Updating and applying one entry of the matrix of BFGS.
_BFGS_ENTRY = 0.2
# The way of a refresh to Python and back.
_ROUND_TRIP = 1e5
# Factorising a block of a metric costs this share of building the metric.
_BLOCK_SHARE = 0.05

# Most small fits end within this time, and a Hessian would only slow them. The first waits so long.
_BRIEF_FIT = 1.8e6
# With bounds it waits for no more than these steps. A variable of the wrong scale lags behind, and
# when it catches up the others overshoot, often on to a bound that then holds them.
_BOUNDED_START = 10.0
# Pairs learn a whole Hessian in about d steps. So one is taken later the more steps it costs for
# each variable, up to this multiple of its cost.
_LATEST = 2.0
# With bounds, where a wrong scale does more harm, the multiple starts here and not at 1.
_EARLIEST_WITH_BOUNDS = 0.5
# Below this many variables a few secant pairs tell nearly all that a Hessian would.
_FEW_VARIABLES = 4
# A gradient cheaper than the pairs means a sparse Hessian, whose top eigenvectors tell little.
_SKETCH_PENALTY = 4

# On the host: handling one entry of a sparse Hessian, and the calls of one sparse refresh.
_SPARSE_ENTRY = 40.0
_SPARSE_TRIP = 1.5e6
# A fresh sparse factor saves more steps than it costs, so it counts for this share of its time.
_SPARSE_DISCOUNT = 0.6
# Most runs that sparse Hessians help are over within this many, however slowly they start.
_TRUSTED_SPARSE = 24
#: The search for a pattern takes about this many products.
SEARCH_PRODUCTS = 200
# They count for this share, since a search that goes past its first few mostly repays them.
_SEARCH_DISCOUNT = 0.25
#: For a sparse Hessian of which nothing is known before it arrives.
UNKNOWN_SPARSE = RefreshCost(interval=8.0, block=8, trusted=UNLIMITED)


def _step_cost(problem: Problem, memory: int, uses_bfgs: bool = False) -> float:
    """Without a Hessian's metric."""
    size = problem.size
    pairs = _BFGS_ENTRY * size**2 if uses_bfgs else cost.READ * size * 4 * memory
    return problem.gradient_cost + _STEP_OVERHEAD + pairs + _VECTORS_READ * cost.READ * size


def refresh_cost(
    problem: Problem, config: Config, oracle: Oracle, is_automatic: bool = False
) -> RefreshCost:
    """A user who names an oracle wants it used. "auto" also weighs what speaks against one."""
    step = _step_cost(problem, config.memory, config.uses_bfgs)
    metric = config.form.costs(problem.size)
    applying = 0 if config.uses_bfgs else metric.applying
    total = oracle.cost(problem) + metric.building
    first = 0.0
    if is_automatic:
        total *= _reluctance(problem, config, total / step, step + applying)
        first_with_bounds = max(total / step, _BOUNDED_START)
        total += _ROUND_TRIP * max(1, _FEW_VARIABLES / problem.size)
        first = first_with_bounds if problem.is_bounded else max(total, _BRIEF_FIT) / step
        first = max(first, SHORTEST_INTERVAL)
    return RefreshCost(
        # In steps without the metric: one that makes them dearer has that much more to earn back.
        interval=max(total / step, config.policy.shortest_interval),
        gradients=int(oracle.counts(problem).n_grad),
        block=int(_BLOCK_SHARE * metric.building / step),
        first=first,
        step=step + applying,
    )


def _reluctance(problem: Problem, config: Config, steps: float, step_cost: float) -> float:
    """The multiple of its true cost, which is so many steps, at which a Hessian is priced."""
    if isinstance(config.form, Dense):
        earliest = _EARLIEST_WITH_BOUNDS if problem.is_bounded else 1
        return min(earliest + steps / problem.size, _LATEST)
    return _SKETCH_PENALTY if 2 * problem.gradient_cost < step_cost else 1


class ProductPrice(NamedTuple):
    """Of one of the products from which a sparse matrix is recovered."""

    nanoseconds: float
    is_exact: bool

    @classmethod
    def of_hessian(cls, problem: Problem) -> "ProductPrice":
        if problem.has_products:
            return cls(problem.product_cost(1), is_exact=True)
        return cls(problem.gradient_cost, is_exact=False)


def sparse_cost(
    problem: Problem, config: Config, workload: Workload, price: ProductPrice
) -> RefreshCost:
    step = _step_cost(problem, SPARSE_MEMORY) + workload.fill.solve_cost
    on_host = _SPARSE_ENTRY * workload.entries
    total = workload.products * price.nanoseconds + on_host + workload.fill.factor_cost
    total += _SPARSE_TRIP
    interval = max(_SPARSE_DISCOUNT * total / step, config.policy.shortest_interval)
    return RefreshCost(
        interval=interval,
        gradients=int(product_counts(workload.products, price.is_exact, problem.is_bounded).n_grad),
        block=int(interval),
        trusted=_TRUSTED_SPARSE,
        step=step,
    )


def search_steps(problem: Problem, config: Config) -> float:
    """The steps that cost as much as a search for a pattern.

    A run too large for a dense Hessian pays only for the calls, as it has little else to turn to.
    """
    total = 2 * _SPARSE_TRIP
    if isinstance(config.form, Dense):
        total += _SEARCH_DISCOUNT * SEARCH_PRODUCTS * problem.product_cost(BLOCK)
    return total / _step_cost(problem, config.memory, config.uses_bfgs)
