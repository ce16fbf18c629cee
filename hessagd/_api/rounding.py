"""Starts whose leaves are narrower than the solver's vector: float16, bfloat16, or float32 beside float64.

Rounding such a leaf at each call makes `fun` a staircase that no line search can descend. So the solve runs on a
widened copy, and its answer is rounded and judged afresh.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hessagd._backend.arrays import PyTree, select
from hessagd._problem.binding import Binding
from hessagd._result import Result
from hessagd._status import Note, Status


def widened(binding: Binding) -> PyTree:
    """The start with every variable in the solver's dtype."""
    layout = binding.problem.layout
    complex_dtype = np.result_type(layout.dtype, 1j)
    wide = [
        leaf.astype(complex_dtype if jnp.iscomplexobj(leaf) else layout.dtype)
        for leaf in layout.unravel(binding.x)
    ]
    return layout.tree(wide, binding.settings)


def moved_to(binding: Binding, x: PyTree) -> Binding:
    """The original call, started at the rounding of a widened point."""
    layout = binding.problem.layout
    leaves = zip(layout.slots, layout.variables(jax.tree.leaves(x)), strict=True)
    return binding._replace(x=layout.ravel([leaf.astype(slot.dtype) for slot, leaf in leaves]))


def bounds_of(binding: Binding) -> Any:
    """The bounds as they were rounded for the original leaves, so that rounding the answer cannot cross them."""
    layout, box = binding.problem.layout, binding.problem.box(binding.data)

    def side(vector: Any) -> PyTree:
        ends = np.cumsum([slot.size for slot in layout.slots])
        parts = zip(layout.slots, ends, strict=True)
        return layout.tree(
            [
                None if s.is_complex else vector[end - s.size : end].reshape(s.shape)
                for s, end in parts
            ]
        )

    return box and (side(box.lower), side(box.upper))


def combined(found: Result, rounded: Result, needs_found: bool, excuses_rounding: bool) -> Result:
    """The rounded point, with the account of the run that found it.

    `needs_found` says that success depends on more than the gradient. With `excuses_rounding`, a point is as good
    as the answer that it is the rounding of.
    """
    lost = select(rounded.status == Status.NON_FINITE, Status.NON_FINITE, Status.PRECISION_LIMIT)
    is_solved = rounded.success & (found.success | (not needs_found))
    is_solved |= excuses_rounding & found.success & (rounded.status != Status.NON_FINITE)
    return dataclasses.replace(
        found,
        **{
            name: getattr(rounded, name)
            for name in ("x", "value", "grad", "grad_norm", "aux", "residuals")
        },
        status=select(is_solved, Status.CONVERGED, select(found.success, lost, found.status)),
        n_grad=found.n_grad + 1,
        _notes=found._notes | Note.LOW_PRECISION.value,
    )
