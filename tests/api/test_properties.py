"""Promises that hold for any objective, scale, dtype, pytree and budget."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hessagd import Adaptive, minimize_critical
from tests.helpers import Calls

pytestmark = pytest.mark.once

SIZE = 6
SHAPES = {
    "vector": lambda v: v,
    "nested": lambda v: {"a": v[:4].reshape(2, 2), "b": (v[4], v[5:], v[:0])},
}


def family(tree, matrix, weights, units, scale, offset, wall):
    """Convex, wavy, kinked and unbounded terms in any mix, with NaN beyond a wall."""
    x = units * jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    z = matrix @ x
    terms = [z**2, z**4, jnp.cos(3 * z), jnp.log1p(z**2), jnp.exp(jnp.tanh(z)), jnp.abs(z - 1), z]
    return jnp.where(
        x[0] < wall, scale * (weights @ jnp.stack(terms).sum(axis=1) + offset), jnp.nan
    )


@functools.cache
def instruments():
    values, hessians = Calls(), Calls()

    def hessian(tree, *args):
        return jax.hessian(family)(tree, *args)

    return values, values.of(family), hessians, hessians.of(hessian)


fresh = jax.jit(jax.value_and_grad(family))


@pytest.mark.parametrize(
    ("dtype", "shape", "oracle", "memory"),
    [
        (np.float64, "vector", "supplied", 20),
        (np.float32, "nested", "finite_difference", 1),
        (np.float32, "vector", "supplied", 0),
    ],
)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**31),
    log_scale=st.integers(-8, 8),
    log_units=st.sampled_from([0, 1, 3]),
    offset=st.sampled_from([0.0, 1e3]),
    wall=st.sampled_from([np.inf, 3.0, 0.5]),
    relative_tol=st.sampled_from([0.0, 1e-2, 1e-4, 1e-8]),
    max_grads=st.sampled_from([1, 2, 7, 40, 400]),
    max_hessians=st.sampled_from([None, 0, 1, 3]),
)
def test_promises(
    dtype,
    shape,
    oracle,
    memory,
    seed,
    log_scale,
    log_units,
    offset,
    wall,
    relative_tol,
    max_grads,
    max_hessians,
):
    rng, eps, scale = np.random.default_rng(seed), np.finfo(dtype).eps, 10.0**log_scale
    units = 10.0 ** rng.uniform(-log_units, log_units, SIZE)
    weights = rng.random(7) * (rng.random(7) < [0.7, 0.5, 0.5, 0.5, 0.5, 0.15, 0.3])
    args = tuple(
        np.asarray(a, dtype)
        for a in (rng.normal(size=(SIZE, SIZE)), weights, units, scale, offset, wall)
    )
    x0 = SHAPES[shape]((rng.normal(size=SIZE) / units).astype(dtype))
    values, fun, hessians, hessian = instruments()
    options = {
        "tol": relative_tol * scale,
        "max_grads": max_grads,
        "max_hessians": max_hessians,
        "hessian": hessian if oracle == "supplied" else oracle,
        "method": Adaptive(memory, hessian_cost=8),
    }
    values.take(), hessians.take()
    result = minimize_critical(fun, x0, args, **options)

    assert result.n_grad == len(values.take()) <= max_grads
    assert oracle != "supplied" or result.n_hess == len(hessians.take())
    assert max_hessians is None or result.n_hess <= max_hessians
    assert [leaf.dtype for leaf in jax.tree.leaves(result.x)] == [dtype] * len(jax.tree.leaves(x0))

    start_value, (value, grad) = fresh(x0, *args)[0], fresh(result.x, *args)
    assert result.success == (
        np.isfinite(result.value) and result.grad_norm <= dtype(options["tol"])
    )
    if np.isfinite(start_value):
        # Two compilations of one formula differ by the rounding of its terms.
        size = max(
            1.0,
            *(
                float(np.max(np.abs(leaf * u)))
                for leaf, u in zip(
                    np.concatenate([np.ravel(a) for a in jax.tree.leaves(result.x)]),
                    units,
                    strict=True,
                )
            ),
        )
        rounding = 64 * float(eps) * (abs(float(value)) + scale * size)
        assert abs(float(result.value) - float(value)) <= rounding
        assert result.value <= start_value + 64 * eps * abs(start_value)
        if result.success:
            norm = np.linalg.norm(
                np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(grad)]).astype(float)
            )
            assert norm <= options["tol"] + 16 * float(eps) * scale * units.max()
    else:
        assert not result.success

    again = minimize_critical(fun, x0, args, **options)
    jax.tree.map(np.testing.assert_array_equal, result, again)
