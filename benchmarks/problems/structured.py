"""Large problems whose Hessians are sparse. Each returns (objective, start); use float64.

They are written as users write them: slices, index arrays and `vmap`, with no word about sparsity.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def pose_graph(folder):
    """Robotics: 3,500 planar poses from odometry and loop closures; d = 10,500.

    `folder` holds M3500.g2o.
    """
    rows = [line.split() for line in (Path(folder) / "M3500.g2o").read_text().splitlines()]
    poses = np.array([row[2:] for row in rows if row[0] == "VERTEX_SE2"], float)
    edges = np.array([row[1:] for row in rows if row[0] == "EDGE_SE2"], float)
    (i, j), seen, weights = edges[:, :2].T.astype(int), edges[:, 2:5], edges[:, [5, 8, 10]]

    def loss(x):
        pose = x.reshape(-1, 3)
        (dx, dy, turn), cos, sin = (pose[j] - pose[i]).T, jnp.cos(pose[i, 2]), jnp.sin(pose[i, 2])
        shift = jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx], 1) - seen[:, :2]
        misfit = jnp.sum(weights[:, :2] * shift**2) + jnp.sum(
            weights[:, 2] * 2 * (1 - jnp.cos(turn - seen[:, 2]))
        )
        return misfit / 2 + jnp.sum(pose[0] ** 2)

    return loss, jnp.asarray(poses.ravel())


def beam():
    """Solid mechanics: a neo-Hookean cantilever of 120 x 20 cells under its weight; d = 5,040."""
    nx, ny, h = 120, 20, 0.05
    node = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1)
    a, b, c, d = (
        corner.ravel() for corner in (node[:-1, :-1], node[1:, :-1], node[:-1, 1:], node[1:, 1:])
    )
    triangles, signs = np.r_[np.c_[a, b, c], np.c_[d, c, b]], np.repeat([1.0, -1.0], a.size)

    def density(u, sign):
        F = jnp.eye(2) + sign * jnp.stack([u[1] - u[0], u[2] - u[0]], 1) / h
        log_volume = jnp.log(F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0])
        return 500 * (jnp.sum(F**2) - 2 - 2 * log_volume) + 2000 * log_volume**2

    def energy(x):
        u = jnp.concatenate([jnp.zeros((ny + 1, 2)), x.reshape(-1, 2)])
        return h**2 * (jnp.sum(jax.vmap(density)(u[triangles], signs)) / 2 + 6 * jnp.sum(u[:, 1]))

    return energy, jnp.zeros(2 * nx * (ny + 1))


def soap_film():
    """Geometry: the minimal surface over a wavy frame, on a 150 x 150 grid; d = 22,500."""
    n = 150
    t = np.linspace(0, 1, n + 2)
    frame = jnp.asarray(
        0.4 * np.sin(2 * np.pi * t)[:, None] * (1 - 2 * t)
        + 0.3 * np.cos(3 * np.pi * t) * t[:, None]
    )

    def area(x):
        z = frame.at[1:-1, 1:-1].set(x.reshape(n, n))
        across, along = jnp.diff(z, axis=0) * (n + 1), jnp.diff(z, axis=1) * (n + 1)
        lower, upper = across[:, :-1] ** 2 + along[:-1] ** 2, across[:, 1:] ** 2 + along[1:] ** 2
        return jnp.sum(jnp.sqrt(1 + lower) + jnp.sqrt(1 + upper)) / (2 * (n + 1))

    return area, jnp.zeros(n * n)


def assimilation():
    """Geophysics: a Lorenz path of 3,000 steps and its three constants; noisy data, d = 9,003."""

    def advance(state, constants):
        (x, y, z), (sigma, rho, beta) = state, constants
        return state + 0.005 * jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    truth = jax.lax.scan(
        lambda s, _: (advance(s, (10, 28, 8 / 3)), s), jnp.array([-5.0, -7, 20]), length=3000
    )[1]
    seen = np.asarray(truth[::10]) + np.random.default_rng(0).normal(size=(300, 3))

    def loss(x):
        constants, path = x[:3], x[3:].reshape(-1, 3)
        drift = path[1:] - jax.vmap(advance, (0, None))(path[:-1], constants)
        return (1e3 * jnp.sum(drift**2) + jnp.sum((path[::10] - seen) ** 2)) / 2

    return loss, jnp.asarray(np.r_[8.0, 25, 2, np.repeat(seen, 10, axis=0).ravel()])


def mixed_model():
    """Statistics: robust growth curves of 4,000 subjects, each with a slope; d = 8,006.

    The covariates are in raw units.
    """
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(4000), rng.integers(2, 15, 4000))
    age = rng.uniform(8, 18, subject.size)
    X = np.c_[
        np.ones_like(age), age, age**2, rng.normal([170, 65, 0], [8, 12, 1], (4000, 3))[subject]
    ]
    own = rng.normal(0, [6, 0.6], (4000, 2))[subject]
    y = X @ [20, 9, -0.2, 0.3, 0.05, 1] + own[:, 0] + own[:, 1] * age + rng.standard_t(4, age.size)

    def loss(x):
        fixed, effects = x[:6], x[6:].reshape(-1, 2)
        residual = y - X @ fixed - effects[subject, 0] - effects[subject, 1] * age
        return (
            2.5 * jnp.sum(jnp.log1p(residual**2 / 16))
            + jnp.sum((effects / jnp.array([6, 0.6])) ** 2) / 2
        )

    return loss, jnp.asarray(np.r_[np.linalg.lstsq(X, y)[0], np.zeros(8000)])


def denoising():
    """Imaging: a 200 x 200 image under smoothed total variation.

    It is easy, so a Hessian may not pay; d = 40,000.
    """
    rng = np.random.default_rng(0)
    seen = jnp.asarray(
        np.kron(rng.random((10, 10)), np.ones((20, 20))) + 0.1 * rng.normal(size=(200, 200))
    )

    def loss(x):
        image = x.reshape(200, 200)
        variation = sum(
            jnp.sum(jnp.sqrt(jnp.diff(image, axis=axis) ** 2 + 1e-3)) for axis in (0, 1)
        )
        return jnp.sum(jnp.log1p((image - seen) ** 2)) / 2 + 0.1 * variation

    return loss, seen.ravel()


STRUCTURED = [pose_graph, beam, soap_film, assimilation, mixed_model, denoising]
