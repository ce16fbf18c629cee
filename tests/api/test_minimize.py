"""The interface of a plain call: results, budgets, oracles and what gets compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessagd
from hessagd import Adaptive, Status, minimize_critical
from tests.helpers import START, Calls, quadratic, rosenbrock, with_spectrum

STIFF = (with_spectrum(np.logspace(0, 6, 50)), np.ones(50))


def test_result_describes_its_point():
    result = minimize_critical(rosenbrock, START)
    assert result.success is True
    assert result.status is Status.CONVERGED
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    np.testing.assert_allclose(result.value, rosenbrock(result.x), rtol=1e-6)
    np.testing.assert_allclose(result.grad, jax.grad(rosenbrock)(result.x), atol=1e-12)
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(result.grad))
    assert result.grad_norm <= 1e-6
    assert (result.aux, result.history, result.min_curvature) == (None, None, None)


def test_result_is_a_pytree_with_a_short_summary():
    result = minimize_critical(rosenbrock, START)
    copy = jax.jit(lambda result: result)(result)
    assert copy.success
    assert repr(copy) == repr(result)
    assert "CONVERGED" in repr(result)
    assert len(repr(result).splitlines()) < 10
    assert "Result" in repr(jax.tree.map(np.shape, result))


def test_pytree_start_with_args_and_aux():
    def loss(params, target):
        residual = params["w"] * params["b"][0] - target
        return jnp.sum(residual**2) + (params["b"][0] - 2) ** 2, {
            "residual": residual,
            "name": "fit",
        }

    target = np.arange(6.0).reshape(2, 3)
    result = minimize_critical(loss, {"w": np.ones((2, 3)), "b": (1.0,)}, (target,), has_aux=True)
    assert result.success
    np.testing.assert_allclose(result.x["w"], target / 2, atol=1e-5)
    assert jax.tree.structure(result.grad) == jax.tree.structure(result.x)
    np.testing.assert_allclose(
        result.aux["residual"], loss(result.x, target)[1]["residual"], atol=1e-14
    )
    assert result.aux["name"] == "fit"


@pytest.mark.parametrize(
    ("hessian", "products", "probes"),
    [
        ("exact", 50, 0),
        (hessagd.JvpHessian(chunk_size=7), 50, 0),
        ("finite_difference", 0, 50),
        (hessagd.LowRankHessian(rank=40), 80, 0),
        (lambda x, matrix, centre: matrix, 0, 0),
    ],
)
def test_each_oracle_saves_gradients_and_is_counted(hessian, products, probes):
    options = {"hessian": hessian, "method": Adaptive(hessian_cost=10), "tol": 1e-5}
    result = minimize_critical(quadratic, np.zeros(50), STIFF, **options)
    without = minimize_critical(quadratic, np.zeros(50), STIFF, max_hessians=0, **options)
    assert result.success
    assert result.n_hess >= 1
    assert result.n_hvp == products * result.n_hess
    assert result.n_grad - probes * result.n_hess < without.n_grad / 5


@pytest.mark.parametrize("cap", [0, 1, 3])
def test_max_hessians_is_a_cap_and_no_reason_to_stop(cap):
    result = minimize_critical(rosenbrock, START, max_hessians=cap, method=Adaptive(hessian_cost=2))
    assert result.success
    assert result.n_hess == cap


def test_counters_equal_the_calls_executed():
    values, hessians = Calls(), Calls()
    fun = values.of(rosenbrock)
    result = minimize_critical(fun, START, hessian=hessians.of(jax.hessian(rosenbrock)))
    assert (result.n_grad, result.n_hess) == (len(values.take()), len(hessians.take()))
    assert result.n_hess > 0
    result = minimize_critical(fun, START, hessian=hessagd.FiniteDifferenceHessian(central=True))
    assert result.n_grad == len(values.take())
    assert result.n_hess > 0


def test_a_supplied_hessian_may_be_the_blocks_of_a_pytree():
    def loss(p):
        return rosenbrock(jnp.concatenate([p["a"], p["b"].ravel()]))

    start = {"a": -np.ones(2), "b": np.zeros((1, 2))}
    blocks = minimize_critical(
        loss, start, hessian=jax.hessian(loss), method=Adaptive(hessian_cost=3)
    )
    assert blocks.success
    assert blocks.n_hess > 3
    assert (
        blocks.n_grad
        < minimize_critical(loss, start, hessian=jax.hessian(loss), max_hessians=0).n_grad
    )


def test_without_secant_pairs_momentum_accelerates():
    problem = (with_spectrum(np.linspace(1, 1e4, 50)), np.ones(50))
    result = minimize_critical(
        quadratic, np.zeros(50), problem, method=Adaptive(memory=0), max_hessians=0
    )
    assert result.success
    assert result.n_grad < 1e4  # gradient descent needs about kappa * log(1 / tol) = 1e5


def test_new_starts_data_tolerances_and_budgets_compile_nothing(compilations):
    def fun(x, target, weight):
        return rosenbrock(x - target) * weight

    often = Adaptive(hessian_cost=3)
    assert minimize_critical(fun, START, (np.zeros(2), 1.0), method=often).n_hess > 0
    assert compilations
    compilations.clear()
    rng = np.random.default_rng(0)
    for i in range(1000):
        options = {
            "tol": 10.0 ** -(4 + i % 3),
            "max_grads": 500 + i,
            "max_hessians": i % 7,
            "max_seconds": 50 + i,
        }
        result = minimize_critical(
            fun, rng.normal(size=2), (rng.normal(size=2), 1.0 + i), method=often, **options
        )
        assert result.success
    assert minimize_critical(
        fun, START, (np.zeros(2), 1.0), history=True, callback=lambda _: None
    ).success
    assert not compilations


def test_history_and_callback_see_each_step_and_change_nothing():
    seen = []
    options = {"method": Adaptive(hessian_cost=8)}
    result = minimize_critical(rosenbrock, START, history=True, callback=seen.append, **options)
    plain, history = minimize_critical(rosenbrock, START, **options), result.history
    np.testing.assert_array_equal(result.x, plain.x)
    assert (result.n_grad, result.n_hess) == (plain.n_grad, plain.n_hess)
    assert history.value[0] == pytest.approx(24.2)
    assert (history.value[-1], history.n_grad[-1]) == (result.value, result.n_grad)
    assert len(history.value) > result.n_grad / 2
    assert np.all(np.diff(history.value) <= 0)
    assert history.refreshed.sum() == result.n_hess > 0
    assert [progress.grad_norm for progress in seen] == list(history.grad_norm)
    assert all(
        progress.value == pytest.approx(float(rosenbrock(progress.x)), rel=1e-6)
        for progress in seen
    )


def test_progress_bar_goes_to_stderr_and_only_when_asked(capsys):
    minimize_critical(rosenbrock, START)
    assert capsys.readouterr() == ("", "")
    result = minimize_critical(rosenbrock, START, progress=True)
    printed = capsys.readouterr()
    assert f"{result.n_grad} gradients" in printed.err
    assert not printed.out


def test_no_implicit_promotion_of_rank_or_dtype():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = minimize_critical(
            lambda x: rosenbrock(x),
            np.zeros(50, np.float32),
            method=Adaptive(hessian_cost=20),
            second_order=True,
        )
    assert result.success
    assert result.n_hess > 1


def test_a_hessian_of_infinite_cost_is_never_due():
    result = minimize_critical(rosenbrock, START, method=Adaptive(hessian_cost=np.inf))
    assert result.success
    assert result.n_hess == 0
