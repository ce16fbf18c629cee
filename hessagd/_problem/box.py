"""Bounds on the variables."""

import numbers
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hessagd._backend.arrays import PyTree, epsilon, is_array, is_number, is_traced, norm
from hessagd._backend.checks import callers_level
from hessagd._backend.namespace import xp
from hessagd._problem.parameters import Start, leaf_name, spread
from hessagd._problem.run import Point

_OPEN = -np.inf, np.inf
_FROM_PAIRS = " For SciPy's list of (low, high) pairs, one for each variable, write `bounds=tuple(map(np.array, zip(*pairs)))`."


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def inset(self) -> "Box":
        """A hair inside: as near as a variable goes to a bound on which the gradient is NaN."""
        eps, tiny = epsilon(self.lower.dtype), float(np.finfo(self.lower.dtype).tiny) ** (1 / 3)

        def moved(bound: Array, sign: int) -> Array:
            return xp.where(bound == 0, sign * tiny, bound * (1 + sign * 8 * eps * xp.sign(bound)))

        return Box(moved(self.lower, 1), moved(self.upper, -1))

    def avoiding(self, is_avoided: Array, x: Array) -> "Box":
        """Where a step from x may end, if these variables are not to touch their bounds."""
        lower, upper = self.inset()
        nearest = xp.minimum(lower, x), xp.maximum(upper, x)
        return Box(
            *(xp.where(is_avoided, near, bound) for near, bound in zip(nearest, self, strict=True))
        )

    def touches(self, x: Array) -> tuple[Array, Array]:
        """For each variable, whether it is on its lower bound, and whether on its upper one."""
        lower, upper = self.inset()
        return (x <= self.lower) | (x == lower), (x >= self.upper) | (x == upper)

    def is_inside(self, x: Array) -> Array:
        is_low, is_high = self.touches(x)
        return ~(is_low | is_high)

    def holds(self, x: Array, grad: Array) -> Array:
        """For each variable, whether it is on a bound that stops its way downhill."""
        is_low, is_high = self.touches(x)
        return (is_low & (grad >= 0)) | (is_high & (grad <= 0)) | (self.lower == self.upper)

    def loose(self, x: Array, grad: Array, tol: Array) -> Array:
        """The sign of the way inside for a variable on a bound with no slope against it, and 0 for the others."""
        is_low, is_high = self.touches(x)
        inwards = is_low.astype(x.dtype) - is_high.astype(x.dtype)
        return xp.where(inwards * grad <= tol, inwards, 0)

    def projected(self, point: Point) -> Point:
        """With the projected gradient. An infinite slope against a bound, as that of sqrt at 0, is dropped."""
        is_held = self.holds(point.x, point.grad)
        grad, held = (
            xp.where(is_held, 0, point.grad),
            xp.where(is_held & xp.isfinite(point.grad), point.grad, 0),
        )
        return point._replace(grad=grad, grad_norm=norm(grad), held=held)


def _side(given: Any, start: Start, tree: PyTree, infinity: float) -> list[Any]:
    """One side's bound for each optimised leaf, in that leaf's shape and dtype."""
    layout = start.layout
    given = (
        given.tolist() if isinstance(given, np.ndarray) and given.dtype == object else given
    )  # it holds None
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(given, list | tuple):
        given = (
            jnp.array(given)
            if any(map(is_traced, given))
            else np.array([infinity if v is None else v for v in given])
        )
    elif isinstance(tree, list | tuple) and all(map(is_number, tree)) and np.ndim(given) == 1:
        given = type(tree)(given)
    parts = []
    for slot, bound in zip(
        layout.slots, layout.variables(spread("bounds", given, tree)), strict=True
    ):
        bound = infinity if bound is None else bound if is_traced(bound) else np.asarray(bound)
        is_open = not is_traced(bound) and np.all(bound == infinity)
        if slot.is_complex and not is_open:
            raise ValueError(
                f"`bounds` cannot hold for {leaf_name(tree, slot.position)}, which is complex. Give it None."
            )
        if not is_open and (not is_array(bound) or jnp.iscomplexobj(bound)):
            raise TypeError(
                f"`bounds` must be real numbers, but for {leaf_name(tree, slot.position)} it is {bound!r}."
            )
        try:
            parts.append((jnp if is_traced(bound) else np).broadcast_to(bound, slot.shape))
        except ValueError as error:
            raise ValueError(
                f"`bounds` has shape {np.shape(bound)} for {leaf_name(tree, slot.position)}, of shape {slot.shape}."
            ) from error
    return parts


