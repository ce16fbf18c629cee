"""The wait for a first answer: default options, a plain function, and a new process for each run.

The peer is SciPy's default method on a jitted gradient, with `jax.hessian` for the error bars.
Imports, the data and the start of JAX's back end are not timed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import scipy.optimize
import threadpoolctl

import hessagd
from benchmarks import harness
from benchmarks.problems import posteriors

#: The models of `posteriors` with under 30 parameters.
SMALL = [
    "earnings",
    "diamonds",
    "garch",
    "hidden_markov",
    "mixture",
    "gp_poisson",
    "lotka_volterra",
    "dugongs",
]
CASES = ["the fit", "with error bars", "the fit, from the cache"]


def with_hessagd(objective, x0):
    result = hessagd.minimize_critical(objective, x0)
    yield float(result.value)
    yield np.asarray(hessagd.laplace(objective, result.x).std).tolist()


def with_scipy(objective, x0):
    result = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(objective)), np.asarray(x0), jac=True
    )
    yield float(result.fun)
    yield np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(objective))(result.x)))).tolist()


SOLVERS = {"hessagd": with_hessagd, "SciPy": with_scipy}


def run_here(solver, model, folder):
    """The seconds to the fit and to its error bars, and both answers."""
    objective, x0 = getattr(posteriors, model)(folder)
    jax.block_until_ready(jax.jit(lambda x: x + 1)(x0))
    with threadpoolctl.threadpool_limits(1 if solver == "SciPy" else None, "blas"):
        started = time.perf_counter()
        (value, fit), (std, both) = (
            (found, time.perf_counter() - started) for found in SOLVERS[solver](objective, x0)
        )
    return {"fit": fit, "both": both, "value": value, "std": std}


def run_afresh(solver, model, options, environment=None):
    arguments = [
        options.folder,
        "--device",
        options.device,
        "--output",
        options.output,
        "--here",
        solver,
        model,
    ]
    command = [sys.executable, "-m", __spec__.name, *arguments]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
    )


def from_cache(solver, model, options):
    """The seconds to the fit, in the second of two processes that share JAX's compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return [run_afresh(solver, model, options, os.environ | settings) for _ in range(2)][1][
            "fit"
        ]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("folder", help="holds the data sets of posteriordb")
    parser.add_argument("--only", nargs="+", choices=SMALL, default=SMALL)
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument(
        "--here", nargs=2, metavar=("SOLVER", "MODEL"), help="make one run, in this process"
    )
    options = harness.start(parser)
    if options.here:
        print(json.dumps(run_here(*options.here, options.folder)))
        return
    results, rows = {}, []
    for model in options.only:
        runs = [
            {solver: run_afresh(solver, model, options) for solver in SOLVERS}
            for _ in range(options.repeats)
        ]
        pairs = [
            [float(np.median([run[s][key] for run in runs])) for s in SOLVERS]
            for key in ("fit", "both")
        ]
        pairs.append([from_cache(solver, model, options) for solver in SOLVERS])
        results[model], gap = (
            runs,
            round(runs[0]["SciPy"]["value"] - runs[0]["hessagd"]["value"], 6) + 0.0,
        )
        rows.append(
            [
                model,
                *(figure for ours, theirs in pairs for figure in (ours, theirs, ours / theirs)),
                gap,
            ]
        )
    header = [
        "seconds",
        *(name for case in CASES for name in (case, "SciPy", "ratio")),
        "SciPy's value less ours",
    ]
    harness.print_table(header, rows)
    figures = np.reshape([row[1:-1] for row in rows], (len(rows), len(CASES), 3))
    table = [
        [case, *map(harness.geometric_mean, figures[:, index].T), figures[:, index, 2].max()]
        for index, case in enumerate(CASES)
    ]
    harness.print_table(["seconds", "hessagd", "SciPy", "ratio", "worst"], table, "first_call")
    harness.save(options, "first_call", models=results)


if __name__ == "__main__":
    main()
