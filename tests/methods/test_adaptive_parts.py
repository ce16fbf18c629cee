"""The identities behind the default method, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd._curvature.dense import DenseMetric
from hessagd._methods.adaptive import epoch as epochs
from hessagd._methods.adaptive.secants import Base, Event, Folded, Pairs
from tests.helpers import with_spectrum

pytestmark = pytest.mark.once


def bfgs(inverse, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


def visit_random_points(secants, matrix, w0, count):
    """Yields the pairs so far, a gradient and W times it."""
    base = Base(DenseMetric(jnp.asarray(w0)), jnp.asarray(True), jnp.ones(()), jnp.asarray(False))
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
