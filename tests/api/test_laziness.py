"""Compiled code computes only the Hessians that it counts.

The test counts calls that XLA is free to move.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hessagd
from hessagd import Adaptive, minimize_critical

NEVER = Adaptive(hessian_cost=1e6)
CALLS = []


def tick(x):
    CALLS.append(1)
    return x


@jax.custom_jvp
def slope(x):
    return jnp.sinh(x)


@slope.defjvp
def _(primals, tangents):
    return slope(*primals), jnp.cosh(counted(*primals)) * tangents[0]


@jax.custom_jvp
def bowl(x):
    """Its second derivative, and nothing else, calls `tick`."""
    return jnp.sum(jnp.cosh(x))


bowl.defjvps(lambda tangent, _, x: slope(x) @ tangent)


def counted(x):
    return jax.pure_callback(
        tick, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


def supplied(x):
    return jnp.diag(jnp.cosh(counted(x)))


def solve(hessian, method):
    return lambda x: minimize_critical(bowl, x, hessian=hessian, method=method, tol=1e-6).n_hess


def batch(hessian, method):
    return lambda x: jax.vmap(solve(hessian, method))(jnp.stack([x, x])).max()


def updates(optimizer):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=bowl)
        return (x + change, state), None

    return lambda x: optax.tree.get(
        jax.lax.scan(step, (x, optimizer.init(x)), length=6)[0][1], "n_hess"
    )


def whole(hessian, method):
    return updates(hessagd.hessian_agd(hessian=hessian, method=method))


def metric(hessian, method):
    return updates(
        optax.chain(
            hessagd.scale_by_lazy_hessian(hessian=hessian, method=method), optax.scale(-0.5)
        )
    )


def calls_of(function):
    CALLS.clear()
    n_hess = int(jax.jit(function)(jnp.linspace(-3, 2, 8)))
    return n_hess, len(CALLS)


@pytest.mark.parametrize(
    ("interface", "hessian"),
    [(interface, supplied) for interface in (solve, batch, whole, metric)]
    + [(solve, "exact"), (batch, "jvp"), (whole, "low_rank"), (metric, "exact")],
)
def test_no_hessian_is_computed_unless_it_is_counted(interface, hessian):
    assert calls_of(interface(hessian, NEVER)) == (0, 0)


def test_each_counted_hessian_is_computed_once():
    n_hess, calls = calls_of(solve("exact", Adaptive(hessian_cost=3)))
    assert calls == n_hess > 0


def test_differences_cost_only_the_gradients_that_are_counted():
    @jax.custom_vjp
    def fun(x):
        return jnp.sum(jnp.cosh(x))

    fun.defvjp(
        lambda x: (jnp.sum(jnp.cosh(x)), x), lambda x, weight: (weight * jnp.sinh(counted(x)),)
    )
    n_grad, calls = calls_of(lambda x: minimize_critical(fun, x, method=NEVER, tol=1e-6).n_grad)
    np.testing.assert_equal(calls, n_grad)
