"""`hessian_agd` and `scale_by_lazy_hessian` in optax pipelines."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hessagd
from hessagd import Adaptive, hessian_agd, scale_by_lazy_hessian
from hessagd._adaptive import config
from tests.helpers import START, Calls, quadratic, rosenbrock, with_spectrum

OFTEN = Adaptive(hessian_cost=5)


def searched(**options):
    return optax.chain(
        scale_by_lazy_hessian(**options),
        optax.scale(-1),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )


def stepper(optimizer, loss, cached=False):
    def step(carry, keywords):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **keywords)
        else:
            value, grad = jax.value_and_grad(loss)(params, **keywords)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **keywords
        )
        return (optax.apply_updates(params, updates), state), value

    return step


def train(optimizer, loss, params, steps, cached=False, **batches):
    """Under jit and scan, which also demands that the state keeps its structure and dtypes."""
    params = jax.tree.map(jnp.asarray, params)
    scan = functools.partial(jax.lax.scan, stepper(optimizer, loss, cached), length=steps)
    (params, state), values = jax.jit(scan)((params, optimizer.init(params)), batches)
    return params, state, values


def test_hessian_agd_takes_the_steps_of_minimize_critical_and_then_rests():
    calls = Calls()
    x, state, values = train(hessian_agd(method=OFTEN), rosenbrock, START, 80, cached=True)
    history = hessagd.minimize_critical(
        calls.of(rosenbrock), START, method=OFTEN, history=True
    ).history
    np.testing.assert_allclose(values[:12], np.unique(history.value)[::-1][:12], rtol=1e-6)
    np.testing.assert_allclose(x, 1, atol=1e-10)
    assert state.count == 80
    assert 0 < state.n_hess < state.n_grad < 200


@pytest.mark.parametrize(
    ("optimizer", "cached", "steps"),
    [
        (searched(), True, 60),
        (optax.chain(optax.clip_by_global_norm(1.0), hessian_agd()), False, 60),
        (optax.chain(hessian_agd(), optax.clip(0.05)), True, 150),
        (optax.chain(hessian_agd(0.5), optax.trace(0.3)), True, 200),
        (
            optax.inject_hyperparams(hessian_agd)(
                learning_rate=optax.linear_schedule(0.5, 1.0, 20)
            ),
            False,
            80,
        ),
        (
            optax.chain(
                scale_by_lazy_hessian(method=OFTEN),
                optax.trace(0.2),
                optax.clip(0.2),
                optax.scale(-0.5),
            ),
            False,
            300,
        ),
    ],
)
def test_chains_solve_rosenbrock(optimizer, cached, steps):
    np.testing.assert_allclose(train(optimizer, rosenbrock, START, steps, cached)[0], 1, atol=1e-6)


def test_weight_decay_before_the_preconditioner_is_a_penalty():
    problem = {"matrix": with_spectrum([1.0, 10, 100]), "centre": np.ones(3)}
    optimizer = optax.chain(
        optax.add_decayed_weights(0.5), scale_by_lazy_hessian(method=OFTEN), optax.scale(-0.5)
    )
    x, _, _ = train(optimizer, functools.partial(quadratic, **problem), np.zeros(3), 80)
    np.testing.assert_allclose(
        x,
        np.linalg.solve(problem["matrix"] + 0.5 * np.eye(3), problem["matrix"] @ np.ones(3)),
        atol=1e-6,
    )


def test_a_projection_after_the_optimizer_makes_its_cache_stale():
    def loss(x):
        return jnp.sum(jnp.cosh(x - jnp.array([-1.0, 2.0])))

    x, _, _ = train(
        optax.chain(hessian_agd(), optax.keep_params_nonnegative()),
        loss,
        np.full(2, 0.5),
        100,
        cached=True,
    )
    assert x[0] == 0
    assert loss(x) < loss(np.full(2, 0.5)) - 1.5


def test_the_preconditioner_points_uphill_and_becomes_the_inverse_hessian():
    matrix = with_spectrum([1.0, 30, 1000])
    optimizer, x = (
        scale_by_lazy_hessian(hessian=lambda x, matrix: matrix, method=Adaptive(hessian_cost=2)),
        jnp.ones(3),
    )
    state, keywords = (
        optimizer.init(x),
        {"value_fn": quadratic, "matrix": matrix, "centre": np.zeros(3), "unused": 1},
    )
    for _ in range(6):
        updates, state = optimizer.update(matrix @ x, state, x, **keywords)
        assert updates @ matrix @ x > 0
        x, before = x - 0.5 * updates, x
    np.testing.assert_allclose(updates, before, rtol=1e-6)


@pytest.mark.parametrize("make", [hessian_agd, searched])
def test_masked(make):
    params = {"free": jnp.asarray(START), "frozen": jnp.ones(3)}
    optimizer = optax.masked(
        make(), {"free": True, "frozen": False}, mask_compatible_extra_args=make is searched
    )
    optimizer = optax.chain(
        optimizer, optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
    )
    found, _, _ = train(optimizer, lambda p: rosenbrock(p["free"]), params, 60)
    chex.assert_trees_all_close(found, {"free": np.ones(2), "frozen": np.ones(3)}, atol=1e-6)


@pytest.mark.parametrize(
    ("optimizer", "cached"),
    [
        (hessian_agd(method=OFTEN), True),
        (optax.chain(scale_by_lazy_hessian(method=OFTEN), optax.scale(-0.7)), False),
    ],
)
def test_minibatches(optimizer, cached):
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(60, 32, 5)) * np.logspace(-1, 1, 5), rng.normal(size=5)
    targets = features @ truth + 1e-3 * rng.normal(size=(60, 32))

    def loss(w, features, targets):
        return jnp.mean((features @ w - targets) ** 2)

    w, _, _ = train(optimizer, loss, np.zeros(5), 60, cached, features=features, targets=targets)
    np.testing.assert_allclose(w, truth, atol=1e-2)


def test_a_new_batch_wakes_a_converged_optimizer_and_a_bad_one_is_skipped():
    centres = np.repeat([1.0, np.nan, -4.0], 10)
    x, state, _ = train(
        hessian_agd(), lambda x, centre: jnp.cosh(x - centre), 0.0, 30, cached=True, centre=centres
    )
    assert float(x) == pytest.approx(-4, abs=1e-3)
    assert float(state.value) == pytest.approx(1)


def test_after_adam_on_an_equinox_model_in_float32(x64_off):
    inputs = jnp.linspace(-2, 2, 32)[:, None]
    params, static = eqx.partition(
        eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(inputs) - jnp.sin(2 * inputs)) ** 2)

    warm, _, _ = train(optax.adam(1e-2), loss, params, 200)
    polished, _, _ = train(hessian_agd(), loss, warm, 200)
    assert loss(polished) < loss(warm) / 100
    chex.assert_trees_all_equal_shapes_and_dtypes(polished, params)


def test_large_problems_get_a_low_rank_metric():
    curvatures = np.concatenate([np.logspace(2, 6, 50), np.ones(2950)])
    x, state, _ = train(
        hessian_agd(method=OFTEN, max_hessians=1),
        lambda x: curvatures @ (x - 1) ** 2,
        np.zeros(3000),
        120,
    )
    np.testing.assert_allclose(x, 1, atol=1e-6)
    assert state.n_hess == 1
    assert max(leaf.size for leaf in jax.tree.leaves(state)) <= 100 * 3000


@pytest.mark.parametrize("make", [hessian_agd, scale_by_lazy_hessian])
def test_wrong_calls(make):
    optimizer, x = make(), jnp.asarray(START)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    with pytest.raises(
        TypeError,
        match=r"update\(grads, state, params, value=value, grad=grads, value_fn=loss\).*SVI",
    ):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="`state` does not fit"):
        optimizer.update(x, optimizer.init(jnp.zeros(3)), x, value_fn=rosenbrock)


def bowl(x, centre=1.0):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.parametrize("rate", [0.5, optax.linear_schedule(0.0, 1.0, 2)])
def test_the_state_describes_the_point_reached(rate):
    optimizer, x = hessian_agd(rate), jnp.array([4.0, -3.0])
    carry, step = (x, optimizer.init(x)), jax.jit(stepper(optimizer, bowl, cached=True))
    for _ in range(4):
        x, state = carry = step(carry, {})[0]
        chex.assert_trees_all_close(
            (state.value, state.grad), jax.value_and_grad(bowl)(x), rtol=1e-10
        )


@pytest.mark.parametrize("make", [hessian_agd, scale_by_lazy_hessian])
def test_a_group_with_no_parameters_does_nothing(make):
    optimizer = optax.multi_transform({"first": optax.sgd(0.1), "second": make()}, {"w": "first"})
    found, _, _ = train(optimizer, lambda p: p["w"] ** 2, {"w": 1.0}, 1)
    assert found["w"] == pytest.approx(0.8)


@pytest.mark.parametrize("conjugates", [True, False])
@pytest.mark.parametrize(
    "make", [hessian_agd, lambda: optax.chain(scale_by_lazy_hessian(), optax.scale(-0.7))]
)
def test_complex_gradients_in_either_convention(make, conjugates):
    def loss(z):
        return (
            jnp.sum(jnp.abs(np.array([[1, 2j], [1j, 5]]) @ (z - 1 - 2j)) ** 2)
            + (z[0].real + z[1].imag - 3) ** 2
        )

    optimizer, z = make(), jnp.zeros(2, complex)

    @jax.jit
    def step(z, state):
        value, grad = jax.value_and_grad(loss)(z)
        grad = grad.conj() if conjugates else grad
        change, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        return z + (change if conjugates or make is hessian_agd else change.conj()), state

    state = optimizer.init(z)
    for _ in range(40):
        z, state = step(z, state)
    np.testing.assert_allclose(z, 1 + 2j, atol=1e-6)


def test_multi_steps_fits_all_batches_and_not_the_last():
    x, _, _ = train(
        optax.MultiSteps(hessian_agd(), 2), bowl, np.zeros(2), 60, centre=np.tile([1.0, 3.0], 30)
    )
    np.testing.assert_allclose(x, 2, atol=1e-5)


@pytest.mark.parametrize("make", [hessian_agd, scale_by_lazy_hessian])
def test_a_later_format_is_refused(make):
    optimizer, x = make(), jnp.zeros(2)
    state = optimizer.init(x)
    state = state._replace(solver=state.solver | {"format": jnp.int32(4)})
    update = functools.partial(optimizer.update, value_fn=bowl)
    with pytest.raises(ValueError, match="format 4"):
        update(x, state, x)
    updates, state = jax.jit(update)(x, state, x)
    assert np.isnan(updates).all()
    assert state.solver["format"] == 4


def test_multi_steps_with_summed_gradients_converges():
    optimizer, centres = (
        optax.MultiSteps(hessian_agd(), 4, use_grad_mean=False),
        np.tile(np.linspace(1, 3, 4), 20),
    )
    x = train(
        optimizer, lambda x, centre: jnp.sum((x - centre) ** 2), np.zeros(2), 80, centre=centres
    )[0]
    np.testing.assert_allclose(x, 2, atol=1e-3)


@pytest.mark.parametrize("make", [hessian_agd, scale_by_lazy_hessian])
def test_init_compiles_one_program_and_its_state_can_be_donated(make, compilations):
    x = jax.device_put(np.zeros(7))
    optimizer = make()
    state = optimizer.init(x)
    assert len(compilations) <= 1
    update = jax.jit(
        lambda state: optimizer.update(x + 1, state, x, value_fn=bowl), donate_argnums=0
    )
    assert np.isfinite(update(state)[0]).all()


_DESIGN = np.random.default_rng(0).normal(size=(2000, 260)) * np.logspace(0, -1.5, 260)


def dear(x):
    """Its gradient costs more than a step of BFGS, for which the state was not shaped."""
    return jnp.mean(jnp.cosh(jnp.dot(_DESIGN, x - 1) / 8))


def test_a_dear_gradient_gets_the_steps_of_bfgs():
    options = {"method": Adaptive(hessian_cost=25)}
    _, state, values = train(hessian_agd(**options), dear, np.zeros(260), 40, cached=True)
    history = hessagd.minimize_critical(dear, np.zeros(260), history=True, **options).history
    assert state.n_hess == 1
    assert not state.solver["carry.secants.rows"].any()
    # The history also holds the trials of a search.
    gaps = np.abs(np.subtract.outer(values[:20], history.value)).min(axis=1)
    assert np.all(np.diff(values[:20]) < 0)
    np.testing.assert_array_less(gaps, 1e-5 * (values[:20] - 1))


@pytest.mark.parametrize("hessian_cost", [12, 1000])
def test_pairs_in_a_stored_state_become_the_matrix_of_bfgs(hessian_cost, monkeypatch):
    def next_update(state):
        return optimizer.update(jax.grad(dear)(x), state, x, value_fn=dear)[0]

    optimizer = scale_by_lazy_hessian(method=Adaptive(hessian_cost=hessian_cost, memory=6))
    with monkeypatch.context() as patch:
        patch.setattr(config, "_BFGS_ENTRIES_PER_NANOSECOND", 0)
        chain = optax.chain(optimizer, optax.scale(-0.5))
        _, (state, _), _ = train(chain, dear, np.zeros(260), 20)
        x = state.solver["carry.state.x"]  # so that no new pair is learnt
        by_pairs = next_update(state)
    assert state.solver["carry.secants.spare"] > 6
    np.testing.assert_allclose(next_update(state), by_pairs, rtol=1e-7, atol=1e-10)
