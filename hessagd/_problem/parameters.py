"""Which leaves of a start are parameters."""

import functools
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import PyTree, is_array, is_number, is_traced
from hessagd._problem.layout import Layout, layout_of

#: As `trainable`: every numeric array, as optax has it. The shapes of stored optax state follow from this choice.
EVERY_ARRAY = object()
_UNNAMED = object()


class Start(NamedTuple):
    """One way to read a start."""

    layout: Layout
    leaves: list[Any]


def starts(tree: PyTree, trainable: Any = None, name: str = "x0") -> Iterator[Start]:
    """The readings of a start, in the order in which to try them on `fun`.

    Integers and tables are parameters if `fun` allows it, and fixed if it needs them as they are. A list of numbers
    is a pytree if `fun` allows it, and otherwise the vector that a SciPy user means by it.
    """
    given, structure = jax.tree.flatten(tree)
    leaves = [leaf if is_array(leaf) or is_number(leaf) else _as_array(leaf) for leaf in given]
    kinds = list(map(_kind, leaves))
    if trainable is None or trainable is EVERY_ARRAY:
        chosen = _by_default(tree, given, kinds, trainable is EVERY_ARRAY)
    else:
        flags = zip(
            wanted(tree, trainable), kinds, _by_default(tree, given, kinds, False), strict=True
        )
        chosen = [usual if flag is None else flag and bool(kind) for flag, kind, usual in flags]
    if (
        "u" in kinds and trainable is not EVERY_ARRAY
    ):  # random keys and counters, unless there is nothing else
        chosen = _without(chosen, [kind == "u" for kind in kinds])
    layout = layout_of(structure, leaves, chosen)
    if layout.size == 0 and trainable is not EVERY_ARRAY:
        if trainable is not None:
            raise ValueError(
                f"`trainable` chooses no numeric leaf of `{name}`, so there is nothing to optimise."
            )
        raise ValueError(
            f"`{name}` is empty: it holds no numbers to optimise. Pass an array or a pytree of arrays."
        )
    yield Start(
        layout,
        [
            new if is_chosen else old
            for new, old, is_chosen in zip(leaves, given, chosen, strict=True)
        ],
    )

    if (
        isinstance(tree, list | tuple)
        and all(chosen)
        and all(is_number(v) or isinstance(v, np.number) for v in given)
    ):
        yield from _as_vector(tree)
    elif trainable is not EVERY_ARRAY:
        is_doubtful = [
            kind in ("i", "I") or new is not old
            for kind, new, old in zip(kinds, leaves, given, strict=True)
        ]
        if (fewer := _without(chosen, is_doubtful)) != chosen:
            yield Start(layout_of(structure, given, fewer), given)


def _as_vector(numbers: Any) -> Iterator[Start]:
    try:
        array = np.array(numbers)
    except ValueError:  # ragged
        return
    if array.dtype != object:
        yield from starts(array)


def _as_array(leaf: Any) -> Any:
    """The numbers of a pandas Series or the like. Any other leaf stays as it is."""
    array = np.asarray(leaf) if hasattr(leaf, "__array__") and not isinstance(leaf, type) else leaf
    return array if is_array(array) else leaf


def _kind(leaf: Any) -> str:
    """f, i or u for an array of floats, integers or unsigned integers; F or I for a Python number; or nothing."""
    if is_number(leaf):
        return "I" if type(leaf) is int else "F"
    return _kind_of(leaf.dtype) if is_array(leaf) else ""


@functools.cache
def _kind_of(dtype: Any) -> str:
    return (
        "f"
        if jnp.issubdtype(dtype, jnp.inexact)
        else dtype.kind
        if jnp.issubdtype(dtype, jnp.integer)
        else ""
    )


def _without(chosen: list[bool], dropped: list[bool]) -> list[bool]:
    """Fewer leaves, unless none would be left."""
    fewer = [a and not b for a, b in zip(chosen, dropped, strict=True)]
    return fewer if any(fewer) else chosen


