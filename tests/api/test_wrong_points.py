"""Fits that tempt a solver to succeed at a wrong point or fail at the right one, by each route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import norm, poisson
from statsmodels.api import Poisson, datasets

import hessagd
from hessagd import minimize_critical
from tests.interop.test_optax import train

pytestmark = pytest.mark.once


def plain(loss, start, bounds):
    result = minimize_critical(loss, start, bounds=bounds)
    return result.success, result.x


def batched(loss, start, bounds):
    result = jax.vmap(lambda x0: minimize_critical(loss, x0, bounds=bounds))(
        np.stack([start, 1.01 * start])
    )
    return result.success.all(), result.x[0]


def through_scipy(loss, start, bounds):
    both = jax.jit(jax.value_and_grad(loss))
    result = scipy.optimize.minimize(
        both, start, jac=True, bounds=scipy.optimize.Bounds(*bounds), method=hessagd.scipy_method
    )
    return result.success, result.x


def through_optax(loss, start, bounds):
    return True, train(hessagd.hessian_agd(bounds=bounds), loss, start, 80)[0]


@pytest.mark.parametrize("route", [plain, batched, through_scipy, through_optax])
def test_a_standard_deviation_does_not_rest_at_the_maximum_on_its_bound(route):
    groups, size, rng = 12, 6, np.random.default_rng(11)
    y = 3 + 0.6 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    means = y.mean(1)
    within, freedom = np.sum((y - means[:, None]) ** 2), groups * (size - 1)

    def loss(p):
        mean, between, noise = p
        total = noise**2 + size * between**2
        inside = freedom * jnp.log(noise**2) + within / noise**2
        return (inside + groups * jnp.log(total) + size * jnp.sum((means - mean) ** 2) / total) / 2

    right = [
        means.mean(),
        np.sqrt(means.var() - within / freedom / size),
        np.sqrt(within / freedom),
    ]
    for start in [[3.0, 2, 2], [3.0, 0, 2]][route is batched :]:
        success, x = route(loss, np.array(start), (np.array([-np.inf, 0, 1e-6]), np.inf))
        assert success
        np.testing.assert_allclose(x, right, atol=1e-3)


@pytest.mark.parametrize("route", [plain, batched, through_scipy, through_optax])
def test_a_bound_on_which_the_gradient_is_nan_is_not_touched(route):
    counts, exposure = np.array([12.0, 0.0, 5.0, 31.0]), np.array([2.0, 1.0, 4.0, 3.0])
    success, x = route(
        lambda rate: -jnp.sum(poisson.logpmf(counts, rate * exposure)), np.ones(4), (0.0, np.inf)
    )
    assert success
    np.testing.assert_allclose(x, counts / exposure, atol=1e-4)


@pytest.mark.parametrize(("route", "x64"), [(plain, False), (plain, True), (through_scipy, True)])
def test_a_steep_start_does_not_let_a_wrong_variance_pass(route, x64):
    y = np.random.default_rng(0).normal(4e4, 1e4, 50)

    def loss(p):
        return y.size * jnp.log(p[1]) / 2 + jnp.sum((y - p[0]) ** 2) / (2 * p[1])

    with jax.enable_x64(x64):
        success, x = route(loss, np.array([0.0, 1.0]), (np.array([-np.inf, 1e-6]), np.inf))
    assert success
    np.testing.assert_allclose(x, [y.mean(), y.var()], rtol=1e-2)


def test_a_signal_is_not_thrown_on_to_zero_by_a_background_of_another_scale():
    edges, true = np.linspace(100, 160, 41), np.array([1, 125, 20000, 0.03])

    def expected(p):
        fall = -jnp.diff(jnp.exp(-p[3] * (edges - 100)))
        return p[0] * 250 * jnp.diff(norm.cdf(edges, p[1], 1.8)) + p[2] * fall / fall.sum()

    nll = jax.jit(lambda p, n: jnp.sum(expected(p) - n * jnp.log(expected(p))))
    box, start = (
        (np.array([0, 115, 0, 1e-4]), np.array([10, 135, np.inf, np.inf])),
        np.array([1, 124, 15000, 0.02]),
    )
    toys = (
        np.random.default_rng(2)
        .poisson(np.asarray(jax.jit(expected)(true)), (30, 40))
        .astype(float)
    )
    assert (
        sum(minimize_critical(nll, start, (n,), bounds=box).value > nll(true, n) for n in toys) <= 2
    )


def test_a_runaway_is_named_inside_huge_bounds():
    dummy = np.arange(60) < 8
    y = np.where(dummy, 1.0, np.arange(60) % 3 == 0)

    def loss(p):
        return jnp.sum(jnp.logaddexp(0, p[0] + p[1] * dummy) - y * (p[0] + p[1] * dummy))

    assert "x[1] runs off" in minimize_critical(loss, np.zeros(2), bounds=(-1e20, 1e20)).message


@pytest.mark.parametrize("size", [2, 40])
def test_the_message_names_a_singular_or_an_indefinite_hessian(size):
    def message(last):
        weights = np.append(np.ones(size - 1), last)
        return minimize_critical(lambda x: weights @ x**2, np.zeros(size)).message

    found = [("singular" in text, "indefinite" in text) for text in map(message, (1.0, 0.0, -1.0))]
    assert found == [(False, False), (True, False), (False, True)]


def test_a_fit_that_has_reached_rounding_stops(x64_off):
    data = datasets.randhie.load_pandas()
    features, visits = np.c_[np.ones(len(data.exog)), data.exog], data.endog.to_numpy()
    result = minimize_critical(
        lambda b: jnp.sum(jnp.exp(features @ b) - visits * (features @ b)), jnp.zeros(10)
    )
    reference = Poisson(visits, features).fit(disp=False)
    assert result.success
    assert np.max(abs(result.x - reference.params) / reference.bse) < 0.05
    assert result.n_grad <= 60
    assert result.n_hess <= 3


def distance(x):
    return jnp.sum((x - 3) ** 2)


@pytest.mark.parametrize("pairs", [[(0, None), (0, None)], [(0, 1), (2, 5)], ([0, 1], [2, 5])])
def test_two_pairs_of_bounds_that_can_be_read_both_ways_give_a_warning(pairs):
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\).*zip") as caught:
        minimize_critical(distance, np.ones(2), bounds=pairs, tol=1e-8)
    assert caught[0].filename == __file__
    meant = minimize_critical(
        distance, np.ones(2), bounds=tuple(map(np.array, zip(*pairs, strict=True))), tol=1e-8
    )
    np.testing.assert_allclose(meant.x, [min(3, high or 3) for _, high in pairs])


@pytest.mark.parametrize(
    "bounds", [([0, 0], [2, 2]), ([None, 0], None), ([0, 1], [1, 2]), ([1, 0], [2, 2])]
)
def test_bounds_with_one_reading_give_none(bounds):
    assert minimize_critical(distance, np.ones(2), bounds=bounds, tol=1e-8).success


@pytest.mark.parametrize(
    "pairs", [[(0, 1)], [(0, 1)] * 3, [(2, 5), (0, 1)], np.array([(0, 1), (0, 1)])]
)
def test_other_pairs_get_an_error_that_says_what_to_write(pairs):
    with pytest.raises((TypeError, ValueError), match=r"zip\(\*pairs\)"):
        minimize_critical(distance, np.ones(len(pairs)), bounds=pairs)


def test_an_error_at_a_trial_of_the_curvature_test_does_not_end_the_run():
    def check(is_outside):
        if is_outside:
            raise RuntimeError("outside the domain")
        return np.float32(0)

    def fun(x):
        zero = jax.pure_callback(
            check, jnp.float32(0), jnp.any(jnp.abs(x) > 0.5), vmap_method="sequential"
        )
        return jnp.sum(((x / 0.1) ** 2 - 1) ** 2) + zero

    result = minimize_critical(fun, np.zeros(2), tol=1e-8, second_order=True)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 0.1)


@pytest.mark.parametrize("way", ["exact", "finite_difference", "jit"])
@pytest.mark.parametrize("far_out", [-90.0, -900.0])
def test_a_log_variance_that_lies_far_past_its_valley_is_brought_back(way, far_out):
    """The slope has underflowed, or is lost beside larger terms.

    The total variance of the answer is 9.
    """

    def nll(x):
        variance = 1 + jnp.exp(2 * x[0])
        return 20 * (jnp.log(variance) + 9 / variance) + (x[1] - 3) ** 2

    def solve(start):
        return hessagd.minimize_critical(nll, start, hessian="auto" if way == "jit" else way)

    result = (jax.jit(solve) if way == "jit" else solve)(np.array([far_out, 0]))
    assert result.success
    np.testing.assert_allclose(result.x, [np.log(8) / 2, 3], rtol=1e-5)
