"""`minimize_critical` inside jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from hessagd import Adaptive, Certified, Status, minimize_critical
from tests.helpers import START, Calls, rosenbrock

OFTEN = Adaptive(hessian_cost=8)


def test_jit_takes_the_steps_of_a_plain_call():
    plain = minimize_critical(rosenbrock, START, method=OFTEN, tol=1e-6)
    solve = jax.jit(
        lambda x0, tol, budget: minimize_critical(
            rosenbrock, x0, tol=tol, max_grads=budget, method=OFTEN
        )
    )
    jitted = solve(START, 1e-6, 1000)
    assert jitted.success
    assert (jitted.n_grad, jitted.n_hess, jitted.message) == (
        plain.n_grad,
        plain.n_hess,
        plain.message,
    )
    np.testing.assert_allclose(jitted.x, plain.x, atol=1e-10)
    assert solve(START, 1e-6, 5).status == Status.MAX_GRADS


def test_jit_with_no_traced_argument():
    assert jax.eval_shape(lambda: minimize_critical(rosenbrock, START)).x.shape == (2,)


def test_each_member_of_a_batch_has_its_own_status(capfd):
    result = jax.vmap(lambda a: minimize_critical(lambda x: (x - a) ** 2, 0.0))(
        jnp.array([1, jnp.nan, 3])
    )
    np.testing.assert_array_equal(
        result.status, [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    )
    np.testing.assert_allclose(result.x[::2], [1, 3])
    assert "1 of 3 NON_FINITE" in repr(result)
    assert capfd.readouterr() == ("", "")


def test_hessians_stay_lazy_under_vmap():
    calls = Calls()
    hessian = calls.of(jax.hessian(rosenbrock))
    solve = jax.jit(
        jax.vmap(
            lambda x0, cap: minimize_critical(
                rosenbrock, x0, hessian=hessian, max_hessians=cap, method=OFTEN
            )
        )
    )
    starts = np.array([START, -START, 2 * START])
    result = solve(starts, np.array([100, 0, 2]))
    assert result.success.all()
    np.testing.assert_array_equal(result.n_hess[1:], [0, 2])
    assert len(calls.take()) == 3 * result.n_hess.max() < result.n_grad.sum() / 4
    assert solve(starts, np.zeros(3, int)).success.all()
    assert not calls.take()


@pytest.mark.parametrize(
    "option",
    [
        {"callback": print},
        {"progress": True},
        {"history": True},
        {"max_seconds": 1},
        {"method": Certified(1, 1)},
    ],
)
def test_options_that_need_the_host_are_refused(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}.*jax.jit"):
        jax.jit(lambda x0: minimize_critical(rosenbrock, x0, **option))(START)


def test_a_captured_value():
    def solution(a):
        return minimize_critical(lambda z: (6 - a * z) ** 2 / 2, 0.0).x

    assert tuple(map(float, jax.value_and_grad(solution)(2.0))) == pytest.approx((3, -1.5))


def test_derivatives_of_every_kind_match_finite_differences():
    @jax.jit
    def outputs(theta):
        def fun(p, target):
            residual = p["u"] * jnp.exp(theta[0] * p["v"]) - target
            return jnp.sum(residual**2) + theta[1] * (p["u"] @ p["u"] + p["v"] ** 2), residual

        result = minimize_critical(
            fun, {"u": np.ones(2), "v": 0.0}, jnp.sin(theta), has_aux=True, tol=1e-12
        )
        return jnp.concatenate([result.x["u"], result.aux, result.value[None]])

    theta, step = np.array([0.3, 0.7]), 1e-4
    shifts = step * np.eye(2)
    first = np.stack(
        [(outputs(theta + a) - outputs(theta - a)) / (2 * step) for a in shifts], axis=-1
    )
    second = [
        [
            outputs(theta + a + b)
            - outputs(theta + a - b)
            - outputs(theta - a + b)
            + outputs(theta - a - b)
            for a in shifts
        ]
        for b in shifts
    ]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(theta), first, atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(theta), first, atol=1e-7)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(outputs))(theta), np.transpose(second) / (4 * step**2), atol=1e-4
    )


def test_matrix_free_derivatives_at_large_d():
    target = np.sin(np.arange(5000.0))

    def smoothed(weight):
        def fun(x):
            return jnp.sum(jnp.cosh(x - target)) + weight * jnp.sum(jnp.diff(x) ** 2)

        return minimize_critical(fun, np.zeros(5000), tol=1e-10, max_hessians=0).x @ target

    check_grads(jax.jit(smoothed), (2.0,), order=1, modes=["rev"], rtol=1e-6)


def singular(x, a):
    return (x[0] + x[1] - a) ** 2 + a**2 + 0 * x[2]


def test_a_singular_hessian_and_a_failed_solve():
    def loss(a, budget, masked):
        result = minimize_critical(singular, np.zeros(3), a, max_grads=budget)
        return jnp.where(masked & ~result.success, 0, jnp.append(result.x, result.value))

    derivative = jax.jit(jax.jacrev(loss))
    np.testing.assert_allclose(derivative(3.0, 100, False), [0.5, 0.5, 0, 6], atol=1e-6)
    assert np.isnan(derivative(3.0, 1, False)).all()
    np.testing.assert_array_equal(derivative(3.0, 1, True), 0)


def test_the_solution_does_not_depend_on_the_start():
    np.testing.assert_array_equal(
        jax.grad(lambda x0: minimize_critical(rosenbrock, x0).x[0])(START), 0
    )


@pytest.mark.parametrize(
    ("differentiate", "dtype", "first_year"),
    [
        (jax.jacrev, np.float32, 20),
        (jax.jacrev, np.float32, 2000),
        (jax.jacfwd, np.float32, 2000),
        (jax.jacfwd, np.float64, 2000),
    ],
)
def test_an_ill_conditioned_derivative_is_right_or_nan(differentiate, dtype, first_year):
    years = first_year + np.arange(6, dtype=dtype)

    def slope(y):
        return minimize_critical(
            lambda p: jnp.sum((p[0] + p[1] * years - y) ** 2), np.zeros(2, dtype), tol=1e-6
        ).x[1]

    found = differentiate(slope)(np.array([1.1, 1.5, 1.9, 2.4, 3.0, 3.6], dtype))
    is_hopeless = dtype == np.float32 and first_year == 2000
    np.testing.assert_allclose(
        found, np.nan if is_hopeless else (np.arange(6) - 2.5) / 17.5, atol=1e-4
    )


def test_a_kink_has_no_derivative_and_a_flat_minimum_has():
    def solution(fun, a):
        return minimize_critical(lambda x: fun(x - a), 0.0, tol=1e-6).x

    assert np.isnan(jax.grad(solution, 1)(lambda r: jnp.abs(r) + 0.3 * r, 1.3))
    assert jax.grad(solution, 1)(lambda r: r**4, 1.3) == pytest.approx(1)


def test_shard_map_with_a_fit_for_each_shard_and_with_one_for_all():
    mesh = jax.make_mesh((2,), ("shards",), axis_types=(jax.sharding.AxisType.Auto,))

    def fit(reduce, y):
        def fun(x):
            return reduce(jnp.sum(jnp.cosh(x - y)))

        return minimize_critical(fun, jnp.zeros(1), second_order=True, tol=1e-8).x

    def mapped(reduce, out_specs):
        return jax.shard_map(
            lambda y: fit(reduce, y), mesh=mesh, in_specs=jax.P("shards"), out_specs=out_specs
        )

    y = jnp.array([1.0, 3, 5, 7])
    apart = jax.jit(jax.value_and_grad(lambda y: mapped(lambda v: v, jax.P("shards"))(y)[1]))(y)
    np.testing.assert_allclose(np.append(*apart), [6, 0, 0, 0.5, 0.5], atol=1e-6)
    np.testing.assert_allclose(
        jax.jit(mapped(lambda v: jax.lax.psum(v, "shards"), jax.P()))(y), 4, atol=1e-6
    )


def test_debug_nans_stays_quiet_in_a_healthy_solve():
    def solution(a):
        return minimize_critical(lambda x: (x - 2 * a) ** 2, 0.0).x

    with jax.debug_nans(True):
        assert jax.grad(solution)(1.0) == pytest.approx(2)
        np.testing.assert_allclose(jax.vmap(solution)(jnp.arange(2.0)), [0, 2])
