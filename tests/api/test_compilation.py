"""What a plain call compiles.

The user's function goes into the inner loop, and into one kernel for products.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import hessagd
from hessagd import Adaptive, laplace, minimize_critical
from hessagd._backend.control import when
from hessagd._curvature.dense import Dense
from tests.helpers import rosenbrock

OFTEN = Adaptive(hessian_cost=5)


@pytest.fixture
def marked():
    """An identity, and the programs that it has been lowered into.

    A function that uses it is new to every cache.
    """
    primitive, programs = Primitive("marked"), []

    def lowered(context, x):
        if context.module_context not in programs:
            programs.append(context.module_context)
        return [x]

    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp(primitive, lambda tangent, _: tangent)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lowered)
    return primitive.bind, programs


def spline(x):
    return 1e6 * jnp.sum(jnp.diff(x, 2) ** 2) + jnp.sum(
        jnp.cosh(x - np.sin(np.arange(x.size) / 100))
    )


def stiff(x):
    return jnp.sum(jnp.cosh(x - 1)) + 1e5 * jnp.sum(jnp.cumsum(x) ** 2) / x.size**2


@pytest.mark.parametrize(
    ("fun", "size", "options"),
    [
        (rosenbrock, 3, {"method": OFTEN}),
        (lambda x: jnp.sum(jnp.cos(x)), 2, {"second_order": True, "bounds": (-4, 4)}),
        (rosenbrock, 3, {"method": OFTEN, "max_hessians": 1, "second_order": True}),
        (stiff, 60, {"method": OFTEN, "hessian": "low_rank"}),
        (spline, 2100, {}),
    ],
    ids=["dense", "from a maximum", "capped", "low rank", "sparse"],
)
def test_a_fit_compiles_the_function_twice_and_its_error_bars_no_further(
    fun, size, options, marked
):
    mark, programs = marked

    def loss(p):
        return fun(mark(p["x"]))

    result = minimize_critical(loss, {"x": np.zeros(size)}, **options)
    assert result.success
    assert result.n_hess > 0
    # Steps with a sparse factor are taken on the host, around the gradient alone.
    expected = 3 if fun is spline else 2
    assert len(programs) == expected
    assert laplace(loss, result.x, bounds=options.get("bounds")).success
    assert len(programs) == expected


def test_a_traced_fit_holds_one_copy_of_the_hessian():
    def copies(**options):
        def solve(x):
            return minimize_critical(lambda x: jnp.sum(jnp.sin(x)), x, **options).x

        return jax.jit(solve).lower(np.ones(40)).as_text().count("stablehlo.cosine")

    for_the_probes = 1
    assert copies() == copies(tol=1e-6) + for_the_probes


def makers_of_matrices(program):
    """The operations in compiled text that give a 40 x 40 matrix."""
    return set(re.findall(r"= f\d+\[40,40\]\S* ([a-z-]+)\(", program))


def test_a_step_with_bounds_does_not_copy_the_factor():
    x, form = jnp.ones(40), Dense(is_bounded=True)
    solve = jax.jit(lambda metric, block, v: metric.apply_block(block, v))
    program = solve.lower(form.blank(x), form.blank_block(x), x).compile().as_text()
    assert makers_of_matrices(program) - {"bitcast"} == {"parameter"}


def test_a_loop_that_renews_the_factor_does_not_copy_it_at_each_pass():
    x, form = jnp.ones(40), Dense(is_bounded=True)

    def passes(metric, block, v):
        def goes_on(carry):
            _, v = carry
            return v[1] > 1

        def one_pass(carry):
            block, v = carry
            block = when(v[0] > 2, lambda _: metric.block(v > 0), block)
            return block, metric.apply_block(block, v)

        return jax.lax.while_loop(goes_on, one_pass, (block, v))

    program = jax.jit(passes).lower(form.blank(x), form.blank_block(x), x).compile().as_text()
    (body,) = [part for part in program.split("\n\n") if " conditional(" in part]
    assert makers_of_matrices(body) <= {"bitcast", "get-tuple-element"}


def test_a_function_without_products_is_compiled_once(marked):
    mark, programs = marked
    fun = jax.custom_vjp(rosenbrock)
    fun.defvjp(lambda x: (fun(x), x), lambda x, weight: (weight * jax.grad(rosenbrock)(mark(x)),))
    result = minimize_critical(fun, np.zeros(3), method=OFTEN)
    assert (result.success, result.n_hvp, result.n_hess > 0) == (True, 0, True)
    assert laplace(fun, result.x).success
    assert len(programs) == 1


def test_a_fit_with_a_tol_compiles_no_products_until_it_takes_a_hessian(marked, compilations):
    mark, programs = marked

    def fun(x):
        return jnp.sum(jnp.cosh(mark(x) - 1))

    assert minimize_critical(fun, np.zeros(2), tol=1e-6).n_hvp == 0
    assert len(programs) == 1
    compilations.clear()
    assert minimize_critical(fun, np.zeros(2), tol=1e-6, method=Adaptive(hessian_cost=1)).n_hess > 0
    assert len(programs) == 2
    assert len(compilations) == 1


def test_a_default_fit_of_a_vector_and_its_error_bars_compile_nothing_else(marked, compilations):
    def fun(x):
        return rosenbrock(marked[0](x))

    minimize_critical(
        rosenbrock, np.zeros(2), max_grads=1
    )  # for what the first call of a process needs
    compilations.clear()
    str(laplace(fun, minimize_critical(fun, np.zeros(7)).x))
    assert len(compilations) == 2


def test_scipy_method_compiles_nothing(compilations):
    curvatures = np.logspace(0, 4, 17)
    result = hessagd.scipy_method(
        lambda x: curvatures @ x**2, np.ones(17), jac=lambda x: 2 * curvatures * x
    )
    np.testing.assert_allclose(result.hess_inv.diagonal(), 0.5 / curvatures, rtol=1e-6)
    assert not compilations
