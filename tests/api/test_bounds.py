"""Box bounds, through every interface."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import hessagd
from hessagd import Adaptive, FiniteDifferenceHessian, minimize_critical
from tests.helpers import Calls, quadratic, rosenbrock, with_spectrum

LOWER, UPPER = (
    np.array([0.2, 0.4, 0.1, -np.inf, 0.05]),
    np.array([0.7, 2, 0.1, np.inf, 0.05 + 1e-9]),
)
OFTEN = Adaptive(hessian_cost=3)


def reference():
    options = {
        "jac": scipy.optimize.rosen_der,
        "bounds": scipy.optimize.Bounds(LOWER, UPPER),
        "tol": 1e-15,
    }
    return scipy.optimize.minimize(
        scipy.optimize.rosen, np.zeros(5), method="L-BFGS-B", **options
    ).x


def is_inside(points):
    return bool(np.all((np.array(points) >= LOWER) & (np.array(points) <= UPPER)))


@pytest.mark.parametrize(
    "options",
    [
        {"hessian": "auto", "second_order": True},
        {"hessian": "sparse", "tol": 1e-7},
        {"hessian": "low_rank", "tol": 1e-7},
        {"hessian": "finite_difference", "second_order": True},
        {"hessian": FiniteDifferenceHessian(central=True), "tol": 1e-7},
    ],
)
def test_fun_is_never_evaluated_outside(options):
    calls = Calls()
    seen = calls.of(lambda x: x)
    result = minimize_critical(
        lambda x: rosenbrock(seen(x)),
        np.full(5, -3.0),
        bounds=(LOWER, UPPER),
        method=OFTEN,
        **options,
    )
    assert result.success
    assert result.n_hess > 0
    assert is_inside(calls.take())
    np.testing.assert_allclose(result.x, reference(), atol=1e-6)
    np.testing.assert_allclose(result.grad, jax.grad(rosenbrock)(result.x), atol=1e-9)
    assert result.grad_norm <= 1e-6 < np.linalg.norm(result.grad)
    assert f"on bounds     {np.sum((result.x == LOWER) | (result.x == UPPER))} variables" in str(
        result
    )


def test_non_negative_least_squares_has_the_zeros_of_nnls():
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(200, 60)) * np.logspace(0, 3, 60), rng.normal(size=200)
    result = minimize_critical(
        lambda x: jnp.sum((design @ x - seen) ** 2), np.ones(60), bounds=(0, None)
    )
    expected = scipy.optimize.nnls(design, seen)[0]
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, rtol=1e-4)


def test_one_hessian_serves_while_the_active_set_changes():
    problem = with_spectrum(np.logspace(0, 6, 40)), np.cos(np.arange(40))
    options = {"bounds": (-0.5, 0.5), "tol": 1e-6, "method": Adaptive(memory=3, hessian_cost=2)}
    result = minimize_critical(quadratic, np.zeros(40), problem, max_hessians=1, **options)
    assert result.success
    assert (
        result.n_grad
        < minimize_critical(quadratic, np.zeros(40), problem, max_hessians=0, **options).n_grad / 2
    )


def test_an_obstacle_through_the_sparse_hessian():
    def energy(x):
        return 1000 * jnp.sum(jnp.diff(jnp.pad(x.reshape(30, 30), 1), 2) ** 2) + jnp.sum(x)

    result = minimize_critical(energy, np.zeros(900), bounds=(-0.3, None), tol=1e-7, max_grads=400)
    assert result.success
    assert 0 < result.n_hvp < 900
    assert 0 < np.sum(result.x == -0.3) < 900


def test_prefixes_and_an_infinite_slope_on_a_bound():
    def fun(p):
        return jnp.sum(jnp.sqrt(p["a"]["u"])) + (p["a"]["v"] - 3) ** 2 + jnp.abs(p["z"] - 1j) ** 2

    start = {"a": {"u": np.ones(2), "v": 1.0}, "z": 1 + 0j}
    result = minimize_critical(
        fun, start, bounds=({"a": 0, "z": None}, {"a": {"u": None, "v": 2}, "z": None})
    )
    assert result.success
    assert (*result.x["a"]["u"], result.x["a"]["v"], result.x["z"]) == (0, 0, 2, pytest.approx(1j))


def test_bounds_as_data_and_derivatives_with_respect_to_them():
    def outputs(upper, shift):
        result = minimize_critical(
            lambda x: rosenbrock(x - shift),
            np.zeros(2),
            bounds=(None, jnp.append(upper, jnp.inf)),
            tol=1e-9,
        )
        return jnp.append(result.x, result.value)

    by_bound, by_shift = jax.jit(jax.vmap(jax.jacrev(outputs, (0, 1)), (0, None)))(
        np.array([0.5, 3.0]), 0.0
    )
    # On the bound, x = (u, (u - s)^2 + s) and the value is (1 - u + s)^2.
    np.testing.assert_allclose(by_bound, [[1, 1, -1], [0, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(by_shift, [[0, 0, 1], [1, 1, 0]], atol=1e-7)


def test_second_order_looks_only_at_free_variables():
    def fun(x):
        return -(x[0] ** 2) + jnp.cos(x[1])

    result = minimize_critical(
        fun, np.array([0.5, 0]), bounds=([-1, -4], [1, 4]), second_order=True
    )
    assert (result.success, float(result.value), float(result.min_curvature)) == (
        True,
        pytest.approx(-2),
        pytest.approx(1),
    )


def test_optax_stays_inside_and_lands_on_the_bounds():
    optimizer, x = hessagd.hessian_agd(bounds=(LOWER, UPPER), method=OFTEN), jnp.full(5, -3.0)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return (x + updates, state), x + updates

    path = jax.lax.scan(step, (x, optimizer.init(x)), length=50)[1]
    assert is_inside(path[1:])
    np.testing.assert_allclose(path[-1], reference(), atol=1e-6)
    assert path[-1, 2] == 0.1


@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.Bounds(LOWER, UPPER),
        [*zip(LOWER[:3], UPPER, strict=False), (None, None), (0.05, UPPER[4])],
    ],
)
def test_scipy(bounds, jac):
    points = []

    def fun(x):
        points.append(x)
        return scipy.optimize.rosen(x)

    options = {"jac": jac, "bounds": bounds, "options": {"adaptive": OFTEN}, "tol": 1e-5}
    result = scipy.optimize.minimize(fun, np.full(5, -3.0), method=hessagd.scipy_method, **options)
    assert result.success
    np.testing.assert_allclose(result.x, reference(), atol=1e-5)
    assert len(points) == result.nfev  # nobody has read `hess_inv` yet
    free = np.ix_(*[(result.x > LOWER) & (result.x < UPPER)] * 2)
    inverse = result.hess_inv.todense()
    np.testing.assert_allclose(
        inverse[free],
        np.linalg.inv(scipy.optimize.rosen_hess(result.x)[free]),
        rtol=1e-3,
        atol=1e-6,
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).hess_inv.todense(), inverse)
    assert is_inside(points)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (({"a": 1, "z": None}, {"a": [2, 0], "z": None}), "`bounds`"),
        (
            ({"a": 1, "z": None}, {"a": np.array([2, 0]), "z": None}),
            r"`bounds` of x0\['a'\] are crossed",
        ),
        (({"a": np.nan, "z": None}, None), r"`bounds` of x0\['a'\] hold NaN"),
        (({"a": np.zeros(3), "z": None}, None), r"`bounds` has shape \(3,\) for x0\['a'\]"),
        (({"b": 0}, None), "`bounds` must have the structure"),
        ((0, None), r"`bounds` cannot hold for x0\['z'\], which is complex"),
        ((0, 1, 2), "`bounds` must be a pair"),
    ],
)
def test_wrong_bounds(bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize_critical(lambda p: p["a"] @ p["a"], {"a": np.ones(2), "z": 1j}, bounds=bounds)


def test_certified_refuses_bounds():
    with pytest.raises(ValueError, match="`Certified` takes no `bounds`"):
        minimize_critical(rosenbrock, np.zeros(2), bounds=(0, 1), method=hessagd.Certified(1, 1))
