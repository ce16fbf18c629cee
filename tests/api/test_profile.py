"""`profile` against closed forms, and dicts that name only some keys."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from hessagd import laplace, minimize_critical, profile

pytestmark = pytest.mark.once
Y = np.random.default_rng(0).normal(3, 2, 10)
BEST = {"mean": Y.mean(), "sd": Y.std()}


def normal(p, y):
    return y.size * jnp.log(p["sd"]) + jnp.sum((y - p["mean"]) ** 2) / (2 * p["sd"] ** 2)


@pytest.mark.parametrize(
    ("level", "unit", "offset"),
    [(0.6827, 1, 0), (0.95, 1, 0), (0.999, 1e-9, 0), (0.95, 1e-3, 2459000)],
)
def test_the_mean_and_the_spread_of_a_sample(level, unit, offset):
    y, rise = offset + unit * Y, scipy.stats.chi2.ppf(level, 1) / 2
    found = profile(normal, {"mean": y.mean(), "sd": y.std()}, y, level=level)
    half = y.std() * np.sqrt(np.expm1(2 * rise / y.size))
    ratios = [
        scipy.optimize.brentq(lambda r: y.size * (np.log(r) + (r**-2 - 1) / 2) - rise, *ends)
        for ends in ((0.1, 1), (1, 9))
    ]
    assert found.success
    np.testing.assert_allclose(
        [y.mean() - found.lower["mean"], found.upper["mean"] - y.mean()], half, rtol=1e-4
    )
    np.testing.assert_allclose(
        [found.lower["sd"], found.upper["sd"]], y.std() * np.array(ratios), rtol=1e-4
    )


def test_nothing_is_compiled_for_another_parameter_or_level(compilations):
    profile(normal, BEST, Y, of={"sd": True})
    compilations.clear()
    found = profile(normal, BEST, Y, of={"mean": True}, level=0.9)
    assert (compilations, found.lower["sd"]) == ([], None)
    assert str(found).splitlines()[1].split()[0] == "x['mean']"


@pytest.mark.parametrize("centre", [0.3, -1.0])
def test_an_interval_is_one_sided_at_a_bound(centre):
    found = profile(lambda x, c: (x - c) ** 2 / 2, max(centre, 0.0), centre, bounds=(0, None))
    assert (found.success, found.lower) == (True, 0)
    assert float(found.upper) == pytest.approx(centre + np.hypot(1, min(centre, 0)), abs=1e-4)
    assert "reaches a bound" in found.message


def test_limits_are_infinite_where_the_likelihood_never_falls_enough():
    def fun(x):
        return 0.3 * jnp.expm1(-x[0]) ** 2 + (x[1] + x[2]) ** 2

    found = profile(fun, np.zeros(3))
    assert found.success
    np.testing.assert_allclose(
        found.lower, [-np.log1p((0.5 / 0.3) ** 0.5), -np.inf, -np.inf], rtol=1e-3
    )
    assert np.all(found.upper == np.inf)


def test_an_interval_ends_at_the_edge_of_the_domain():
    found = profile(lambda x: (jnp.sqrt(x) - 0.2) ** 2, 0.04)
    np.testing.assert_allclose([found.lower, found.upper], [0, (0.2 + 0.5**0.5) ** 2], atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x"), [(lambda x: (x - 1) ** 2, 0.5), (lambda x: x**2 / 2 - x**3 / 2 + x**4 / 50, 0.0)]
)
def test_a_lower_point_is_a_failure(fun, x):
    found = profile(fun, x)
    assert not found.success
    assert "not the minimum" in found.message
    assert np.isnan([found.lower, found.upper]).all()


def test_float32(x64_off):
    found = profile(
        lambda p: jnp.sum(p - jnp.array([3, 300]) * jnp.log(p)),
        jnp.array([3.0, 300]),
        bounds=(0, None),
    )
    np.testing.assert_allclose(
        [found.lower, found.upper], [[1.584, 283.011], [5.080, 317.655]], rtol=1e-3
    )


def test_dicts_may_name_only_some_keys_and_a_result_stands_for_its_point():
    def fun(p):
        return (p["a"] - 1) ** 2 + jnp.sum((p["inner"]["b"] - 2) ** 2) + (p["inner"]["c"] - 3) ** 2

    start, options = (
        {"a": 0.0, "inner": {"b": np.zeros(2), "c": 0.0}},
        {"trainable": {"inner": {"c": False}}, "bounds": ({}, {"a": 0.5})},
    )
    result = minimize_critical(fun, start, **options)
    np.testing.assert_allclose(
        [result.x["a"], *result.x["inner"]["b"], result.x["inner"]["c"]], [0.5, 2, 2, 0], atol=1e-6
    )
    assert "On a bound: x['a']." in result.message
    np.testing.assert_allclose(laplace(fun, result, **options).std["inner"]["b"], 0.5**0.5)
    assert profile(fun, result, **options).upper["a"] == 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": {"men": True}}, "`of` must.* names 'men'"),
        ({"bounds": ({"s": 0}, None)}, "`bounds` must.* names 's'"),
        ({"trainable": {"s": False}}, "`trainable` must.* names 's'"),
        ({"of": {}}, "at least one"),
        ({"level": 95}, "`level`"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        profile(normal, BEST, Y, **options)
