"""`profile`: likelihood-ratio intervals."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special

from hessagd._adaptive.options import DEFAULT
from hessagd._api.laplace import laplace
from hessagd._api.minimize import default_tol
from hessagd._api.solve import Request, solve_on_host
from hessagd._backend.arrays import PyTree, rounding
from hessagd._backend.checks import check_number
from hessagd._backend.devices import fetch
from hessagd._inference.crossing import End, Limit, Trial, crossing
from hessagd._problem.binding import Binding, bind
from hessagd._problem.outputs import Returns
from hessagd._problem.parameters import wanted
from hessagd._result import entry_name, flat, listing, solution_of, table
from hessagd._status import Note, Status
from hessagd._stopping.monitor import Monitor

# A point counts as lower than x if it gains this share of the rise that ends an interval.
_LOWER = 0.01
_MAX_GRADS, _LONGEST_TABLE = 100_000, 40
_SENTENCES = {
    End.UNSURE: "A limit of {} is NaN: the fit of the others failed near it, or jumped to another minimum.",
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
        lower, upper = flat(self.lower), flat(self.upper)
        rows = [("parameter", "lower", "upper")]
        rows += [
            (entry_name(self.lower, i), f"{lower[i]:.6g}", f"{upper[i]:.6g}")
            for i in range(min(lower.size, _LONGEST_TABLE))
        ]
        return f"{table(rows, lower.size)}\n{self.message}"


class _LowerError(Exception):
    """A point lower than x was met. The message says where."""


def profile(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    of: Any = None,
    level: float = 0.6827,
    has_aux: bool = False,
    trainable: Any = None,
    bounds: Any = None,
) -> Profile:
    """Likelihood-ratio intervals: how far each parameter can move, with the others fitted anew, for a given rise.

    Unlike standard errors they follow a likelihood that is skewed, flat or cut off by a bound.

    Args:
        fun: A negative log likelihood. It is as in `minimize_critical`, and so are `args`, `has_aux`, `trainable` and
            `bounds`.
        x: The minimum, or the `Result` that holds it.
        of: Which leaves, chosen as with `trainable`. None takes all that are optimised.
        level: The coverage. The default matches one standard error, for which `fun` rises by 1/2.

    Returns:
        An object with `lower`, `upper`, `success` and `message`, which prints as a table. A limit is the bound if the
        interval reaches one, and infinite if `fun` never rises enough. All are NaN if a point lower than `x` is met.

    Example:
        >>> import jax.numpy as jnp, hessagd
        >>> found = hessagd.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0, bounds=(0, None))
        >>> f"{found.lower:.2f} to {found.upper:.2f}"
        '1.58 to 5.08'
    """
    if not 0 < check_number("level", level) < 1:
        raise ValueError(f"`level` is a coverage, and must lie between 0 and 1, but it is {level}.")
    # One variable is held by equal bounds, so that one compiled solver serves for all.
    x, is_open = (
        solution_of(x),
        bounds is None
        or (isinstance(bounds, tuple | list) and all(side is None for side in bounds)),
    )
    bounds = (-np.inf, np.inf) if is_open else bounds
    binding = bind(fun, x, args, None, Returns(has_aux), trainable, bounds)
    if binding.is_traced:
        raise ValueError("`profile` cannot be used inside jax.jit, jax.vmap or jax.grad.")
    layout, tree = binding.problem.layout, binding.tree(binding.x)
    flags = layout.variables(
        [True] * layout.structure.num_leaves if of is None else wanted(tree, of, "of")
    )
    if not any(flags) or any(
        flag and slot.is_complex for flag, slot in zip(flags, layout.slots, strict=True)
    ):
        raise ValueError(
            "`of` must choose at least one leaf that is optimised, and none that is complex."
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        std = flat(laplace(fun, x, args, has_aux=has_aux, trainable=trainable, bounds=bounds).std)
    indices = np.flatnonzero(
        np.repeat(list(map(bool, flags)), [slot.size for slot in layout.slots])
    )
    limits, (success, message) = np.full((2, layout.size), np.nan, layout.dtype), (False, "")
    try:
        ends = _intervals(binding, indices, std, scipy.special.erfinv(level) ** 2, limits)
        variables = binding.variables_tree(binding.x)
        names = {
            end: [entry_name(variables, i) for i in dict.fromkeys(found)]
            for end, found in ends.items()
        }
        sentences = [
            text.format(listing(names[end])) for end, text in _SENTENCES.items() if end in names
        ]
        success, message = (
            End.UNSURE not in ends,
            " ".join([f"These intervals have a coverage of {level:.2%}.", *sentences]),
        )
    except _LowerError as error:
        limits[:], message = np.nan, str(error)

    def chosen(vector: Any) -> PyTree:
        leaves = binding.placement.results(layout.unravel(vector))
        return layout.tree(
            [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        )

    return Profile(chosen(limits[0]), chosen(limits[1]), success, message)


def _intervals(
    binding: Binding, indices: Any, std: Any, rise: float, limits: Any
) -> dict[End, list[int]]:
    """Fills in the `limits`, and returns the variables that had each kind of end."""
    problem, layout, x = binding.problem, binding.problem.layout, np.array(fetch(binding.x))
    box, request = (
        np.array(fetch(problem.box(binding.data))),
        Request(default_tol(layout), _MAX_GRADS, None, None, DEFAULT, False, True),
    )

    def fitted(start: Any, sides: Any, request: Request = request) -> Trial:
        start, *sides = map(
            binding.placement.replicate, (start.clip(*sides).astype(x.dtype), *sides)
        )
        result = solve_on_host(
            binding._replace(x=start, data=(*binding.data[:-2], *sides)), request, Monitor()
        )
        if Note.INTERRUPTED in Note(result._notes):
            raise KeyboardInterrupt
        point, grad = layout.variables(jax.tree.leaves(result.x)), jax.tree.leaves(result.grad)
        value = (
            -np.inf
            if result.status == Status.UNBOUNDED and not Note(result._notes) & Note.RUNS_OFF
            else float(result.value)
        )
        return Trial(
            layout.ravel(fetch(point)), value, layout.ravel_gradient(fetch(grad)), result.success
        )

    def checked(trial: Trial) -> Trial:
        if trial.value < here.value - max(_LOWER * rise, 8 * noise):
            raise _LowerError(
                f"`x` is not the minimum: `fun` is {here.value - trial.value:.3g} lower at the point "
                f"{np.array2string(trial.x, precision=6, threshold=12)}. Fit again from there."
            )
        return trial

    def held(index: int, start: Any) -> Trial:
        sides = box.copy()
        sides[:, index] = start[index]
        return checked(fitted(start, sides))

    here = fitted(x, box, request._replace(max_grads=1, is_unit_free=False))
    if not np.isfinite(here.value):
        raise ValueError("The value of `fun` at `x` is NaN or infinite.")
    noise = rounding(here.value, problem.value_epsilon)
    if 4 * noise > rise:
        raise ValueError(
            "The value of `fun` is too large for its precision to show the rise. Use float64, or drop a constant."
        )
    lowest = min(here.value, checked(fitted(x, box)).value)
    ends: dict[End, list[int]] = {}
    for index in indices.tolist():
        scale = std[index] if 0 < std[index] < np.inf else 0.1 * abs(x[index]) or 0.1
        for side, sign in enumerate((-1, 1)):
            limit = Limit(index, sign, box[side, index], lowest, rise, noise)
            limits[side, index], end = crossing(
                lambda start, index=index: held(index, start), here, limit, scale
            )  # type: ignore[misc]
            ends.setdefault(end, []).append(index)
    return ends
