"""Error bars from `laplace`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from hessagd import laplace, minimize_critical

KEY = jax.random.key(0)


def gaussian(x, precision):
    return x @ precision @ x / 2


@pytest.mark.parametrize("hessian", ["auto", "finite_difference", "sparse"])
def test_it_agrees_with_statsmodels_in_any_units(hessian):
    data = sm.datasets.spector.load_pandas()
    design, passed = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    theirs = sm.Logit(passed, design).fit(disp=0, tol=1e-12)

    def loss(b, units):
        z = design @ (b / units)
        return jnp.sum(jnp.logaddexp(0, z) - passed * z)

    for units in (np.ones(4), np.array([1e-9, 1, 1e9, 1e3])):
        fit = laplace(loss, theirs.params * units, units, hessian=hessian)
        np.testing.assert_allclose(fit.std / units, theirs.bse, rtol=1e-6)
        np.testing.assert_allclose(
            fit.covariance / np.outer(units, units), theirs.cov_params(), rtol=1e-5
        )
        expected = -np.linalg.slogdet(theirs.cov_params())[1] - 2 * np.log(units).sum()
        assert float(fit.logdet) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("hessian", ["auto", "sparse"])
def test_samples_and_the_table(hessian):
    precision = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])

    def loss(p):
        return gaussian(jnp.append(p["a"], p["b"]) - p["centre"], precision)

    x = {"a": np.ones(2), "b": 1.0, "centre": np.ones(3), "name": "model"}
    fit = laplace(loss, x, trainable=lambda path, _: path[0].key != "centre", hessian=hessian)
    draws = fit.sample(KEY, 20_000)
    assert (draws["centre"].shape, draws["name"], fit.std["centre"]) == ((20_000, 3), "model", None)
    np.testing.assert_allclose(
        np.cov(np.c_[draws["a"], draws["b"]].T), np.linalg.inv(precision), atol=0.05
    )
    np.testing.assert_allclose(draws["a"].mean(axis=0), 1, atol=0.03)
    assert str(fit).splitlines()[3].split() == ["x['b']", "1", "1.291"]


@pytest.mark.parametrize(
    ("combine", "hessian"), [(jnp.add, "auto"), (jnp.multiply, "auto"), (jnp.add, "sparse")]
)
def test_what_the_data_do_not_identify(combine, hessian):
    t = np.linspace(0, 1, 20)

    def loss(p):
        return jnp.sum((combine(p[0], p[1]) * t + p[2] - 3 * t - np.sin(9 * t)) ** 2) / 2 + 0 * p[3]

    fit = laplace(
        loss, minimize_critical(loss, np.array([1.0, 2, 0, 0]), tol=1e-5).x, hessian=hessian
    )
    expected = np.sqrt(np.linalg.inv(np.vander(t, 2).T @ np.vander(t, 2))[1, 1])
    np.testing.assert_allclose(fit.std, [np.inf, np.inf, expected, np.inf], rtol=1e-4)
    assert "do not identify x[0], x[1], x[3]" in fit.message


@pytest.mark.parametrize("hessian", ["auto", "sparse"])
def test_a_saddle_and_a_far_point_are_reported(hessian):
    with pytest.warns(RuntimeWarning, match="saddle"):
        assert np.isnan(
            laplace(gaussian, np.zeros(2), np.diag([1.0, -1]), hessian=hessian).std
        ).all()
    with pytest.warns(RuntimeWarning, match="far from a critical point"):
        assert not laplace(gaussian, np.ones(2), np.eye(2), hessian=hessian).success


def test_under_jit_and_vmap():
    precisions = np.array([np.diag([1.0, 4]), np.diag([1.0, -1])])
    fits = jax.jit(jax.vmap(lambda precision: laplace(gaussian, jnp.zeros(2), precision)))(
        precisions
    )
    np.testing.assert_allclose(fits.std, [[1, 0.5], [np.nan, np.nan]])
    np.testing.assert_allclose(fits.covariance[0], np.diag([1, 0.25]))
    assert "saddle or a maximum in 1 of 2 fits" in str(fits)
    assert jax.vmap(lambda fit: fit.sample(KEY, 3))(fits).shape == (2, 3, 2)


def test_a_large_sparse_model_needs_no_square_matrix(monkeypatch):
    monkeypatch.setenv("HESSAGD_MAX_MEMORY_GB", "0.05")
    fit = laplace(lambda x: (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2)) / 2, np.zeros(10_000))
    np.testing.assert_allclose(fit.std**2, np.arange(1, 10_001), rtol=1e-5)  # a random walk
    assert float(fit.logdet) == pytest.approx(0, abs=1e-5)
    assert np.diff(fit.sample(KEY, 5)).std() == pytest.approx(1, abs=0.02)
    with pytest.raises(MemoryError, match="Use `std`"):
        fit.covariance  # noqa: B018


@pytest.mark.parametrize("hessian", ["auto", "sparse"])
def test_variables_on_bounds_are_held(hessian):
    precision = np.array([[2.0, 1], [1, 4]])
    fit = laplace(
        gaussian, np.array([1.0, -0.25]), precision, bounds=([1, None], None), hessian=hessian
    )
    np.testing.assert_allclose(fit.std, [0, 0.5])
    assert float(fit.logdet) == pytest.approx(np.log(4))
    np.testing.assert_array_equal(fit.sample(KEY, 2)[:, 0], 1)


def test_a_value_on_a_bound_is_named_in_the_table_and_the_message():
    fit = laplace(
        lambda p: (p["mu"] + 1) ** 2 + p["b"] ** 2,
        {"mu": 0.0, "b": 0.0},
        bounds=({"mu": 0, "b": None}, None),
    )
    assert "On a bound: x['mu']." in fit.message
    assert ["on a bound" in line for line in str(fit).splitlines()[1:3]] == [False, True]


def test_derivatives_at_repeated_eigenvalues():
    def summary(a):
        fit = laplace(lambda u, a: jnp.sum(a * u**2 / 2 + u**4), jnp.zeros(3), (a,))
        return jnp.stack([fit.logdet, fit.std[0], fit.covariance[1, 1]])

    np.testing.assert_allclose(jax.jit(jax.hessian(summary))(2.0), [-3 / 4, 0.75 * 2**-2.5, 2 / 8])


def test_error_bars_of_a_marginal_likelihood_with_balanced_groups():
    y = np.random.default_rng(0).normal(size=(6, 1)) * 2 + np.random.default_rng(1).normal(
        size=(6, 4)
    )

    def joint(u, t):
        return jnp.sum((y - u[:, None]) ** 2) / 2 + jnp.sum(u**2 * jnp.exp(-2 * t) / 2 + t)

    def marginal(t):
        u = y.sum(1) / (4 + jnp.exp(-2 * t))
        return joint(u, t) + laplace(joint, u, (t,)).logdet / 2

    v = np.mean(y.mean(1) ** 2)
    assert float(laplace(marginal, np.log(v - 0.25) / 2).std) == pytest.approx(
        v / (v - 0.25) / 12**0.5, rel=1e-6
    )


def test_the_fit_has_its_own_copy_of_x():
    memory = np.zeros(16)
    x = memory[-memory.ctypes.data % 64 // 8 :][
        :8
    ]  # JAX shares a buffer that is aligned to 64 bytes
    fit = jax.block_until_ready(laplace(lambda x: jnp.sum(x**2), x))
    x[:] = 7
    np.testing.assert_array_equal(fit.x, 0)
