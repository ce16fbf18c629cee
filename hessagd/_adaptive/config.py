"""What is fixed at compile time: the kind of Hessian and of quasi-Newton memory, chosen from sizes and costs alone."""

import functools
from typing import Any, NamedTuple

from hessagd._adaptive.options import DEFAULT
from hessagd._backend import cost
from hessagd._backend.memory import limit, require
from hessagd._curvature import oracles
from hessagd._curvature.checked_pattern import require_factor
from hessagd._curvature.dense import Dense
from hessagd._curvature.metric import Form
from hessagd._curvature.oracles import GaussNewton, LowRankHessian, Oracle, SparseHessian
from hessagd._curvature.sparse_metric import Sparse
from hessagd._problem.objective import Problem

# Beyond this size a factorisation takes seconds, and a dense metric outweighs most gradients. Optax state follows it.
_DENSE_LIMIT = 2000
# BFGS saves half of the gradients of L-BFGS in a long run and none in a short one, so its matrix may cost about as
# much as the rest of a step. It may have this many entries, and more for each nanosecond of the gradient.
_BFGS_ENTRIES, _BFGS_ENTRIES_PER_NANOSECOND = 2**15, 2
# The largest matrix where the gradient's cost is unknown. This fixes the shapes of stored optax state.
_BFGS_SIZE = 246
_BFGS_SIZE_PER_PAIR = 50  # so that `memory` still bounds the storage
# From this size on, half of the default pairs serve a cheap gradient better: reading them is most of a step.
_LONG_VECTOR = 4000
#: A sparse factor is renewed every few steps, so few pairs ever gather.
SPARSE_MEMORY = 8


class Config(NamedTuple):
    oracle: Oracle
    form: Form  # of the Hessian's metric
    memory: int
    is_dense: bool  # BFGS, and not L-BFGS
    value_epsilon: float
    is_bounded: bool
    is_squares: bool = False  # Hessians are Gauss-Newton matrices
    in_loop: bool = False  # and the inner loop takes them itself


def sized_config(
    oracle: Oracle,
    size: int,
    memory: int,
    value_epsilon: float,
    is_bounded: bool,
    gradient_cost: float | None = None,
) -> Config:
    form = oracles.form_of(oracle, size, is_bounded)
    most = (
        _BFGS_SIZE**2
        if gradient_cost is None
        else _BFGS_ENTRIES + _BFGS_ENTRIES_PER_NANOSECOND * gradient_cost
    )
    is_dense = form == Dense() and size**2 <= most and size <= _BFGS_SIZE_PER_PAIR * memory
    return Config(oracle, form, memory, is_dense, value_epsilon, is_bounded)


def oracle_by_size(size: int, dense: Oracle) -> Oracle:
    """What "auto" stands for where nothing is known of the objective."""
    return dense if size <= _DENSE_LIMIT else LowRankHessian()


def _automatic(problem: Problem) -> Oracle:
    d, dense = problem.size, GaussNewton() if problem.n_residuals else oracles.dense_oracle(problem)
    if d <= _DENSE_LIMIT and oracles.query_memory(dense, d, problem.dtype) < limit() / 2:
        return dense
    # Applying the metric reads its basis twice a step, which should cost no more than the gradient does.
    affordable = int(problem.gradient_cost / (2 * cost.READ * d))
    return LowRankHessian(max(10, min(LowRankHessian().rank_for(d), affordable)))


def make_config(
    problem: Problem, requested: Oracle | None, memory: int, is_sparse: bool = False
) -> Config:
    """A plain call that `is_sparse` goes on with this if its Hessian fills in."""
    is_squares = bool(problem.n_residuals) and (
        requested is None or isinstance(requested, SparseHessian)
    )
    d, oracle, gradient_cost = problem.size, requested or _automatic(problem), problem.gradient_cost
    in_loop = is_squares and not (is_sparse or requested or isinstance(oracle, LowRankHessian))
    oracle = GaussNewton() if in_loop else oracle
    oracles.check_oracle(oracle, problem)
    if (
        memory == DEFAULT.memory
        and d >= _LONG_VECTOR
        and gradient_cost < 8 * cost.READ * d * memory
    ):
        memory //= 2
    config = sized_config(
        oracle, d, memory, problem.value_epsilon, problem.is_bounded, gradient_cost
    )
    return config._replace(is_squares=is_squares, in_loop=in_loop)


def traced_config(problem: Problem, requested: Oracle | None, memory: int) -> Config:
    """For a solve that is compiled whole, and so cannot search for a pattern."""
    structure = oracles.given_structure(requested)
    if isinstance(requested, SparseHessian) and structure is None:
        raise ValueError(
            'hessian="sparse" cannot search for a pattern inside jax.jit, jax.vmap or jax.grad. Find it outside, with '
            "`hessagd.sparsity`, and pass hessian=SparseHessian(pattern)."
        )
    config, entries = make_config(problem, requested, memory), problem.supplied_entries
    if entries := entries or (structure and len(structure.colouring.rows)):
        return config._replace(
            form=Sparse(entries, config.is_bounded),
            memory=min(memory, SPARSE_MEMORY),
            is_dense=False,
        )
    return config


def require_memory(oracle: Oracle | None, size: int, dtype: Any, memory: int) -> None:
    for need in _needs(oracle, size, dtype, memory):
        require(*need)
    if structure := oracles.given_structure(oracle):
        require_factor(structure.fill)


@functools.lru_cache(maxsize=256)  # so that a warm call formats no message
def _needs(
    oracle: Oracle | None, size: int, dtype: Any, memory: int
) -> list[tuple[float, str, str]]:
    # Two rows a pair, and some twenty vectors of state and work.
    pairs = (2 * memory + 22.0) * size * dtype.itemsize + 4.0 * memory**2 * dtype.itemsize
    needs = [(pairs, f"Adaptive(memory={memory}) at d = {size:,}", "Lower `memory`, use float32")]
    if oracle is not None and not isinstance(oracle, SparseHessian):
        advice = 'Use hessian="auto", "low_rank" or LowRankHessian(rank=...) with a small rank'
        needs.append(
            (
                pairs + oracles.query_memory(oracle, size, dtype),
                f"This `hessian` at d = {size:,}",
                advice,
            )
        )
    return needs
