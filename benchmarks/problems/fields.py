"""Twelve more workloads, from other fields. Each returns (objective, start); use float64.

The defaults are tuned on `TUNING` and the main workloads. `HELD_OUT` is only ever reported.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from sklearn import datasets


def mixture():
    """Statistics: a diagonal Gaussian mixture of unscaled wine data, with a weak prior; d = 81."""
    data = datasets.load_wine().data
    rows = np.random.default_rng(0).choice(len(data), 3, replace=False)
    log_spread = np.log(data.std(0))
    start = np.concatenate([np.zeros(3), data[rows].ravel(), np.tile(log_spread, 3)])
    data = jnp.asarray(data)

    def loss(x):
        logits, (means, log_scales) = x[:3], x[3:].reshape(2, 3, 13)
        log_density = -jnp.sum(
            ((data[:, None] - means) * jnp.exp(-log_scales)) ** 2 / 2 + log_scales, axis=-1
        )
        prior = 1e-2 * jnp.sum((log_scales - log_spread) ** 2) + 1e-3 * logits @ logits
        return prior - jnp.mean(logsumexp(log_density + jax.nn.log_softmax(logits), axis=1))

    return loss, jnp.asarray(start)


def gaussian_process():
    """Machine learning: a GP's marginal likelihood on diabetes data, a costly gradient; d = 12."""
    features, targets = datasets.load_diabetes(return_X_y=True)
    features = jnp.asarray(features[:300] / features.std(0))
    targets = jnp.asarray((targets[:300] - targets.mean()) / targets.std())

    def loss(x):
        scaled = features * jnp.exp(-x[:10])
        squares = jnp.sum(scaled**2, axis=1)
        kernel = jnp.exp(x[10] + scaled @ scaled.T - (squares[:, None] + squares) / 2) + jnp.exp(
            x[11]
        ) * jnp.eye(300)
        factor = jnp.linalg.cholesky(kernel)
        whitened = jax.scipy.linalg.solve_triangular(factor, targets, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(factor))) + 1e-2 * x @ x

    return loss, jnp.zeros(12)


def elastica():
    """Mechanics: a stiff chain of springs that bends under gravity, a cheap gradient; d = 100."""

    def energy(x):
        nodes = jnp.concatenate([jnp.array([[-0.02, 0.0], [0.0, 0.0]]), x.reshape(50, 2)])
        links = jnp.diff(nodes, axis=0)
        stretch = jnp.sum((jnp.sqrt(jnp.sum(links**2, axis=1)) - 0.02) ** 2)
        return (
            5e3 * stretch
            + 2e3 * jnp.sum(jnp.diff(links, axis=0) ** 2)
            + 0.02 * jnp.sum(nodes[:, 1])
        )

    return energy, jnp.asarray(np.c_[0.02 * np.arange(1, 51), np.zeros(50)].ravel())


def phase_retrieval():
    """Optics: a signal from 1,500 noisy intensities, well conditioned; d = 256."""
    rng = np.random.default_rng(0)
    sensing = rng.normal(size=(1500, 256))
    intensities = jnp.asarray(
        (sensing @ rng.normal(size=256) / 16) ** 2 + 0.01 * rng.normal(size=1500)
    )
    sensing = jnp.asarray(sensing)
    return lambda x: jnp.mean(((sensing @ x) ** 2 - intensities) ** 2), jnp.asarray(
        rng.normal(size=256) / 16
    )


def deblur():
    """Imaging: a 20 x 20 image from its blur, with smoothed total variation; d = 400."""
    rng = np.random.default_rng(0)
    blur = np.exp(-((np.arange(20)[:, None] - np.arange(20)) ** 2) / 4.5)
    blur /= blur.sum(1, keepdims=True)
    seen = jnp.asarray(
        blur @ np.kron(rng.random((4, 4)), np.ones((5, 5))) @ blur.T
        + 0.003 * rng.normal(size=(20, 20))
    )
    blur = jnp.asarray(blur)

    def loss(x):
        image = x.reshape(20, 20)
        variation = sum(
            jnp.sum(jnp.sqrt(jnp.diff(image, axis=axis) ** 2 + 1e-4)) for axis in (0, 1)
        )
        return 100 * jnp.sum((blur @ image @ blur.T - seen) ** 2) + 0.05 * variation

    return loss, seen.ravel()


def kinetics():
    """Ecology: rates of a three-species Lotka-Volterra model, through an ODE solve; d = 12."""
    rng = np.random.default_rng(0)
    truth = jnp.array([1.0, -0.4, -0.3, -0.1, -0.6, 0.0, 0.5, -0.1, -0.4, 0.0, 0.4, -0.1])

    def trajectory(x):
        def rate(log_sizes):
            return x[:3] + x[3:].reshape(3, 3).T @ jnp.exp(log_sizes)

        def midpoint(log_sizes, _):
            log_sizes += 0.05 * rate(log_sizes + 0.025 * rate(log_sizes))
            return log_sizes, log_sizes

        return jax.lax.scan(midpoint, jnp.zeros(3), length=150)[1]

    seen = trajectory(truth) + 0.02 * rng.normal(size=(150, 3))
    return lambda x: jnp.sum((trajectory(x) - seen) ** 2), 0.8 * truth


