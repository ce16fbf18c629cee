"""The unconstrained CUTEst problems, as the sif2jax package writes them in JAX."""

import importlib
import importlib.util
import sys

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

# Their gradients take so long that they alone would set the running time.
_TOO_SLOW = {"DMN15102LS", "DMN15103LS"}


def _unconstrained():
    """Import one subpackage without running the `__init__` of its parents, which takes over a minute."""
    for parent in ("sif2jax", "sif2jax.cutest"):
        if parent not in sys.modules:
            sys.modules[parent] = importlib.util.module_from_spec(importlib.util.find_spec(parent))
    return importlib.import_module("sif2jax.cutest._unconstrained_minimisation").unconstrained_minimisation_problems


def _flattened(problem):
    start, unravel = ravel_pytree(problem.y0)
    args = problem.args
    return lambda x: problem.objective(unravel(x), args), jnp.asarray(start, float)


def problems(smallest, largest):
    """{name: (objective, start)} for the problems with smallest <= d <= largest."""
    chosen = [p for p in _unconstrained() if p.name not in _TOO_SLOW and smallest <= p.num_variables() <= largest]
    return {problem.name: _flattened(problem) for problem in chosen}
