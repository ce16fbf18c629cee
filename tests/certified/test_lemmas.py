"""The paper's lemmas as seeded properties, and the printed statements that fail."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hessagd import Certified, FiniteDifferenceHessian, minimize_critical, theory
from hessagd._certified import parameters
from hessagd._certified.critical_or_progress import banded_metric, phi
from hessagd._curvature.differences import difference_hessian
from hessagd._curvature.low_rank import Spectrum
from hessagd._problem.point import Point
from tests.certified import paper_reference as reference
from tests.helpers import with_spectrum

pytestmark = pytest.mark.once

seeds = st.integers(0, 2**31)
bands = st.integers(16, 40)
errors = st.integers(-20, 20).map(lambda exponent: 2.0**exponent)
phi = jax.jit(phi)
metric = jax.jit(functools.partial(banded_metric, dtype=float))


def eigenvalues(seed, d1, p):
    return np.sort(d1 * 2.0 ** np.random.default_rng(seed).uniform(-3, p, 200))


@given(seeds, errors, bands)
def test_phi_is_at_least_9_6_d1_p(seed, d1, p):
    lam = eigenvalues(seed, d1, p)
    np.testing.assert_allclose(phi(-lam, d1, p), reference.phi(lam, d1, p), rtol=1e-12)
    assert phi(lam, d1, p).min() >= 9.6 * d1 * p
    assert (
        9.6 * d1 * p <= phi(jnp.asarray(16.001 * d1), d1, p) < 9.601 * d1 * p
    )  # so the printed 12 is wrong


@given(seeds, errors, bands)
def test_lambda_over_phi_increases_within_its_bands(seed, d1, p):
    lam = eigenvalues(seed, d1, p)
    ratio = np.asarray(lam / phi(lam, d1, p))
    assert np.all(np.diff(ratio) > 0)
    assert ratio[-1] < 1
    q = np.ceil(np.log2(lam / d1)) - 1
    inside = ((q + 1) / (1 + 2 ** (5 - q)) < p * ratio) & (
        p * ratio <= (q + 1) / (1 + 2 ** (4 - q)) * (1 + 1e-12)
    )
    assert inside[q >= 1].all()


@given(seeds, st.integers(8, 15))
def test_stiff_subspaces_survive_the_change_of_norm(seed, q):
    """From q = 8 on, the bound is below 1, which is what any two projectors keep."""
    rng, p, bound = np.random.default_rng(seed), 16, 4 * math.sqrt(q / 2**q)
    # No eigenvalue lies near the cut, where the lemma lets the two subspaces differ in dimension.
    exponents = rng.uniform(-2, p, 12)
    H = with_spectrum(
        2.0 ** np.where((exponents > q - 4) & (exponents <= q), q - 4, exponents), seed
    )
    G = H + with_spectrum(rng.uniform(-1, 1, 12), seed + 1)
    lam, h = np.linalg.eigh(H)
    weights, axes = np.linalg.eigh(
        metric(Spectrum(lam, h.T), parameters.epoch_parameters(1, 1, 1.0, p, True)).inverse
    )
    root = axes * np.sqrt(weights) @ axes.T
    mu, u = np.linalg.eigh(root @ G @ root)
    cut = ((q + 1) / (1 + 2 ** (5 - q)) - bound / 4) / p
    ours, theirs = h[:, lam > 2**q], u[:, mu > cut]
    assert np.linalg.norm(ours @ ours.T - theirs @ theirs.T, 2) <= bound < 1


def cubic(x, grad, hessian, third):
    """f(0) = 0, so that decreases far below the rounding of a typical value still show.

    L2 = max|third| <= 1.
    """
    return grad @ x + x @ hessian @ x / 2 + third @ (x - jnp.sin(x))


def test_the_dichotomy_of_theorem_2():
    rng, count, eps, d1, L1, p = np.random.default_rng(0), 200, 1e-2, 0.2, 1e3, 16
    B = math.sqrt(eps / p**8) / 3
    spectra = np.where(
        rng.random((count, 4)) < 0.3,
        rng.uniform(-d1, d1, (count, 4)),
        2 ** rng.uniform(-2, 9.9, (count, 4)),
    )
    H = np.array([with_spectrum(spectrum, seed) for seed, spectrum in enumerate(spectra)])
    G = H + np.array(
        [with_spectrum(rng.uniform(-d1, d1, 4), count + seed) for seed in range(count)]
    )
    args = (
        rng.normal(size=(count, 4)) * 10 ** rng.uniform(-14, 3, (count, 1)),
        G,
        rng.uniform(-1, 1, (count, 4)),
    )

    def run(H, args):
        out = theory.critical_or_progress(
            cubic, np.zeros(4), H, args, tol=eps, L1=L1, L2=1, hessian_error=d1
        )
        return out, *jax.value_and_grad(cubic)(out.x, *args)

    out, value, grad = jax.vmap(run)(H, args)
    fired, moved = np.asarray(out.triggered), np.linalg.norm(out.x, axis=1)
    assert 10 <= fired.sum() <= count - 10
    assert np.all(value[fired] <= -((eps / p**8) ** 1.5))
    assert np.all(moved[fired & (out.n_grad > 1)] <= 7 * B)
    assert np.all(np.linalg.norm(grad[~fired], axis=1) <= eps)
    assert np.all(moved[~fired] <= math.sqrt(5) * B)
    assert np.all(value <= d1 * eps / p**8 + eps**1.5 / p**4)
    assert np.all(out.n_grad <= math.ceil(math.sqrt(d1) / (eps / p**8) ** 0.25))


def test_theorem_2_fails_in_print_when_the_first_step_fires_the_trigger():
    x0, zero = np.array([np.pi / 2]), np.zeros((1, 1))
    printed, fired, _ = reference.critical_or_progress(
        lambda x: -np.sin(x), x0, zero, 1e-8, 1, 1e-4, 16, True, clip=False
    )
    assert fired
    assert np.cos(printed) > 0.98
    assert abs(np.sin(printed)) > 0.1
    repaired = theory.critical_or_progress(
        lambda x: jnp.cos(x[0]), x0, zero, tol=1e-8, L1=1, L2=1, hessian_error=1e-4
    )
    assert np.cos(repaired.x) <= np.cos(x0) - repaired.decrease


def test_the_printed_phi_is_negative_when_hessians_are_few():
    d1 = parameters.restart_parameters(Certified(L2=1, gap=16), 101.0, 1e-2, 10).epoch.d1
    assert math.ceil(math.log2(101 / d1)) == -3
    assert phi(jnp.zeros(()), d1, 16) > 0


def test_the_printed_radius_would_break_the_hessian_budget():
    q = parameters.restart_parameters(Certified(L2=1, gap=16), 101.0, 1e-2, 10)
    printed = 3 * 16 / (10 * 1e-2) * math.log2(101 / (3 * 16 / (10 * 1e-2)) + 16) ** 8
    path = 7 * q.epoch.B * 16 / q.epoch.D
    assert path / q.R <= 10 < path / printed / 10_000


@jax.jit
def waves(x, stiffness):
    """Its L2 is 1, and it is never negative."""
    return jnp.sum(jnp.cos(x) + 1) + x @ stiffness @ x / 2


@given(seeds, st.floats(1e-4, 1e-2))
def test_a_curvature_step_gains_a_third_of_l2_r_cubed(seed, tol):
    rng = np.random.default_rng(seed)
    stiffness, x = with_spectrum(rng.random(5) * [0, 0, 0.1, 1, 100], seed), rng.normal(size=5) / 8
    method = Certified(L2=1, gap=100, L1=102, polylog=False)
    result, R = (
        minimize_critical(waves, x, stiffness, tol=tol, method=method, max_grads=2),
        1.5 * math.sqrt(tol),
    )
    assert np.linalg.norm(result.x - x) == pytest.approx(R)
    assert (
        result.value
        <= waves(x, stiffness) + jax.grad(waves)(x, stiffness) @ (result.x - x) - R**3 / 3
    )
    assert jax.grad(waves)(x, stiffness) @ (result.x - x) <= 0


@given(seeds, st.floats(0.01, 10), st.booleans())
def test_curvature_is_bounded_below_by_the_gap_so_no_stiff_direction_is_negative(
    seed, tol, polylog
):
    rng = np.random.default_rng(seed)
    stiffness, x = with_spectrum(rng.random(5) * [0, 0, 0.1, 1, 100], seed), rng.normal(size=5)
    gap, lowest = float(waves(x, stiffness)), np.linalg.eigvalsh(stiffness - np.diag(np.cos(x)))[0]
    ell = parameters.stiffness_threshold(Certified(L2=1, gap=gap, polylog=polylog), tol * gap, 1)
    assert -lowest <= (1.5 * gap) ** (1 / 3) <= ell / 20


@pytest.mark.parametrize("central", [True, False])
@pytest.mark.parametrize("delta", [1e-4, 1e-2, 1.0])
def test_the_step_of_corollary_1_keeps_the_error_within_delta(delta, central):
    method = Certified(L2=1, gap=1, L1=100, hessian_error=delta)
    oracle = parameters.choose_strategy(
        method, FiniteDifferenceHessian(central=central), 1e-3, 5, 5
    ).oracle
    assert oracle.step == pytest.approx(2 * delta / math.sqrt(5))

    @jax.jit
    def differences(x):
        point = Point.of(x, x[0], -jnp.sin(x))
        return difference_hessian(lambda x: -jnp.sin(x), point, oracle.step, central)

    for x in np.random.default_rng(0).normal(size=(20, 5)):
        assert np.linalg.norm(differences(x) + np.diag(np.cos(x)), 2) <= delta


@jax.jit
def inexact_hessian(x, stiffness, error):
    return stiffness - jnp.diag(jnp.cos(x)) + error


@jax.jit
def waves_with(x, stiffness, error):
    return waves(x, stiffness)


@given(seeds, st.floats(0, 1))
def test_the_newton_step_of_the_reduction_leaves_little_gradient(seed, w):
    rng, ell = np.random.default_rng(seed), 1e4
    stiffness = with_spectrum([0, 0, 0, *10 ** rng.uniform(5, 8, 2)], seed)
    args = stiffness, with_spectrum(rng.uniform(-w, w, 5), seed + 1)
    z = np.linalg.eigh(stiffness)[1][:, :3] @ rng.normal(size=3) + 1e-3 * rng.normal(size=5)
    gap, (lam, h) = float(waves(z, stiffness)), np.linalg.eigh(inexact_hessian(z, *args))
    soft = np.linalg.norm(h[:, lam <= ell].T @ jax.grad(waves)(z, stiffness))
    # The inner solver has nothing to do, so the run is the Newton step alone.
    method = Certified(L2=1, gap=gap, hessian_error=w, stiffness_threshold=ell, polylog=False)
    result = minimize_critical(
        waves_with, z, args, tol=2.01 * soft, hessian=inexact_hessian, method=method
    )
    assert result.n_grad == 2
    assert result.grad_norm <= soft + 4 * w * math.sqrt(3 * gap / ell) + 12 * gap / ell
