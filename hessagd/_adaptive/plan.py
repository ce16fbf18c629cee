"""Chooses the oracle and the form of the secant memory, and prices a refresh, from sizes and costs alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd import _cost, _memory, _oracles
from hessagd._adaptive.options import Adaptive
from hessagd._adaptive.schedule import Price
from hessagd._adaptive.state import Rules
from hessagd._oracles import LowRankHessian, Oracle
from hessagd._problem import Problem

# Beyond this size a factorisation takes seconds, and applying a dense metric outweighs most gradients.
_DENSE_LIMIT = 2000
# The bookkeeping of one step, and a refresh's round trip through Python, in the nanoseconds of `_cost`.
_STEP_OVERHEAD = 1e4
# Updating one entry of a folded matrix.
_FOLD = 0.33
# `memory` still bounds the storage: a matrix is used up to this many variables for each pair.
_FOLD_PER_PAIR = 50
_ROUND_TRIP = 2.4e5
# Pairs need a few steps to pay back before a refresh clears them.
_SHORTEST_INTERVAL = 5.0


class Plan(NamedTuple):
    oracle: Oracle
    rules: Rules
    step_cost: float
    interval: float
    probes: int

    def price(self, method: Adaptive, scalar: Callable[[Any, Any], Array], dtype: Any) -> Price:
        return make_price(method, self.interval, self.probes, scalar, dtype)


def make_price(
    method: Adaptive, estimate: float, probes: int, scalar: Callable[[Any, Any], Array], dtype: Any
) -> Price:
    adapts = method.hessian_cost is None
    return Price(
        scalar(estimate if adapts else method.hessian_cost, dtype), scalar(probes, np.int32), scalar(adapts, np.bool_)
    )


def rank_of(oracle: Oracle | None, size: int) -> int | None:
    """The rank of the metric, or None for a dense one. For "auto" this looks at the size alone."""
    if oracle is None and size > _DENSE_LIMIT:
        oracle = LowRankHessian()
    return oracle.rank_for(size) if isinstance(oracle, LowRankHessian) else None


def rules_for(size: int, rank: int | None, memory: int, value_epsilon: float, gradient_cost: float = 0.0) -> Rules:
    """Folding every pair into a matrix saves a third to a half of the gradients, so it may double a step's cost."""
    is_affordable = _FOLD * size**2 <= gradient_cost + 2 * _STEP_OVERHEAD
    return Rules(memory, rank, rank is None and is_affordable and size <= _FOLD_PER_PAIR * memory, value_epsilon)


def require_memory(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> None:
    for need in _needs(oracle, size, dtype, memory):
        _memory.require(*need)


@functools.lru_cache(maxsize=256)  # so that a warm call formats no message
def _needs(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> list[tuple[float, str, str]]:
    # Two rows a pair, and some twenty vectors of state and work.
    pairs = (2 * memory + 22.0) * size * dtype.itemsize + 4.0 * memory**2 * dtype.itemsize
    needs = [(pairs, f"Adaptive(memory={memory}) at d = {size:,}", "Lower `memory`, use float32")]
    if oracle is not None:
        advice = 'Use hessian="auto", "low_rank" or LowRankHessian(rank=...) with a small rank'
        needs.append((pairs + _oracles.query_memory(oracle, size, dtype), f"This `hessian` at d = {size:,}", advice))
    return needs


def _automatic(problem: Problem) -> Oracle:
    d = problem.size
    dense = _oracles.dense_oracle(problem)
    if rank_of(None, d) is None and _oracles.query_memory(dense, d, problem.dtype) < _memory.limit() / 2:
        return dense
    # Applying the metric reads its basis twice a step, which should cost no more than the gradient does.
    affordable = int(problem.gradient_cost / (2 * _cost.READ * d))
    return LowRankHessian(max(10, min(LowRankHessian().rank_for(d), affordable)))


def make_plan(problem: Problem, requested: Oracle | None, memory: int, by_size: bool = False) -> Plan:
    """With `by_size`, the shapes of the state do not depend on the objective."""
    d = problem.size
    oracle = requested or _automatic(problem)
    _oracles.check_oracle(oracle, problem)
    rank = rank_of(oracle, d)
    rules = rules_for(d, rank, memory, problem.value_epsilon, 0.0 if by_size else problem.gradient_cost)
    metric_cost = (
        _FOLD * d**2 if rules.folds_pairs else _cost.READ * d * (4 * memory + (d / 2 if rank is None else 2 * rank))
    )
    step_cost = problem.gradient_cost + _STEP_OVERHEAD + metric_cost + 20 * _cost.READ * d
    refresh_cost = _oracles.query_cost(oracle, problem) + (0 if rank else 0.1 * d**3 + 100 * d**2)
    # A user who names an oracle wants it used. "auto" also weighs what speaks against a Hessian.
    if requested is None:
        # Below four variables a few secant pairs tell nearly all that a Hessian would.
        refresh_cost += _ROUND_TRIP * max(1, 4 / d)
        # A gradient cheaper than the pairs means a sparse Hessian, whose top eigenvectors seldom tell much.
        refresh_cost *= 4 if rank and problem.gradient_cost < metric_cost else 1
    interval = max(refresh_cost / step_cost, _SHORTEST_INTERVAL)
    return Plan(oracle, rules, step_cost, interval, _oracles.queries(oracle, problem).n_grad)


def unseen_interval(products: int, has_matrix: bool) -> float:
    """The price of a refresh for a host function: a gradient for each product, or a quarter with its own Hessian."""
    return max(products / 4 if has_matrix else products, _SHORTEST_INTERVAL)
