"""`second_order=True` leaves saddles and maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems.workloads import cluster
from hessagd import Certified, Status, minimize_critical
from tests.helpers import Calls, with_spectrum

pytestmark = pytest.mark.once


def waves(x, scale=1.0):
    return scale * jnp.sum(jnp.cos(x))


def test_by_default_a_maximum_is_a_success_that_says_so():
    result = minimize_critical(waves, np.zeros(2), 1.0)
    assert (result.success, result.value) == (True, 2)
    assert "a saddle or a maximum" in result.message
    assert (
        "Curvature was not checked" in minimize_critical(waves, np.zeros(2), 1.0, tol=1e-6).message
    )


def test_a_corner_with_no_slope_is_left_only_along_a_direction_inside_the_bounds():
    def corner(x, coupling):
        return x[0] ** 2 + 100 * x[1] ** 2 + coupling * x[0] * x[1]

    saddle, minimum = (
        minimize_critical(corner, np.zeros(2), c, bounds=(0, 1), second_order=True)
        for c in (-25.0, 25.0)
    )
    assert (saddle.success, minimum.success) == (True, True)
    np.testing.assert_allclose([saddle.x, minimum.x], [[1, 0.125], [0, 0]], atol=1e-6)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_differences_see_a_narrow_feature_far_from_zero(sign):
    def fun(x, sign):
        return sign * jnp.cos((x[0] - 2459000) / 0.005)

    result = minimize_critical(
        fun, np.array([2459000.0]), sign, second_order=True, max_hessians=0, tol=1e-3
    )
    assert float(result.value) == pytest.approx(-1)
    assert float(result.min_curvature) == pytest.approx(0.005**-2, rel=0.01)


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("cap", [None, 0, 1])
def test_a_maximum_is_left_within_max_hessians(cap, scale):
    result = minimize_critical(
        waves, np.zeros(2), scale, tol=1e-6 * scale, second_order=True, max_hessians=cap
    )
    assert result.success
    assert "curvature test passed" in result.message
    assert float(result.value) == pytest.approx(-2 * scale)
    assert float(result.min_curvature) == pytest.approx(scale, rel=1e-4)
    assert cap is None or result.n_hess == cap


def test_a_factorisation_from_all_zeros_reaches_the_global_minimum():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5))
    start = (np.zeros((6, 2)), np.zeros((2, 5)))
    result = minimize_critical(
        lambda uv: jnp.sum((uv[0] @ uv[1] - matrix) ** 2), start, second_order=True
    )
    assert result.success
    assert result.value < 1e-10


def test_weak_negative_curvature_is_found_beside_stiff_directions():
    matrix = with_spectrum([-1e-2, *np.logspace(-2, 7, 59)])
    result = minimize_critical(
        lambda x: x @ matrix @ x / 2 + (x @ x) ** 2 / 4, np.zeros(60), second_order=True
    )
    assert result.success
    assert float(result.value) == pytest.approx(-1e-4 / 4, rel=1e-3)


def test_a_saddle_among_50_000_variables():
    curvatures = np.linspace(1, 3, 50_000)
    curvatures[123] = -1
    result = minimize_critical(
        lambda x: curvatures @ x**2 / 2 + jnp.sum(x**4) / 4, np.zeros(50_000), second_order=True
    )
    assert result.success
    assert float(result.value) == pytest.approx(-0.25)


def test_zero_modes_of_a_symmetry_pass():
    result = minimize_critical(*cluster(), tol=1e-5, second_order=True, max_hessians=1)
    assert result.success
    assert abs(result.min_curvature) < 1e-4


def test_no_success_without_a_finished_test():
    calls = Calls()
    fun = calls.of(waves)
    statuses = set()
    for budget in range(1, 40):
        result = minimize_critical(
            fun, np.zeros(2), second_order=True, max_hessians=0, max_grads=budget
        )
        assert len(calls.take()) == result.n_grad <= budget
        assert not result.success or float(result.value) == pytest.approx(-2)
        statuses.add(result.status)
    assert statuses == {Status.MAX_GRADS, Status.CONVERGED}


def test_curvature_that_cannot_be_tested_or_followed_is_no_success():
    assert (
        minimize_critical(lambda x: jnp.abs(x) ** 1.5, 0.0, second_order=True).status
        == Status.NON_FINITE
    )
    hidden = minimize_critical(lambda x: 1e20 + jnp.cos(x), 0.0, second_order=True)
    assert (hidden.status, hidden.min_curvature) == (Status.NEGATIVE_CURVATURE, -1)


def test_under_vmap():
    starts = np.array([[0.0, 0.0], [0.0, 3.0], [3.0, 3.0]])
    result = jax.vmap(lambda x0: minimize_critical(waves, x0, second_order=True, max_hessians=1))(
        starts
    )
    assert result.success.all()
    np.testing.assert_allclose(result.value, -2)
    np.testing.assert_array_equal(result.n_hess, 1)


def test_with_the_certified_method():
    method = Certified(L2=1, gap=4, L1=1, polylog=False)
    result = minimize_critical(waves, np.zeros(2), 1.0, method=method, tol=1e-3, second_order=True)
    assert result.success
    assert float(result.value) == pytest.approx(-2, abs=1e-5)
