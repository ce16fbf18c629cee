"""A pooled loop gives each member of a batch what a loop of its own would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd import least_squares, minimize_critical
from hessagd._backend.control import loop
from hessagd._backend.pool import pooled_loop


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    """The tests have several, on which no batch is pooled."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def collatz(run, start, limit):
    """The lengths of its runs vary widely, and the carry has leaves of every kind."""

    def step(carry):
        n, steps, is_odd, path = carry
        n = jnp.where(is_odd, 3 * n + 1, n // 2)
        return n, steps + 1, n % 2 == 1, jnp.append(path[1:], n / limit)

    first = start, np.int32(0), start % 2 == 1, np.zeros(3)
    return run(lambda carry: (carry[0] > 1) & (carry[1] < limit), step, first)


@pytest.mark.parametrize("shape", [(), (5,), (1000,), (2, 300), (300, 2)])
def test_every_member_ends_as_in_a_plain_loop(shape):
    starts = jnp.arange(1, np.prod(shape, dtype=int) + 1).reshape(shape)

    def results(run):
        def one(start):
            return collatz(run, start, limit=50 + start % 90)

        for _ in shape:
            one = jax.vmap(one)
        return jax.jit(one)(starts + 26)

    for found, expected in zip(results(pooled_loop), results(loop), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_array_equal(found, expected)


def test_a_large_batch_does_not_wait_for_its_slowest_member():
    passes = []

    def counted(n):
        passes.append(n.size)
        return n - 1

    def countdown(n):
        def step(n):
            return jax.pure_callback(counted, n, n, vmap_method="expand_dims")

        return pooled_loop(lambda n: n > 0, step, n)

    starts = jnp.full(1024, 4).at[500].set(100)
    assert not jax.vmap(countdown)(starts).any()
    assert sum(passes) < 1024 * 100 / 8


def test_a_batch_of_bounded_curve_fits_has_the_values_and_derivatives_of_single_ones():
    times = np.linspace(0, 3, 20)

    def rate(truth):
        def residuals(p):
            return p[0] * jnp.exp(-p[1] * times) - 2 * jnp.exp(-truth * times)

        return least_squares(residuals, np.ones(2), bounds=(0, 2.5)).x[1]

    truths = np.linspace(0.2, 2.2, 300)
    rates, slopes = jax.vmap(jax.value_and_grad(rate))(truths)
    np.testing.assert_allclose(rates, truths, rtol=1e-6)
    np.testing.assert_allclose(slopes, 1, rtol=1e-5)


def test_a_large_batch_of_fits_matches_its_closed_form():
    def loss(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    centres = np.random.default_rng(0).normal(size=(500, 3)) * np.linspace(0, 3, 500)[:, None]
    results = jax.vmap(lambda centre: minimize_critical(loss, np.zeros(3), centre))(centres)
    assert results.success.all()
    np.testing.assert_allclose(results.x, centres, atol=1e-5)
