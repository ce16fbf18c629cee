"""Which leaves of a start are optimised, by default and with `trainable`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

from hessagd import minimize_critical


class Scaled(eqx.Module):
    weights: jax.Array
    offset: float


def misfit(model):
    return jnp.sum((model.weights - 1) ** 2) + (model.offset - 2) ** 2


def test_a_series_is_optimised():
    series = pd.Series([0.0, 0.0], index=["age", "dose"])
    np.testing.assert_allclose(
        minimize_critical(lambda x: jnp.sum((jnp.asarray(x) - 3) ** 2), series).x, 3
    )
    result = minimize_critical(
        lambda p: jnp.sum((jnp.asarray(p["s"]) - 3) ** 2) + p["b"] ** 2, {"s": series, "b": 1.0}
    )
    np.testing.assert_allclose(result.x["s"], 3)


def test_the_summary_names_a_number_that_was_left_fixed():
    result = minimize_critical(misfit, Scaled(jnp.zeros(2), 0.5))
    assert result.x.offset == 0.5
    assert "left fixed    x.offset" in str(result)


def test_buffers_and_keys_come_back_as_they_were():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Lookup:
        table: jax.Array
        rows: jax.Array

    start = {"model": Lookup(jnp.zeros(3), jnp.array([2, 0, 1])), "key": jax.random.PRNGKey(7)}
    result = minimize_critical(
        lambda p: jnp.sum((p["model"].table[p["model"].rows] - jnp.arange(3)) ** 2), start
    )
    np.testing.assert_allclose(result.x["model"].table, [1, 2, 0], atol=1e-6)
    assert result.x["model"].rows is start["model"].rows
    assert result.x["key"] is start["key"]


def test_flax_statistics_stay_and_trainable_chooses_among_the_rest():
    inputs = np.random.default_rng(0).normal(size=(20, 2)).astype(np.float32)
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.BatchNorm(2, use_running_average=True, rngs=rngs), nnx.Linear(2, 1, rngs=rngs)
    )

    def loss(model):
        return jnp.mean((model(inputs)[:, 0] - 3 * inputs[:, 0] - 1) ** 2)

    fitted = minimize_critical(loss, model).x
    assert loss(fitted) < 1e-5
    np.testing.assert_array_equal(
        [fitted.layers[0].mean[...], fitted.layers[0].var[...]], [[0, 0], [1, 1]]
    )
    head = minimize_critical(
        loss, model, trainable=lambda path, _: "[1]" in jax.tree_util.keystr(path)
    ).x
    assert loss(head) < 1e-5
    np.testing.assert_array_equal(head.layers[0].scale[...], 1)


def test_trainable_includes_a_python_number_in_a_model():
    start = Scaled(jnp.zeros(2), 0.5)
    assert minimize_critical(misfit, start, trainable=True).x.offset == pytest.approx(2)
    result = minimize_critical(misfit, start, trainable=Scaled(False, True))
    assert result.x.weights is start.weights
    assert result.x.offset == pytest.approx(2)


def test_trainable_as_a_prefix_under_jit_and_grad():
    def loss(p):
        return (p["free"]["a"] - 2 * p["held"]) ** 2 + p["free"]["b"] ** 2

    def solution(held):
        start = {"free": {"a": 0.0, "b": 1.0}, "held": held}
        return minimize_critical(loss, start, trainable={"free": True, "held": False}).x["free"][
            "a"
        ]

    assert jax.jit(jax.value_and_grad(solution))(3.0) == pytest.approx((6, 2))


@pytest.mark.parametrize(
    ("trainable", "error", "words"),
    [
        (False, ValueError, "`trainable` chooses no"),
        ({"b": True}, ValueError, "`trainable` must have the structure"),
        ({"a": np.array([True, False])}, TypeError, r"whole leaves.*x0\['a'\]"),
    ],
)
def test_a_wrong_trainable(trainable, error, words):
    with pytest.raises(error, match=words):
        minimize_critical(lambda p: p["a"] @ p["a"], {"a": np.ones(2)}, trainable=trainable)
