"""What users stored with a release still opens.

The files in tests/data come from releases: never regenerate them.
"""

import functools
import pickle
import zipfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

from hessagd import (
    Adaptive,
    HessianAgdState,
    LowRankHessian,
    Result,
    ScaleByLazyHessianState,
    Status,
    hessian_agd,
    scale_by_lazy_hessian,
)
from tests.helpers import ROOT, rosenbrock
from tests.interop.test_optax import OFTEN, searched, stepper, train

DATA = ROOT / "tests" / "data"
STORED = {
    "hessian_agd": (hessian_agd(method=OFTEN), 2),
    "scale_by_lazy_hessian": (searched(method=Adaptive(1, 5), hessian="low_rank"), 3),
}


@pytest.mark.parametrize("name", STORED)
def test_state_continues_identically_from_orbax_and_from_format_1(name, tmp_path):
    optimizer, size = STORED[name]
    step = jax.jit(lambda carry: stepper(optimizer, rosenbrock)(carry, {})[0])

    def advance(carry, steps):
        return functools.reduce(lambda carry, _: step(carry), range(steps), carry)

    start = (-jnp.ones(size), optimizer.init(-jnp.ones(size)))
    saved = advance(start, 12)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, start)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", start)
    jax.tree.map(np.testing.assert_array_equal, advance(restored, 10), advance(saved, 10))

    released = np.load(DATA / f"{name}_format_1.npz")
    paths, structure = jax.tree.flatten_with_path(start)
    assert sorted(released) == sorted(jax.tree_util.keystr(path) for path, _ in paths)
    old = jax.tree.unflatten(structure, [released[jax.tree_util.keystr(path)] for path, _ in paths])
    chex.assert_trees_all_equal_shapes_and_dtypes(old, start)
    np.testing.assert_allclose(advance(old, 40)[0], 1, atol=1e-6)


PICKLED = {
    "folded": hessian_agd(method=OFTEN),
    "dense_pairs": hessian_agd(method=Adaptive(0, 5)),
    "low_rank": hessian_agd(method=Adaptive(2, 5), hessian=LowRankHessian(2)),
}


def unpickled(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def test_a_pickled_sketch_is_used_and_the_run_converges():
    """The next sketch has other random vectors than in its release, so the iterates differ."""
    saved, optimizer = unpickled("optax_states_format_1")["low_rank"], PICKLED["low_rank"]
    x, state = saved["x"], saved["state"]
    assert type(state) is HessianAgdState
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(x))
    step = jax.jit(lambda carry: stepper(optimizer, rosenbrock)(carry, {})[0])
    schedule = "carry.state.scalars.schedule"  # it was stored with a new Hessian due
    not_due = state.solver | {f"{schedule}.wanted": np.False_, f"{schedule}.last": state.n_grad}
    first, other = (
        step(
            (
                x,
                state._replace(
                    solver=not_due | {"metric.weights": share * not_due["metric.weights"]}
                ),
            )
        )[0]
        for share in (1, 10)
    )
    assert rosenbrock(first) < rosenbrock(x)
    assert np.linalg.norm(first - other) > 0.01 * np.linalg.norm(first - x)
    # Two pairs and a sketch of rank 2, renewed every five steps, are slow in this valley.
    assert (
        rosenbrock(functools.reduce(lambda carry, _: step(carry), range(700), (x, state))[0]) < 1e-6
    )


@pytest.mark.parametrize("name", ["folded", "dense_pairs"])
def test_a_pickled_optimizer_goes_on_as_it_did_in_its_release(name):
    saved, optimizer = unpickled("optax_states_format_1")[name], PICKLED[name]
    assert type(saved["state"]) is HessianAgdState
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["state"], optimizer.init(saved["x"]))
    (x, _), _ = jax.lax.scan(
        stepper(optimizer, rosenbrock), (saved["x"], saved["state"]), {}, length=5
    )
    np.testing.assert_allclose(x, saved["five_steps_later"], rtol=1e-8)


def test_a_pickled_preconditioner_keeps_its_metric():
    saved = unpickled("optax_states_format_1")["preconditioner"]
    state, grad = saved["state"], jnp.arange(3.0)
    assert type(state) is ScaleByLazyHessianState
    optimizer = scale_by_lazy_hessian(max_hessians=0)
    direction, after = optimizer.update(
        grad, state, state.solver["carry.state.x"], value_fn=rosenbrock
    )
    np.testing.assert_allclose(direction, state.solver["carry.secants.inverse"] @ grad)
    assert (after.count, after.n_hess) == (13, state.n_hess)


def test_an_orbax_checkpoint_restores_against_init(tmp_path):
    zipfile.ZipFile(DATA / "orbax_format_1.zip").extractall(tmp_path / "state")
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(tmp_path / "state", PICKLED["low_rank"].init(jnp.zeros(4)))
    jax.tree.map(
        np.testing.assert_array_equal,
        restored,
        unpickled("optax_states_format_1")["low_rank"]["state"],
    )


def test_pickled_results_are_whole():
    plain, batch = unpickled("results_release_1").values()
    assert (type(plain), plain.status, plain.success, plain.n_grad, plain.x["name"]) == (
        Result,
        Status.CONVERGED,
        True,
        47,
        "fit",
    )
    np.testing.assert_array_equal(plain.aux["twice"], 2 * plain.x["w"])
    assert plain.history.n_grad[-1] == 47
    assert "curvature test passed" in repr(plain)
    assert "the data hold NaN" in batch.message
    np.testing.assert_array_equal(jax.jit(lambda result: result)(batch).success, [True, False])


def test_a_diagonal_metric_fits_the_format():
    scales = jnp.logspace(0, 4, 300)
    optimizer = hessian_agd(hessian=LowRankHessian(10), method=OFTEN, max_hessians=1)
    x, state, _ = train(optimizer, lambda x: jnp.sum((scales * x - 1) ** 2), np.zeros(300), 60)
    assert state.solver["metric.rest"] == 0
    np.testing.assert_allclose(x * scales, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "hessian"), [("bounded", "auto"), ("bounded_low_rank", LowRankHessian(2))]
)
def test_a_state_with_bounds_migrates_with_its_metric_and_its_pairs(name, hessian):
    saved = unpickled("bounds_and_laplace_format_1")[name]
    optimizer = hessian_agd(method=Adaptive(3, 8), bounds=(-2, 0.8), hessian=hessian)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["state"], optimizer.init(saved["x"]))
    step = jax.jit(lambda carry: stepper(optimizer, rosenbrock)(carry, {})[0])
    x, state = carry = step((saved["x"], saved["state"]))
    np.testing.assert_allclose(x, saved["one_step_later"], rtol=1e-8)
    assert (saved["state"].solver["format"], state.solver["format"]) == (1, 3)
    x, state = functools.reduce(lambda carry, _: step(carry), range(60), carry)
    assert np.linalg.norm(x - np.clip(x - state.grad, -2, 0.8)) < 1e-6


def test_a_pickled_laplace_is_whole():
    fit = unpickled("bounds_and_laplace_format_1")["laplace"]
    covariance = np.linalg.inv(jax.hessian(rosenbrock)(np.ones(2)))
    assert fit.success
    np.testing.assert_allclose(fit.covariance, covariance)
    np.testing.assert_allclose(fit.std["w"] ** 2, covariance.diagonal())
    assert fit.sample(jax.random.key(0), 3)["w"].shape == (3, 2)
