"""The identities behind the default method, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessagd
from hessagd import _cost, _oracles
from hessagd._adaptive import epoch as epochs
from hessagd._adaptive.secants import Base, Event, Folded, Pairs
from hessagd._binding import bind
from hessagd._metric import DenseMetric, build_metric
from tests.helpers import quadratic, rosenbrock, with_spectrum

pytestmark = pytest.mark.once


def bfgs(inverse, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


def visit_random_points(secants, matrix, w0, count):
    """Yields the pairs so far, a gradient and W times it."""
    base = Base(DenseMetric(jnp.asarray(w0)), jnp.asarray(True), jnp.ones(()))
    secants, _ = secants.renewed(base.metric, jnp.asarray(True))
    visit, pairs, before = jax.jit(type(secants).visit), [], None
    for x in np.random.default_rng(0).normal(size=(count, len(matrix))):
        first = before is None
        secants, direction = visit(secants, base, x, matrix @ x, Event(*map(jnp.asarray, (True, not first, False))))
        pairs += [] if first else [(x - before, matrix @ (x - before))]
        before = x
        yield pairs, matrix @ x, direction


def test_the_compact_form_is_bfgs_on_the_last_pairs():
    matrix, w0 = with_spectrum(np.logspace(0, 2, 8)), with_spectrum(np.linspace(1, 2, 8), seed=1)
    for pairs, grad, direction in visit_random_points(Pairs.empty(jnp.zeros(8), 3), matrix, w0, 10):
        inverse = w0 * (pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ w0 @ pairs[-1][1]) if pairs else 1)
        for s, y in pairs[-3:]:
            inverse = bfgs(inverse, s, y)
        np.testing.assert_allclose(direction, inverse @ grad, rtol=1e-9)


def test_the_folded_form_is_self_scaled_bfgs_on_every_pair():
    matrix, inverse = with_spectrum(np.logspace(0, 2, 8)), with_spectrum(np.linspace(1, 2, 8), seed=1)
    for pairs, grad, direction in visit_random_points(Folded.empty(jnp.zeros(8)), matrix, inverse, 10):
        for s, y in pairs[-1:]:
            fit = s @ y / (y @ inverse @ y)
            inverse = bfgs(inverse * (fit if len(pairs) == 1 else max(fit, 1)), s, y)
        np.testing.assert_allclose(direction, inverse @ grad, rtol=1e-9)


def test_an_epoch_is_nesterov_and_its_movement_is_in_the_norm_of_the_metric():
    matrix, w, eta = with_spectrum([1, 2, 5]), with_spectrum([0.1, 0.2, 0.3], seed=1), 0.5
    x = y = ours = np.ones(3)
    epoch, velocity, movement = epochs.first_epoch(float)._replace(eta=eta), np.zeros(3), 0.0
    for k in range(6):
        move = epochs.propose(epoch, velocity, matrix @ ours, w @ matrix @ ours)
        assert move.slope == pytest.approx(move.displacement @ matrix @ ours)
        ours, velocity, epoch = ours + move.displacement, move.velocity, epochs.advanced(epoch, move.speed, 0.0)
        step = y - eta * w @ matrix @ y - x
        x, y = x + step, x + step + k / (k + 3) * step
        movement += step @ np.linalg.solve(w, step) / eta
        np.testing.assert_allclose(ours, y)
        assert epochs.is_triggered(epoch._replace(threshold=0.999 * (k + 1) * movement))
        assert not epochs.is_triggered(epoch._replace(threshold=1.001 * (k + 1) * movement))


def test_the_metric_is_newton_when_convex_and_the_step_is_allowed():
    matrix = with_spectrum(np.logspace(-3, 3, 6))
    metric = build_metric(jnp.asarray(matrix), jnp.ones(6), jnp.full(6, 1e6)).metric
    np.testing.assert_allclose(metric.inverse @ matrix, np.eye(6), atol=1e-6)


def test_the_metric_is_positive_and_does_not_depend_on_units():
    matrix, units = with_spectrum([1e-9, 1, 2, 3]), np.array([1e-6, 1, 1e3, 1e6])
    grad, last = jnp.ones(4), jnp.full(4, 0.01)
    plain = build_metric(jnp.asarray(matrix), grad, last).metric
    scaled = build_metric(jnp.asarray(matrix * np.outer(units, units)), grad * units, last / units).metric
    np.testing.assert_allclose(scaled.inverse * np.outer(units, units), plain.inverse, rtol=1e-8)
    assert np.linalg.norm(plain.apply(grad)) < 1
    assert np.linalg.eigvalsh(build_metric(jnp.asarray(with_spectrum([-2, 0, 1, 5])), grad, last).metric.inverse)[0] > 0


def query(oracle, fun, x, args=()):
    binding = bind(fun, x, args, None, False)
    problem = binding.problem
    return jax.jit(lambda x, data: _oracles.query(oracle, problem, problem.evaluate(x, data), data))(
        binding.x, binding.data
    )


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
        query(oracle, rosenbrock, x.astype(dtype)), expected, atol=error * np.abs(expected).max()
    )


def test_the_low_rank_oracle_is_accurate_to_about_the_first_eigenvalue_left_out():
    eigenvalues = 2.0 ** -np.arange(80) * (-1) ** np.arange(80)
    matrix = with_spectrum(eigenvalues)
    values, vectors = query(hessagd.LowRankHessian(20), quadratic, np.zeros(80), (matrix, np.ones(80))).spectrum
    assert np.linalg.norm(vectors.T * values @ vectors - matrix, 2) < 30 * abs(eigenvalues[20])


def test_a_sketch_evens_out_variables_of_different_scale():
    scales = jnp.logspace(0, 4, 3000)

    def chain(x):
        return jnp.sum((scales * x - 1) ** 2) + jnp.sum(jnp.diff(scales * x) ** 2)

    assert not hessagd.minimize_critical(chain, jnp.zeros(3000), max_grads=2000, max_hessians=0).success
    result = hessagd.minimize_critical(chain, jnp.zeros(3000), max_grads=2000)
    assert result.success
    np.testing.assert_allclose(result.x * scales, 1, atol=1e-5)


def test_a_few_stiff_directions_keep_their_low_rank_metric_beside_an_odd_variable():
    matrix = np.zeros((81, 81))
    matrix[:80, :80], matrix[80, 80] = with_spectrum(np.r_[1e4, 1e3, np.ones(78)]), 1e-9
    sketch = query(hessagd.LowRankHessian(10), quadratic, np.zeros(81), (matrix, np.ones(81)))
    metric = build_metric(sketch, jnp.ones(81), jnp.full(81, 1e6)).metric
    assert np.linalg.eigvals(jax.vmap(metric.apply)(matrix)).real.max() < 3


def test_the_cost_of_a_scan_grows_with_its_length():
    def cost(length):
        return _cost.estimate(
            jax.make_jaxpr(lambda x: jax.lax.scan(lambda c, _: (jnp.sin(c), None), x, length=length))(1.0).jaxpr
        )

    assert cost(1000) == pytest.approx(100 * cost(10))
