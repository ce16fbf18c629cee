"""The identities behind the default method, against plain NumPy."""

import jax
import numpy as np
import pytest

from hessagd._adaptive.bfgs import BFGS
from hessagd._adaptive.epoch import Epoch
from hessagd._adaptive.lbfgs import LBFGS, BoundedLBFGS
from hessagd._adaptive.quasi_newton import Initial, Update
from hessagd._curvature.dense import Dense, DenseMetric
from hessagd._curvature.low_rank import LowRankMetric
from hessagd._problem.box import Box
from tests.helpers import with_spectrum

pytestmark = pytest.mark.once


def bfgs(inverse, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


def visit_random_points(memory, matrix, metric, wrap, box=None):
    """Yields the pairs so far, a gradient and W times it."""
    initial = Initial(metric, np.bool_(metric is not None), np.float64(1), box, 0)
    if metric is None:
        initial = initial._replace(metric=Dense(True).blank(np.zeros(8)))
    else:
        memory, _ = memory.refreshed(metric, np.True_)
    update, pairs, before = wrap(type(memory).update), [], None
    for x in np.random.default_rng(0).normal(size=(10, len(matrix))):
        x = x if box is None else box.project(x)
        s = 0 * x if before is None else x - before
        with np.errstate(all="ignore"):
            memory, direction = update(
                memory,
                initial,
                Update(x, matrix @ x, s, matrix @ s, np.True_, np.False_, np.False_),
            )
        pairs += [] if before is None else [(s, matrix @ s)]
        before = x
        yield pairs, matrix @ x, direction


MATRIX = with_spectrum(np.logspace(0, 2, 8))
on_host_and_compiled = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "jit"])


@on_host_and_compiled
@pytest.mark.parametrize("is_sketch", [True, False])
def test_lbfgs_is_bfgs_on_the_last_pairs(is_sketch, wrap):
    w0 = with_spectrum(np.linspace(1, 2, 8), seed=1)
    values, vectors = np.linalg.eigh(w0)
    metric = LowRankMetric(vectors.T, values - 2, np.full(8, 2.0)) if is_sketch else DenseMetric(w0)
    for pairs, grad, direction in visit_random_points(
        LBFGS.empty(np.zeros(8), 3), MATRIX, metric, wrap
    ):
        inverse = w0 * (
            pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ w0 @ pairs[-1][1]) if pairs else 1
        )
        for s, y in pairs[-3:]:
            inverse = bfgs(inverse, s, y)
        np.testing.assert_allclose(direction, inverse @ grad, rtol=1e-9)


@on_host_and_compiled
def test_with_bounds_lbfgs_is_bfgs_on_the_free_variables(wrap):
    free = np.arange(8) % 3 > 0
    box, memory = (
        Box(*np.where(free, [[-np.inf], [np.inf]], 1.0)),
        BoundedLBFGS.empty(np.zeros(8), 3, Dense().blank_block(np.zeros(8))),
    )
    for pairs, grad, direction in visit_random_points(memory, MATRIX, None, wrap, box):
        pairs = [(s[free], y[free]) for s, y in pairs[-3:]]
        inverse = np.eye(free.sum()) * (
            pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 1
        )
        for s, y in pairs:
            inverse = bfgs(inverse, s, y)
        np.testing.assert_allclose(direction[free], inverse @ grad[free], rtol=1e-9)
        np.testing.assert_array_equal(direction[~free], 0)


@on_host_and_compiled
def test_the_dense_form_is_self_scaled_bfgs_on_every_pair(wrap):
    inverse = with_spectrum(np.linspace(1, 2, 8), seed=1)
    for pairs, grad, direction in visit_random_points(
        BFGS.empty(np.zeros(8)), MATRIX, DenseMetric(inverse), wrap
    ):
        for s, y in pairs[-1:]:
            fit = s @ y / (y @ inverse @ y)
            inverse = bfgs(inverse * (fit if len(pairs) == 1 else max(fit, 1)), s, y)
        np.testing.assert_allclose(direction, inverse @ grad, rtol=1e-9)


def test_an_epoch_is_nesterov_and_its_movement_is_in_the_norm_of_the_metric():
    matrix, w, eta = (
        with_spectrum([1, 2, 5]),
        with_spectrum([0.1, 0.2, 0.3], seed=1),
        np.float64(0.5),
    )
    x = y = ours = np.ones(3)
    epoch, velocity, movement = Epoch.first(eta.dtype)._replace(eta=eta), np.zeros(3), 0.0
    for k in range(6):
        grad = matrix @ ours
        slope, speed = epoch.slope_and_speed(grad @ w @ grad, grad @ velocity)
        displacement, velocity = epoch.step(velocity, w @ grad)
        assert slope == pytest.approx(displacement @ grad)
        ours, epoch = ours + displacement, epoch.advanced(speed, 0.0)
        step = y - eta * w @ matrix @ y - x
        x, y = x + step, x + step + k / (k + 3) * step
        movement += step @ np.linalg.solve(w, step) / eta
        np.testing.assert_allclose(ours, y)
        assert epoch._replace(threshold=0.999 * (k + 1) * movement).is_over(False, 100)
        assert not epoch._replace(threshold=1.001 * (k + 1) * movement).is_over(False, 100)
        assert epoch._replace(threshold=np.inf).is_over(True, 100) == (k >= 3)
