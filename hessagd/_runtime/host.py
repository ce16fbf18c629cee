"""Calls a NumPy function from compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._runtime.control import varied, varying_axes


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`function(*args)`, a pure function whose result has the shapes and dtypes of `like`.

    Float64 travels as pairs of integers: a callback may run on a thread that does not see `jax.enable_x64`.
    """
    (inputs, given), (outputs, wanted) = jax.tree.flatten(args), jax.tree.flatten(like)
    kinds = tuple(tuple(np.dtype(leaf.dtype) for leaf in leaves) for leaves in (inputs, outputs))
    words = [jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype == np.float64 else leaf for leaf in inputs]
    shapes = [
        jax.ShapeDtypeStruct(*(((*leaf.shape, 2), np.uint32) if leaf.dtype == np.float64 else (leaf.shape, leaf.dtype)))
        for leaf in outputs
    ]
    results = jax.pure_callback(
        functools.partial(_call, function, given, *kinds), shapes, *words, vmap_method="sequential"
    )
    results = [
        jax.lax.bitcast_convert_type(leaf, dtype) if dtype == np.float64 else leaf
        for leaf, dtype in zip(results, kinds[1], strict=True)
    ]
    return varied(jax.tree.unflatten(wanted, results), varying_axes(inputs))


def _call(function: Callable[..., Any], structure: Any, given: Any, wanted: Any, *words: Any) -> list[np.ndarray]:
    inputs = [
        np.asarray(leaf).view(dtype)[..., 0] if dtype == np.float64 else np.asarray(leaf)
        for leaf, dtype in zip(words, given, strict=True)
    ]
    with np.errstate(all="ignore"):
        results = jax.tree.leaves(function(*jax.tree.unflatten(structure, inputs)))
        outputs = [np.asarray(leaf, dtype) for leaf, dtype in zip(results, wanted, strict=True)]
    return [leaf[..., None].view(np.uint32) if leaf.dtype == np.float64 else leaf for leaf in outputs]
