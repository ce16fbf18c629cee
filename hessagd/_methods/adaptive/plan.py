"""Chooses the oracle and the form of the secant memory, and prices a refresh, from sizes and costs alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hessagd._curvature import oracles
from hessagd._curvature.dense import Dense
from hessagd._curvature.oracles import JvpHessian, LowRankHessian, Oracle, SparseHessian
from hessagd._curvature.products import product_queries
from hessagd._curvature.sparse.fill import Fill
from hessagd._curvature.sparse.metric import Sparse
from hessagd._curvature.sparse.source import Structure, require_factor
from hessagd._methods.adaptive.options import DEFAULT, Adaptive
from hessagd._methods.adaptive.schedule import Price, Terms
from hessagd._methods.adaptive.state import Rules
from hessagd._problem.box import Box
from hessagd._problem.objective import Problem
from hessagd._problem.run import Limits
from hessagd._runtime import cost
from hessagd._runtime.memory import limit, require

# The trigger's threshold, as a multiple of the last epoch's decrease. Secant pairs are learnt at restarts, so with
# them epochs should be short. Without them only momentum accelerates.
TRIGGER_WITH_PAIRS = 1e-4
TRIGGER_WITHOUT_PAIRS = 1e3
# Beyond this size a factorisation takes seconds, and a dense metric outweighs most gradients. Optax state follows it.
_DENSE_LIMIT = 2000
# Pairs need a few steps to pay back before a refresh clears them.
_SHORTEST_INTERVAL = 5.0

# Costs, in the nanoseconds of `_cost`.
_STEP_OVERHEAD = 4e3
_VECTORS_READ = 20  # by the bookkeeping of a step
_FOLD = 0.2  # for each entry of a folded matrix
_ROUND_TRIP = 1e5  # of a refresh, to Python and back
# Most small fits end within this time, and a Hessian would only slow them and double what they compile. So the first
# waits that long. With tol=0 it does not, since it also keeps a hard fit out of the wrong basin.
_BRIEF_FIT = 1.8e6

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
# From this size on, half of the default pairs serve a cheap gradient better: reading them is most of a step.
_LONG_VECTOR = 4000
# A gradient cheaper than the pairs means a sparse Hessian, whose top eigenvectors seldom tell much.
_SPARSE_PENALTY = 4
# Factorising a block of a metric costs this share of building the metric.
_BLOCK_SHARE = 0.05

# A sparse factor is renewed every few steps, so few pairs ever gather.
_SPARSE_MEMORY = 8
# A fresh factor saves more steps than it costs, so it is priced below its time.
_SPARSE_PRICE = 0.6
_SPARSE_ENTRY = 40.0  # handling one entry of a sparse Hessian on the host
_SPARSE_TRIP = 1.5e6  # the calls of one sparse refresh
# For a sparse Hessian of which nothing is known before it arrives.
_UNPRICED_INTERVAL = 8.0


class Plan(NamedTuple):
    oracle: Oracle
    rules: Rules
    step_cost: float = 0.0
    interval: float = 0.0
    probes: int = 0
    patience: float = 0.0
    pace: float = 0.0  # the cost of a step: for a sparse plan with its share of the Hessians, otherwise without any

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.rules.form, Sparse)

    def terms(self, method: Adaptive, limits: Limits, scalar: Callable[..., Any], box: Box | None = None) -> Terms:
        is_ours = method.hessian_cost is None
        interval = scalar(self.interval if is_ours else method.hessian_cost, limits.tol.dtype)
        # A sparse Hessian makes every step dearer, so a run must not live on an old one.
        adapts = scalar(is_ours and not self.is_sparse, np.bool_)
        patience = None if box is None else scalar(int(self.patience), np.int32)
        return Terms(limits, Price(interval, scalar(self.probes, np.int32), adapts, patience), box)


def _trigger(memory: int) -> float:
    return TRIGGER_WITH_PAIRS if memory else TRIGGER_WITHOUT_PAIRS


def _pairs_cost(rules: Rules, size: int) -> float:
    return _FOLD * size**2 if rules.folds_pairs else cost.READ * size * 4 * rules.memory


def _plain_cost(problem: Problem, rules: Rules) -> float:
    """Of a step without a Hessian's metric."""
    size = problem.size
    return problem.gradient_cost + _STEP_OVERHEAD + _pairs_cost(rules, size) + _VECTORS_READ * cost.READ * size


def sized_plan(
    oracle: Oracle, size: int, memory: int, value_epsilon: float, is_bounded: bool, gradient_cost: float = 0.0
) -> Plan:
    """As much of a plan as fixes the shapes of a solver."""
    form = oracles.form_of(oracle, size, is_bounded)
    is_affordable = size**2 <= _FOLDED_ENTRIES + _FOLDED_ENTRIES_PER_NANOSECOND * gradient_cost
    folds_pairs = form == Dense() and is_affordable and size <= _FOLDED_SIZE_PER_PAIR * memory
    return Plan(oracle, Rules(memory, form, _trigger(memory), folds_pairs, value_epsilon, is_bounded))


def oracle_by_size(size: int, dense: Oracle) -> Oracle:
    """What "auto" stands for where nothing is known of the objective."""
    return dense if size <= _DENSE_LIMIT else LowRankHessian()


