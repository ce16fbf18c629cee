"""`scipy_method` follows SciPy's conventions."""

import signal

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import (
    Bounds,
    OptimizeResult,
    OptimizeWarning,
    basinhopping,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import hessagd
from tests.helpers import START


def solve(fun=rosen, x0=START, **options):
    return minimize(fun, x0, method=hessagd.scipy_method, **options)


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": "3-point"},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hess": "2-point"},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
    ],
)
def test_derivatives_are_used_and_counted_in_float64(derivatives, x64_off):
    counts = dict.fromkeys(["fun", "jac", "hess", "hessp"], 0)

    def counted(name, function):
        def call(x, *rest):
            assert (type(x), x.dtype) == (np.ndarray, np.float64)
            counts[name] += 1
            return function(x, *rest)

        return call if callable(function) else function

    result = solve(
        counted("fun", rosen), **{name: counted(name, f) for name, f in derivatives.items()}
    )
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.x.dtype, result.fun) == (
        True,
        0,
        np.float64,
        rosen(result.x),
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert (result.nfev, result.nhev) == (counts["fun"], counts["hess"] + counts["hessp"])
    assert all(counts[name] > 0 for name, function in derivatives.items() if callable(function))
    assert not jax.config.jax_enable_x64


def test_args_tol_and_jac_true():
    def both(x, shift):
        return rosen(x - shift), rosen_der(x - shift)

    for result in (
        solve(both, args=(2.0,), jac=True, tol=1e-11),
        hessagd.scipy_method(both, START, 2.0, jac=True, gtol=1e-11),
    ):
        np.testing.assert_allclose(result.x, 3, atol=1e-9)
        assert np.linalg.norm(result.jac) <= 1e-11


def test_maxiter_and_both_forms_of_callback():
    points, values = [], []
    result = solve(jac=rosen_der, callback=points.append, options={"maxiter": 5})
    assert (result.success, result.status, result.nit, len(points)) == (False, 1, 5, 5)
    assert "maxiter" in result.message

    def stop_at_third(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = solve(jac=rosen_der, callback=stop_at_third)
    assert (result.success, result.status, result.nit, result.fun) == (False, 99, 3, values[-1])


def test_statuses_and_exceptions():
    assert solve(lambda x: np.nan).status == 3
    assert solve(lambda x: x[0], jac=lambda x: np.array([1.0, 0])).status == 4
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0)
    with pytest.warns(OptimizeWarning, match="ftol"):
        solve(jac=rosen_der, options={"ftol": 1})


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("press", [interrupt, lambda: signal.raise_signal(signal.SIGINT)])
def test_ctrl_c_ends_basinhopping(press):
    def fun(x):
        return press() if x[0] > 0 else rosen(x)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            basinhopping(
                fun,
                START,
                niter=2,
                minimizer_kwargs={"method": hessagd.scipy_method, "jac": rosen_der},
            )
    finally:
        signal.signal(signal.SIGINT, before)


def test_every_function_runs_under_the_users_settings(x64_off):
    seen = set()

    def spied(function):
        return lambda *args: (
            seen.add((jax.config.jax_enable_x64, jax.config.jax_disable_jit)) or function(*args)
        )

    def fun(x):
        return jax.numpy.sum(jax.numpy.cosh(x - jax.random.normal(jax.random.key(0), (3,))))

    derivatives = {
        "jac": spied(jax.grad(fun)),
        "hess": spied(jax.hessian(fun)),
        "callback": spied(len),
    }
    for given in (derivatives, {}):
        result = solve(spied(fun), np.zeros(3), tol=1e-3, **given)
        np.testing.assert_allclose(result.x, jax.random.normal(jax.random.key(0), (3,)), atol=2e-3)
    assert seen == {(False, False)}


@pytest.mark.parametrize("bounds", [[(None, None)] * 2, Bounds(-np.inf, np.inf)])
def test_bounds_that_bound_nothing(bounds):
    np.testing.assert_allclose(solve(jac=rosen_der, bounds=bounds).x, 1, atol=1e-5)


def test_nfev_counts_every_call_with_jac_true():
    calls = []
    result = solve(lambda x: calls.append(1) or (rosen(x), rosen_der(x)), jac=True)
    assert result.nfev == len(calls)


def test_many_variables_get_a_sketch_from_products():
    curvatures = np.concatenate([np.logspace(2, 7, 50), np.ones(2950)])
    derivatives = {"jac": lambda x: curvatures * x, "hessp": lambda x, v: curvatures * v}
    result = solve(lambda x: curvatures @ x**2 / 2, np.ones(3000), **derivatives)
    assert result.success
    assert 0 < result.nhev < 3000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(1, 0), (0, 1)]}, "`bounds`"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, "unconstrained"),
        ({"fun": lambda x: x}, "real scalar"),
        ({"jac": lambda x: np.zeros(3)}, "`jac`"),
        ({"jac": rosen_der, "hess": lambda x: np.eye(3)}, "`hess`"),
        ({"tol": -1}, "`tol`"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        solve(**options)


def test_a_callback_may_be_an_empty_container():
    class Path(list):
        def __call__(self, x):
            self.append(x)

    path = Path()
    assert solve(callback=path, tol=1e-4).nit == len(path) > 0


def test_bounds_may_hold_arrays_of_one_number():
    bounds = [(np.array([0.0]), np.array([0.5]))] * 2
    np.testing.assert_allclose(solve(x0=[0.1, 0.1], bounds=bounds).x, [0.5, 0.25], atol=1e-5)


def test_nothing_is_compiled_for_any_size(compilations):
    for size in (2, 3, 40, 300):
        assert solve(
            lambda x: x @ x, np.ones(size), jac=lambda x: 2 * x, bounds=[(-1, 2)] * size
        ).success
    assert compilations == []
