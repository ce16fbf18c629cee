"""The unconstrained and the bound-constrained CUTEst problems, as sif2jax writes them in JAX."""

import importlib
import importlib.util
import sys

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

# Their gradients take so long that they alone would set the running time.
_TOO_SLOW = {"DMN15102LS", "DMN15103LS"}


def _collection(package, name):
    """Import one subpackage without the `__init__` of its parents, which takes over a minute."""
    for parent in ("sif2jax", "sif2jax.cutest"):
        if parent not in sys.modules:
            sys.modules[parent] = importlib.util.module_from_spec(importlib.util.find_spec(parent))
    vars(sys.modules["sif2jax"]).update(
        (key, value)
        for key, value in vars(importlib.import_module("sif2jax._problem")).items()
        if key.startswith("Abs")
    )
    return getattr(importlib.import_module(f"sif2jax.cutest.{package}"), name)


def _flattened(problem):
    start, unravel = ravel_pytree(problem.y0)
    args = problem.args
    return lambda x: problem.objective(unravel(x), args), jnp.asarray(start, float)


def problems(smallest, largest):
    """{name: (objective, start)} for the problems with smallest <= d <= largest."""
    chosen = [
        p
        for p in _collection("_unconstrained_minimisation", "unconstrained_minimisation_problems")
        if p.name not in _TOO_SLOW and smallest <= p.num_variables() <= largest
    ]
    return {problem.name: _flattened(problem) for problem in chosen}


def bounded_problems(largest):
    """{name: (objective, start, (lower, upper))} for the problems with d <= largest."""
    quadratic = _collection("_quadratic_problems", "bounded_quadratic_problems")
    chosen = [
        p
        for p in (
            *_collection("_bounded_minimisation", "bounded_minimisation_problems"),
            *quadratic,
        )
        if p.num_variables() <= largest
    ]
    return {
        p.name: (
            *_flattened(p),
            tuple(np.asarray(ravel_pytree(side)[0], float) for side in p.bounds),
        )
        for p in chosen
    }
