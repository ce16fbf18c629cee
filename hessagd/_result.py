"""What `minimize_critical` returns."""

import dataclasses
import enum
import numbers
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from hessagd._backend.arrays import is_array, is_traced
from hessagd._backend.types import Count, Flag, Leaf, Mask, PyTree, Scalar, Tensor, TreeDef
from hessagd._listing import LONGEST_LISTING, by_path, entry_name, flat, listing
from hessagd._status import Note, Status, describe

# The width to which a printed message is wrapped.
_COLUMNS = 88


class History(NamedTuple):
    """The course of a run: NumPy arrays with one entry a record, for the best point up to then.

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
        grad: The gradient at `x`, with the structure of `x`, and None at leaves that are not
            optimised.
        grad_norm: Its Euclidean norm. With bounds, entries that a bound holds back are left out.
        aux: The second output of `fun` at `x` with `has_aux`, or else None.
        status: Why the run ended.
        n_grad: Value-and-gradient calls, line-search trials and finite-difference probes included.
        n_hess: Hessian queries of any kind.
        n_hvp: Hessian-vector products: for those queries, the search for a sparsity pattern and the
            final test.
        min_curvature: With `second_order`, the lowest curvature found at `x` (NaN if the run ended
            before the test), or else None.
        history: A `History` with `history=True`, or else None.
        residuals: From `least_squares`, the residuals at `x`, or else None.
        errors: From `least_squares` with `errors=`, a `Laplace`, or else None.
    """

    # The types of `status` and the counters depend on the transformation, so none is declared.
    x: PyTree
    value: Scalar
    grad: PyTree
    grad_norm: Scalar
    aux: PyTree
    status: Any
    n_grad: Any
    n_hess: Any
    n_hvp: Any
    min_curvature: Scalar | None
    history: History | None
    _notes: Count | int
    _runaway: Tensor | None = None  # indices into the flat vector, padded with -1
    _on_bounds: Count | None = None  # how many variables are
    residuals: PyTree = None
    errors: PyTree = None
    _freedom: Count | None = None  # the residuals less the parameters
    _is_held: Mask | None = None  # for each variable, whether it is on a bound, or all but

    @property
    def success(self) -> Flag | bool:
        """Whether the test that `tol` asks for was met, and any test of `second_order` too."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. A batch gets one line for each distinct outcome."""
        if is_traced(self.status):
            return "The status is being traced: read `message` outside the transformation."
        statuses = np.asarray(self.status)
        notes = np.asarray(self._notes)
        names = self._runaway_names(statuses.ndim) if np.any(notes & Note.RUNS_OFF.value) else ""
        if statuses.ndim == 0:
            message = describe(Status(int(statuses)), Note(int(notes)), names)
            return message + self._about_the_bounds() + self._about_the_fit()
        both = np.stack([statuses.ravel(), notes.ravel()])
        outcomes, members = np.unique(both, axis=1, return_counts=True)
        lines = []
        for (code, note), n in zip(outcomes.T.tolist(), members, strict=True):
            status = Status(code)
            lines.append(
                f"{n} of {statuses.size} {status.name}: {describe(status, Note(note), names)}"
            )
        return "\n".join(lines)

    def _about_the_bounds(self) -> str:
        if self._is_held is None or not self.success:
            return ""
        held = np.flatnonzero(self._is_held)
        names = [entry_name(self.grad, index) for index in held[:LONGEST_LISTING]]
        return f" On a bound: {listing(names, held.size)}." if names else ""

    def _about_the_fit(self) -> str:
        if self.residuals is not None and Note.BAD_VALUE in Note(int(self._notes)):
            is_bad = ~np.isfinite(flat(self.residuals))
            if is_bad.any():
                first = entry_name(self.residuals, int(is_bad.argmax()), root="residuals")
                return (
                    f" {is_bad.sum()} of the {is_bad.size} residuals are NaN or infinite, the "
                    f"first being {first}."
                )
        if self.errors is not None and self.success and not self.errors.success:
            return f" {self.errors.message}"
        return ""

    def _runaway_names(self, batch_axes: int) -> str:
        indices = np.unique(np.asarray(self._runaway))
        names = [entry_name(self.grad, index, batch_axes) for index in indices[indices >= 0]]
        return names[0] if len(names) == 1 else f"Each of {listing(names)}"

    def __repr__(self) -> str:
        # Tree maps fill a Result with tracers, shapes or anything else, and it must still print.
        if not _is_status(self.status):
            return f"Result(x={self.x!r}, value={self.value!r}, status={self.status!r})"
        shape = np.shape(self.status)
        has_table = self.errors is not None and not shape
        title = f"batch of shape {shape}" if shape else Status(int(self.status)).name
        lines = [f"Result: {title}"]
        for paragraph in self.message.splitlines():
            lines += textwrap.wrap(paragraph, _COLUMNS, initial_indent="  ", subsequent_indent="  ")
        lines += [f"  {name:<14}{text}" for name, text in self._rows(has_table).items()]
        if has_table:
            lines.append(textwrap.indent(repr(self.errors), "  "))
        return "\n".join(lines)

    def _rows(self, has_table: bool) -> dict[str, str]:
        rows = {"value": _brief(self.value), "grad_norm": _brief(self.grad_norm, digits=3)}
        if self.min_curvature is not None:
            rows["min_curvature"] = _brief(self.min_curvature, digits=3)
        if self._freedom is not None and not np.ndim(self.status) and self._freedom > 0:
            freedom = int(self._freedom)
            reduced = 2 * float(self.value) / freedom
            rows["chi-square"] = f"{reduced:.5g} reduced, on {freedom} degrees of freedom"
        if not has_table:
            rows["x"] = _brief(self.x)
        if fixed := _fixed_leaves(self.x, self.grad):
            rows["left fixed"] = listing(fixed) + " (choose with `trainable`)"
        if self._on_bounds is not None:
            rows["on bounds"] = f"{_brief(self._on_bounds)} variables"
        counters = ("n_grad", "n_hess", "n_hvp")
        rows["queries"] = ", ".join(f"{name}={_brief(getattr(self, name))}" for name in counters)
        return rows


