"""The step of a finite difference follows the scale on which the function varies, and not |x|."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import hessagd
from hessagd._curvature.differences import typical_sizes
from tests.helpers import from_numpy

pytestmark = pytest.mark.once
OFFSETS = np.linspace(-0.5, 0.5, 101)
# A centre and a width: ordinary, Julian days, Unix time, and nanoseconds in seconds.
PEAKS = [
    (0.0, 1.0),
    (59000.3, 1.0),
    (2459000.3, 1.0),
    (1.7e9, 100.0),
    (2.6e-8, 1e-9),
    (0.0, 1e-9),
    (0.0, 1e7),
]


def peak(centre, width, numpy=np):
    """The loss of a Gaussian peak's height and position, its minimum, and the errors there."""
    t = centre + width * OFFSETS
    shape = np.exp(-(((t - centre) / width) ** 2) / 0.02)

    def loss(p):
        return numpy.sum((p[0] * numpy.exp(-(((t - p[1]) / width) ** 2) / 0.02) - shape) ** 2) / (
            2 * 0.02**2
        )

    slope = shape * OFFSETS / width / 0.01
    return loss, np.array([1, centre]), 0.02 / np.linalg.norm([shape, slope], axis=1)


def solve(fun, x0, **options):
    return scipy.optimize.minimize(fun, x0, method=hessagd.scipy_method, **options)


def test_a_size_is_that_of_x_unless_the_curvature_speaks_against_it():
    x = np.array([3.0, 0, 2459000, 1e-9, 1e-9])
    sizes = typical_sizes(x, np.array([1, 0, 1e4, 1e18, np.nan]))
    np.testing.assert_allclose(sizes, [3, 0.1, 0.2, 2e-8, 0.1], rtol=0.01)
    assert 1 < typical_sizes(x[1:2], np.ones(1), 1e6, 1e6)[0] < 1e3


@pytest.mark.parametrize(("centre", "width"), PEAKS)
def test_scipy_without_a_gradient_finds_a_peak_and_its_error_bars(centre, width):
    loss, right, std = peak(centre, width)
    result = solve(loss, right - np.array([0.2, 0.05 * width]), options={"max_grads": 2000})
    assert result.success
    assert "singular" not in result.message
    assert np.max(abs(result.x - right) / std) < 0.01
    np.testing.assert_allclose(np.sqrt(result.hess_inv.diagonal()), std, rtol=0.01)


@pytest.mark.parametrize("hessian", ["finite_difference", hessagd.SparseHessian(np.ones((2, 2)))])
@pytest.mark.parametrize(("centre", "width"), PEAKS)
def test_differenced_error_bars_of_a_peak(centre, width, hessian):
    loss, right, std = peak(centre, width, jnp)
    both = jax.jit(jax.value_and_grad(loss))
    opaque = jax.custom_vjp(loss)
    opaque.defvjp(both, lambda grad, weight: (weight * jax.pure_callback(np.asarray, grad, grad),))
    np.testing.assert_allclose(hessagd.laplace(opaque, right, hessian=hessian).std, std, rtol=0.01)


def test_differenced_error_bars_under_vmap_and_in_float32(x64_off):
    def std(mean):
        return hessagd.laplace(
            lambda p: 400 * (jnp.log(p) + mean / p), mean, hessian="finite_difference"
        ).std

    means = jnp.array([2.6e-8, 1, 3e5])
    np.testing.assert_allclose(jax.vmap(std)(means), means / 20, rtol=0.01)


def test_differenced_hessians_speed_up_the_fit_of_a_narrow_peak():
    loss, right, std = peak(2459000.3, 0.1, jnp)
    method = hessagd.Adaptive(hessian_cost=3)
    exact, differenced = (
        hessagd.minimize_critical(
            loss, right - np.array([0.2, 0.005]), hessian=hessian, method=method, tol=1e-1
        )
        for hessian in ("jvp", "finite_difference")
    )
    assert np.max(abs(differenced.x - right) / std) < 0.01
    assert differenced.n_grad - 2 * differenced.n_hess <= exact.n_grad + 2


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("bounds", [None, [(1e-10, None)]])
@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
def test_hess_inv_of_a_lifetime_in_seconds(has_jac, bounds):
    t = np.random.default_rng(0).exponential(2.6e-8, 400)
    jac = (lambda p: t.size / p - t.sum() / p**2) if has_jac else None
    result = solve(lambda p: t.size * np.log(p[0]) + t.sum() / p[0], [5e-8], jac=jac, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, t.mean(), rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(result.hess_inv.diagonal()), t.mean() / 20, rtol=0.01)


def test_hess_inv_under_a_large_constant():
    result = solve(
        lambda p: 1e6 + ((p[0] - 0.02) / 0.5) ** 2 / 2 + ((p[1] - 3) / 2) ** 2 / 2, [1.0, 1.0]
    )
    np.testing.assert_allclose(result.x, [0.02, 3], atol=1e-3)
    np.testing.assert_allclose(np.sqrt(result.hess_inv.diagonal()), [0.5, 2], rtol=0.01)


def test_sparse_differences_do_not_depend_on_units():
    units = np.logspace(-9, 6, 40)
    fun = from_numpy(lambda x: (np.sum(x / units - np.log(x / units)), 1 / units - 1 / x))
    fit = hessagd.laplace(fun, units, hessian=hessagd.SparseHessian(np.eye(40)))
    np.testing.assert_allclose(fit.std, units, rtol=0.01)


def test_steps_that_disagree_give_a_warning():
    def noisy(x):
        return x @ x / 2, x + 1e-2 * np.random.default_rng(x.view(np.uint64)).normal(size=2)

    with pytest.warns(RuntimeWarning, match="different steps disagree"):
        assert not hessagd.laplace(from_numpy(noisy), np.zeros(2)).success
    with pytest.warns(RuntimeWarning, match="different steps disagree"):
        solve(noisy, np.zeros(2), jac=True).hess_inv.todense()
