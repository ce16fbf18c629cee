"""The values that the argument `hessian` can take."""

import dataclasses
from typing import Any

from hessagd._backend.checks import check_integer, check_number
from hessagd._backend.types import UserFunction
from hessagd._curvature.derivatives import BLOCK
from hessagd._curvature.sparse_hessian import Structure, structure_of

# The default rank lies between these, and its basis holds at most so many numbers.
_LOWEST_RANK = 10
_HIGHEST_RANK = 100
_BASIS_NUMBERS = 20_000_000


@dataclasses.dataclass(frozen=True)
class ExactHessian:
    """`hessian="exact"`: `jax.hessian`, all d columns in one pass."""


@dataclasses.dataclass(frozen=True)
class JvpHessian:
    """`hessian="jvp"`: the same matrix, `chunk_size` columns at a time, in less working memory."""

    chunk_size: int = BLOCK

    def __post_init__(self) -> None:
        object.__setattr__(self, "chunk_size", check_integer("chunk_size", self.chunk_size, 1))


@dataclasses.dataclass(frozen=True)
class FiniteDifferenceHessian:
    """`hessian="finite_difference"`: differences of gradients, which count in `n_grad`.

    Attributes:
        step: The absolute step. None suits it to the dtype and to each coordinate under `Adaptive`,
            and takes the step of Corollary 1 under `Certified`.
        central: Central differences (2d gradients) or forward ones (d). None is forward under
            `Adaptive`, and central, as in the paper, under `Certified`.
    """

    step: float | None = None
    central: bool | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", check_number("step", self.step, positive=True))


@dataclasses.dataclass(frozen=True)
class LowRankHessian:
    """`hessian="low_rank"`: the eigenpairs largest in size, from 2 * rank products.

    It takes O(rank * d) memory.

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
        default = max(_LOWEST_RANK, min(_HIGHEST_RANK, _BASIS_NUMBERS // size))
        return min(size, self.rank or default)


@dataclasses.dataclass(frozen=True, eq=False)
class SparseHessian:
    """`hessian="sparse"`: the entries from a few products, and a sparse factor of them.

    Attributes:
        pattern: A (d, d) matrix, dense or sparse, that is not zero where the Hessian may not be.
            One triangle is enough. None finds it, which is not possible inside a JAX
            transformation.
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


@dataclasses.dataclass(frozen=True)
class SuppliedHessian:
    """Stands for the user's function, which is traced into the problem."""


_Object = ExactHessian | JvpHessian | FiniteDifferenceHessian | LowRankHessian | SparseHessian
HessianArgument = str | _Object | UserFunction
#: The argument once it has been read. None is "auto".
HessianOption = _Object | SuppliedHessian | None

_NAMED: dict[str, HessianOption] = {
    "auto": None,
    "exact": ExactHessian(),
    "jvp": JvpHessian(),
    "finite_difference": FiniteDifferenceHessian(),
    "low_rank": LowRankHessian(),
    "sparse": SparseHessian(),
}


def parse_hessian(hessian: HessianArgument) -> tuple[HessianOption, UserFunction | None]:
    """The option, and the user's function if there is one."""
    if isinstance(hessian, str) and hessian in _NAMED:
        return _NAMED[hessian], None
    if isinstance(hessian, _Object):
        return hessian, None
    if callable(hessian) and not isinstance(hessian, type):
        return SuppliedHessian(), hessian
    raise (ValueError if isinstance(hessian, str) else TypeError)(
        f"`hessian` must be one of {', '.join(map(repr, _NAMED))}, an oracle object such as "
        f"JvpHessian(), or a function (x, *args) -> matrix, but it is {hessian!r}. For no "
        "Hessians, pass `max_hessians=0`."
    )


def given_structure(option: HessianOption) -> Structure | None:
    """That of the pattern which the user gave, if they gave one."""
    return getattr(option, "_structure", None)


def asked_block(option: HessianOption, size: int) -> int | None:
    """The products that the user wants taken in one pass, if they have said."""
    if isinstance(option, ExactHessian):
        return size
    return option.chunk_size if isinstance(option, JvpHessian) else None
