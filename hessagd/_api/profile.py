"""`profile`: likelihood-ratio intervals."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
import scipy.special

from hessagd._adaptive.method import AdaptiveMethod
from hessagd._adaptive.options import DEFAULT
from hessagd._api.laplace import laplace
from hessagd._api.minimize import default_tol
from hessagd._api.solve import solve_on_host
from hessagd._backend.arrays import rounding
from hessagd._backend.checks import check_number
from hessagd._backend.devices import fetch, read
from hessagd._backend.types import PyTree, UserFunction
from hessagd._inference.crossing import End, HeldFit, Side, crossing
from hessagd._listing import LONGEST_TABLE, entry_name, flat, listing, table
from hessagd._problem.binding import Binding, Statement, bind
from hessagd._problem.bounds import Bounds
from hessagd._problem.box import Box
from hessagd._problem.outputs import ScalarValue
from hessagd._problem.prefixes import Choice, wanted
from hessagd._result import solution_of
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor
from hessagd._stopping.request import Request

# A point counts as lower than x if it gains this share of the rise that ends an interval.
_LOWER = 0.01
# For each fit of the other parameters.
_MAX_GRADS = 100_000
_SENTENCES = {
    End.UNSURE: (
        "A limit of {} is NaN: the fit of the others failed near it, or jumped to another minimum."
    ),
    End.BOUND: "The interval reaches a bound, or the edge of the domain, for {}.",
    End.OPEN: "The likelihood never falls enough on a side of {}, so that limit is infinite.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """`lower` and `upper` are like `x`, with None at the leaves that were not asked for."""

    lower: PyTree
    upper: PyTree
    success: bool
    message: str

    def __repr__(self) -> str:
        lower = flat(self.lower)
        upper = flat(self.upper)
        rows = [("parameter", "lower", "upper")]
        for index in range(min(lower.size, LONGEST_TABLE)):
            rows.append(
                (entry_name(self.lower, index), f"{lower[index]:.6g}", f"{upper[index]:.6g}")
            )
        return f"{table(rows, lower.size)}\n{self.message}"


class _LowerError(Exception):
    """A point lower than x was met. The message says where."""


def profile(
    fun: UserFunction,
    x: PyTree,
    args: PyTree = (),
    *,
    of: Choice = None,
    level: float = 0.6827,
    has_aux: bool = False,
    trainable: Choice = None,
    bounds: Bounds = None,
) -> Profile:
    """Likelihood-ratio intervals: how far each parameter can move, with the others fitted anew.

    Unlike standard errors they follow a likelihood that is skewed, flat or cut off by a bound.

    Args:
        fun: A negative log likelihood. It is as in `minimize_critical`, and so are `args`,
            `has_aux`, `trainable` and `bounds`.
        x: The minimum, or the `Result` that holds it.
        of: Which leaves, chosen as with `trainable`. None takes all that are optimised.
        level: The coverage. The default matches one standard error, for which `fun` rises by 1/2.

    Returns:
        An object with `lower`, `upper`, `success` and `message`, which prints as a table. A limit
        is the bound if the interval reaches one, and infinite if `fun` never rises enough. All are
        NaN if a point lower than `x` is met.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> found = hessagd.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0, bounds=(0, None))
        >>> f"{found.lower:.2f} to {found.upper:.2f}"
        '1.58 to 5.08'
    """
    if not 0 < check_number("level", level) < 1:
        raise ValueError(f"`level` is a coverage, and must lie between 0 and 1, but it is {level}.")
    x = solution_of(x)
    # A variable is held by equal bounds, so that one compiled solver serves for all.
    bounds = (-np.inf, np.inf) if _is_open(bounds) else bounds
    binding = bind(Statement(fun, x, args, ScalarValue(bool(has_aux)), trainable, bounds))
    if binding.is_traced:
        raise ValueError("`profile` cannot be used inside jax.jit, jax.vmap or jax.grad.")
    layout = binding.problem.layout
    is_chosen = _chosen(binding, of)
    indices = np.flatnonzero(np.repeat(is_chosen, [slot.size for slot in layout.slots]))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        std = flat(laplace(fun, x, args, has_aux=has_aux, trainable=trainable, bounds=bounds).std)

    lower, upper = np.full((2, layout.size), np.nan, layout.dtype)
    ends: dict[End, list[int]] = {}
    try:
        profiler = _Profiler(binding, rise=scipy.special.erfinv(level) ** 2)
        for index in indices.tolist():
            for limits, sign in ((lower, -1), (upper, 1)):
                limits[index], end = profiler.limit(index, sign, std[index])
                ends.setdefault(end, []).append(index)
        success = End.UNSURE not in ends
        message = _message(binding, level, ends)
    except _LowerError as error:
        lower[:] = upper[:] = np.nan
        success = False
        message = str(error)

    def as_tree(vector: np.ndarray) -> PyTree:
        pairs = zip(binding.placement.results(layout.unravel(vector)), is_chosen, strict=True)
        return layout.tree([leaf if is_wanted else None for leaf, is_wanted in pairs])

    return Profile(as_tree(lower), as_tree(upper), success, message)


def _is_open(bounds: Bounds) -> bool:
    is_pair = isinstance(bounds, tuple | list)
    return bounds is None or (is_pair and all(side is None for side in bounds))


def _chosen(binding: Binding, of: Choice) -> list[bool]:
    """For each optimised leaf."""
    layout = binding.problem.layout
    is_chosen = [True] * len(layout.slots)
    if of is not None:
        is_chosen = list(map(bool, layout.variables(wanted(binding.tree(binding.x), of, "of"))))
    slots = [slot for slot, is_wanted in zip(layout.slots, is_chosen, strict=True) if is_wanted]
    if not slots or any(slot.is_complex for slot in slots):
        raise ValueError(
            "`of` must choose at least one leaf that is optimised, and none that is complex."
        )
    return is_chosen


def _message(binding: Binding, level: float, ends: dict[End, list[int]]) -> str:
    variables = binding.variables_tree(binding.x)
    sentences = [f"These intervals have a coverage of {level:.2%}."]
    for end, sentence in _SENTENCES.items():
        if end in ends:
            names = [entry_name(variables, index) for index in dict.fromkeys(ends[end])]
            sentences.append(sentence.format(listing(names)))
    return " ".join(sentences)


class _Profiler:
    """It raises `_LowerError` on meeting a point that is clearly lower than the start."""

    def __init__(self, binding: Binding, rise: float) -> None:
        assert binding.box is not None
        self._binding = binding
        self._rise = rise
        self._box = fetch(binding.box)
        tol = default_tol(binding.problem.layout)
        self._request = Request(tol, _MAX_GRADS, is_unit_free=True)

        x = read(binding.x)
        self._centre = self._fitted(x, self._box, Request(tol, max_grads=1))
        if not np.isfinite(self._centre.value):
            raise ValueError("The value of `fun` at `x` is NaN or infinite.")
        self._noise = rounding(self._centre.value, binding.problem.value_epsilon)
        if 4 * self._noise > rise:
            raise ValueError(
                "The value of `fun` is too large for its precision to show the rise. Use float64, "
                "or drop a constant."
            )
        polished = self._checked(self._fitted(x, self._box, self._request))
        self._lowest = min(self._centre.value, polished.value)

    def limit(self, index: int, sign: int, std: float) -> tuple[float, End]:
        if not 0 < std < np.inf:
            std = 0.1 * abs(self._centre.x[index]) or 0.1
        bound = float((self._box.upper if sign > 0 else self._box.lower)[index])
        side = Side(index, sign, bound, self._lowest, self._rise, self._noise)
        return crossing(functools.partial(self._held, index), self._centre, side, std)

    def _held(self, index: int, start: np.ndarray) -> HeldFit:
        lower, upper = np.array(self._box)
        lower[index] = upper[index] = start[index]
        return self._checked(self._fitted(start, Box(lower, upper), self._request))

    def _fitted(self, start: np.ndarray, box: Box, request: Request) -> HeldFit:
        layout = self._binding.problem.layout
        inside = box.project(start).astype(layout.dtype)
        x, box = jax.tree.map(self._binding.placement.replicate, (inside, box))
        binding = self._binding._replace(x=x).within(box)
        result = solve_on_host(binding, AdaptiveMethod(DEFAULT), request, Monitor())
        notes = Note(int(result._notes))
        if Note.INTERRUPTED in notes:
            raise KeyboardInterrupt
        is_bottomless = result.status == Status.UNBOUNDED and Note.RUNS_OFF not in notes
        return HeldFit(
            x=np.asarray(layout.ravel(fetch(layout.variables(jax.tree.leaves(result.x))))),
            value=-np.inf if is_bottomless else float(result.value),
            grad=np.asarray(layout.ravel_gradient(fetch(jax.tree.leaves(result.grad)))),
            is_solved=bool(result.success),
        )

    def _checked(self, fit: HeldFit) -> HeldFit:
        if fit.value < self._centre.value - max(_LOWER * self._rise, 8 * self._noise):
            raise _LowerError(
                f"`x` is not the minimum: `fun` is {self._centre.value - fit.value:.3g} lower at "
                f"the point {np.array2string(fit.x, precision=6, threshold=12)}. Fit again from "
                "there."
            )
        return fit
