"""Models whose best value is a limit, or that have none.

Rounding noise on the way is not progress.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import cauchy, norm
from scipy import stats

from hessagd import minimize_critical


@jax.jit
def negative_binomial(p, y):
    mean, r = jnp.exp(p[0]), jnp.exp(-p[1])
    ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))


@jax.jit
def lomax(p, y):
    shape, scale = jnp.exp(p)
    return -jnp.sum(jnp.log(shape / scale) - (shape + 1) * jnp.log(1 + y / scale))


def counts(rng):
    y = rng.poisson(3.0, 400).astype(float)
    return y, -stats.poisson.logpmf(y, y.mean()).sum(), y.var() < y.mean()


def waits(rng):
    y = rng.exponential(2, 300)
    return y, y.size * (1 + np.log(y.mean())), y.std() < 0.99 * y.mean()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("model", "draw"), [(negative_binomial, counts), (lomax, waits)])
def test_the_value_is_the_limit(model, draw, x64):
    samples = [draw(np.random.default_rng(seed)) for seed in range(60)]
    with jax.enable_x64(x64):
        for y, limit in (sample[:2] for sample in samples if sample[2]):
            assert float(minimize_critical(model, jnp.zeros(2), y).value) == pytest.approx(
                limit, rel=1e-2
            )


def test_a_true_cliff_and_a_true_jump_are_descended():
    def fun(x, width):
        return (x - 5) ** 2 + 1e4 * jax.nn.sigmoid((2 - x) / width)

    assert minimize_critical(fun, 0.0, 1e-3).x == pytest.approx(5)
    assert minimize_critical(
        lambda x: (x - 5) ** 2 + jnp.where(x < 2, 1e10, 0), 0.0
    ).x == pytest.approx(5)


@pytest.mark.parametrize("x64", [True, False])
def test_the_centred_eight_schools_have_no_mode(x64):
    effects, errors = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def fun(p):
        mean, scale, schools = p[0], jnp.exp(p[1]), p[2:]
        prior = (
            norm.logpdf(mean, 0, 5)
            + cauchy.logpdf(scale, 0, 5)
            + p[1]
            + norm.logpdf(schools, mean, scale).sum()
        )
        return -(prior + norm.logpdf(effects, schools, errors).sum())

    with jax.enable_x64(x64):
        result = minimize_critical(fun, jnp.zeros(10), max_grads=5000)
    assert not result.success
    assert "unbounded below" in result.message
