"""Names and tables for the entries of a pytree, for all that is printed."""

import math

import jax
import numpy as np

from hessagd._backend.types import Leaf, PyTree

#: A sentence names at most this many entries, and a table has at most that many rows.
LONGEST_LISTING = 8
LONGEST_TABLE = 40


def by_path(tree: PyTree) -> dict[str, Leaf]:
    """The leaves, in JAX's order."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def real_size(leaf: Leaf, batch_axes: int = 0) -> int:
    """The entries that it has in the flat vector."""
    return math.prod(np.shape(leaf)[batch_axes:]) * (2 if np.iscomplexobj(leaf) else 1)


def entry_name(tree: PyTree, index: int, batch_axes: int = 0, root: str = "x") -> str:
    """Of one entry of the flat vector, from a pytree that holds only the optimised leaves."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if index < real_size(leaf, batch_axes):
            name = root + jax.tree_util.keystr(path)
            shape = np.shape(leaf)[batch_axes:]
            if not shape:
                return name
            place = np.unravel_index(index % math.prod(shape), shape)
            return f"{name}[{', '.join(map(str, place))}]"
        index -= real_size(leaf, batch_axes)
    raise IndexError(index)


def flat(tree: PyTree, batch_axes: int = 0) -> np.ndarray:
    """As the flat vector, in float64."""
    parts = []
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        shape = *leaf.shape[:batch_axes], math.prod(leaf.shape[batch_axes:])
        reals = [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
        parts += [real.reshape(shape).astype(float) for real in reals]
    return np.concatenate(parts, axis=-1)


def table(rows: list[tuple[str, str, str]], total: int) -> str:
    """From a header, and rows for some of `total` parameters."""
    width = max(len(name) for name, _, _ in rows)
    lines = [f"{name:<{width}}  {first:>13}  {second:>13}" for name, first, second in rows]
    if (left_out := total + 1 - len(rows)) > 0:
        lines.append(f"and {left_out:,} more")
    return "\n".join(lines)


def listing(names: list[str], total: int = 0) -> str:
    """The first few of `total` names, if that is more than are given."""
    shown = ", ".join(names[:LONGEST_LISTING])
    left_out = (total or len(names)) - LONGEST_LISTING
    return f"{shown} and {left_out} more" if left_out > 0 else shown
