"""Sparse Hessians, as users meet them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import hessagd
from benchmarks.problems.brief import counts_map
from hessagd import SparseHessian, Status, minimize_critical
from hessagd._adaptive.compiled_loop import CompiledLoop
from tests.helpers import python, rosenbrock

SIZE = 1200
SEEN = np.sin(np.arange(SIZE) / 100)
SECOND = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(SIZE - 2, SIZE))
BAND = (SECOND.T @ SECOND).tocsr()


@jax.jit
def spline(x, seen=SEEN):
    """Gradients alone need many thousands of steps."""
    return 1e6 * jnp.sum(jnp.diff(x, 2) ** 2) + jnp.sum(jnp.cosh(x - seen))


def spline_hessian(x):
    return 2e6 * BAND + scipy.sparse.diags_array(np.cosh(np.asarray(x) - SEEN))


def solve(**options):
    return minimize_critical(spline, np.zeros(SIZE), **{"tol": 1e-5, "max_grads": 150} | options)


def test_sparsity_of_a_pytree_with_a_shared_parameter():
    def fun(p):
        return jnp.sum(jnp.exp(p["shared"]) * jnp.diff(p["path"]) ** 2) + p["held"] ** 2, None

    x = {"held": 1.0, "path": np.zeros(SIZE), "shared": 0.0}
    pattern = hessagd.sparsity(
        fun, x, has_aux=True, trainable={"held": False, "path": True, "shared": True}
    )
    expected = np.abs(np.subtract.outer(*[np.arange(SIZE + 1)] * 2)) <= 1
    expected[-1] = expected[:, -1] = True
    assert pattern.dtype == bool
    np.testing.assert_array_equal(pattern.toarray(), expected)


def test_auto_finds_it_and_repeats_itself():
    first, again, watched = solve(), solve(), solve(history=True)
    assert first.success
    assert 0 < first.n_hvp < SIZE / 4
    for other in (again, watched):
        assert (other.n_grad, other.n_hess, other.n_hvp) == (
            first.n_grad,
            first.n_hess,
            first.n_hvp,
        )
        np.testing.assert_array_equal(other.x, first.x)
    assert not solve(max_hessians=0).success


def test_with_ample_gradients_a_search_waits_until_the_steps_have_cost_as_much():
    history = solve(max_grads=100_000, history=True).history
    assert history.grad_norm[-1] <= 1e-5
    assert 100 < history.n_grad[np.argmax(history.n_hvp > 0)] < 1000


def test_a_brief_run_of_a_few_hundred_variables_spends_nothing_on_curvature(monkeypatch):
    calls, advance, (loss, start) = [], CompiledLoop.call, counts_map()
    monkeypatch.setattr(CompiledLoop, "call", lambda *args: calls.append(1) or advance(*args))
    result = minimize_critical(loss, start, tol=1e-5)
    assert (result.success, result.n_hvp, len(calls)) == (True, 0, 1)


def test_auto_gives_sparse_hessians_up_where_they_do_not_help():
    """The chained valley is solved one variable after another, by any method."""
    result = minimize_critical(rosenbrock, np.zeros(1000), tol=1e-5)
    assert result.success
    assert 0 < result.n_hess < result.n_grad / 100


def test_counters_caps_and_second_order():
    given = solve(hessian=SparseHessian(scipy.sparse.triu(BAND)))
    assert given.success
    assert given.n_hvp == 6 * given.n_hess  # five groups and the check
    assert solve(hessian="sparse", max_hessians=1).n_hess == 1
    assert solve(hessian="sparse", max_hessians=0).n_hvp == 0
    assert solve(hessian="sparse", second_order=True).min_curvature > 0


def test_float32_and_an_indefinite_singular_hessian(x64_off):
    def rings(x):
        points = x.reshape(-1, 2)
        return jnp.sum((jnp.sum(points**2, axis=1) - 1) ** 2) + jnp.sum(
            jnp.diff(points, axis=0) ** 2
        )

    result = minimize_critical(
        rings, 0.1 * np.cos(np.arange(400) / 200), hessian="sparse", tol=1e-3
    )
    assert result.success
    assert result.n_hess > 0
    assert result.value < 1e-3


def test_a_wrong_pattern_is_mended():
    result = solve(hessian=SparseHessian(scipy.sparse.eye_array(SIZE)))
    assert result.success


def test_a_pattern_that_changes_with_the_data_or_with_x():
    @jax.jit
    def springs(x, order):
        gaps = jnp.diff(x[order], 2)
        contact = jnp.maximum(x[:100] + x[-100:] - 0.5, 0)
        return 1e6 * jnp.sum(gaps**2) + jnp.sum(jnp.cosh(x - 1)) + 1e4 * jnp.sum(contact**3)

    for order in (np.arange(SIZE), np.arange(SIZE).reshape(3, -1).T.ravel()):
        assert minimize_critical(
            springs, np.zeros(SIZE), order, hessian="sparse", tol=1e-5, max_grads=300
        ).success


def test_the_users_own_sparse_hessians():
    band = sparse.BCOO.from_scipy_sparse(2e6 * BAND)

    def traceable(x):
        return band + sparse.BCOO(
            (jnp.cosh(x - SEEN), np.arange(SIZE, dtype=np.int32).repeat(2).reshape(-1, 2)),
            shape=band.shape,
        )

    for hessian in (spline_hessian, traceable):
        result = solve(hessian=hessian)
        assert (result.success, result.n_hvp) == (True, 0)
    assert jax.jit(lambda: solve(hessian=traceable))().success
    both = jax.jit(jax.value_and_grad(spline))
    found = scipy.optimize.minimize(
        both, np.zeros(SIZE), jac=True, hess=spline_hessian, method=hessagd.scipy_method, tol=1e-5
    )
    assert found.success
    np.testing.assert_allclose(found.hess_inv @ (spline_hessian(found.x) @ SEEN), SEEN, atol=1e-7)


def test_a_given_pattern_under_jit_vmap_and_grad():
    def mean(seen):
        result = minimize_critical(
            spline, np.zeros(SIZE), seen, hessian=SparseHessian(BAND), tol=1e-6, max_grads=150
        )
        return result.x.mean(), result

    (_, results), slopes = jax.jit(jax.vmap(jax.value_and_grad(mean, has_aux=True)))(
        np.stack([SEEN, SEEN / 2])
    )
    assert results.success.all()
    x = np.asarray(results.x[0])
    expected = np.cosh(x - SEEN) * scipy.sparse.linalg.spsolve(
        spline_hessian(x).tocsc(), np.full(SIZE, 1 / SIZE)
    )
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-6)


def test_under_jit_a_wrong_pattern_is_reported():
    result = jax.jit(lambda: solve(hessian=SparseHessian(np.eye(SIZE))))()
    assert result.status == Status.MAX_GRADS
    assert "outside `pattern`" in result.message


def test_float64_that_only_a_context_turns_on():
    script = """