def solution_of(x: PyTree) -> PyTree:
    """For the calls that take a point, or the `Result` that holds it."""
    return x.x if isinstance(x, Result) else x


def _is_status(status: Leaf) -> bool:
    if isinstance(status, Status):
        return True
    if not is_array(status) or is_traced(status):
        return False
    return status.dtype.kind == "i" and bool(np.isin(np.asarray(status), list(Status)).all())


def _fixed_leaves(x: PyTree, grad: PyTree) -> list[str]:
    """The paths of the numeric leaves that were not optimised."""
    optimised = by_path(grad)
    others = {path: leaf for path, leaf in by_path(x).items() if path not in optimised}
    return [f"x{path}" for path, leaf in others.items() if _is_numeric(leaf)]


def _is_numeric(leaf: Leaf) -> bool:
    if is_array(leaf):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    if isinstance(leaf, bool | enum.Enum):
        return False
    return isinstance(leaf, numbers.Number) or hasattr(leaf, "shape")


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


class _Hidden(NamedTuple):
    """What JAX must not see of a result: the functions and strings in the user's pytrees."""

    structure: TreeDef  # of the list of those pytrees
    leaves: tuple[tuple[int, Leaf], ...]  # each with its position


def register(kind: type, names: tuple[str, ...]) -> None:
    """Make a dataclass a pytree that `jit` and `vmap` can return, whatever the named fields hold.

    If those hold anything that must be hidden, all their other leaves travel in the first of them.
    """
    first, *_ = names

    def flatten(result: PyTree) -> tuple[list[PyTree], _Hidden]:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        leaves, structure = jax.tree.flatten([fields[name] for name in names])
        hidden = {
            position: leaf
            for position, leaf in enumerate(leaves)
            if isinstance(leaf, str) or callable(leaf)
        }
        if not hidden:
            return list(fields.values()), _Hidden(None, ())
        fields |= dict.fromkeys(names)
        fields[first] = [leaf for position, leaf in enumerate(leaves) if position not in hidden]
        return list(fields.values()), _Hidden(structure, tuple(hidden.items()))

    def unflatten(hidden: _Hidden, children: Iterable[PyTree]) -> PyTree:
        result = kind(*children)
        if not hidden.leaves:
            return result
        leaves = list(getattr(result, first))
        for position, leaf in hidden.leaves:
            leaves.insert(position, leaf)
        trees = jax.tree.unflatten(hidden.structure, leaves)
        return dataclasses.replace(result, **dict(zip(names, trees, strict=True)))

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)


register(Result, ("x", "aux"))
