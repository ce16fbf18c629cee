"""Hessian oracles: the ways to ask for curvature, and what each costs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from hessagd._backend.arrays import count
from hessagd._backend.checks import UNLIMITED, check_integer, check_number
from hessagd._curvature.dense import Dense, DenseHessian
from hessagd._curvature.derivatives import BLOCK, Derivatives, product_queries
from hessagd._curvature.differences import difference_hessian
from hessagd._curvature.low_rank import LowRank, Sketch, sketch
from hessagd._curvature.metric import Form
from hessagd._curvature.sparse_hessian import NO_PRODUCTS, entries_at, structure_of
from hessagd._curvature.sparse_metric import Entries
from hessagd._least_squares.gauss_newton import matrix_cost
from hessagd._problem.objective import Problem
from hessagd._problem.run import Counts, Point


@dataclasses.dataclass(frozen=True)
class ExactHessian:
    """`hessian="exact"`: `jax.hessian`, all d columns in one pass."""


@dataclasses.dataclass(frozen=True)
class JvpHessian:
    """`hessian="jvp"`: the same matrix, `chunk_size` columns at a time, which bounds the working memory."""

    chunk_size: int = BLOCK

    def __post_init__(self) -> None:
        object.__setattr__(self, "chunk_size", check_integer("chunk_size", self.chunk_size, 1))


@dataclasses.dataclass(frozen=True)
class FiniteDifferenceHessian:
    """`hessian="finite_difference"`: differences of gradients, which count in `n_grad`.

    Attributes:
        step: The absolute step. None suits it to the dtype and to each coordinate under `Adaptive`, and takes the
            step of Corollary 1 under `Certified`.
        central: Central differences (2d gradients) or forward ones (d). None is forward under `Adaptive`, and
            central, as in the paper, under `Certified`.
    """

    step: float | None = None
    central: bool | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", check_number("step", self.step, positive=True))


@dataclasses.dataclass(frozen=True)
class LowRankHessian:
    """`hessian="low_rank"`: the eigenpairs largest in size, from 2 * rank products, in O(rank * d) memory.

    Attributes:
        rank: How many. None chooses by size.
        seed: Of the random sketch. The same seed gives the same run.
    """

    rank: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", check_integer("rank", self.rank, 1))
        object.__setattr__(self, "seed", check_integer("seed", self.seed, 0))

    def rank_for(self, size: int) -> int:
        """By default 100, and fewer where the basis would pass 2e7 numbers."""
        return min(size, self.rank or max(10, min(100, 20_000_000 // size)))


@dataclasses.dataclass(frozen=True, eq=False)
class SparseHessian:
    """`hessian="sparse"`: the entries from a few products, and a sparse factor of them.

    Attributes:
        pattern: A (d, d) matrix, dense or sparse, that is not zero where the Hessian may not be. One triangle is
            enough. None finds it, which is not possible inside a JAX transformation.
    """

    pattern: Any = None

    def __post_init__(self) -> None:
        structure = None if self.pattern is None else structure_of(self.pattern)
        object.__setattr__(self, "_structure", structure)

    def __getstate__(self) -> dict[str, Any]:
        return {"pattern": self.pattern}

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "pattern", state["pattern"])
        self.__post_init__()

    def __hash__(self) -> int:
        return hash(given_structure(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseHessian) and given_structure(self) == given_structure(other)


def given_structure(oracle: Any) -> Any:
    return getattr(oracle, "_structure", None)


@dataclasses.dataclass(frozen=True)
class SuppliedHessian:
    """The user's function, which is traced into the problem."""


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The dense matrix of `least_squares`."""

    for_errors: bool = False


Oracle = (
    GaussNewton
    | ExactHessian
    | JvpHessian
    | FiniteDifferenceHessian
    | LowRankHessian
    | SparseHessian
    | SuppliedHessian
)
HessianArgument = (
    str
    | ExactHessian
    | JvpHessian
    | FiniteDifferenceHessian
    | LowRankHessian
    | SparseHessian
    | Callable[..., Any]
)

_NAMED: dict[str, Oracle | None] = {
    "auto": None,
    "exact": ExactHessian(),
    "jvp": JvpHessian(),
    "finite_difference": FiniteDifferenceHessian(),
    "low_rank": LowRankHessian(),
    "sparse": SparseHessian(),
}


def parse_oracle(hessian: HessianArgument) -> tuple[Oracle | None, Callable[..., Any] | None]:
    """The oracle (None for "auto"), and the user's function if there is one."""
    if isinstance(hessian, str) and hessian in _NAMED:
        return _NAMED[hessian], None
    if isinstance(hessian, Oracle):
        return hessian, None
    if callable(hessian) and not isinstance(hessian, type):
        return SuppliedHessian(), hessian
    raise (ValueError if isinstance(hessian, str) else TypeError)(
        f"`hessian` must be one of {', '.join(map(repr, _NAMED))}, an oracle object such as JvpHessian(), or a "
        f"function (x, *args) -> matrix, but it is {hessian!r}. For no Hessians, pass `max_hessians=0`."
    )


