"""Calls a NumPy function from compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from hessagd._backend.control import varied, varying_axes


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`function(*args)`, a pure function whose result has the shapes and dtypes of `like`.

    `jax.pure_callback` copies its arguments on XLA's threads, and so deadlocks on a CPU if all of those are waiting in
    callbacks. There the function gets the buffers themselves. Float64 travels as pairs of integers: a callback may run
    on a thread that does not see `jax.enable_x64`.
    """
    (inputs, given), (outputs, wanted) = jax.tree.flatten(args), jax.tree.flatten(like)
    kinds = tuple(tuple(np.dtype(leaf.dtype) for leaf in leaves) for leaves in (inputs, outputs))
    words = [
        jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype == np.float64 else leaf
        for leaf in inputs
    ]
    shapes = [
        jax.ShapeDtypeStruct(
            *(
                ((*leaf.shape, 2), np.uint32)
                if leaf.dtype == np.float64
                else (leaf.shape, leaf.dtype)
            )
        )
        for leaf in outputs
    ]
    call = functools.partial(_call, function, given, *kinds)
    results = jax.lax.platform_dependent(
        *words,
        cpu=buffer_callback(functools.partial(_in_place, call), shapes, vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, call, shapes, vmap_method="sequential"),
    )
    results = [
        jax.lax.bitcast_convert_type(leaf, dtype) if dtype == np.float64 else leaf
        for leaf, dtype in zip(results, kinds[1], strict=True)
    ]
    return varied(jax.tree.unflatten(wanted, results), varying_axes(inputs))


def _in_place(call: Callable[..., Any], _context: Any, outputs: Any, *inputs: Any) -> None:
    """The function gets copies, which it may keep."""
    for output, result in zip(
        outputs, call(*(np.asarray(buffer).copy() for buffer in inputs)), strict=True
    ):
        np.asarray(output)[...] = result


def _call(
    function: Callable[..., Any], structure: Any, given: Any, wanted: Any, *words: Any
) -> list[np.ndarray]:
    inputs = [
        np.asarray(leaf).view(dtype)[..., 0] if dtype == np.float64 else np.asarray(leaf)
        for leaf, dtype in zip(words, given, strict=True)
    ]
    with np.errstate(all="ignore"):
        results = jax.tree.leaves(function(*jax.tree.unflatten(structure, inputs)))
        outputs = [
            np.asarray(leaf, dtype, order="C") for leaf, dtype in zip(results, wanted, strict=True)
        ]
    return [
        leaf[..., None].view(np.uint32) if leaf.dtype == np.float64 else leaf for leaf in outputs
    ]
