"""A call solves what an eager `jax.grad` would see at that moment. Only new programs compile."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from hessagd import minimize_critical
from hessagd._backend import cache
from hessagd._problem.objective import Problem
from tests.helpers import START, quadratic


def found(fun, *args, x0=0.0):
    result = minimize_critical(fun, x0, args, tol=1e-3)
    assert result.success
    return pytest.approx(np.asarray(result.x), abs=2e-3)


class Slotted:
    __slots__ = ("value",)


def slotted():
    holder = Slotted()
    holder.value = 0.0
    return holder


#: How to make a holder of one number, to write the number in place, and to read it.
HOLDERS = {
    "frame": (
        lambda: pd.DataFrame({"y": [0.0]}),
        lambda h, v: h.update({"y": [v]}),
        lambda h: h["y"].to_numpy()[0],
    ),
    "series": (lambda: pd.Series([0.0]), lambda h, v: h.update([v]), lambda h: h.iloc[0]),
    "sparse": (
        lambda: scipy.sparse.eye_array(1, format="csr"),
        lambda h, v: h.data.fill(v),
        lambda h: h.sum(),
    ),
    "slots": (slotted, lambda h, v: setattr(h, "value", v), lambda h: h.value),
    "long list": (
        lambda: [0.0] * 2000,
        lambda h, v: h.__setitem__(1500, v),
        lambda h: jnp.sum(jnp.asarray(h)),
    ),
    "large array": (lambda: np.zeros(10**5), lambda h, v: h.put(777, v), jnp.sum),
    "small array": (lambda: np.zeros(2), lambda h, v: h.put(1, v), jnp.sum),
    "module": (
        lambda: types.ModuleType("settings"),
        lambda h, v: setattr(h, "value", v),
        lambda h: h.value,
    ),
    "class": (
        lambda: type("Settings", (), {}),
        lambda h, v: setattr(h, "value", v),
        lambda h: h.value,
    ),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("make", "write", "read"), HOLDERS.values(), ids=HOLDERS)
def test_a_change_in_place_is_seen(make, write, read, x64):
    holder = make()
    with jax.enable_x64(x64):
        for value in (1.0, 5.0):
            write(holder, value)
            assert value == found(lambda x: (x - read(holder)) ** 2)
            assert value == found(lambda x, holder: (x - read(holder)) ** 2, holder)


def test_a_rebound_default_and_a_counter_are_seen():
    def fun(x, *, target=1.0):
        calls.append(1)
        return (x - target - len(calls)) ** 2

    calls = []
    assert found(fun) == 2
    fun.__kwdefaults__["target"] = 10.0
    assert found(fun) == 12


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_named_axis_of_another_size_is_seen(wrap):
    fun = wrap(lambda x: (x - jax.lax.axis_size("batch")) ** 2)
    for size in (2, 3):
        solutions = jax.vmap(lambda x0: minimize_critical(fun, x0, tol=1e-8).x, axis_name="batch")(
            jnp.zeros(size)
        )
        np.testing.assert_allclose(solutions, size)


def test_the_matmul_precision_is_seen():
    @jax.jit
    def fun(x):
        return (x - len(str(jax.config.jax_default_matmul_precision))) ** 2

    assert found(fun) == len("None")
    with jax.default_matmul_precision("highest"):
        assert found(fun) == len("highest")


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_programs_that_differ_only_in_a_derivative_rule(mode):
    def with_slope(slope):
        if mode == "jvp":
            identity = jax.custom_jvp(lambda x: x)
            identity.defjvps(lambda tangent, *_: slope * tangent)
        else:
            identity = jax.custom_vjp(lambda x: x)
            identity.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
        return identity

    for slope in (2.0, 3.0):
        assert minimize_critical(with_slope(slope), 0.0, max_grads=1).grad == slope


def test_programs_that_differ_only_in_a_callback():
    def aiming_at(target):
        return lambda x: (
            (x - jax.pure_callback(lambda: np.float64(target), jax.ShapeDtypeStruct((), float)))
            ** 2
        )

    assert (found(aiming_at(1.0)), found(aiming_at(2.0))) == (1, 2)


def test_integers_beyond_int32_do_not_wrap(x64_off):
    times = 1_700_000_000_000 + 864_000_000 * np.arange(10)

    def line(p, times, step):
        return jnp.mean(
            (p[0] + p[1] * ((times - times[0]) / step) - (2 + 0.5 * np.arange(10))) ** 2
        )

    assert found(line, times, 864_000_000, x0=jnp.zeros(2)) == [2, 0.5]
    assert found(lambda x, big: (x - big % 7) ** 2, 2**40) == 2**40 % 7


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_args_may_give_sizes_and_masks_and_go_to_numpy(array):
    def fun(means, group, y, keep):
        errors = (means[group[keep]] - y[keep] - np.median(y)) ** 2
        return jnp.sum(jax.ops.segment_sum(errors, group[keep], int(group.max()) + 1))

    args = (
        array([0, 0, 1, 1, 1]),
        array([1.0, 3, 5, 7, 100]),
        array([True, True, True, True, False]),
    )
    assert found(fun, *args, x0=jnp.zeros(2)) == [7, 11]


def test_the_advice_for_pandas_is_to_convert_it():
    with pytest.raises(TypeError, match=r"pandas.*to_numpy"):
        minimize_critical(lambda x, y: ((y - x) ** 2).sum(), 0.0, (pd.Series([1.0, 2.0]),))


def test_a_new_lambda_or_partial_and_new_data_compile_nothing(compilations):
    def problems(target):
        data = np.full(2, target)

        def scanned(x):
            return jax.lax.scan(lambda total, v: (total + (v - target) ** 2, None), 0.0, x)[0]

        yield lambda x: jnp.sum(jax.nn.softplus(x - data) + jax.nn.softplus(target - x))
        yield functools.partial(quadratic, matrix=np.eye(2), centre=data)
        yield scanned

    for target in (0.25, 0.75):
        compilations.clear()
        for fun in problems(target):
            np.testing.assert_allclose(
                minimize_critical(fun, START, max_hessians=0, tol=1e-8).x, target
            )
    assert not compilations


def test_a_warm_call_traces_once_and_a_jitted_function_not_at_all():
    def fun(x, data):
        traces.append(1)
        return jnp.sum((x - data) ** 2)

    for function, expected in ((fun, 1), (jax.jit(fun), 0)):
        for value in (1.0, 2.0):
            traces = []
            assert found(function, np.full(3, value)) == value
        assert len(traces) == expected


def test_data_are_freed_and_compiled_code_is_bounded(monkeypatch):
    def solve(size):
        data = jnp.arange(float(size))
        assert (
            minimize_critical(lambda x: jnp.sum((x - data) ** 2), 0.0, max_grads=1, tol=0).n_grad
            == 1
        )
        return weakref.ref(data)

    def problems():
        gc.collect()
        return sum(type(thing) is Problem for thing in gc.get_objects())

    monkeypatch.setattr(cache, "_CAPACITY", 2)
    references = [solve(size) for size in (11, 12)]
    before = problems()
    references += [solve(size) for size in (13, 14, 15)]
    assert problems() <= before
    assert [reference() for reference in references] == [None] * 5
