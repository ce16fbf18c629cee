"""Twelve Bayesian models from posteriordb, as negative log posterior densities up to a constant.

Parameters are on the unconstrained scale and the log-Jacobians are included, as for a Laplace
approximation. Use float64. Each function returns (objective, start); the objective takes one flat
vector.

`folder` holds the data sets as posteriordb publishes them, in posterior_database/data/data of
github.com/stan-dev/posteriordb (BSD 3-clause, copyright Stan Developers and their Assignees), which
also names the source of each. The densities are written anew in JAX, and `election88` is
non-centred so that it has a mode.
"""

import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid, softplus
from jax.scipy import stats


def load(folder, name):
    """A data set, as a dict of NumPy arrays."""
    with zipfile.ZipFile(Path(folder) / f"{name}.json.zip") as archive:
        return {
            key: np.asarray(value)
            for key, value in json.loads(archive.read(f"{name}.json")).items()
        }


def normal(x, mean=0.0, sd=1.0):
    return jnp.sum(stats.norm.logpdf(x, mean, sd))


def bernoulli(y, logit):
    return jnp.sum(y * logit - softplus(logit))


def poisson(count, log_rate):
    return jnp.sum(count * log_rate - jnp.exp(log_rate) - jax.scipy.special.gammaln(count + 1.0))


def log_beta(u, a=1.0, b=1.0):
    """Log density of u when sigmoid(u) is Beta(a, b).

    By default it is the log-Jacobian of a bounded parameter.
    """
    return jnp.sum(a * log_sigmoid(u) + b * log_sigmoid(-u))


def earnings(folder):
    """Economics: linear regression of earnings in dollars on height in inches; d = 3."""
    data = load(folder, "earnings")

    def loss(x):
        intercept, slope, log_sd = x
        return -(normal(data["earn"], intercept + slope * data["height"], jnp.exp(log_sd)) + log_sd)

    return loss, jnp.zeros(3)


def diamonds(folder):
    """Pricing: regression of the log price of 5,000 diamonds on collinear covariates; d = 26."""
    data = load(folder, "diamonds")
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def loss(x):
        slopes, intercept, sd = x[:-2], x[-2], jnp.exp(x[-1])
        prior = (
            normal(slopes)
            + stats.t.logpdf(intercept, 3, 8, 10)
            + stats.t.logpdf(sd, 3, 0, 10)
            + x[-1]
        )
        return -(prior + normal(data["Y"], intercept + design @ slopes, sd))

    return loss, jnp.zeros(26)


def election88(folder):
    """Politics: logistic regression of 11,566 votes, five non-centred random effects; d = 90."""
    data = load(folder, "election88")
    black, female = data["black"], data["female"]
    design = np.stack([np.ones(len(black)), black, female, data["v_prev_full"], black * female], 1)
    factors = ["age", "edu", "age_edu", "state", "region_full"]
    sizes = np.array([data[f"n_{factor}"] for factor in factors])
    levels = np.stack([data[factor] - 1 for factor in factors], 1) + np.cumsum(sizes) - sizes

    def loss(x):
        beta, scales, z = jnp.split(x, [5, 10])
        effects = jnp.repeat(100 * sigmoid(scales), sizes) * z
        prior = normal(beta, 0, 100) + log_beta(scales) + normal(z)
        return -(prior + bernoulli(data["y"], design @ beta + effects[levels].sum(1)))

    return loss, jnp.zeros(90)


def radon(folder):
    """Health: radon in 12,573 homes, a non-centred intercept and slope for each county; d = 777."""
    data = load(folder, "radon_all")
    county = data["county_idx"] - 1

    def loss(x):
        mean, log_sd, z = jnp.split(x, [2, 5])
        sd = jnp.exp(log_sd)
        intercept, slope = mean[:, None] + sd[:2, None] * z.reshape(2, -1)
        prior = normal(mean, 0, 10) + normal(sd) + log_sd.sum() + normal(z)
        return -(
            prior
            + normal(
                data["log_radon"], intercept[county] + slope[county] * data["floor_measure"], sd[2]
            )
        )

    return loss, jnp.zeros(777)


def item_response(folder):
    """Education: two-parameter logistic model of 500 pupils on 14 items; d = 531.

    It has covariates, and is multimodal.
    """
    data = load(folder, "fims_Aus_Jpn_irt")
    item, pupil, traits = data["ii"] - 1, data["jj"] - 1, data["W"][:, 1:]
    design = np.column_stack(
        [data["W"][:, 0], (traits - traits.mean(0)) / (2 * traits.std(0, ddof=1))]
    )

    def loss(x):
        log_slope, free, weights, ability = jnp.split(x, [14, 27, 31])
        difficulty = jnp.append(free, -free.sum())
        prior = normal(log_slope, 1) + normal(difficulty, 0, 3) + stats.t.logpdf(weights, 3).sum()
        logit = jnp.exp(log_slope)[item] * ability[pupil] - difficulty[item]
        return -(prior + normal(ability, design @ weights) + bernoulli(data["y"], logit))

    return loss, jnp.zeros(531)


def garch(folder):
    """Finance: GARCH(1, 1) volatility of 200 simulated returns; d = 4."""
    data = load(folder, "garch")
    y, first = data["y"], data["sigma1"] ** 2

    def loss(x):
        mean, floor, reaction, persistence = (
            x[0],
            jnp.exp(x[1]),
            sigmoid(x[2]),
            sigmoid(-x[2]) * sigmoid(x[3]),
        )

        def step(variance, shock):
            return floor + reaction * shock**2 + persistence * variance, variance

        _, variances = jax.lax.scan(step, first, y - mean)
        return -(
            x[1] + log_beta(x[2], 1, 2) + log_beta(x[3]) + normal(y, mean, jnp.sqrt(variances))
        )

    return loss, jnp.zeros(4)


