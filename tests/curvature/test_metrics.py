"""The oracles, and the metrics made from their answers, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessagd
from hessagd._curvature import oracles
from hessagd._curvature.dense import DenseHessian
from hessagd._curvature.derivatives import StagedDerivatives
from hessagd._curvature.metric import Situation
from hessagd._problem.binding import Statement, bind
from tests.helpers import quadratic, rosenbrock, with_spectrum

pytestmark = pytest.mark.once


def test_the_metric_is_newton_when_convex_and_the_step_is_allowed():
    matrix = with_spectrum(np.logspace(-3, 3, 6))
    metric = (
        DenseHessian(jnp.asarray(matrix)).metric(Situation(jnp.ones(6), jnp.full(6, 1e6))).metric
    )
    np.testing.assert_allclose(metric.inverse @ matrix, np.eye(6), atol=1e-6)


def test_the_metric_is_positive_and_does_not_depend_on_units():
    matrix, units = with_spectrum([1e-9, 1, 2, 3]), np.array([1e-6, 1, 1e3, 1e6])
    grad, last = jnp.ones(4), jnp.full(4, 0.01)
    plain = DenseHessian(jnp.asarray(matrix)).metric(Situation(grad, last)).metric
    scaled = (
        DenseHessian(jnp.asarray(matrix * np.outer(units, units)))
        .metric(Situation(grad * units, last / units))
        .metric
    )
    np.testing.assert_allclose(scaled.inverse * np.outer(units, units), plain.inverse, rtol=1e-8)
    assert np.linalg.norm(plain.apply(grad)) < 1
    assert (
        np.linalg.eigvalsh(
            DenseHessian(jnp.asarray(with_spectrum([-2, 0, 1, 5])))
            .metric(Situation(grad, last))
            .metric.inverse
        )[0]
        > 0
    )


def query(option, fun, x, args=()):
    binding = bind(Statement(fun, x, args))
    oracle = oracles.named_oracle(option)
    block = oracles.staged_block(option, oracle, x.size)

    def answer(x, data):
        derivatives = StagedDerivatives(binding.problem, data, block)
        return oracle.query(derivatives, derivatives.evaluate(x), np.int32(0))

    return jax.jit(answer)(binding.x, binding.data)


@pytest.mark.parametrize(
    ("oracle", "dtype", "error"),
    [
        (hessagd.ExactHessian(), np.float64, 1e-14),
        (hessagd.JvpHessian(3), np.float64, 1e-14),
        (hessagd.FiniteDifferenceHessian(), np.float64, 1e-6),
        (hessagd.FiniteDifferenceHessian(central=True), np.float64, 1e-9),
        (hessagd.FiniteDifferenceHessian(), np.float32, 1e-2),
    ],
)
def test_dense_oracles_give_the_hessian(oracle, dtype, error):
    x = np.linspace(-1, 2, 7)
    expected = jax.hessian(rosenbrock)(x)
    np.testing.assert_allclose(
        query(oracle, rosenbrock, x.astype(dtype)).as_matrix(),
        expected,
        atol=error * np.abs(expected).max(),
    )


def test_the_low_rank_oracle_is_accurate_to_about_the_first_eigenvalue_left_out():
    eigenvalues = 2.0 ** -np.arange(80) * (-1) ** np.arange(80)
    matrix = with_spectrum(eigenvalues)
    values, vectors = query(
        hessagd.LowRankHessian(20), quadratic, np.zeros(80), (matrix, np.ones(80))
    ).spectrum
    assert np.linalg.norm(vectors.T * values @ vectors - matrix, 2) < 30 * abs(eigenvalues[20])


def test_a_sketch_evens_out_variables_of_different_scale():
    scales = jnp.logspace(0, 4, 3000)

    def chain(x):
        return jnp.sum((scales * x - 1) ** 2) + jnp.sum(jnp.diff(scales * x) ** 2)

    assert not hessagd.minimize_critical(
        chain, jnp.zeros(3000), max_grads=2000, max_hessians=0
    ).success
    result = hessagd.minimize_critical(chain, jnp.zeros(3000), max_grads=2000)
    assert result.success
    np.testing.assert_allclose(result.x * scales, 1, atol=1e-5)


def test_a_few_stiff_directions_keep_their_low_rank_metric_beside_an_odd_variable():
    matrix = np.zeros((81, 81))
    matrix[:80, :80], matrix[80, 80] = with_spectrum(np.r_[1e4, 1e3, np.ones(78)]), 1e-9
    sketch = query(hessagd.LowRankHessian(10), quadratic, np.zeros(81), (matrix, np.ones(81)))
    metric = sketch.metric(Situation(jnp.ones(81), jnp.full(81, 1e6))).metric
    assert np.linalg.eigvals(jax.vmap(metric.apply)(matrix)).real.max() < 3
