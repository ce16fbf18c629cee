"""Mixed models of lme4's data sets. Use float64.

Each takes the folder that holds them as NAME.csv.gz, and returns (fun, x0, latent0). `fun(x,
latent)` is the negative log joint density with all its constants, and `x["fixed"]` holds the fixed
effects in R's order.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import softplus
from jax.scipy import stats
from scipy.special import gammaln


def load(name, folder):
    """The columns of a data set. A factor is coded from 1."""
    return {
        key: column.to_numpy()
        for key, column in pd.read_csv(Path(folder) / f"{name}.csv.gz").items()
    }


def dummies(factor):
    return factor[:, None] == np.unique(factor)[1:]


def random_intercepts(columns, factors, misfit, **others):
    """Its linear predictor has an intercept, these columns, and an effect for each level."""
    design = np.column_stack([np.ones(len(factors[0])), *columns])
    levels = [np.unique(factor, return_inverse=True)[1] for factor in factors]

    def fun(x, latent):
        predictor = design @ x["fixed"] + sum(
            effect[level] for effect, level in zip(latent, levels, strict=True)
        )
        prior = sum(
            jnp.sum(stats.norm.logpdf(effect, 0, sd))
            for effect, sd in zip(latent, jnp.exp(x["log_sd"]), strict=True)
        )
        return misfit(predictor, x) - prior

    start = {"fixed": jnp.zeros(design.shape[1]), "log_sd": jnp.zeros(len(factors)), **others}
    return fun, start, [jnp.zeros(level.max() + 1) for level in levels]


def gaussian(y):
    return lambda mean, x: -jnp.sum(stats.norm.logpdf(y, mean, jnp.exp(x["log_noise"])))


def binomial(y, n):
    ways = np.sum(gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1))
    return lambda logit, x: jnp.sum(n * softplus(logit) - y * logit) - ways


def poisson(y):
    return lambda log_rate, x: jnp.sum(jnp.exp(log_rate) - y * log_rate + gammaln(y + 1))


def sleepstudy(folder):
    """Reaction times, with a correlated intercept and slope for each of 18 subjects."""
    data = load("sleepstudy", folder)
    subject, misfit = data["Subject"] - 1, gaussian(data["Reaction"])

    def fun(x, latent):
        sd, correlation = jnp.exp(x["log_sd"]), jnp.tanh(x["correlation"])
        covariance = jnp.outer(sd, sd) * jnp.array([[1, correlation], [correlation, 1]])
        intercept, slope = (x["fixed"] + latent[subject]).T
        return misfit(intercept + slope * data["Days"], x) - jnp.sum(
            stats.multivariate_normal.logpdf(latent, jnp.zeros(2), covariance)
        )

    return (
        fun,
        {
            "fixed": jnp.array([250.0, 0]),
            "log_sd": jnp.ones(2),
            "correlation": 0.0,
            "log_noise": 3.0,
        },
        jnp.zeros((18, 2)),
    )


def cbpp(folder):
    """New cases of a cattle disease in 15 herds."""
    data = load("cbpp", folder)
    return random_intercepts(
        [dummies(data["period"])], [data["herd"]], binomial(data["incidence"], data["size"])
    )


def grouseticks(folder):
    """Ticks on 403 grouse chicks, with nested effects of chick, brood and place."""
    data = load("grouseticks", folder)
    factors = [data["BROOD"], data["INDEX"], data["LOCATION"]]
    return random_intercepts(
        [dummies(data["YEAR"]), data["cHEIGHT"]], factors, poisson(data["TICKS"])
    )


def VerbAgg(folder):
    """7,584 answers of yes or no, with crossed effects of 316 people and 24 questions."""
    data = load("VerbAgg", folder)
    columns = [data["Anger"], *(dummies(data[key]) for key in ("Gender", "btype", "situ"))]
    return random_intercepts(columns, [data["id"], data["item"]], binomial(data["r2"] - 1, 1))


def InstEval(folder):
    """73,421 ratings, with crossed effects of 2,972 students, 1,128 lecturers, 14 departments."""
    data = load("InstEval", folder)
    return random_intercepts(
        [dummies(data["service"])],
        [data["s"], data["d"], data["dept"]],
        gaussian(data["y"]),
        log_noise=0.0,
    )


MODELS = [sleepstudy, cbpp, grouseticks, VerbAgg, InstEval]