def dense_oracle(problem: Problem) -> Oracle:
    """The dense oracle that "auto" stands for."""
    return JvpHessian() if problem.has_products else FiniteDifferenceHessian()


def check_oracle(oracle: Oracle, problem: Problem) -> None:
    if isinstance(oracle, ExactHessian | JvpHessian) and not problem.has_products:
        raise ValueError(
            "This `hessian` needs forward-mode derivatives of the gradient, and JAX cannot take them for `fun` (it "
            'may use custom_vjp or a callback). Use hessian="auto" or "finite_difference".'
        )
    if isinstance(oracle, SparseHessian):
        structure, d = given_structure(oracle), problem.size
        if structure is None and not problem.has_products:
            raise ValueError(NO_PRODUCTS)
        if structure is not None and structure.colouring.size != d:
            raise ValueError(
                f"`pattern` must have shape {(d, d)}, but it has {structure.colouring.pattern.shape}."
            )


def queries(oracle: Oracle, problem: Problem) -> Counts:
    """What one query adds to the counters."""
    d = problem.size
    if isinstance(oracle, FiniteDifferenceHessian):
        return Counts(n_grad=2 * d if oracle.central else d, n_hess=1)
    if isinstance(oracle, LowRankHessian):
        return product_queries(problem, 2 * oracle.rank_for(d), problem.has_products)._replace(
            n_hess=1
        )
    if isinstance(oracle, SparseHessian):  # and one product for the check
        return product_queries(
            problem, given_structure(oracle).colouring.count + 1, problem.has_products
        )._replace(n_hess=1)
    return Counts(n_hess=1, n_hvp=0 if isinstance(oracle, SuppliedHessian) else d)


def query_cost(oracle: Oracle, problem: Problem) -> float:
    """The estimated time of one query. A supplied Hessian is taken to cost what ours would."""
    if isinstance(oracle, GaussNewton):
        return matrix_cost(problem)
    if isinstance(oracle, SuppliedHessian):
        oracle = dense_oracle(problem)
    counts = queries(oracle, problem)
    total = counts.n_grad * problem.gradient_cost
    if counts.n_hvp:
        total += problem.gradient_cost + counts.n_hvp * problem.product_cost(
            min(problem.size, BLOCK)
        )
    return total


def form_of(oracle: Oracle, size: int, is_bounded: bool) -> Form:
    return (
        LowRank(oracle.rank_for(size)) if isinstance(oracle, LowRankHessian) else Dense(is_bounded)
    )


def query_memory(oracle: Oracle, size: int, dtype: Any) -> float:
    """Bytes at the peak of a query and its factorisation, which hold about six arrays like the answer."""
    rows = oracle.rank_for(size) if isinstance(oracle, LowRankHessian) else size
    return 6.0 * rows * size * dtype.itemsize


def block_size(oracle: Oracle | None, size: int) -> int | None:
    """The products that the user wants taken in one pass, if they have said."""
    return (
        size
        if isinstance(oracle, ExactHessian)
        else oracle.chunk_size
        if isinstance(oracle, JvpHessian)
        else None
    )


def query(
    oracle: Oracle, derivatives: Derivatives, point: Point, number: Any = 0
) -> DenseHessian | Sketch:
    """The Hessian at `point`. `number` tells the queries of a run apart, so that each gets a new sketch."""
    x = point.x
    if isinstance(oracle, LowRankHessian):
        seed = number + count(hash((oracle.seed,)) % UNLIMITED)
        return sketch(derivatives.block_product(point), oracle.rank_for(x.size), x, seed)
    if isinstance(oracle, FiniteDifferenceHessian):
        return DenseHessian(
            difference_hessian(
                derivatives.gradient, point, oracle.step, bool(oracle.central), derivatives.box
            )
        )
    if isinstance(oracle, GaussNewton):
        return DenseHessian(derivatives.gauss_newton(x, oracle.for_errors))
    if not isinstance(oracle, SuppliedHessian):
        return DenseHessian(derivatives.hessian(point))
    *indices, values = derivatives.supplied_hessian(x)
    if indices:
        values = jnp.zeros((x.size, x.size), x.dtype).at[tuple(indices[0])].add(values, mode="drop")
    return DenseHessian(values)


def sparse_query(oracle: Oracle, derivatives: Derivatives, point: Point) -> Entries:
    """The Hessian in compiled code, under a given pattern or from the user's function."""
    if isinstance(oracle, SuppliedHessian):
        return Entries(*derivatives.supplied_hessian(point.x))
    return entries_at(derivatives, point, given_structure(oracle).colouring)
