"""Objectives on which optimizers tend to give a wrong status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd import Adaptive, Status, minimize_critical
from tests.helpers import START, rosenbrock

pytestmark = pytest.mark.once


def scaled_bowl(x, data):
    return jnp.sum(data * jnp.sqrt(x**2)) + jnp.sum(jnp.log(x + 2))


@pytest.mark.parametrize(
    ("x0", "data", "culprit"),
    [
        ([np.nan, 1.0], [1.0, 1.0], "start `x0`"),
        ([np.inf, 1.0], [1.0, 1.0], "start `x0`"),
        ([1.0, 1.0], [1.0, np.nan], "the data"),
        ([-3.0, 1.0], [1.0, 1.0], "value of `fun`"),
        ([0.0, 1.0], [1.0, 1.0], "gradient at the start"),
    ],
)
def test_a_bad_start_ends_at_once_and_names_the_culprit(x0, data, culprit):
    result = minimize_critical(scaled_bowl, np.array(x0), np.array(data))
    assert (result.status, result.success, result.n_grad, result.n_hess) == (
        Status.NON_FINITE,
        False,
        1,
        0,
    )
    assert culprit in result.message
    np.testing.assert_array_equal(result.x, x0)


def test_nan_with_a_zero_gradient_is_no_success():
    result = minimize_critical(lambda x: jnp.nan, START)
    assert (result.status, result.n_grad, result.grad_norm) == (Status.NON_FINITE, 1, 0)


def tilted(x):
    return x**2 + jnp.exp(x)


def test_a_tight_tolerance_is_met_below_the_rounding_of_the_value():
    result = minimize_critical(tilted, 0.0, tol=1e-10)
    assert result.success
    assert float(result.x) == pytest.approx(-0.3517337112, abs=1e-10)


def test_float32_rounding_ends_promptly_and_names_float64():
    result = minimize_critical(
        lambda x: jnp.sum(tilted(x) * x[::-1] ** 2 + tilted(x)), np.float32([0, 1, 2]), tol=1e-10
    )
    assert result.status == Status.PRECISION_LIMIT
    assert "float64" in result.message
    assert result.grad_norm < 1e-5
    assert result.n_grad < 150


def shifted(x, added, removed):
    return jax.lax.optimization_barrier(rosenbrock(x) + added) - removed


@pytest.mark.parametrize(("added", "removed"), [(1e9, 0.0), (-1e12, 0.0), (1e9, 1e9)])
def test_a_large_offset(added, removed):
    result = minimize_critical(shifted, START, (added, removed))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_start_is_the_answer():
    for tol, n_grad in (
        (1e-6, 1),
        (None, 2),
    ):  # the second measures the curvature, to tell of a saddle
        result = minimize_critical(lambda x: x**2, 0.0, tol=tol)
        assert (result.success, result.n_grad, result.n_hess) == (True, n_grad, 0)


def test_steps_that_leave_the_domain():
    def fun(x):
        return x - jnp.log(x)

    for x0 in (10.0, 1e-8, 1e6):
        assert float(minimize_critical(fun, x0).x) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("clip", [lambda p: p, lambda p: jnp.clip(p, 1e-7, 1 - 1e-7)])
def test_a_probability_in_float32(clip):
    result = minimize_critical(
        lambda p: -6 * jnp.log(clip(p)) - 3 * jnp.log(1 - clip(p)), np.float32(0.5)
    )
    assert result.success
    assert float(result.x) == pytest.approx(2 / 3, abs=1e-4)


def rescaled(x, units, factor):
    return factor * rosenbrock(units * x)


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ((1e6, 1e-6), 1.0),
        ((1e-6, 1e6), 1.0),
        ((1e12, 1e12), 1.0),
        ((1e-20, 1e-20), 1.0),
        ((1, 1), 1e200),
        ((1, 1), 1e-200),
    ],
)
def test_bad_scales(units, factor):
    units = np.array(units, float)
    result = minimize_critical(rescaled, START / units, (units, factor), tol=0)
    assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    np.testing.assert_allclose(result.x * units, 1, atol=1e-6)


@pytest.mark.parametrize("x0", [np.float64(400), np.float32(80)])
def test_a_gradient_whose_square_overflows(x0):
    result = minimize_critical(lambda x: jnp.exp(x) + jnp.exp(-x), x0)
    assert result.success
    assert abs(result.x) < 1e-3


@pytest.mark.parametrize("hessian", ["auto", "low_rank"])
def test_a_singular_hessian_and_an_ignored_variable(hessian):
    def fun(x):
        return (x[0] + x[2] - 1) ** 2 + rosenbrock(x[3:])

    result = minimize_critical(
        fun, np.array([3.0, 7.0, 4.0, *START]), hessian=hessian, method=Adaptive(hessian_cost=3)
    )
    assert result.success
    assert result.n_hess > 0
    assert float(result.x[0] + result.x[2]) == pytest.approx(1, abs=1e-6)
    assert result.x[1] == 7


def family(x, kind):
    a, b = x
    branches = [
        lambda: -(a**2),
        lambda: a,
        lambda: a + b**2,
        lambda: a**3 + b**2,
        lambda: -jnp.exp(a),
        lambda: a * b,
    ]
    return jax.lax.switch(
        kind, [*branches, lambda: a - b + (a + b) ** 2, lambda: jnp.log(jnp.abs(a))]
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", range(8))
def test_unbounded(kind, dtype):
    result = minimize_critical(family, np.array([-1, 0.5], dtype), kind, tol=1e-9)
    assert result.status == Status.UNBOUNDED
    assert result.n_grad < 2000
    assert np.isfinite(result.value)


@pytest.mark.parametrize(("dtype", "far"), [(np.float64, 1e17), (np.float32, 1e8)])
def test_ripples_that_rounding_cannot_resolve_are_not_called_unbounded(dtype, far):
    def fun(x):
        return jnp.sum(x * (x / (2 * far) - 1) + 0.3 * jnp.cos(x + 1))

    result = minimize_critical(fun, np.linspace(0, 1, 5, dtype=dtype), tol=1e-5)
    assert result.status == Status.PRECISION_LIMIT
    assert float(result.value) == pytest.approx(-2.5 * far, rel=0.05)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_distant_minimum_is_not_called_unbounded(dtype):
    result = minimize_critical(lambda x: x * x / 2 - 1e12 * x, dtype(0), tol=1e6)
    assert result.success


def test_a_kink_ends_by_itself_at_the_best_point():
    def fun(x):
        return jnp.sum(jnp.abs(x - jnp.arange(5)))

    result = minimize_critical(fun, np.full(5, 0.3))
    assert result.status == Status.PRECISION_LIMIT
    assert "kink" in result.message
    assert result.n_grad < 5000
    assert result.value == fun(result.x) < 1e-6


def test_a_wall_of_nan_is_named():
    result = minimize_critical(lambda x: jnp.where(x > 1, x**2, jnp.nan), 5.0)
    assert result.status == Status.NON_FINITE
    assert float(result.x) == pytest.approx(1, abs=1e-6)


def test_a_wrong_gradient_is_no_success():
    result = minimize_critical(
        lambda x: 2 * jax.lax.stop_gradient(rosenbrock(x)) - rosenbrock(x), START
    )
    assert result.status == Status.PRECISION_LIMIT
    assert result.value <= 24.2 + 1e-12
    assert result.n_grad < 500


@pytest.mark.parametrize("factor", [np.nan, np.inf, 100.0, 0.01, -1.0, 0.0])
def test_a_useless_hessian(factor):
    result = minimize_critical(ignores_factor, START, factor, hessian=times_factor)
    assert result.success
    assert result.n_hess > 0
    assert ("NaN" in result.message) == (not np.isfinite(factor))


def ignores_factor(x, factor):
    return rosenbrock(x)


def times_factor(x, factor):
    return factor * jax.hessian(rosenbrock)(x)


@pytest.mark.parametrize("x64", [False, True])
def test_rosenbrock_in_float32(x64):
    with jax.enable_x64(x64):
        for x0 in (START, np.zeros(2)):
            result = minimize_critical(rosenbrock, x0.astype(np.float32))
            assert result.success
            assert result.x.dtype == result.value.dtype == result.grad.dtype == np.float32


def test_auto_solves_a_size_that_a_dense_hessian_cannot():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1)) + 1e4 * jnp.mean(x) ** 2

    assert minimize_critical(fun, np.linspace(0, 1, 200_000)).success


def test_angles_beside_lengths_do_not_wrap():
    """A first step in proportion to the whole start would turn the angles by many circles."""

    def fun(x):
        return jnp.sum((x["place"] - 1e3) ** 2) - 1e3 * jnp.sum(jnp.cos(x["angle"]))

    for widest in (0.5, 1.0, 2.0):
        result = minimize_critical(
            fun, {"place": np.full(100, 1e3), "angle": np.linspace(-widest, 1, 5)}, tol=1e-5
        )
        np.testing.assert_allclose(result.x["angle"], 0, atol=1e-6)