def _by_default(tree: PyTree, given: list[Any], kinds: list[str], every_array: bool) -> list[bool]:
    """Numbers are parameters, except what a model holds beside its float arrays: settings, buffers and statistics."""
    chosen = [
        bool(kind) and (is_array(a) or is_number(a) or not every_array)
        for a, kind in zip(given, kinds, strict=True)
    ]
    if len(given) < 2:
        return chosen
    is_weight = [
        kind in ("fiu" if every_array else "f") and is_array(a)
        for a, kind in zip(given, kinds, strict=True)
    ]
    is_weight = [a and b for a, b in zip(is_weight, chosen, strict=True)]
    if not all(is_weight):
        if not any(is_weight):
            is_weight = [is_array(a) and b for a, b in zip(given, chosen, strict=True)]
        if any(is_weight):
            chosen = _without(
                chosen, [a and not b for a, b in zip(_inside_models(tree), is_weight, strict=True)]
            )
    return chosen if every_array else _without(chosen, _statistics(tree))


def _inside_models(tree: PyTree) -> list[bool]:
    """For each leaf, whether it lies in a node other than a dict, list or tuple."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: not isinstance(node, dict | list | tuple))
    return [leaf is not node for node in nodes for leaf in jax.tree.leaves(node)]


def _statistics(tree: PyTree) -> list[bool]:
    """For each leaf, whether Flax marks it as state: a variable that is no `nnx.Param`, or Linen's "batch_stats"."""
    if isinstance(tree, Mapping) and {"params", "batch_stats"} <= tree.keys():
        return [
            getattr(path[0], "key", None) == "batch_stats"
            for path, _ in jax.tree.leaves_with_path(tree)
        ]
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return [False] * len(jax.tree.leaves(tree))
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return [
        isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]


def wanted(tree: PyTree, trainable: Any, name: str = "trainable") -> list[bool | None]:
    """For each leaf. It is None under a key that a dict leaves out."""
    # A model of booleans may be callable too, but it is no leaf.
    if callable(trainable) and jax.tree_util.all_leaves([trainable]):
        flags = [trainable(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree)]
    else:
        flags = spread(name, trainable, tree, _UNNAMED)
    for index, flag in enumerate(flags):
        if (
            flag is not None
            and flag is not _UNNAMED
            and (is_traced(flag) or np.shape(flag) != () or np.asarray(flag).dtype != bool)
        ):
            raise TypeError(
                f"`{name}` must give True or False for whole leaves, known before tracing, but for "
                f"{leaf_name(tree, index)} it gives {flag!r}."
            )
    return [None if flag is _UNNAMED else bool(flag) for flag in flags]


def _completed(name: str, prefix: PyTree, tree: PyTree, unnamed: Any) -> PyTree:
    """With the keys that its dicts leave out."""
    if isinstance(prefix, dict) and isinstance(tree, Mapping):
        if unknown := [key for key in prefix if key not in tree]:
            raise ValueError(
                f"`{name}` must have the structure of `x0`, but it names {unknown[0]!r}. Its keys are {list(tree)}."
            )
        parts = {
            key: _completed(name, prefix[key], tree[key], unnamed) if key in prefix else unnamed
            for key in tree
        }
        children, structure = jax.tree.flatten_with_path(
            tree, is_leaf=lambda node: node is not tree
        )
        keys = [getattr(path[0], "key", unnamed) for path, _ in children]
        return (
            jax.tree.unflatten(structure, [parts[key] for key in keys])
            if set(keys) == set(parts)
            else prefix
        )
    if isinstance(prefix, list | tuple) and type(prefix) is type(tree) and len(prefix) == len(tree):
        structure = jax.tree.structure(prefix, is_leaf=lambda node: node is not prefix)
        return jax.tree.unflatten(
            structure, [_completed(name, *pair, unnamed) for pair in zip(prefix, tree, strict=True)]
        )
    return prefix


def spread(name: str, prefix: PyTree, tree: PyTree, unnamed: Any = None) -> list[Any]:
    """For each leaf of `tree`, the leaf of `prefix` above it. None is a leaf."""
    structure: Any
    values, structure = jax.tree.flatten(
        _completed(name, prefix, tree, unnamed), is_leaf=lambda node: node is None
    )
    try:
        parts = structure.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` must have the structure of `x0`, or of its upper levels. {error}"
        ) from error
    return [value for value, part in zip(values, parts, strict=True) for _ in jax.tree.leaves(part)]


def leaf_name(tree: PyTree, position: int) -> str:
    return "x0" + jax.tree_util.keystr(jax.tree.leaves_with_path(tree)[position][0])