def _plain(bounds: Any, layout: Any) -> Box | None:
    """The usual sound bounds on a vector, without the time that it takes to walk a pytree."""
    if not layout.is_vector or not all(
        side is None or is_number(side) or type(side) is np.ndarray for side in bounds
    ):
        return None
    sides = np.empty((2, layout.size), layout.dtype)
    try:
        with np.errstate(over="ignore"):
            for side, given, infinity in zip(sides, bounds, (-np.inf, np.inf), strict=True):
                np.copyto(side, infinity if given is None else given)
    except (ValueError, TypeError):
        return None
    return Box(*sides) if (sides[0] < sides[1]).all() else None


def _looks_like_pairs(bounds: Any) -> bool:
    def is_pair(pair: Any) -> bool:
        is_short = isinstance(pair, tuple | list) and len(pair) == 2
        return is_short and all(end is None or isinstance(end, numbers.Real) for end in pair)

    if isinstance(bounds, np.ndarray):
        return bounds.shape[1:] == (2,)
    return isinstance(bounds, tuple | list) and all(map(is_pair, bounds))


def _differs_as_pairs(bounds: Any) -> bool:
    """Whether SciPy's reading of these four numbers is valid too, leaves something to fit, and is another box."""
    ours = [
        [infinity if end is None else end for end in side]
        for side, infinity in zip(bounds, _OPEN, strict=True)
    ]
    lower, upper = theirs = [
        [_OPEN[k] if pair[k] is None else pair[k] for pair in bounds] for k in (0, 1)
    ]
    is_valid = all(
        low <= high and low < np.inf and high > -np.inf
        for low, high in zip(lower, upper, strict=True)
    )
    return is_valid and lower != upper and theirs != ours


def box_of(bounds: Any, start: Start) -> Box | None:
    """None if nothing is bounded. Bounds are rounded to the dtype of their leaf."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # SciPy's
        bounds = tuple(
            np.squeeze(side) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be a pair (lower, upper). Each is None, a number, an array or a prefix of `x0`."
            + _FROM_PAIRS * _looks_like_pairs(bounds)
        )
    may_be_pairs = start.layout.size == 2 and _looks_like_pairs(bounds)
    if bounds[0] is None and bounds[1] is None:
        return None
    if (plain := _plain(bounds, start.layout)) is not None:
        return plain
    layout, sides = start.layout, ([], [])  # type: ignore[var-annotated]
    tree = jax.tree.unflatten(layout.structure, start.leaves)
    pairs = zip(
        _side(bounds[0], start, tree, -np.inf), _side(bounds[1], start, tree, np.inf), strict=True
    )
    for slot, (lower, upper) in zip(layout.slots, pairs, strict=True):
        known = (-np.inf if is_traced(lower) else lower), (np.inf if is_traced(upper) else upper)
        if not np.all((known[0] <= known[1]) & (known[0] < np.inf) & (known[1] > -np.inf)):
            fault = (
                "hold NaN"
                if any(np.isnan(side).any() for side in known)
                else "are crossed: lower must not exceed upper"
            )
            raise ValueError(
                f"The `bounds` of {leaf_name(tree, slot.position)} {fault}."
                + _FROM_PAIRS * may_be_pairs
            )
        for side, bound in zip(sides, (lower, upper), strict=True):
            with np.errstate(over="ignore"):
                side += [bound.astype(jnp.finfo(slot.dtype).dtype).astype(layout.dtype).ravel()] * (
                    1 + slot.is_complex
                )
    if may_be_pairs and _differs_as_pairs(bounds):
        warnings.warn(
            f"`bounds` is read as (lower, upper), so lower={list(bounds[0])} and upper={list(bounds[1])}.{_FROM_PAIRS} "
            "If the reading is right, pass each side as an array, which silences this warning.",
            UserWarning,
            stacklevel=callers_level(),
        )
    return Box(*((jnp if any(map(is_traced, side)) else np).concatenate(side) for side in sides))
