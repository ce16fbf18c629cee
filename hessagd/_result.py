"""What `minimize_critical` returns."""

import dataclasses
import enum
import math
import numbers
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from hessagd._backend.arrays import PyTree, is_array, is_traced
from hessagd._status import Note, Status, describe

_LONGEST_LISTING = 8


class History(NamedTuple):
    """The course of a run: NumPy arrays with one entry a record, each for the best point up to then.

    `refreshed` is true where a Hessian was queried since the record before.
    """

    value: np.ndarray
    grad_norm: np.ndarray
    n_grad: np.ndarray
    n_hess: np.ndarray
    n_hvp: np.ndarray
    refreshed: np.ndarray


class Progress(NamedTuple):
    """What a callback receives: the best point so far, and the queries spent."""

    x: PyTree
    value: float
    grad_norm: float
    n_grad: int
    n_hess: int
    n_hvp: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize_critical`, as a pytree.

    In a plain call `status` is a `Status`, `success` a bool and the counters are ints. Under a JAX
    transformation they are arrays, with one entry for each batch member under `vmap`.

    Attributes:
        x: The critical point, or else the best point found, with the structure and dtypes of `x0`.
        value: `fun(x, *args)`.
        grad: The gradient at `x`, with the structure of `x`, and None at leaves that are not optimised.
        grad_norm: Its Euclidean norm. With bounds, entries that a bound holds back are left out.
        aux: The second output of `fun` at `x` with `has_aux`, or else None.
        status: Why the run ended.
        n_grad: Value-and-gradient calls, line-search trials and finite-difference probes included.
        n_hess: Hessian queries of any kind.
        n_hvp: Hessian-vector products: for those queries, the search for a sparsity pattern and the final test.
        min_curvature: With `second_order`, the lowest curvature found at `x` (NaN if the run ended before the
            test), or else None.
        history: A `History` with `history=True`, or else None.
        residuals: From `least_squares`, the residuals at `x`, or else None.
        errors: From `least_squares` with `errors=`, a `Laplace`, or else None.
    """

    x: PyTree
    value: Any
    grad: PyTree
    grad_norm: Any
    aux: PyTree
    status: Any
    n_grad: Any
    n_hess: Any
    n_hvp: Any
    min_curvature: Any
    history: History | None
    _notes: Any
    _runaway: Any = None  # indices into the flat vector, padded with -1
    _on_bounds: Any = None  # how many variables are
    residuals: PyTree = None
    errors: Any = None
    _freedom: Any = None  # the residuals less the parameters
    _is_held: Any = None  # for each variable, whether it is on a bound, or all but

    @property
    def success(self) -> Any:
        """Whether the test that `tol` asks for was met and, with `second_order`, the curvature test too."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. A batch gets one line for each distinct outcome."""
        if is_traced(self.status):
            return "The status is being traced: read `message` outside the transformation."
        statuses, notes = np.asarray(self.status), np.asarray(self._notes)
        names = self._runaway_names(statuses.ndim) if np.any(notes & Note.RUNS_OFF.value) else ""
        if statuses.ndim == 0:
            return (
                describe(Status(int(statuses)), Note(int(notes)), names)
                + self._about_the_bounds()
                + self._about_the_fit()
            )
        outcomes, sizes = np.unique(
            np.stack([statuses.ravel(), notes.ravel()]), axis=1, return_counts=True
        )
        return "\n".join(
            f"{size} of {statuses.size} {Status(status).name}: {describe(Status(status), Note(note), names)}"
            for (status, note), size in zip(outcomes.T.tolist(), sizes, strict=True)
        )

    def _about_the_bounds(self) -> str:
        held = np.flatnonzero(self._is_held if self._is_held is not None and self.success else [])
        names = [entry_name(self.grad, index) for index in held[:_LONGEST_LISTING]]
        return f" On a bound: {listing(names, held.size)}." if names else ""

    def _about_the_fit(self) -> str:
        if self.residuals is not None and Note.BAD_VALUE in Note(int(self._notes)):
            is_bad = ~np.isfinite(flat(self.residuals))
            if is_bad.any():
                first = "residuals" + entry_name(self.residuals, int(is_bad.argmax()))[1:]
                return f" {is_bad.sum()} of the {is_bad.size} residuals are NaN or infinite, the first being {first}."
        return (
            f" {self.errors.message}"
            if self.errors is not None and self.success and not self.errors.success
            else ""
        )

    def _runaway_names(self, batch_axes: int) -> str:
        indices = np.unique(self._runaway)
        names = [entry_name(self.grad, index, batch_axes) for index in indices[indices >= 0]]
        return names[0] if len(names) == 1 else f"Each of {listing(names)}"

    def __repr__(self) -> str:
        # Tree maps fill a Result with tracers, shapes or anything else, and printing it must still work.
        if not _is_status(self.status):
            return f"Result(x={self.x!r}, value={self.value!r}, status={self.status!r})"
        rows = {"value": _brief(self.value), "grad_norm": _brief(self.grad_norm, digits=3)}
        if self.min_curvature is not None:
            rows["min_curvature"] = _brief(self.min_curvature, digits=3)
        if self._freedom is not None and not np.ndim(self.status) and self._freedom > 0:
            reduced = 2 * float(self.value) / int(self._freedom)
            rows["chi-square"] = (
                f"{reduced:.5g} reduced, on {int(self._freedom)} degrees of freedom"
            )
        has_table = self.errors is not None and not np.ndim(self.status)
        rows |= {} if has_table else {"x": _brief(self.x)}
        if fixed := _fixed_leaves(self.x, self.grad):
            rows["left fixed"] = listing(fixed) + " (choose with `trainable`)"
        if self._on_bounds is not None:
            rows["on bounds"] = f"{_brief(self._on_bounds)} variables"
        rows["queries"] = (
            f"n_grad={_brief(self.n_grad)}, n_hess={_brief(self.n_hess)}, n_hvp={_brief(self.n_hvp)}"
        )
        shape = np.shape(self.status)
        lines = [
            f"Result: batch of shape {shape}"
            if shape
            else f"Result: {Status(int(self.status)).name}"
        ]
        for paragraph in self.message.splitlines():
            lines += textwrap.wrap(paragraph, 88, initial_indent="  ", subsequent_indent="  ")
        lines += [f"  {name:<14}{text}" for name, text in rows.items()]
        return "\n".join([*lines, textwrap.indent(repr(self.errors), "  ")] if has_table else lines)


def solution_of(x: Any) -> PyTree:
    """For the calls that take a point, or the `Result` that holds it."""
    return x.x if isinstance(x, Result) else x


def _is_status(status: Any) -> bool:
    if isinstance(status, Status):
        return True
    if not is_array(status) or is_traced(status):
        return False
    return status.dtype.kind == "i" and bool(np.isin(np.asarray(status), list(Status)).all())


def _fixed_leaves(x: PyTree, grad: PyTree) -> list[str]:
    """The paths of the numeric leaves that were not optimised."""
    optimised = {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(grad)}
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(x)}
    return [
        f"x{path}" for path, leaf in leaves.items() if path not in optimised and _is_numeric(leaf)
    ]


def _is_numeric(leaf: Any) -> bool:
    if is_array(leaf):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    return not isinstance(leaf, bool | enum.Enum) and (
        isinstance(leaf, numbers.Number) or hasattr(leaf, "shape")
    )


def entry_name(tree: PyTree, index: int, batch_axes: int = 0) -> str:
    """The path of one entry of the flat vector, from a pytree that holds only the optimised leaves."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        shape = np.shape(leaf)[batch_axes:]
        size = math.prod(shape)
        if index < (length := size * (1 + np.iscomplexobj(leaf))):
            place = ", ".join(map(str, np.unravel_index(index % size, shape))) if shape else ""
            return f"x{jax.tree_util.keystr(path)}" + (f"[{place}]" if shape else "")
        index -= length
    raise IndexError(index)


def flat(tree: PyTree, batch_axes: int = 0) -> np.ndarray:
    leaves = map(np.asarray, jax.tree.leaves(tree))
    parts = [
        part
        for leaf in leaves
        for part in ((leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,))
    ]
    shapes = [(*part.shape[:batch_axes], math.prod(part.shape[batch_axes:])) for part in parts]
    return np.concatenate(
        [part.reshape(shape).astype(float) for part, shape in zip(parts, shapes, strict=True)], -1
    )


def table(rows: list[tuple[str, str, str]], total: int) -> str:
    """A header, and rows for some of `total` parameters."""
    width, rest = max(len(row[0]) for row in rows), total + 1 - len(rows)
    lines = [f"{name:<{width}}  {first:>13}  {second:>13}" for name, first, second in rows]
    return "\n".join(lines + [f"and {rest:,} more"] * (rest > 0))


def listing(names: list[str], total: int = 0) -> str:
    rest = (total or len(names)) - _LONGEST_LISTING
    return ", ".join(names[:_LONGEST_LISTING]) + (f" and {rest} more" if rest > 0 else "")


def _brief(tree: PyTree, digits: int = 8) -> str:
    if not (is_array(tree) or isinstance(tree, int)):
        size = sum(leaf.size for leaf in jax.tree.leaves(tree) if is_array(leaf))
        return f"{type(tree).__name__} holding {size} numbers"
    if np.ndim(tree) > 1:
        return f"array of shape {np.shape(tree)}"
    number = f"{{:.{digits}g}}".format
    return np.array2string(
        np.asarray(tree), threshold=6, edgeitems=2, formatter={"float_kind": number}
    )


class _Settings(NamedTuple):
    """The part of a result that JAX must not see: leaves of the user's pytrees that are not arrays."""

    structure: Any
    leaves: tuple[tuple[int, Any], ...]


def register(kind: Any, names: tuple[str, ...]) -> None:
    """Make a dataclass a pytree. Hiding functions and strings in the named fields lets `jit` and `vmap` return it."""

    def flatten(result: Any) -> tuple[list[Any], _Settings]:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        leaves, structure = jax.tree.flatten([fields[name] for name in names])
        hidden = {
            i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, str) or callable(leaf)
        }
        if hidden:
            fields |= dict.fromkeys(names) | {
                names[0]: [leaf for i, leaf in enumerate(leaves) if i not in hidden]
            }
        return list(fields.values()), _Settings(
            structure if hidden else None, tuple(hidden.items())
        )

    def unflatten(settings: _Settings, children: Any) -> Any:
        result = kind(*children)
        if not settings.leaves:
            return result
        leaves = list(getattr(result, names[0]))
        for index, leaf in settings.leaves:
            leaves.insert(index, leaf)
        return dataclasses.replace(
            result, **dict(zip(names, jax.tree.unflatten(settings.structure, leaves), strict=True))
        )

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)


register(Result, ("x", "aux"))
