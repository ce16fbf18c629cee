"""Gives each use of a variable its own copy, where a function looks variables up by index.

In a graph, a mesh or a model with crossed effects, each variable meets many others, so the Hessian
takes many products. Each copy meets only those of its own term. Their Hessian takes about as many
products as a term has variables, and adds up to the true one: see `_sparse/folding.py`.
"""

import functools
from collections import Counter, defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from hessagd._backend.types import Atom, Scalar, Tensor, Vector
from hessagd._problem.interpreter import Edits, edited, varies
from hessagd._sparse.search import FULLEST_SHARE

# Each entry that these give is an entry of an operand.
_MOVES = {
    "broadcast_in_dim",
    "concatenate",
    "copy",
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "pad",
    "reshape",
    "rev",
    "scatter",
    "select_n",
    "slice",
    "split",
    "squeeze",
    "stack",
    "transpose",
    "unstack",
}
# A gather of fewer entries picks parameters out, and makes no terms.
_SHORTEST_LOOKUP = 32
# A term with more variables than this is no small one, and the entries of its copies fill memory.
_WIDEST_TERM = 64
# Copies pay if some variable meets this many times the variables of a term.
_LEAST_GAIN = 2
# The copies may have this many times the entries of the Hessian, or else so many in all.
_MOST_EXCESS = 8
_FEW_ENTRIES = 2_000_000


class Copies(NamedTuple):
    """The variables themselves, and then the entries of each lookup."""

    values: Vector
    origins: Tensor  # the variable that each stands for, or -1 for a constant


class Outlook(NamedTuple):
    """What the indices alone say of the copies, before any product."""

    saves_products: bool
    is_modest: bool  # the Hessian is sparse, and that of the copies not far larger


class Lifting(NamedTuple):
    """Of an inlined jaxpr of (variables, *rest)."""

    closed: ClosedJaxpr
    lookups: list[Atom]

    @classmethod
    def of(cls, closed: ClosedJaxpr, n_changing: int = 1) -> "Lifting | None":
        """None if it looks nothing up. No index may depend on the first `n_changing` inputs."""
        variables: Atom = closed.jaxpr.invars[0]
        can_number_them = _size(variables) * np.finfo(variables.aval.dtype).eps <= 1
        lookups = _lookups(closed.jaxpr, n_changing)
        return cls(closed, lookups) if lookups and can_number_them else None

    @property
    def ends(self) -> np.ndarray:
        """Of the variables, and of each lookup, among the copies."""
        return np.cumsum([_size(atom) for atom in [self.closed.jaxpr.invars[0], *self.lookups]])

    def values(self, variables: Vector, *rest: Tensor) -> Vector:
        seen = [variables]

        def record(part: Tensor) -> Tensor:
            seen.append(part.ravel())
            return part

        edited(self.closed, dict.fromkeys(self.lookups, record), variables, *rest)
        return jnp.concatenate(seen)

    def copies(self, variables: Vector, *rest: Tensor) -> Copies:
        """A tangent that numbers the variables arrives at each copy with that of its origin."""
        numbers = jnp.arange(1, variables.size + 1, dtype=variables.dtype)
        values, numbers = jax.jvp(lambda v: self.values(v, *rest), (variables,), (numbers,))
        return Copies(values, numbers.astype(np.int32) - 1)

    def function(self, copies: Vector, *rest: Tensor) -> Scalar:
        """At the `values` of the copies, it is the original function."""
        variables, *parts = jnp.split(copies, self.ends[:-1])
        edits: Edits = {
            lookup: functools.partial(_in_place_of, part)
            for lookup, part in zip(self.lookups, parts, strict=True)
        }
        value, *_ = edited(self.closed, edits, variables, *rest)
        return value

    @property
    def widest_term(self) -> int:
        """By a guess at the terms: they lie along the longest axis of each lookup."""
        widths: Counter[int] = Counter()
        for lookup in self.lookups:
            length = max(lookup.aval.shape)
            widths[length] += _size(lookup) // length
        return max(widths.values())

    def outlook(self, origins: np.ndarray) -> Outlook:
        """By the same guess."""
        if self.widest_term > _WIDEST_TERM:
            return Outlook(saves_products=False, is_modest=False)
        variables, *parts = np.split(origins, self.ends[:-1])
        by_length = defaultdict(list)
        for lookup, part in zip(self.lookups, parts, strict=True):
            shape = lookup.aval.shape
            in_rows = np.moveaxis(part.reshape(shape), np.argmax(shape), 0)
            by_length[len(in_rows)].append(in_rows.reshape(len(in_rows), -1))
        families = [_outlook(np.hstack(columns), variables.size) for columns in by_length.values()]
        return Outlook(
            saves_products=any(family.saves_products for family in families),
            is_modest=all(family.is_modest for family in families),
        )


def _outlook(terms: np.ndarray, size: int) -> Outlook:
    """For one family of terms, with the origins of each in a row."""
    rows, places = np.nonzero(terms >= 0)
    entries = np.ones(rows.size, bool), (rows, terms[rows, places])
    incidence = scipy.sparse.csr_array(entries, shape=(len(terms), size))
    meetings = np.diff((incidence.T @ incidence).indptr)
    in_a_term = np.diff(incidence.indptr).max(initial=1)
    is_dense = np.mean(meetings > FULLEST_SHARE * size) > 1 / 3
    among_copies = terms.size * terms.shape[1]
    return Outlook(
        saves_products=bool(meetings.max() >= _LEAST_GAIN * in_a_term),
        is_modest=not is_dense and among_copies <= max(_MOST_EXCESS * meetings.sum(), _FEW_ENTRIES),
    )


def _lookups(jaxpr: Jaxpr, n_changing: int) -> list[Atom]:
    """The results of long gathers whose entries are variables, perhaps plus a constant."""
    varied: set[Atom] = set(jaxpr.invars[:n_changing])
    moved: set[Atom] = {jaxpr.invars[0]}
    found = []
    for equation in jaxpr.eqns:
        operands = [atom for atom in equation.invars if varies(atom, varied)]
        if not operands:
            continue
        varied.update(equation.outvars)
        if moved.issuperset(operands) and _only_moves(equation, operands):
            moved.update(equation.outvars)
            if equation.primitive.name == "gather":
                found += [atom for atom in equation.outvars if _size(atom) >= _SHORTEST_LOOKUP]
    return found


def _only_moves(equation: JaxprEqn, varied_operands: list[Atom]) -> bool:
    """Whether each entry of the result is a constant, plus at most one entry of an operand."""
    match equation.primitive.name:
        case "add":
            return len(varied_operands) == 1
        case "sub":
            return len(varied_operands) == 1 and varied_operands[0] is equation.invars[0]
        case "convert_element_type":
            return equation.params["new_dtype"] == varied_operands[0].aval.dtype
        case name:
            return name in _MOVES


def _size(atom: Atom) -> int:
    return atom.aval.size


def _in_place_of(part: Vector, old: Tensor) -> Tensor:
    return part.reshape(old.shape)
