"""Objectives that JAX can differentiate in only one mode."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from hessagd import Adaptive, minimize_critical
from tests.helpers import START, rosenbrock


def _on_host(function, like):
    return lambda x: jax.pure_callback(lambda x: np.asarray(function(np.asarray(x))), like, x)


def _hosted():
    value, gradient = _on_host(rosen, START[0]), _on_host(rosen_der, START)
    fun = jax.custom_vjp(value)
    fun.defvjp(lambda x: (value(x), x), lambda x, cotangent: (cotangent * gradient(x),))
    return fun


def _recursive():
    fun = jax.custom_vjp(rosenbrock)
    fun.defvjp(lambda x: (fun(x), x), lambda x, cotangent: (cotangent * jax.grad(rosenbrock)(x),))
    return fun


@pytest.mark.parametrize("make", [_hosted, _recursive])
def test_auto_finds_an_oracle_without_forward_mode(make):
    fun = make()
    result = minimize_critical(fun, START, method=Adaptive(hessian_cost=5), second_order=True)
    assert result.success
    assert result.n_hess > 0
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_an_oracle_that_cannot_work_is_refused():
    with pytest.raises(ValueError, match="finite_difference"):
        minimize_critical(_hosted(), START, hessian="exact")


def test_a_while_loop_gets_forward_mode_gradients():
    def fun(x):
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - x[0]) > 1e-14, lambda r: (r + x[0] / r) / 2, x[0]
        )
        return rosenbrock(jnp.stack([root, x[1]]))

    result = minimize_critical(fun, np.array([2.0, 1.0]), method=Adaptive(hessian_cost=5))
    assert result.success
    assert result.n_hvp > 0
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_an_ode_solver_out_of_steps_is_a_step_too_long():
    def misfit(log_rate):
        term = diffrax.ODETerm(lambda t, y, _: -jnp.exp(log_rate) * (y - t))
        controller = diffrax.PIDController(1e-9, 1e-9)
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, None, 1.0, stepsize_controller=controller, max_steps=40
        )
        return (path.ys[0] - 0.9 * np.exp(-1.0) - 0.4) ** 2

    result = minimize_critical(misfit, -9.0, max_hessians=0, tol=1e-7)
    assert result.success
    assert result.value < 1e-10
    assert "raised an error" in result.message
    with pytest.raises(Exception, match="maximum number of solver steps"):
        minimize_critical(misfit, 9.0, max_hessians=0)