def bundle():
    """Vision: robust bundle adjustment of 6 cameras and 60 points; d = 216."""
    rng = np.random.default_rng(1)
    truth = np.concatenate([0.3 * rng.normal(size=36), rng.normal(size=180)])

    def project(x):
        cameras, points = x[:36].reshape(6, 1, 6), x[36:].reshape(60, 3)
        turn, shift = cameras[..., :3], cameras[..., 3:]
        crossed = jnp.cross(turn, points)
        rotated = points + 2 * (crossed + jnp.cross(turn, crossed)) / (
            1 + jnp.sum(turn**2, -1, keepdims=True)
        )
        return 100 * (rotated + shift)[..., :2] / ((rotated + shift)[..., 2:] + 8)

    seen = project(jnp.asarray(truth)) + 0.1 * rng.standard_t(3, size=(6, 60, 2))
    start = jnp.asarray(truth + 0.05 * rng.normal(size=216))
    return (
        lambda x: (
            jnp.sum(jnp.sqrt(1 + (project(x) - seen) ** 2)) + 1e-2 * jnp.sum((x - start) ** 2)
        ),
        start,
    )


def poisson():
    """Insurance: Poisson regression on 10,000 rows of mixed units, a costly gradient; d = 60."""
    rng = np.random.default_rng(1)
    units = np.logspace(-1, 1.5, 60)
    features = (rng.normal(size=(10_000, 60)) + rng.normal(size=(10_000, 1))) * units
    claims = jnp.asarray(
        rng.poisson(np.exp(features @ (0.08 * rng.normal(size=60) / units))), float
    )
    features = jnp.asarray(features)
    return lambda w: jnp.mean(jnp.exp(features @ w) - claims * (features @ w)), jnp.zeros(60)


def thomson():
    """Physics: 50 charges on a sphere, well conditioned with many zero modes; d = 150."""

    def energy(x):
        charges = x.reshape(50, 3)
        charges = charges / jnp.linalg.norm(charges, axis=1, keepdims=True)
        return jnp.sum(jnp.triu(jax.lax.rsqrt(2 - 2 * charges @ charges.T + jnp.eye(50)), 1))

    return energy, jnp.asarray(np.random.default_rng(1).normal(size=150))


def tensor():
    """Chemometrics: rank 5, with collinear factors, fitted to a 20 x 20 x 20 tensor; d = 300."""
    rng = np.random.default_rng(1)
    factors = 0.5 * rng.normal(size=(3, 20, 5)) + 0.5 * rng.normal(size=(3, 20, 1))
    seen = jnp.asarray(np.einsum("ir,jr,kr->ijk", *factors) + 0.01 * rng.normal(size=(20, 20, 20)))

    def loss(x):
        return (
            jnp.sum((jnp.einsum("ir,jr,kr->ijk", *x.reshape(3, 20, 5)) - seen) ** 2) + 1e-2 * x @ x
        )

    return loss, jnp.asarray(0.3 * rng.normal(size=300))


def volatility():
    """Finance: the likeliest path of a stochastic-volatility model, a cheap gradient; d = 500."""
    rng = np.random.default_rng(1)
    returns = jnp.asarray(
        np.exp(np.cumsum(0.1 * rng.normal(size=500)) / 2) * rng.standard_t(5, 500)
    )

    def loss(h):
        return jnp.sum(h / 2 + 3 * jnp.log1p(returns**2 * jnp.exp(-h) / 5)) + 200 * jnp.sum(
            jnp.diff(h) ** 2
        )

    return loss, jnp.zeros(500)


def spectrum():
    """Spectroscopy: three overlapping Lorentzian peaks on a baseline, badly scaled; d = 10."""
    axis = jnp.linspace(400, 700, 600)

    def model(x):
        heights, centres, widths = x[1:].reshape(3, 3, 1)
        return x[0] + jnp.sum(heights / (1 + ((axis - centres) / widths) ** 2), axis=0)

    truth = jnp.array([0.2, 3.0, 1.5, 2.0, 510.0, 535.0, 590.0, 12.0, 20.0, 8.0])
    seen = model(truth) + 0.02 * np.random.default_rng(1).normal(size=600)
    start = jnp.array([0.0, 1.0, 1.0, 1.0, 500.0, 550.0, 600.0, 15.0, 15.0, 15.0])
    return lambda x: jnp.sum((model(x) - seen) ** 2), start


TUNING = [mixture, gaussian_process, elastica, phase_retrieval, deblur, kinetics]
HELD_OUT = [bundle, poisson, thomson, tensor, volatility, spectrum]
