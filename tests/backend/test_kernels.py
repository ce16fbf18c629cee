"""The forms of computation that are chosen for speed must equal the plain ones."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import JaxprEqn, jaxprs_in_params

import hessagd
from hessagd._adaptive import step
from hessagd._backend import cache, cost
from hessagd._backend.kernels import fused, rewritten
from hessagd._backend.sums import dots, norm
from hessagd._problem import tracing
from tests.helpers import rosenbrock


def mixed(pair, flag):
    value, number = pair
    return {
        "same": value,
        "root": jnp.sqrt(value),
        "next": number + 1,
        "test": flag & (value > 1),
        "one": jnp.ones(()),
    }


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_fused_function_is_the_function(wrap):
    values, numbers = jnp.array([4.0, -1.0, np.inf, np.nan, 0.0]), jnp.arange(5, dtype=jnp.int32)
    flag = jnp.asarray(True)
    batched = wrap(jax.vmap(lambda *pair: fused(mixed, pair, flag)))(values, numbers)
    chex.assert_trees_all_equal(batched, jax.vmap(lambda *pair: mixed(pair, flag))(values, numbers))
    assert wrap(lambda value: fused(mixed, (value, numbers[0]), flag)["root"])(4.0) == 2


@pytest.mark.parametrize("size", [3, 129, 193, 400])
def test_each_row_is_rewritten_once(size):
    matrix, column = (
        np.random.default_rng(0).normal(size=(size, size)),
        np.arange(size, dtype=float)[:, None],
    )
    changed = jax.jit(lambda *arrays: rewritten(lambda rows, own: 2 * rows + own, *arrays))(
        matrix, column
    )
    np.testing.assert_array_equal(changed, 2 * matrix + column)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 50, 100_000])
def test_the_norm_holds_over_the_whole_range(dtype, size):
    unit, limits, measure = (
        np.random.default_rng(0).uniform(1, 2, size),
        np.finfo(dtype),
        jax.jit(norm),
    )
    for scale in 2.0 ** np.linspace(limits.minexp, limits.maxexp - 11, 60).round():
        assert measure((scale * unit).astype(dtype)) / scale == pytest.approx(
            np.linalg.norm(unit), rel=100 * float(limits.eps)
        )
    zeros = jnp.zeros(size, dtype)
    assert measure(zeros) == 0
    assert np.isnan(measure(zeros.at[0].set(np.nan)))
    assert measure(zeros.at[0].set(-np.inf)) == np.inf


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "jit"])
@pytest.mark.parametrize("size", [70, 5000])
def test_several_sums_and_a_maximum_come_back_by_name(size, wrap):
    a, b = np.random.default_rng(0).normal(size=(2, size))
    sums = wrap(lambda a, b: dots(abs(b), mixed=(a, b), square=(a, a)))
    expected = {"mixed": a @ b, "square": a @ a, "largest": abs(b).max()}
    chex.assert_trees_all_close(sums(a, b), expected, rtol=1e-12)
    b[5] = np.nan
    assert np.isnan(sums(a, b)["mixed"])
    assert np.isfinite(sums(a, b)["square"])


def test_a_run_does_not_depend_on_the_start_of_an_earlier_one(monkeypatch):
    def solve_after(*starts):
        monkeypatch.setattr(
            tracing, "_problems", cache.Recent()
        )  # equal programs would share all that is kept
        for start in starts:
            assert not hessagd.minimize_critical(rosenbrock, jnp.array(start), max_grads=9).success
        return hessagd.minimize_critical(rosenbrock, jnp.array([-1.2, 1.0]))

    first = solve_after()
    assert first.success
    chex.assert_trees_all_equal(first, solve_after([np.nan, 1e30], [-1e30, 5.0]))


def test_solving_new_functions_leaves_no_traces_behind(monkeypatch):
    def equations_after_a_solve(power):
        """Each power is another program, which pushes the last one out of the cache."""
        assert hessagd.minimize_critical(
            lambda x: jnp.sum((x - 1) ** 2 + x**power), jnp.zeros(3)
        ).success
        gc.collect()
        gc.collect()  # the first frees the problem, and the second what it held
        return sum(type(thing) is JaxprEqn for thing in gc.get_objects())

    monkeypatch.setattr(cache, "_CAPACITY", 1)
    _, second, third = map(equations_after_a_solve, (4, 6, 8))
    assert third - second < 20  # one step alone has hundreds


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_solve_lowers_for_other_devices(platform):
    def solve(x):
        return hessagd.minimize_critical(rosenbrock, x).x

    lowered = (
        jax.jit(solve).trace(jnp.zeros(200, jnp.float32)).lower(lowering_platforms=(platform,))
    )
    assert "stablehlo.while" in lowered.as_text()


def test_the_cost_of_a_scan_grows_with_its_length():
    def price(length):
        return cost.estimate(
            jax.make_jaxpr(
                lambda x: jax.lax.scan(lambda c, _: (jnp.sin(c), None), x, length=length)
            )(1.0).jaxpr
        )

    assert price(1000) == pytest.approx(100 * price(10))


def test_the_reducer_of_a_fused_function_has_an_identity():
    """`lax.reduce` may combine its initial value with anything, however often and in any order."""
    inputs = ((jnp.float64(4), jnp.int32(7)), jnp.asarray(True))
    (reduction,) = (
        e
        for e in equations(jax.make_jaxpr(lambda *inputs: fused(mixed, *inputs))(*inputs).jaxpr)
        if e.primitive.name == "reduce"
    )
    body = reduction.params["jaxpr"]
    blank = [np.zeros((), aval.dtype) for aval in body.out_avals]

    def combine(left, right):
        return jax.core.eval_jaxpr(body.jaxpr, body.consts, *left, *right)

    item = [np.ones((), aval.dtype) for aval in body.out_avals]
    for value in (blank, item, combine(item, item)):
        chex.assert_trees_all_equal(combine(blank, value), combine(value, blank), value)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize("tol", [1e-6, None])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_kernel_that_reports_no_gradient_cannot_claim_success(wrap, tol, monkeypatch):
    def faulty(*args, **options):
        new, *flags = fused(*args, **options)
        return new._replace(best=new.best._replace(grad_norm=0 * new.best.grad_norm)), *flags

    monkeypatch.setattr(step, "fused", faulty)
    monkeypatch.setattr(
        tracing, "_problems", cache.Recent()
    )  # so that the fault is compiled in, and not kept
    result = wrap(
        lambda x0: hessagd.minimize_critical(lambda x: jnp.sum(jnp.cosh(x)), x0, tol=tol)
    )(jnp.ones(2))
    # The loop stops at once. With a `tol` that is a failure, and without one the final test's own
    # steps go on.
    assert result.n_hvp > 2 if tol is None else result.n_grad == 1
    assert result.success == (np.linalg.norm(np.sinh(result.x)) <= 1e-6) == (tol is None)