def require_memory(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> None:
    for need in _needs(oracle, size, dtype, memory):
        require(*need)
    if structure := oracles.given_structure(oracle):
        require_factor(structure.fill)


@functools.lru_cache(maxsize=256)  # so that a warm call formats no message
def _needs(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> list[tuple[float, str, str]]:
    # Two rows a pair, and some twenty vectors of state and work.
    pairs = (2 * memory + 22.0) * size * dtype.itemsize + 4.0 * memory**2 * dtype.itemsize
    needs = [(pairs, f"Adaptive(memory={memory}) at d = {size:,}", "Lower `memory`, use float32")]
    if oracle is not None and not isinstance(oracle, SparseHessian):
        advice = 'Use hessian="auto", "low_rank" or LowRankHessian(rank=...) with a small rank'
        needs.append((pairs + oracles.query_memory(oracle, size, dtype), f"This `hessian` at d = {size:,}", advice))
    return needs


def _automatic(problem: Problem) -> Oracle:
    d = problem.size
    dense = oracles.dense_oracle(problem)
    if d <= _DENSE_LIMIT and oracles.query_memory(dense, d, problem.dtype) < limit() / 2:
        return dense
    # Applying the metric reads its basis twice a step, which should cost no more than the gradient does.
    affordable = int(problem.gradient_cost / (2 * cost.READ * d))
    return LowRankHessian(max(10, min(LowRankHessian().rank_for(d), affordable)))


def make_plan(problem: Problem, requested: Oracle | None, memory: int, by_size: bool = False) -> Plan:
    """With `by_size`, the shapes of the solver do not depend on the objective."""
    d, oracle = problem.size, requested or _automatic(problem)
    oracles.check_oracle(oracle, problem)
    if (
        memory == DEFAULT.memory
        and not by_size
        and d >= _LONG_VECTOR
        and problem.gradient_cost < 8 * cost.READ * d * memory
    ):
        memory //= 2
    plan = sized_plan(
        oracle, d, memory, problem.value_epsilon, problem.is_bounded, 0.0 if by_size else problem.gradient_cost
    )
    build_cost, metric_cost = plan.rules.form.costs(d)
    plain_cost, metric_cost = _plain_cost(problem, plan.rules), 0 if plan.rules.folds_pairs else metric_cost
    refresh_cost = oracles.query_cost(oracle, problem) + build_cost
    # A user who names an oracle wants it used. "auto" also weighs what speaks against a Hessian.
    if requested is None:
        if isinstance(plan.rules.form, Dense):
            refresh_cost *= min(_EARLIEST + refresh_cost / plain_cost / d, _LATEST)
        elif problem.gradient_cost < _pairs_cost(plan.rules, d) + metric_cost:
            refresh_cost *= _SPARSE_PENALTY
        plan = plan._replace(rules=plan.rules._replace(horizon=_BRIEF_FIT / plain_cost))
        refresh_cost += _ROUND_TRIP * max(1, _FEW_VARIABLES / d)
    # In steps without the metric: one that makes each step dearer has that much more to earn back.
    interval = max(refresh_cost / plain_cost, _SHORTEST_INTERVAL)
    probes = oracles.queries(oracle, problem).n_grad
    patience = _BLOCK_SHARE * build_cost / plain_cost
    return plan._replace(
        step_cost=plain_cost + metric_cost, interval=interval, probes=probes, patience=patience, pace=plain_cost
    )


def sparse_plan(oracle: Oracle, memory: int, value_epsilon: float, is_bounded: bool, entries: int = 0) -> Plan:
    """`entries` is 0 if Python drives the run, and holds the factor."""
    rules = Rules(
        min(memory, _SPARSE_MEMORY), Sparse(entries, is_bounded), _trigger(memory), False, value_epsilon, is_bounded
    )
    return Plan(oracle, rules, interval=_UNPRICED_INTERVAL, patience=_UNPRICED_INTERVAL)


def priced(plan: Plan, problem: Problem, structure: Structure, fill: Fill) -> Plan:
    """A sparse plan, with the costs of this pattern and factor."""
    products, step = structure.colouring.count + 1, _plain_cost(problem, plan.rules) + fill.solve_cost
    product = problem.product_cost(1) if problem.has_products else problem.gradient_cost
    refresh = products * product + _SPARSE_ENTRY * structure.colouring.pattern.nnz + fill.factor_cost + _SPARSE_TRIP
    probes = product_queries(problem, products, problem.has_products).n_grad
    interval = max(_SPARSE_PRICE * refresh / step, _SHORTEST_INTERVAL)
    return plan._replace(
        step_cost=step, interval=interval, probes=probes, patience=interval, pace=step + refresh / interval
    )


def traced_plan(problem: Problem, requested: Oracle | None, memory: int) -> Plan:
    """For a solve that is compiled whole, and so cannot search for a pattern."""
    terms = memory, problem.value_epsilon, problem.is_bounded
    if problem.supplied_entries:
        return sparse_plan(oracles.SuppliedHessian(), *terms, problem.supplied_entries)
    if not isinstance(requested, SparseHessian):
        return make_plan(problem, requested, memory)
    if (structure := oracles.given_structure(requested)) is None:
        raise ValueError(
            'hessian="sparse" cannot search for a pattern inside jax.jit, jax.vmap or jax.grad. Find it outside, with '
            "`hessagd.sparsity`, and pass hessian=SparseHessian(pattern)."
        )
    oracles.check_oracle(requested, problem)
    return priced(sparse_plan(requested, *terms, len(structure.colouring.rows)), problem, structure, structure.fill)


def unseen_plan(
    size: int, memory: int, has_matrix: bool, has_products: bool, value_epsilon: float, is_bounded: bool
) -> Plan:
    """For a function on the host. A refresh costs a gradient for each product, or a quarter with a matrix."""
    require_memory(None, size, np.dtype(float), memory)
    oracle = oracle_by_size(size, JvpHessian())
    products = 2 * oracle.rank_for(size) if isinstance(oracle, LowRankHessian) else size
    interval = max(products / 4 if has_matrix else products, _SHORTEST_INTERVAL)
    plan = sized_plan(oracle, size, memory, value_epsilon, is_bounded)
    return plan._replace(interval=interval, probes=0 if has_matrix or has_products else products)
