"""What a call keeps must not change a later one."""

import jax
import jax.numpy as jnp
import numpy as np

import hessagd


def test_a_reused_buffer_does_not_change_a_later_problem():
    def make(target):
        return jax.jit(lambda x: jnp.sum((x - target) ** 2))

    buffer = np.ones(3)
    hessagd.minimize_critical(make(buffer), np.zeros(3), tol=1e-8)
    buffer[:] = 100
    result = hessagd.minimize_critical(
        make(np.ones(3)), np.zeros(3), tol=1e-8, method=hessagd.Adaptive(memory=5)
    )
    np.testing.assert_allclose(result.x, 1)


def test_clear_cache_of_a_jitted_function_is_seen():
    settings = {"target": 1.0}
    fun = jax.jit(lambda x: (x - settings["target"]) ** 2)
    hessagd.minimize_critical(fun, 0.0, tol=1e-8)
    settings["target"] = 5.0
    fun.clear_cache()
    np.testing.assert_allclose(hessagd.minimize_critical(fun, 0.0, tol=1e-8).x, 5)


def test_a_dense_data_set_does_not_spoil_a_later_sparse_one():
    d = 3000
    y = 340 + np.sin(np.arange(d) / 40) + np.arange(d) / 100

    def loss(x, weight):
        fit = jnp.sum(jnp.sqrt(1 + (x - y) ** 2)) + 1e6 * jnp.sum(jnp.diff(x, 2) ** 2)
        return fit + weight * jnp.sum(jnp.abs(jnp.fft.rfft(x)) ** 2 / (1 + np.arange(d // 2 + 1)))

    hessagd.minimize_critical(loss, np.full(d, 340.0), 1.0, tol=1e-4, max_grads=300)
    result = hessagd.minimize_critical(loss, np.full(d, 340.0), 0.0, tol=1e-4, max_grads=300)
    assert result.success