def hidden_markov(folder):
    """Sequences: two-state hidden Markov model of 100 readings, by the forward algorithm; d = 4."""
    y = load(folder, "hmm_example")["y"]

    def loss(x):
        log_move, means = log_sigmoid(jnp.stack([x[:2], -x[:2]], 1)), jnp.cumsum(jnp.exp(x[2:]))
        emissions = stats.norm.logpdf(y[:, None], means)

        def step(forward, emission):
            return logsumexp(forward[:, None] + log_move, 0) + emission, None

        forward, _ = jax.lax.scan(step, emissions[0], emissions[1:])
        return -(
            log_beta(x[:2])
            + normal(means, np.array([3.0, 10.0]))
            + x[2:].sum()
            + logsumexp(forward)
        )

    return loss, jnp.zeros(4)


def mixture(folder):
    """Clustering: two Gaussians, ordered means, 1,000 simulated points; multimodal; d = 5."""
    y = load(folder, "low_dim_gauss_mix")["y"]

    def loss(x):
        means, sd = jnp.stack([x[0], x[0] + jnp.exp(x[1])]), jnp.exp(x[2:4])
        prior = normal(means, 0, 2) + normal(sd, 0, 2) + x[1:4].sum() + log_beta(x[4], 5, 5)
        joint = log_sigmoid(jnp.stack([x[4], -x[4]])) + stats.norm.logpdf(y[:, None], means, sd)
        return -(prior + logsumexp(joint, 1).sum())

    return loss, jnp.zeros(5)


def gp_poisson(folder):
    """Smoothing: 11 simulated counts whose log rate is a non-centred Gaussian process; d = 13."""
    data = load(folder, "gp_pois_regr")
    gaps = data["x"][:, None] - data["x"]

    def loss(x):
        (length, amplitude), z = jnp.exp(x[:2]), x[2:]
        kernel = amplitude**2 * jnp.exp(-((gaps / length) ** 2) / 2) + 1e-10 * jnp.eye(11)
        prior = (
            stats.gamma.logpdf(length, 25, scale=1 / 4)
            + normal(amplitude, 0, 2)
            + x[:2].sum()
            + normal(z)
        )
        return -(prior + poisson(data["k"], jnp.linalg.cholesky(kernel) @ z))

    return loss, jnp.zeros(13)


def lotka_volterra(folder):
    """Ecology: predator-prey equations for 21 years of hare and lynx pelts; d = 8.

    They are solved by RK4, and the fit is multimodal.
    """
    data = load(folder, "hudson_lynx_hare")
    seen, steps = np.log(np.vstack([data["y_init"], data["y"]])), 20
    h, guess, spread = 1 / steps, np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])

    def loss(x):
        rates, first, log_sd = jnp.exp(x[:4]), x[4:6], x[6:]

        def growth(z):  # z holds the log populations, which keeps them positive
            return jnp.stack(
                [rates[0] - rates[1] * jnp.exp(z[1]), rates[3] * jnp.exp(z[0]) - rates[2]]
            )

        def step(z, _):
            k1 = growth(z)
            k2 = growth(z + h / 2 * k1)
            k3 = growth(z + h / 2 * k2)
            return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + growth(z + h * k3)), z

        _, path = jax.lax.scan(step, first, length=20 * steps + 1)
        prior = (
            normal(rates, guess, spread)
            + x[:4].sum()
            + normal(first, np.log(10))
            + normal(log_sd, -1)
        )
        return -(prior + normal(seen, path[::steps], jnp.exp(log_sd)))

    return loss, jnp.zeros(8)


def dugongs(folder):
    """Zoology: nonlinear growth curve of length against age for 27 dugongs; d = 4."""
    data = load(folder, "dugongs_data")

    def loss(x):
        adult, deficit, decay, log_precision = x[0], x[1], (1 + sigmoid(x[2])) / 2, x[3]
        prior = (
            normal(x[:2], 0, 1000)
            + log_beta(x[2])
            + 1e-4 * (log_precision - jnp.exp(log_precision))
        )
        return -(
            prior
            + normal(data["Y"], adult - deficit * decay ** data["x"], jnp.exp(-log_precision / 2))
        )

    return loss, jnp.zeros(4)


def traffic(folder):
    """Epidemiology: BYM2 spatial Poisson model of traffic injuries; d = 3,845.

    The data are from 1,921 census tracts of New York.
    """
    data = load(folder, "traffic_accident_nyc")
    i, j, n = data["node1"] - 1, data["node2"] - 1, int(data["N"])

    def loss(x):
        intercept, sd, (local, spatial) = x[0], jnp.exp(x[1]), x[3:].reshape(2, n)
        effect = (
            jnp.sqrt(sigmoid(-x[2])) * local
            + jnp.sqrt(sigmoid(x[2]) / data["scaling_factor"]) * spatial
        )
        prior = normal(intercept) + normal(sd) + x[1] + log_beta(x[2], 0.5, 0.5) + normal(local)
        field = normal(spatial.sum(), 0, n / 1000) - jnp.sum((spatial[i] - spatial[j]) ** 2) / 2
        return -(prior + field + poisson(data["y"], np.log(data["E"]) + intercept + sd * effect))

    return loss, jnp.zeros(3 + 2 * n)


POSTERIORS = [
    earnings,
    diamonds,
    election88,
    radon,
    item_response,
    garch,
    hidden_markov,
    mixture,
    gp_poisson,
    lotka_volterra,
    dugongs,
    traffic,
]
