"""The ten main workloads. Each returns (objective, start); use float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from sklearn import datasets


def _saturating_penalty(w):
    return jnp.sum(w * w / (1 + w * w))


def _softmax_loss(logits, labels):
    return -jnp.mean(jnp.sum(jax.nn.one_hot(labels, 10) * jax.nn.log_softmax(logits), axis=1))


def _with_intercept(features):
    return jnp.asarray(np.c_[features, np.ones(len(features))])


def _layers(sizes):
    rng = np.random.default_rng(0)
    return [
        (jnp.asarray(rng.normal(size=(a, b)) / np.sqrt(a)), jnp.asarray(0.1 * rng.normal(size=b)))
        for a, b in itertools.pairwise(sizes)
    ]


def _network(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _flattened(objective, tree):
    start, unravel = ravel_pytree(tree)
    return lambda x: objective(unravel(x)), start


def cancer():
    """Logistic regression on the unscaled Wisconsin breast cancer data; d = 31."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features, signs = _with_intercept(features), jnp.asarray(2.0 * labels - 1)

    def loss(w):
        return jnp.mean(jnp.logaddexp(0, -signs * (features @ w))) + 1e-3 * _saturating_penalty(w)

    return loss, jnp.zeros(31)


def digits():
    """Softmax regression on the UCI digits; d = 650."""
    features, labels = datasets.load_digits(return_X_y=True)
    features = _with_intercept(features)

    def loss(w):
        return _softmax_loss(features @ w.reshape(65, 10), labels) + 1e-4 * _saturating_penalty(w)

    return loss, jnp.zeros(650)


def robust():
    """Cauchy regression on 20,000 correlated rows: a costly gradient; d = 200."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    features = rng.normal(size=(20_000, 200)) * np.logspace(0, -3, 200) @ rotation
    targets = jnp.asarray(10 * features @ rng.normal(size=200) + rng.standard_t(2, 20_000))
    features = jnp.asarray(features)
    return lambda w: jnp.mean(jnp.log1p((features @ w - targets) ** 2 / 4)), jnp.zeros(200)


def mlp():
    """A 10-16-1 tanh network on the diabetes data; d = 193."""
    features, targets = datasets.load_diabetes(return_X_y=True)
    features = jnp.asarray(features / features.std(0))
    targets = jnp.asarray((targets - targets.mean()) / targets.std())

    def loss(layers):
        decay = sum(jnp.sum(leaf * leaf) for leaf in jax.tree.leaves(layers))
        return jnp.mean((_network(layers, features)[:, 0] - targets) ** 2) + 1e-4 * decay

    return _flattened(loss, _layers([10, 16, 1]))


def pinn():
    """A physics-informed network for a 1-D Poisson equation; d = 193."""
    grid = jnp.linspace(0, 1, 64)

    def u(layers, t):
        return _network(layers, t[None])[0]

    def loss(layers):
        curvature = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(layers, grid)
        residual = curvature + 4 * jnp.pi**2 * jnp.sin(2 * jnp.pi * grid)
        return jnp.mean(residual**2) + 100 * (u(layers, grid[0]) ** 2 + u(layers, grid[-1]) ** 2)

    return _flattened(loss, _layers([1, 12, 12, 1]))


def cluster():
    """Relaxation of 64 Lennard-Jones atoms: well conditioned, six zero modes; d = 192."""
    lattice = np.stack(np.meshgrid(*[np.arange(4)] * 3), -1).reshape(-1, 3)
    start = 1.15 * lattice + 0.08 * np.random.default_rng(0).normal(size=(64, 3))
    i, j = np.triu_indices(64, 1)

    def energy(x):
        atoms = x.reshape(-1, 3)
        inverse_sixth = 1 / jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** 3
        return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)

    return energy, jnp.asarray(start.ravel())


def completion():
    """Rank-4 completion of a 60 x 60 matrix from 40% of its entries; d = 480."""
    rng = np.random.default_rng(0)
    matrix = jnp.asarray(
        (rng.normal(size=(60, 4)) * np.logspace(0, -2, 4)) @ rng.normal(size=(4, 60))
    )
    seen = jnp.asarray(rng.random((60, 60)) < 0.4)

    def loss(x):
        left, right = x.reshape(2, 60, 4)
        return jnp.sum(seen * (left @ right.T - matrix) ** 2) + 1e-3 * jnp.sum(x * x)

    return loss, jnp.asarray(0.1 * rng.normal(size=480))


def pendulum():
    """Swing-up control by single shooting, a scan of 200 steps; d = 200."""

    def step(state, torque):
        angle, speed = state
        speed += 0.05 * (torque - jnp.sin(angle) - 0.05 * speed)
        angle += 0.05 * speed
        return (angle, speed), (angle - jnp.pi) ** 2 + 0.1 * speed**2 + 0.1 * torque**2

    return lambda torques: 0.05 * jnp.sum(jax.lax.scan(step, (0.0, 0.0), torques)[1]), jnp.zeros(
        200
    )


def wide_softmax():
    """Softmax on 1,000 random ReLU features of the digits; d = 10,000."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    features = jnp.asarray(
        np.maximum(pixels @ np.random.default_rng(0).normal(size=(64, 1000)) / 64, 0)
    )

    def loss(w):
        return _softmax_loss(features @ w.reshape(1000, 10), labels) + 1e-5 * _saturating_penalty(w)

    return loss, jnp.zeros(10_000)


def wide_kernel():
    """Cauchy regression on 6,000 random Fourier features; d = 6,000."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2000, 3))
    targets = jnp.asarray(np.sin(2 * points[:, 0]) * points[:, 1] + 0.1 * rng.standard_t(2, 2000))
    features = jnp.asarray(
        np.cos(points @ rng.normal(size=(3, 6000)) + 6.28 * rng.random(6000)) / np.sqrt(60)
    )
    return lambda w: jnp.mean(jnp.log1p((features @ w - targets) ** 2)) + 1e-4 * w @ w, jnp.zeros(
        6000
    )


DENSE = [cancer, digits, robust, mlp, pinn, cluster, completion, pendulum]
WIDE = [wide_softmax, wide_kernel]
