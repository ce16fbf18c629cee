"""Large problems with other shapes of sparsity than those in structured.py.

Each returns (objective, start).
"""

import jax
import jax.numpy as jnp
import numpy as np


def plate():
    """A 2-D mesh with a wide stencil: a thin plate on a stiffening bed, 80 x 80; d = 6,400."""
    n = 80
    load = np.random.default_rng(0).normal(size=(8, 8)).repeat(10, 0).repeat(10, 1)

    def energy(x):
        u = jnp.pad(x.reshape(n, n), 1)
        bend = jnp.diff(u, 2, 0)[:, 1:-1] + jnp.diff(u, 2, 1)[1:-1]
        return 1e3 * jnp.sum(bend**2) + 0.01 * jnp.sum(x**4) - load.ravel() @ x

    return energy, jnp.zeros(n * n)


def crystal():
    """A 3-D mesh, whose factor is dear: a phase field on 30 x 30 x 30 cells; d = 27,000."""
    n = 30

    def energy(x):
        u = jnp.pad(x.reshape(n, n, n), 1, constant_values=1)
        return sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in range(3)) + 0.01 * jnp.sum(
            (x**2 - 1) ** 2
        )

    return energy, jnp.full(n**3, 0.2)


def spline():
    """A long chain: a robust smoothing spline through sparse data; d = 20,000.

    Its condition number is 1e9.
    """
    seen = np.sin(np.arange(200) / 8) + 0.2 * np.random.default_rng(0).standard_t(3, 200)

    def loss(x):
        return 1e6 * jnp.sum(jnp.diff(x, 2) ** 2) + jnp.sum(
            jnp.sqrt(0.1 + (x[50::100] - seen) ** 2)
        )

    return loss, jnp.zeros(20_000)


def survey():
    """A bipartite graph: 3,000 landmarks in a plane, each ranged by 5 of 60 stations; d = 6,120."""
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 100, (3060, 2))
    gaps = np.linalg.norm(truth[60:, None] - truth[:60], axis=2)
    station, landmark = np.argsort(gaps, axis=1)[:, :5].ravel(), 60 + np.arange(3000).repeat(5)
    seen = np.linalg.norm(truth[station] - truth[landmark], axis=1) + 0.02 * rng.normal(
        size=station.size
    )

    def loss(x):
        place = x.reshape(-1, 2)
        ranges = jnp.sqrt(jnp.sum((place[station] - place[landmark]) ** 2, axis=1))
        return jnp.sum((ranges - seen) ** 2) + jnp.sum((place[:3] - truth[:3]) ** 2)

    return loss, jnp.asarray((truth + 0.3 * rng.normal(size=truth.shape)).ravel())


def clinics():
    """An arrowhead: Poisson counts in 10,000 clinics, 20 effects of raw covariates; d = 10,020."""
    rng = np.random.default_rng(0)
    clinic, design = (
        np.arange(10_000).repeat(3),
        rng.normal(1, 1, (30_000, 20)) * np.logspace(-1, 2, 20),
    )
    counts = rng.poisson(
        np.exp(design @ (0.2 / np.logspace(-1, 2, 20)) + rng.normal(size=10_000)[clinic] - 2)
    )

    def loss(x):
        rate = design @ x[:20] + x[20:][clinic]
        return jnp.sum(jnp.exp(rate) - counts * rate) + jnp.sum(x[20:] ** 2) / 2

    return loss, jnp.zeros(10_020)


def tournament():
    """A random graph, whose factor is dense: 20,000 players in 100,000 games; d = 20,000."""
    rng = np.random.default_rng(0)
    winner, loser = rng.integers(20_000, size=(2, 100_000))

    def loss(x):
        return jnp.sum(jax.nn.softplus(x[loser] - x[winner])) + 1e-3 * jnp.sum(x**2)

    return loss, jnp.zeros(20_000)


SHAPES = [plate, crystal, spline, survey, clinics, tournament]
