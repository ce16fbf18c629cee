"""`marginal`, against closed forms and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm

from hessagd import laplace, marginal, minimize_critical, profile
from hessagd._inference import latent

pytestmark = pytest.mark.once
RNG = np.random.default_rng(0)
GROUPS = 2 + 0.8 * RNG.normal(size=(12, 1)) + RNG.normal(size=(12, 5))
START = {"log_sd": 0.0, "mean": 0.0}


def intercepts(x, effects, y):
    return -jnp.sum(norm.logpdf(y, x["mean"] + effects[:, None])) - jnp.sum(
        norm.logpdf(effects, 0, jnp.exp(x["log_sd"]))
    )


def exact(x, y=GROUPS):
    return -jnp.sum(
        multivariate_normal.logpdf(y, jnp.full(5, x["mean"]), jnp.eye(5) + jnp.exp(2 * x["log_sd"]))
    )


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@pytest.fixture(scope="module")
def nll():
    return marginal(intercepts, START, np.zeros(12), GROUPS)


def test_a_gaussian_model_is_exact_in_value_gradient_errors_and_intervals(nll):
    x = {"log_sd": -0.3, "mean": 1.0}
    np.testing.assert_allclose(
        *(flat(jax.jit(jax.value_and_grad(f))(x)) for f in (nll, exact)), rtol=1e-10
    )
    result, variance = minimize_critical(nll, START), GROUPS.mean(1).var() - 0.2
    np.testing.assert_allclose(flat(result.x), [np.log(variance) / 2, GROUPS.mean()], rtol=1e-5)
    np.testing.assert_allclose(*(flat(laplace(f, result).std) for f in (nll, exact)), rtol=1e-5)
    np.testing.assert_allclose(
        *(flat(profile(f, result, of={"log_sd": True}).lower) for f in (nll, exact)), rtol=1e-4
    )
    effects = nll.latent(result)
    np.testing.assert_allclose(
        effects.x, (GROUPS.mean(1) - GROUPS.mean()) * variance / (variance + 0.2), rtol=1e-4
    )
    np.testing.assert_allclose(effects.std, (5 + 1 / variance) ** -0.5, rtol=1e-4)


def test_it_is_pure_and_has_no_wrong_second_derivative(nll):
    before = nll(START)
    assert np.isnan(nll({"log_sd": -1e4, "mean": 0.0}))
    assert nll(START) == before
    with pytest.raises(TypeError, match="only a first derivative"):
        jax.hessian(nll)(START)
    with pytest.raises(ValueError, match="structure"):
        nll({"mean": 0.0})


@pytest.mark.parametrize("on_log_scale", [True, False])
def test_a_variance_of_zero_is_a_success_and_is_named(on_log_scale):
    def fun(x, effects):
        return intercepts(
            x | {"log_sd": x["spread"] if on_log_scale else jnp.log(x["spread"])}, effects, y
        )

    y, start = GROUPS - 0.9 * GROUPS.mean(1, keepdims=True), {"mean": 0.0, "spread": 1.0}
    nll = marginal(fun, start, np.zeros(12))
    result = minimize_critical(nll, start, bounds=None if on_log_scale else ({"spread": 0}, None))
    assert result.success
    assert "x['spread']" in result.message
    if on_log_scale:
        errors = laplace(nll, result).std
        assert (float(errors["mean"]), errors["spread"] > 1e3) == (
            pytest.approx(60**-0.5, rel=1e-3),
            True,
        )
    assert float(result.value) == pytest.approx(
        float(exact({"log_sd": -99.0, "mean": y.mean()}, y)), abs=1e-5
    )


def by_dense_algebra(fun, x, u):
    u = minimize_critical(lambda u: fun(x, u), u, tol=1e-10).x
    logdet = np.linalg.slogdet(jax.jit(jax.hessian(fun, 1))(x, u))[1]
    return fun(x, u) + logdet / 2 - u.size * np.log(2 * np.pi) / 2


PEOPLE, ITEMS, RIVALS = RNG.integers([[90], [30], [30]], size=(3, 1500))
COUNTS = RNG.poisson(3, 1500)


def crossed(x, u):
    rate = x[0] + u[:90][PEOPLE] + u[90:][ITEMS] - 0.5 * u[90:][RIVALS]
    return jnp.sum(jnp.exp(rate) - COUNTS * rate) - jnp.sum(norm.logpdf(u, 0, jnp.exp(x[1])))


def autoregressive(x, u):
    shocks = jnp.append(u[0], u[1:] - jnp.tanh(x[0]) * u[:-1])
    return jnp.sum(jnp.exp(u) - COUNTS[:120] * u) - jnp.sum(norm.logpdf(shocks, 0, jnp.exp(x[1])))


def heavy_tailed(x, u):
    """It is not convex at the start."""
    return jnp.sum(3 * jnp.log1p((u[:8] + x[0] - COUNTS[:8]) ** 2)) + jnp.sum(
        u**2 / 20 * jnp.exp(x[1])
    )


@pytest.mark.parametrize(
    ("fun", "size"), [(crossed, 120), (autoregressive, 120), (heavy_tailed, 8)]
)
def test_other_models_agree_with_dense_algebra_and_with_differences(fun, size, monkeypatch):
    groups, products = [], latent._products
    monkeypatch.setattr(
        latent, "_products", lambda *args: groups.append(args[3].max() + 1) or products(*args)
    )
    both, x = (
        jax.jit(jax.value_and_grad(marginal(fun, np.zeros(2), np.zeros(size)))),
        np.array([0.6, -0.5]),
    )
    value, grad = both(x)
    assert max(groups) <= 8
    assert float(value) == pytest.approx(float(by_dense_algebra(fun, x, np.zeros(size))), abs=1e-7)
    np.testing.assert_allclose(
        grad, [(both(x + h)[0] - both(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)], rtol=1e-6
    )


def test_a_pattern_that_has_grown_gives_no_wrong_value():
    def fun(x, u):
        return jnp.sum(u**2) + jnp.maximum(x - 1, 0) * jnp.sum(jnp.diff(u) ** 2)

    values = jax.vmap(marginal(fun, 0.0, np.zeros(200)))(np.array([0.5, 2.0]))
    np.testing.assert_allclose(values, [-100 * np.log(np.pi), np.nan])


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x, u: jnp.sum(jnp.log(u - 1)), "NaN or infinite"),
        (lambda x, u: jnp.sum(u[0] ** 2 - x * u[1:] ** 2), "not positive definite"),
        (lambda x, u: (jnp.sum(u) - x) ** 2, "not positive definite"),
        (lambda x, u: u * x, "real scalar"),
    ],
)
def test_a_failure_at_the_start_says_why(fun, words):
    with pytest.raises(ValueError, match=words):
        marginal(fun, 1.0, np.zeros(3))
