"""Hessians that are sparse but for a term of low rank, and limits of time and threads."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd import Adaptive, laplace, minimize_critical
from hessagd._curvature import sparse_metric as metric
from hessagd._sparse import factor, fill
from tests.api.test_sparse import SIZE, solve, spline
from tests.helpers import python

MIXING = np.random.default_rng(0).normal(size=(10, SIZE))
TERMS = {
    "sum": lambda x: 1e3 * (x.mean() - 0.5) ** 2,
    "rank ten": jax.jit(
        lambda x: jnp.sum(jnp.sqrt(1 + (MIXING @ x - 50) ** 2)) + jnp.sum((MIXING @ x) ** 2)
    ),
    "groups": lambda x: jnp.sum(jax.ops.segment_sum(x**3, np.arange(SIZE) // 200, 6) ** 2),
    "softmax": lambda x: 1e3 * jax.nn.logsumexp(x),
}


@pytest.mark.parametrize("term", TERMS)
def test_steps_and_error_bars_with_a_term_over_all_variables(term):
    fun = jax.jit(lambda x: spline(x) + TERMS[term](x))
    result = minimize_critical(fun, np.zeros(SIZE), tol=1e-5, max_grads=3 * solve().n_grad)
    assert result.success
    assert result.n_hvp < SIZE / 2
    fit, hessian = laplace(fun, result.x, hessian="sparse"), jax.jit(jax.hessian(fun))(result.x)
    covariance = np.linalg.inv(hessian)
    assert type(fit._gaussian).__name__ == "SparseGaussian"
    np.testing.assert_allclose(fit.std, np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert float(fit.logdet) == pytest.approx(np.linalg.slogdet(hessian)[1], abs=1e-4)


def test_a_random_walk_whose_level_only_its_sum_fixes():
    def walk(x, weight):
        return jnp.sum(jnp.diff(x) ** 2) / 2 + weight * jnp.sum(x) ** 2

    sparse, dense = (
        laplace(walk, np.zeros(300), 100.0, hessian=hessian) for hessian in ("sparse", "jvp")
    )
    np.testing.assert_allclose(sparse.covariance, dense.covariance, atol=1e-4)
    draws = np.asarray(sparse.sample(jax.random.key(0), 2000))
    np.testing.assert_allclose(draws.std(axis=0), dense.std, rtol=0.1)
    assert draws.sum(axis=1).std() == pytest.approx(200**-0.5, rel=0.1)
    assert np.isinf(laplace(walk, np.zeros(300), 0.0, hessian="sparse").std).all()


def test_a_sparse_part_that_is_indefinite_by_itself_is_no_saddle():
    def fun(x):
        return jnp.sum(jnp.diff(x) ** 2) - 1e-4 * jnp.sum(x**2) + jnp.sum(x) ** 2

    sparse, dense = (laplace(fun, np.zeros(300), hessian=hessian) for hessian in ("sparse", "jvp"))
    np.testing.assert_allclose(sparse.std, dense.std, rtol=1e-4)


def test_with_bounds():
    result = minimize_critical(
        lambda x: spline(x) + TERMS["sum"](x),
        np.zeros(SIZE),
        bounds=(None, 1.0),
        tol=1e-4,
        max_grads=1500,
    )
    assert result.success
    assert np.max(result.x) == 1


def test_a_factorisation_that_would_overrun_max_seconds_is_not_begun(monkeypatch):
    monkeypatch.setattr(fill.Fill, "factor_cost", 1e13)
    monkeypatch.setattr(factor.Factor, "attempt", lambda *_: pytest.fail("It was begun."))
    result = solve(hessian="sparse", max_seconds=1000, method=Adaptive(hessian_cost=5))
    assert result.success  # by other means


def test_a_plain_call_needs_no_callback(monkeypatch):
    monkeypatch.setattr(metric, "on_host", lambda *_: pytest.fail("It was used."))
    assert solve(hessian="sparse").success


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
def test_traced_solves_and_draws_do_not_deadlock_on_one_core():
    script = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, scipy.sparse, hessagd
d = 40_000
fun = lambda x: jnp.sum(jnp.cosh(x - jnp.sin(jnp.arange(d) / 40))) + 1e3 * jnp.sum(jnp.diff(x) ** 2)
pattern = hessagd.SparseHessian(scipy.sparse.eye_array(d, k=1))
solve = jax.jit(lambda x: hessagd.minimize_critical(fun, x, hessian=pattern, tol=1, max_grads=60))
first = solve(jnp.zeros(d))
fit = hessagd.laplace(fun, first.x, hessian=pattern)
draw = jax.jit(lambda key: fit.sample(key, 20).std())
works = lambda k: bool(solve(jnp.zeros(d)).n_hess * draw(jax.random.key(k)) > 0)
with ThreadPoolExecutor(4) as pool:
    print(sum(pool.map(works, range(12))))
"""
    assert python("-W", "ignore", "-c", script).strip() == "12"
