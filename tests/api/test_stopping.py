"""Runs that stop early keep their best point and their caps."""

import itertools
import signal
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd import Adaptive, Status, minimize_critical
from hessagd._adaptive.compiled_loop import CompiledLoop
from hessagd._stopping import monitor
from tests.helpers import START, Calls, rosenbrock

calls = Calls()
recorded = calls.of(rosenbrock)


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("hessian", ["exact", "finite_difference"])
def test_max_grads_is_never_exceeded(hessian):
    for budget in range(1, 30):
        result = minimize_critical(rosenbrock, START, max_grads=budget, hessian=hessian)
        assert (result.status, result.n_grad) == (Status.MAX_GRADS, budget)


def test_the_best_point_is_returned_even_from_inside_a_search():
    calls.take()
    for budget in range(1, 30):
        result = minimize_critical(recorded, START, max_grads=budget, max_hessians=0)
        assert result.value == min(calls.take())


def _raise(error):
    raise error


def _twice():
    signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("stop", "words"),
    [
        (lambda: True, "callback"),
        (lambda: np.True_, "callback"),
        (lambda: _raise(StopIteration), "callback"),
        (lambda: _raise(KeyboardInterrupt), "Ctrl-C"),
        (lambda: signal.raise_signal(signal.SIGINT), "Ctrl-C"),
        (_twice, "Ctrl-C"),
    ],
)
def test_a_stopped_run_can_go_on(stop, words):
    seen, handler = [], signal.getsignal(signal.SIGINT)

    def callback(progress):
        seen.append(progress)
        return stop() if len(seen) == 10 else None

    result = minimize_critical(rosenbrock, START, callback=callback)
    assert (result.status, len(seen)) == (Status.STOPPED, 10)
    assert words in result.message
    assert (result.value, result.n_grad) == (seen[-1].value, seen[-1].n_grad)
    assert signal.getsignal(signal.SIGINT) is handler
    assert minimize_critical(rosenbrock, result.x).success


def test_a_brief_warm_run_leaves_ctrl_c_alone_and_a_longer_one_catches_it(monkeypatch):
    def valley(x):
        return jnp.sqrt(1 + rosenbrock(x))  # a program that no other test has compiled

    installed, install = [], signal.signal
    monkeypatch.setattr(
        signal, "signal", lambda *handler: installed.append(handler) or install(*handler)
    )

    def catches(**options):
        installed.clear()
        assert minimize_critical(valley, START, **options).success
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        return bool(installed)

    assert catches(max_hessians=0)  # while it compiles
    assert not catches(max_hessians=0)
    assert catches(method=Adaptive(hessian_cost=5))  # a second slice follows each refresh


def test_float32_aims_below_tol_and_settles_for_it():
    start = np.float32(START)
    path = minimize_critical(rosenbrock, start, history=True, max_hessians=0).history
    (lows,) = np.nonzero(path.grad_norm[1:] < 0.9 * np.minimum.accumulate(path.grad_norm)[:-1])
    step = lows[-3] + 1
    tol, spent = 1.01 * path.grad_norm[step], int(path.n_grad[step])
    options = {"tol": tol, "max_hessians": 0}
    assert minimize_critical(rosenbrock, start, **options).grad_norm <= 0.95 * tol
    for stop in ({"max_grads": spent}, {"callback": lambda progress: progress.n_grad >= spent}):
        result = minimize_critical(rosenbrock, start, **options, **stop)
        assert (result.success, result.n_grad, result.grad_norm) == (
            True,
            spent,
            path.grad_norm[step],
        )
    assert minimize_critical(rosenbrock, result.x, **options).n_grad == 1


def test_only_a_boolean_stops_a_run():
    assert minimize_critical(rosenbrock, START, callback=lambda progress: 17).success


def test_an_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize_critical(rosenbrock, START, callback=lambda progress: 1 / 0)


def test_max_seconds():
    result = minimize_critical(rosenbrock, START, max_seconds=0)
    assert (result.status, result.n_grad) == (Status.MAX_SECONDS, 1)
    assert float(result.value) == pytest.approx(24.2)
    assert minimize_critical(rosenbrock, np.ones(2), max_seconds=0).success


def test_a_signal_handler_installed_during_a_run_is_kept():
    def handler(*_):
        pass

    try:
        minimize_critical(
            rosenbrock, START, callback=lambda _: signal.signal(signal.SIGINT, handler)
        )
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def test_ctrl_c_while_a_brief_solve_compiles_is_not_lost():
    pressed = []

    def press_once(event, *_, **__):
        is_caught = signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        if event.endswith("backend_compile_duration") and is_caught and not pressed:
            pressed.append(event)
            signal.raise_signal(signal.SIGINT)

    jax.monitoring.register_event_duration_secs_listener(press_once)
    try:
        result = minimize_critical(lambda x: jnp.sum(jnp.cosh(x - 1) ** 3), np.zeros(3), tol=1e-6)
    finally:
        jax.monitoring.unregister_event_duration_listener(press_once)
    assert pressed
    assert "Ctrl-C" in result.message


def test_max_seconds_trusts_no_estimate_of_a_gradients_cost(monkeypatch):
    """Each reading of this clock is a second later, so a run has time for one slice."""
    ticks = itertools.count()
    monkeypatch.setattr(
        monitor, "time", types.SimpleNamespace(perf_counter=lambda: float(next(ticks)))
    )
    for _ in ("cold", "warm"):
        result = minimize_critical(
            lambda x: rosenbrock(x) / 7, START, max_hessians=0, tol=0, max_seconds=0.5
        )
        assert (result.status, result.n_grad) == (Status.MAX_SECONDS, 1)


def test_a_distant_deadline_does_not_cut_up_a_brief_warm_run(monkeypatch):
    ticks, slices, advance = itertools.count(), [], CompiledLoop.call
    monkeypatch.setattr(
        monitor, "time", types.SimpleNamespace(perf_counter=lambda: 1e-5 * next(ticks))
    )
    monkeypatch.setattr(CompiledLoop, "call", lambda *args: slices.append(1) or advance(*args))
    counts = []
    for _ in ("cold", "warm"):
        slices.clear()
        assert minimize_critical(
            lambda x: rosenbrock(x) / 9, START, max_hessians=0, tol=1e-3, max_seconds=9
        ).success
        counts.append(len(slices))
    assert counts[0] > counts[1] == 1
