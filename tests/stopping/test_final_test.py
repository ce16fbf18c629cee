"""The final test decides from numbers alone, so its cases need no solver."""

import numpy as np
import pytest

from hessagd import Status
from hessagd._curvature.decrement import of_matrix
from hessagd._problem.point import Level, Point
from hessagd._problem.run import Stats
from hessagd._status import Note
from hessagd._stopping import final_test
from hessagd._stopping.measurement import finding_of
from hessagd._stopping.probe import probe
from hessagd._stopping.request import Request

EPS = np.finfo(float).eps
LIMITS = Request(tol=1e-6, max_grads=1000).limits(np.dtype(float))


class Curve:
    """A function of one variable, which counts its evaluations."""

    box = None

    def __init__(self, value, slope, curvature):
        self._value = value
        self._slope = slope
        self.curvature = curvature
        self.evaluations = 0

    def evaluate(self, x):
        self.evaluations += 1
        return Point.of(x, np.float64(self._value(x[0])), np.array([self._slope(x[0])]))


def parabola():
    return Curve(lambda x: 1 + (x - 1) ** 2, lambda x: 2 * (x - 1), lambda x: 2.0)


def well():
    """Around a minimum at 0, it is level to many digits from 2.5 on."""
    return Curve(
        lambda x: 2 - np.exp(-4 * x * x),
        lambda x: 8 * x * np.exp(-4 * x * x),
        lambda x: (8 - 64 * x * x) * np.exp(-4 * x * x),
    )


def tail():
    return Curve(lambda x: 1 + np.exp(-x), lambda x: -np.exp(-x), lambda x: np.exp(-x))


@np.errstate(all="ignore")
def put_to_test(curve, x, status=Status.CONVERGED, diverged=False):
    """What the test says of a run that has ended at x, and where its probes have got to."""
    point = curve.evaluate(np.array([x]))
    past = final_test.PastTests.first(point.x, LIMITS.tol, is_bounded=False)
    if diverged:
        past = past._replace(diverging=np.zeros(1, np.int32))
    case = final_test.Case(
        point=point,
        stats=Stats().ended(True, status),
        is_early=np.False_,
        start=Level(np.float64(3), np.float64(1)),
        noise=EPS * point.value,
        past=past,
        limits=LIMITS,
        box=None,
        may_query=True,
    )
    decrement = of_matrix(np.array([[curve.curvature(x)]]), point, None, point.value)
    finding = finding_of(decrement, case, case.stats, EPS)
    doubts = final_test.doubts(case, finding)
    probed = final_test.Probed.first(case, doubts)
    while probed.is_open:
        ray = final_test.next_ray(case, finding, doubts, probed)
        probed = probed.after(probe(curve, point, ray, case.noise), doubts)
    _, stats = final_test.verdict(case, finding, doubts, probed)
    assert stats.counts.n_grad == curve.evaluations - 1
    return stats, probed.point


def test_a_plain_minimum_passes_with_no_trial():
    stats, _ = put_to_test(parabola(), 1.0)
    assert stats.has(Status.CONVERGED)
    assert stats.counts.n_grad == 0


def test_a_stalled_run_goes_on_from_newtons_step():
    stats, point = put_to_test(parabola(), 1.5, Status.PRECISION_LIMIT)
    assert stats.is_running
    np.testing.assert_allclose(point.x, 1)


@pytest.mark.parametrize("x", [2.75, 30.0], ids=["a slope is left", "none is left"])
def test_a_plateau_is_left_for_its_valley(x):
    stats, point = put_to_test(well(), x)
    assert stats.is_running
    assert abs(point.x[0]) < 2.5


def test_a_variable_that_runs_off_is_noted():
    stats, _ = put_to_test(tail(), 30.0)
    assert stats.notes & Note.RUNS_OFF.value


def test_a_variable_that_ran_off_is_cleared_only_at_a_minimum():
    stats, _ = put_to_test(parabola(), 1.0, diverged=True)
    assert not stats.notes & Note.RUNS_OFF.value

    noisy = tail()
    noisy.curvature = lambda x: 1.0  # so the variable seems to have settled
    stats, _ = put_to_test(noisy, 30.0, diverged=True)
    assert stats.notes & Note.RUNS_OFF.value
