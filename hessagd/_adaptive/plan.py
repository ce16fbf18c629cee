"""Chooses the oracle and the form of the secant memory, and prices a refresh, from sizes and costs alone."""

from typing import Any, NamedTuple

from hessagd import _cost, _memory, _oracles
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.step import TRIGGER_WITH_PAIRS, TRIGGER_WITHOUT_PAIRS, Rules
from hessagd._oracles import LowRankHessian, Oracle
from hessagd._problem import Problem
from hessagd._tune import P

# Beyond this size a factorisation takes seconds, and applying a dense metric outweighs most gradients.
_DENSE_LIMIT = P("dense", 2000)
# The bookkeeping of one step, and a refresh's round trip through Python, in the nanoseconds of `_cost`.
_STEP_OVERHEAD = 3e3
_ROUND_TRIP = 1.5e5
# Pairs need a few steps to pay back before a refresh clears them.
_SHORTEST_INTERVAL = P("minint", 5.0)


class Plan(NamedTuple):
    oracle: Oracle
    rules: Rules
    rank: int | None  # of the metric; None is dense
    step_cost: float
    interval: float
    probes: int

    def interval_for(self, method: Adaptive) -> float:
        return self.interval if method.hessian_cost is None else method.hessian_cost


def rank_of(oracle: Oracle | None, size: int) -> int | None:
    """The rank of the metric, or None for a dense one. For "auto" this looks at the size alone."""
    if oracle is None and size > _DENSE_LIMIT:
        oracle = LowRankHessian()
    return oracle.rank_for(size) if isinstance(oracle, LowRankHessian) else None


def rules_for(size: int, rank: int | None, memory: int, value_epsilon: float) -> Rules:
    folds_pairs = rank is None and 0 < size <= P("fold", 2.0) * memory
    return Rules(memory, folds_pairs, TRIGGER_WITH_PAIRS if memory else TRIGGER_WITHOUT_PAIRS, value_epsilon)


def require_memory(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> None:
    # Two rows a pair, and some twenty vectors of state and work.
    pairs = (2 * memory + 22.0) * size * dtype.itemsize + 4.0 * memory**2 * dtype.itemsize
    _memory.require(pairs, f"Adaptive(memory={memory}) at d = {size:,}", "Lower `memory`, use float32")
    if oracle is not None:
        _memory.require(
            pairs + _oracles.query_memory(oracle, size, dtype),
            f"This `hessian` at d = {size:,}",
            'Use hessian="auto", "low_rank" or LowRankHessian(rank=...) with a small rank',
        )


def _automatic(problem: Problem) -> Oracle:
    d = problem.size
    dense = _oracles.dense_oracle(problem)
    if rank_of(None, d) is None and _oracles.query_memory(dense, d, problem.dtype) < _memory.limit() / 2:
        return dense
    # Applying the metric reads its basis twice a step, which should cost no more than the gradient does.
    affordable = int(problem.gradient_cost / (2 * _cost.READ * d))
    return LowRankHessian(max(10, min(LowRankHessian().rank_for(d), affordable)))


def make_plan(problem: Problem, requested: Oracle | None, memory: int) -> Plan:
    d = problem.size
    oracle = requested or _automatic(problem)
    _oracles.check_oracle(oracle, problem)
    rank = rank_of(oracle, d)
    rules = rules_for(d, rank, memory, problem.value_epsilon)
    reads = 5 * d if rules.folds_pairs else 4 * memory + (d if rank is None else 2 * rank)
    step_cost = problem.gradient_cost + _STEP_OVERHEAD + _cost.READ * d * (reads + 20)
    refresh_cost = _oracles.query_cost(oracle, problem) + (0 if rank else 0.15 * d**3 + 60 * d**2)
    # A user who names an oracle wants it used, even on a problem so small that the round trip outweighs it.
    refresh_cost += _ROUND_TRIP if requested is None else 0
    interval = max(P("imul", 1.0) * refresh_cost / step_cost, _SHORTEST_INTERVAL)
    return Plan(oracle, rules, rank, step_cost, interval, _oracles.queries(oracle, problem).n_grad)


def unseen_interval(size: int, rank: int | None, has_matrix: bool) -> float:
    """The price of a refresh for a host function: a gradient for each product, or a quarter with its own Hessian."""
    products = size if rank is None else 2 * rank
    return max(products / 4 if has_matrix else products, _SHORTEST_INTERVAL)