import jax, jax.numpy as jnp, hessagd
with jax.enable_x64(True):
    heights = lambda: jnp.sin(jnp.arange(5000) / 100)
    fun = lambda x: 1e6 * jnp.sum(jnp.diff(x, 2) ** 2) + jnp.sum(jnp.cosh(x - heights()))
    options = {"hessian": "sparse", "tol": 1e-5, "max_grads": 150}
    print(hessagd.minimize_critical(fun, jnp.zeros(5000), **options).success)
"""
    assert python("-c", script).strip() == "True"


def test_a_factor_that_would_not_fit(monkeypatch):
    first, second = np.random.default_rng(0).integers(3000, size=(2, 12_000))

    def network(x):
        return np.logspace(0, 5, 12_000) @ (x[first] - x[second]) ** 2 + jnp.sum(
            jnp.cosh(x - np.arange(3000) % 2)
        )

    monkeypatch.setenv("HESSAGD_MAX_MEMORY_GB", "0.02")
    with pytest.raises(MemoryError, match="sparse factor"):
        minimize_critical(network, np.zeros(3000), hessian="sparse")
    assert minimize_critical(network, np.zeros(3000), tol=1e-5).success


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: solve(hessian=SparseHessian(np.eye(3))),
            r"`pattern` must have shape \(1200, 1200\)",
        ),
        (lambda: SparseHessian(np.ones((2, 3))), "square"),
        (lambda: jax.jit(lambda: solve(hessian="sparse"))(), "hessagd.sparsity"),
        (lambda: solve(hessian="sparse", method=hessagd.Certified(1, 1)), "`Certified`"),
        (lambda: hessagd.hessian_agd(hessian="sparse"), "minimize_critical"),
        (lambda: hessagd.sparsity(lambda x: jnp.sum(x) ** 2, SEEN), "dense"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
