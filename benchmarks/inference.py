"""`marginal` beside glmmTMB and lme4, and its growth with the length of a series.

Also `profile` beside iminuit's MINOS.

R must be installed with both packages. Times include the standard errors, and each first call has
its own process.
"""

import json
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hessagd
from benchmarks import harness, overview
from benchmarks.problems import mixed
from hessagd._benchmark import timing

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "cbpp": ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial"),
    "grouseticks": (
        "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "poisson",
    ),
    "VerbAgg": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial"),
    "InstEval": ("y ~ service + (1 | s) + (1 | d) + (1 | dept)", "gaussian"),
}
PARTS = ["models", "series", "intervals"]
# Each package first fits a small model, so that loading it is not timed.
_R = """
suppressMessages({{library(glmmTMB); library(lme4)}})
invisible(c(glmmTMB(Reaction ~ (1 | Subject), sleepstudy),
            lmer(Reaction ~ (1 | Subject), sleepstudy)))
a <- system.time(fit <- glmmTMB({0}, {2}, family = {1}))[3]
b <- system.time(vcov(if ("{1}" == "gaussian") lmer({0}, {2}, REML = FALSE)
                      else glmer({0}, {2}, family = {1})))[3]
cat(format(c(a, b, -logLik(fit), coef(summary(fit))$cond[, 1:2]), digits = 15))
"""


def counts_in_time(length):
    """Poisson counts whose log rate is an AR(1) process."""
    rng, state = np.random.default_rng(0), np.zeros(length)
    for t, shock in enumerate(0.3 * rng.normal(size=length)):
        state[t] = 0.8 * state[t - 1] + shock
    counts = rng.poisson(np.exp(1 + state))

    def fun(x, u):
        shocks, rate = jnp.append(u[0], u[1:] - jnp.tanh(x["memory"]) * u[:-1]), x["fixed"][0] + u
        return jnp.sum(jnp.exp(rate) - counts * rate) - jnp.sum(
            norm.logpdf(shocks, 0, jnp.exp(x["log_sd"]))
        )

    return fun, {"fixed": np.zeros(1), "log_sd": 0.0, "memory": 0.0}, np.zeros(length)


def fit_once(name, folder):
    fun, start, latent = (
        counts_in_time(int(name)) if name.isdigit() else getattr(mixed, name)(folder)
    )
    began, seconds = time.perf_counter(), []
    nll = hessagd.marginal(fun, start, latent)
    for _ in range(2):
        result = hessagd.minimize_critical(nll, start)
        std = hessagd.laplace(nll, result).std
        seconds.append(time.perf_counter() - began)
        began = time.perf_counter()
    assert result.success
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        json.dumps(
            [*seconds, peak, float(result.value), result.x["fixed"].tolist(), std["fixed"].tolist()]
        )
    )


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def ours(name):
    return json.loads(
        output(sys.executable, "-m", "benchmarks.inference", *sys.argv[1:], "--once", name)
    )


def models():
    rows, races = [], []
    for name, model in MODELS.items():
        first, warm, _, value, fixed, std = ours(name)
        tmb, lme4, right, *table = map(
            float, output("Rscript", "-e", _R.format(*model, name)).split()
        )
        effects, errors = np.reshape(table, (2, -1))
        misses = (
            abs(value - right),
            np.max(abs(fixed - effects) / errors),
            np.max(abs(std / errors - 1)),
        )
        rows.append([name, first, warm, tmb, lme4, *misses])
        # R compiles nothing, so its first call is as quick as any.
        peers = {"glmmTMB": overview.Times(tmb, tmb), "lme4": overview.Times(lme4, lme4)}
        races.append(overview.Race(overview.Times(warm, first), peers))
    misses = np.max([row[5:] for row in rows], axis=0)
    note = (
        "From glmmTMB's, values differ by at most {:.0e}, effects by {:.0e} standard errors, and "
        "errors by {:.0e}."
    )
    header = ["seconds", "first call", "warm", "glmmTMB", "lme4"]
    harness.print_table(header, [row[:5] for row in rows], "mixed", note.format(*misses))
    overview.record("mixed", races)
    return rows


def series():
    rows = [[length, *ours(str(length))[:3]] for length in (10_000, 100_000)]
    harness.print_table(["steps", "first call, s", "warm, s", "peak GB"], rows, "series")
    return rows


def intervals():
    from iminuit import Minuit  # noqa: PLC0415 (only this part needs it)

    edges, truth = np.linspace(100, 160, 41), np.array([1, 125, 20000, 0.03])
    bounds = np.array([0, 115, 0, 1e-4]), np.array([10, 135, np.inf, np.inf])

    def expected(p):
        fall = -jnp.diff(jnp.exp(-p[3] * (edges - 100)))
        return p[0] * 250 * jnp.diff(norm.cdf(edges, p[1], 1.8)) + p[2] * fall / fall.sum()

    counts = np.random.default_rng(0).poisson(np.asarray(expected(truth)))
    nll = jax.jit(lambda p: jnp.sum(expected(p) - counts * jnp.log(expected(p))))
    gradient = jax.jit(jax.grad(nll))

    def profile():
        found = hessagd.profile(
            nll, hessagd.minimize_critical(nll, truth, bounds=bounds), bounds=bounds
        )
        return np.array([found.lower, found.upper])

    def minos():
        fit = Minuit(lambda p: float(nll(p)), truth, grad=lambda p: np.asarray(gradient(p)))
        fit.errordef, fit.limits = Minuit.LIKELIHOOD, np.transpose(bounds).tolist()
        errors = fit.migrad().minos().merrors.values()
        return np.array(fit.values) + np.transpose([(error.lower, error.upper) for error in errors])

    runs = [(timing.timed(method)[1], *timing.quickest(method)) for method in (profile, minos)]
    gap = np.max(abs(runs[0][1] - runs[1][1]) / np.diff(runs[0][1], axis=0))
    rows = [
        [name, first, 1e3 * warm]
        for name, (first, _, warm) in zip(("hessagd", "iminuit"), runs, strict=True)
    ]
    note = f"The limits differ by at most {gap:.0e} of an interval."
    harness.print_table(
        ["a fit and its eight limits", "first call, s", "warm, ms"], rows, "intervals", note
    )
    own, theirs = (overview.Times(warm, first) for first, _, warm in runs)
    overview.record("intervals", [overview.Race(own, {"iminuit": theirs})])
    return rows


def main():
    parser = harness.parser(__doc__)
    parser.add_argument(
        "folder", help="holds lme4's data sets as NAME.csv.gz, with each factor coded from 1"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--once", metavar="MODEL", help="fit one model, or a series of this length")
    options = harness.start(parser)
    if options.once:
        fit_once(options.once, options.folder)
    else:
        harness.save(options, "inference", **{part: globals()[part]() for part in options.parts})


if __name__ == "__main__":
    main()
