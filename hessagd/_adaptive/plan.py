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

# The trigger's threshold, as a multiple of the last epoch's decrease. Secant pairs are learnt at restarts, so with
# them epochs should be short. Without them only momentum accelerates.
TRIGGER_WITH_PAIRS = 1e-4
TRIGGER_WITHOUT_PAIRS = 1e3
# Beyond this size a factorisation takes seconds, and applying a dense metric outweighs most gradients.
_DENSE_LIMIT = 2000
# Pairs need a few steps to pay back before a refresh clears them.
_SHORTEST_INTERVAL = 5.0

# Costs, in the nanoseconds of `_cost`.
_STEP_OVERHEAD = 4e3
_VECTORS_READ = 20  # by the bookkeeping of a step
_FOLD = 0.2  # for each entry of a folded matrix
_EIGH_CUBIC = 0.1
_EIGH_QUADRATIC = 100.0
_ROUND_TRIP = 1e5  # of a refresh through Python

# Folding every pair into a matrix saves a third to a half of the gradients, so it may about double a step's cost.
# These also fix the shapes of stored optax state.
_FOLDED_ENTRIES = 60_606
_FOLDED_ENTRIES_PER_NANOSECOND = 3  # of the gradient
_FOLDED_SIZE_PER_PAIR = 50  # so that `memory` still bounds the storage

# Pairs learn a whole Hessian in about d steps. So one that costs fewer is bought early, and one that costs more late:
# its price is scaled between these two, by the steps that it costs for each variable.
_EARLIEST, _LATEST = 0.5, 2.0
# Below this many variables a few secant pairs tell nearly all that a Hessian would.
_FEW_VARIABLES = 4
# A gradient cheaper than the pairs means a sparse Hessian, whose top eigenvectors seldom tell much.
_SPARSE_PENALTY = 4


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
    is_affordable = size**2 <= _FOLDED_ENTRIES + _FOLDED_ENTRIES_PER_NANOSECOND * gradient_cost
    folds_pairs = rank is None and is_affordable and size <= _FOLDED_SIZE_PER_PAIR * memory
    trigger = TRIGGER_WITH_PAIRS if memory else TRIGGER_WITHOUT_PAIRS
    return Rules(memory, rank, trigger, scales_rows=True, folds_pairs=folds_pairs, value_epsilon=value_epsilon)


def stored_rules(size: int, rank: int | None, memory: int, value_epsilon: float) -> Rules:
    """For optax state, whose shapes cannot depend on the objective and whose format has no diagonal metric."""
    return rules_for(size, rank, memory, value_epsilon)._replace(scales_rows=False)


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


def make_plan(problem: Problem, requested: Oracle | None, memory: int, is_stored: bool = False) -> Plan:
    d = problem.size
    oracle = requested or _automatic(problem)
    _oracles.check_oracle(oracle, problem)
    rank = rank_of(oracle, d)
    shape = (d, rank, memory, problem.value_epsilon)
    rules = stored_rules(*shape) if is_stored else rules_for(*shape, problem.gradient_cost)
    secant_cost = _FOLD * d**2 if rules.folds_pairs else _cost.READ * d * 4 * memory
    metric_cost = 0 if rules.folds_pairs else _cost.READ * d * (d / 2 if rank is None else 2 * rank)
    plain_cost = problem.gradient_cost + _STEP_OVERHEAD + secant_cost + _VECTORS_READ * _cost.READ * d
    refresh_cost = _oracles.query_cost(oracle, problem)
    refresh_cost += 0 if rank else _EIGH_CUBIC * d**3 + _EIGH_QUADRATIC * d**2
    # A user who names an oracle wants it used. "auto" also weighs what speaks against a Hessian.
    if requested is None:
        if rank is None:
            refresh_cost *= min(_EARLIEST + refresh_cost / plain_cost / d, _LATEST)
        elif problem.gradient_cost < secant_cost + metric_cost:
            refresh_cost *= _SPARSE_PENALTY
        refresh_cost += _ROUND_TRIP * max(1, _FEW_VARIABLES / d)
    # In steps without the metric: one that makes each step dearer has that much more to earn back.
    interval = max(refresh_cost / plain_cost, _SHORTEST_INTERVAL)
    return Plan(oracle, rules, plain_cost + metric_cost, interval, _oracles.queries(oracle, problem).n_grad)


def unseen_interval(products: int, has_matrix: bool) -> float:
    """The price of a refresh for a host function: a gradient for each product, or a quarter with its own Hessian."""
    return max(products / 4 if has_matrix else products, _SHORTEST_INTERVAL)
