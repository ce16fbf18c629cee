"""Everyday curves, each fitted to many noisy data sets from one careless start. Use float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

TIME, DAY = np.linspace(0, 5, 40), np.arange(1.0, 31)
CONCENTRATION = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
LOG_DOSE = np.log(np.logspace(-3, 2, 12)).repeat(2)


class Curve(NamedTuple):
    model: Callable
    start: list
    lowest: list  # the true parameters are drawn between these two
    highest: list
    noise: float = 0.05

    def residuals(self, p, seen):
        return self.model(p) - seen

    def drawn(self, number):
        """True parameters and their data, in rows."""
        rng = np.random.default_rng(0)
        truth = rng.uniform(self.lowest, self.highest, (number, len(self.start)))
        clean = np.asarray(jax.vmap(self.model)(truth))
        return truth, clean + self.noise * rng.normal(size=clean.shape)


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIME) + p[2]


def peak(p):
    return p[0] * jnp.exp(-(((TIME - p[1]) / p[2]) ** 2)) + p[3]


def dose_response(p):
    return p[0] + (p[1] - p[0]) / (1 + jnp.exp(p[3] * (p[2] - LOG_DOSE)))


def two_decays(p):
    return p[0] * jnp.exp(-p[1] * TIME) + p[2] * jnp.exp(-p[3] * TIME)


def ringing(p):
    return p[0] * jnp.exp(-p[1] * TIME) * jnp.cos(p[2] * TIME + p[3])


CURVES = {
    "decay": Curve(decay, [1.0, 1, 0], [0.5, 0.3, -1], [5, 3, 1]),
    "peak": Curve(peak, [1, 2.5, 1, 0], [1, 1.8, 0.4, -0.5], [10, 3.2, 1.2, 0.5]),
    "dose": Curve(dose_response, [0.0, 1, -1, 1], [-0.1, 0.7, -4, 0.7], [0.2, 1.3, 2, 2]),
    "large decay": Curve(decay, [1.0, 1, 1], [5, 0.3, -5], [200, 3, 20], 0.5),
    "large dose": Curve(dose_response, [0.0, 1, 0, 1], [-5, 20, -4, 0.7], [10, 120, 2, 2], 2),
    "enzyme": Curve(
        lambda p: p[0] * CONCENTRATION / (p[1] + CONCENTRATION), [1.0, 1], [20, 0.03], [400, 0.5], 3
    ),
    "growth": Curve(
        lambda p: p[0] / (1 + jnp.exp(p[1] - p[2] * DAY)),
        [1.0, 1, 1],
        [10, 2, 0.2],
        [100, 6, 0.6],
        0.5,
    ),
    "power": Curve(lambda p: p[0] * DAY ** p[1] + p[2], [1.0, 1, 1], [1, 0.3, -5], [10, 2, 5], 0.3),
    "two decays": Curve(two_decays, [1, 2, 1, 0.5], [2, 2, 1, 0.1], [20, 6, 10, 0.6], 0.03),
    "ringing": Curve(ringing, [1, 0.5, 3, 0], [1, 0.1, 2.2, -1], [8, 0.8, 3.8, 1]),
    "saturation": Curve(
        lambda p: p[0] * (1 - jnp.exp(-p[1] * DAY)), [1.0, 1], [10, 0.03], [300, 0.5], 1
    ),
}
