"""A few hundred variables, a cheap gradient and a short run: curvature has little time to pay.

Use float64.
"""

import jax
import jax.numpy as jnp
import numpy as np


def schools():
    """Statistics: pass rates of 398 schools, with a shared mean and slope; d = 400."""
    rng = np.random.default_rng(0)
    school, score = rng.integers(398, size=3000), rng.normal(size=3000)
    passed = rng.random(3000) < jax.nn.sigmoid(0.5 + score + rng.normal(size=398)[school])

    def loss(x):
        logit = x[0] + x[1] * score + x[2:][school]
        return jnp.sum(jax.nn.softplus(logit) - passed * logit) + jnp.sum(x**2) / 2

    return loss, jnp.zeros(400)


def counts_map():
    """Epidemiology: a smooth log rate over 20 x 20 districts; d = 400."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(2 + np.sin(np.arange(20) / 3)[:, None] * np.cos(np.arange(20) / 4)))

    def loss(x):
        rate = x.reshape(20, 20)
        return jnp.sum(jnp.exp(rate) - counts * rate) + 10 * sum(
            jnp.sum(jnp.diff(rate, axis=k) ** 2) for k in (0, 1)
        )

    return loss, jnp.zeros(400)


def ridge():
    """Machine learning: logistic regression with more features than cases; d = 400."""
    rng = np.random.default_rng(0)
    signed = rng.normal(0.05, 1, (200, 400)) * np.linspace(0.3, 1.5, 400)
    return lambda w: jnp.sum(jax.nn.softplus(-signed @ w)) + w @ w / 2, jnp.zeros(400)


def spins():
    """Physics: 240 planar spins with random couplings on a torus; d = 240."""
    rng = np.random.default_rng(0)
    couplings = rng.normal(size=(2, 15, 16))

    def energy(x):
        angle = x.reshape(15, 16)
        return -sum(jnp.sum(couplings[k] * jnp.cos(angle - jnp.roll(angle, 1, k))) for k in (0, 1))

    return energy, jnp.asarray(rng.uniform(-3, 3, 240))


def factors():
    """Chemistry: a rank-4 factorisation of 30 x 30 spectra; d = 240."""
    rng = np.random.default_rng(0)
    seen = rng.random((30, 4)) @ rng.random((4, 30)) + 0.02 * rng.normal(size=(30, 30))

    def loss(x):
        left, right = x.reshape(2, 30, 4)
        return jnp.sum((left @ right.T - seen) ** 2) + 0.1 * x @ x

    return loss, jnp.asarray(rng.random(240))


def truss():
    """Engineering: 120 points in the plane, each tied to its eight nearest by springs; d = 240."""
    rng = np.random.default_rng(0)
    rest = rng.random((120, 2))
    gaps = np.linalg.norm(rest[:, None] - rest, axis=2)
    ends = np.argsort(gaps, axis=1)[:, 1:9]
    lengths = np.take_along_axis(gaps, ends, 1) * rng.uniform(0.95, 1.05, ends.shape)

    def energy(x):
        place = x.reshape(-1, 2)
        stretch = jnp.sqrt(jnp.sum((place[:, None] - place[ends]) ** 2, axis=2)) - lengths
        return jnp.sum(stretch**2) + 0.01 * jnp.sum((place - rest) ** 2)

    return energy, jnp.asarray(rest.ravel())


BRIEF = [schools, counts_map, ridge, spins, factors, truss]
