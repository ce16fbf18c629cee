"""The forms that `x0` and `args` take, and the calls that are refused."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessagd
from hessagd import Adaptive, Certified, Status, minimize_critical
from tests.helpers import START, rosenbrock


def distance_to_three(tree):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("x0", "dtypes"),
    [
        (1, ["float64"]),
        (np.array([1, 2]), ["float64"]),
        ([1, 2.0], ["float64", "float64"]),
        (np.ones(2, np.float16), ["float16"]),
        (jnp.ones(2, jnp.bfloat16), ["bfloat16"]),
        (
            (np.ones(2, np.float32), np.zeros((0, 3)), np.float64(1)),
            ["float32", "float64", "float64"],
        ),
        ({"w": np.ones(2, np.float32), "x": 0}, ["float32", "float32"]),
    ],
)
def test_starts_keep_their_structure_and_dtypes(x0, dtypes):
    result = minimize_critical(distance_to_three, x0)
    assert result.success
    assert jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert [leaf.dtype.name for leaf in jax.tree.leaves(result.x)] == dtypes
    assert result.value == distance_to_three(result.x) < 1e-6


def test_a_list_of_numbers_is_a_vector_if_fun_needs_one():
    np.testing.assert_allclose(minimize_critical(rosenbrock, [-1, 1.0]).x, 1, atol=1e-5)


def test_half_precision_is_judged_at_the_rounded_point():
    def fun(x, centre):
        return rosenbrock(x.astype(jnp.float32) - centre)

    x0 = jnp.asarray(START, jnp.bfloat16)
    assert minimize_critical(fun, x0, 0.0, tol=1e-5).success
    result = minimize_critical(fun, x0, 0.3, max_grads=200)
    assert result.status == Status.PRECISION_LIMIT
    assert result.value == pytest.approx(float(fun(result.x, 0.3)), rel=1e-4)
    assert result.value < 0.01
    assert minimize_critical(fun, x0, 0.3, max_grads=5).n_grad == 5


def test_float32_variables_with_float64_data():
    result = minimize_critical(
        lambda x, data: jnp.sum((x - data) ** 2) + 1, np.zeros(2, np.float32), START
    )
    assert result.success
    assert (result.x.dtype, result.value.dtype) == (np.float32, np.float64)


def test_complex_variables():
    def fun(z):
        return jnp.sum(jnp.abs(z - 1j) ** 2)

    x0 = np.array([1 + 1j, 2 + 2j])
    np.testing.assert_allclose(minimize_critical(fun, x0).x, 1j, atol=1e-6)
    np.testing.assert_allclose(minimize_critical(fun, x0, max_grads=1).grad, jax.grad(fun)(x0))


def test_leaves_that_are_not_numbers_come_back_untouched():
    def loss(model):
        assert model["name"] == "net"
        return jnp.sum((model["act"](model["w"] + model["b"]) - 0.5) ** 2 * model["mask"])

    model = {
        "w": np.zeros(2),
        "b": 0.0,
        "act": jnp.tanh,
        "name": "net",
        "mask": np.array([True, False]),
        "on": True,
    }
    result = minimize_critical(loss, model)
    assert result.success
    assert all(result.x[key] is model[key] for key in ("act", "name", "mask", "on"))
    assert result.grad["act"] is None
    assert jax.jit(lambda result: result)(result).x["act"] is jnp.tanh


def test_an_equinox_module():
    inputs = jnp.linspace(-1, 1, 8)[:, None]
    layers = [
        eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0)),
        eqx.nn.Dropout(0.5, inference=True),
    ]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    result = minimize_critical(loss, eqx.nn.Sequential(layers), tol=1e-4)
    assert result.success
    assert loss(result.x) < 1e-3
    assert result.x.layers[0].activation is jnp.tanh
    assert result.x.layers[1].p == 0.5


def test_args_may_be_strings_none_shapes_and_conditions():
    def fun(x, mode, nothing, rows, weight, key):
        assert (mode, nothing) == ("fit", None)
        target = jax.random.uniform(key, (rows,)).sum() if weight > 0 else 0.0
        return (x - target) ** 2

    key = jax.random.key(0)
    for rows in (2, 3):
        result = minimize_critical(fun, 0.0, ("fit", None, rows, 1.0, key))
        np.testing.assert_allclose(result.x, jax.random.uniform(key, (rows,)).sum())


@pytest.mark.parametrize(
    ("fun", "x0", "options", "error", "words"),
    [
        (lambda x: x**2, START, {}, ValueError, "`fun` must return a real scalar.*jnp.sum"),
        (lambda x: jnp.sum(x * 1j), START, {}, TypeError, "`fun`.*complex"),
        (lambda x: None, START, {}, TypeError, "`fun`.*NoneType"),
        (lambda x: (x[0], 1), START, {}, TypeError, "has_aux=True"),
        (lambda x: jnp.sum(x > 0), START, {}, TypeError, "floating-point"),
        (lambda x: np.sum(np.sin(x)), START, {}, TypeError, "`fun`.*jax.numpy.*scipy_method"),
        (lambda x: math.sin(x[0]), START, {}, TypeError, "`fun`.*jax.numpy"),
        (
            lambda x: jax.pure_callback(np.sum, x[0], x),
            START,
            {},
            TypeError,
            "cannot differentiate `fun`",
        ),
        (None, START, {}, TypeError, "`fun`"),
        (rosenbrock, START, {"has_aux": True}, TypeError, "has_aux.*pair"),
        (rosenbrock, np.zeros(0), {}, ValueError, "`x0` is empty"),
        (rosenbrock, {}, {}, ValueError, "`x0` is empty"),
        (rosenbrock, START, {"tol": -1}, ValueError, "`tol`"),
        (rosenbrock, START, {"tol": np.nan}, ValueError, "`tol`"),
        (rosenbrock, START, {"tol": "small"}, TypeError, "`tol`"),
        (rosenbrock, START, {"max_grads": 0}, ValueError, "`max_grads`"),
        (rosenbrock, START, {"max_hessians": 1.5}, ValueError, "`max_hessians`"),
        (rosenbrock, START, {"max_seconds": -1}, ValueError, "`max_seconds`"),
        (rosenbrock, START, {"hessian": "newton"}, ValueError, "`hessian`.*'exact'"),
        (rosenbrock, START, {"hessian": np.eye(2)}, TypeError, "`hessian`"),
        (
            rosenbrock,
            START,
            {"hessian": lambda x: jnp.eye(3)},
            ValueError,
            r"`hessian`.*\(2, 2\).*\(3, 3\)",
        ),
        (rosenbrock, START, {"hessian": lambda x: np.diag(x)}, TypeError, "`hessian`.*jax.numpy"),
        (rosenbrock, START, {"method": "BFGS"}, TypeError, "`method`"),
        (rosenbrock, START, {"callback": 1}, TypeError, "`callback`"),
        (
            rosenbrock,
            np.zeros(200_000),
            {"hessian": "exact"},
            MemoryError,
            "GB.*low_rank.*HESSAGD_MAX_MEMORY_GB",
        ),
    ],
)
def test_a_wrong_call_is_refused_before_any_work(fun, x0, options, error, words, compilations):
    minimize_critical(rosenbrock, START)
    compilations.clear()
    with pytest.raises(error, match=words):
        minimize_critical(fun, x0, **options)
    assert not compilations


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Adaptive(memory=-1), "memory"),
        (lambda: Adaptive(hessian_cost=-1), "hessian_cost"),
        (lambda: hessagd.JvpHessian(0), "chunk_size"),
        (lambda: hessagd.LowRankHessian(0), "rank"),
        (lambda: hessagd.FiniteDifferenceHessian(0), "step"),
        (lambda: Certified(L2=0, gap=1), "L2"),
        (lambda: Certified(L2=1, gap=np.inf), "gap"),
        (lambda: Certified(L2=1, gap=1, L1=-1), "L1"),
    ],
)
def test_options_are_checked_when_made(make, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("HESSAGD_MAX_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match=r"limit is 0\.001 GB"):
        minimize_critical(rosenbrock, np.zeros(10_000))
    monkeypatch.setenv("HESSAGD_MAX_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="HESSAGD_MAX_MEMORY_GB must be"):
        minimize_critical(rosenbrock, START)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize(("wrap", "copies"), [(lambda fun: fun, 1), (jax.jit, 10_000)])
def test_arrays_that_were_made_before_x64_was_switched_off(wrap, copies):
    centres, order, weights = (
        jnp.tile(jnp.arange(3.0), (copies, 1)),
        jnp.array([2, 0, 1]),
        jnp.arange(1.0, 4),
    )
    with jax.enable_x64(False):
        fun = wrap(lambda x, weights: jnp.mean(weights * (x[order] - centres) ** 2))
        result = minimize_critical(fun, jnp.ones(3), weights, tol=1e-3)
    np.testing.assert_allclose(result.x, [1, 2, 0], atol=1e-2)
