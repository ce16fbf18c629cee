"""Every accuracy figure of hessagd in one table, beside the baseline. It fails if one of them is worse.

The sets are those of `cutest`, `bounds`, `nist`, `robustness` and `verdict`, without their peers. Nothing is timed,
so the problems are shared among several processes.
"""

import functools
import json
import multiprocessing
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness, robustness, verdict
from benchmarks.nist import DIGITS
from benchmarks.problems import cutest, nist
from benchmarks.solvers import ours

BASELINE = Path(__file__).with_name("accuracy.json")
MAX_GRADS = 20_000
SETS = {
    "cutest": "small CUTEst",
    "bounded": "CUTEst with bounds",
    "nist": "NIST, with `tol=0`, to six digits",
    "distorted_tol": "distorted, with `tol`",
    "distorted": "distorted, without",
}
# Compiled code would otherwise exhaust a process's memory maps.
_TASKS_PER_PROCESS = 40


@functools.cache
def problems(suite, folder):
    if suite == "nist":
        return {fit.name: fit for fit in nist.fits(folder)}
    if suite == "bounded":
        return cutest.bounded_problems(12_000)
    return cutest.problems(1, 502) if suite == "cutest" else robustness.drawn_problems()


def _to_tolerance(objective, x0, bounds=None):
    answer = ours(objective, bounds=bounds)(x0, harness.TOL, MAX_GRADS)
    return [harness.record(answer, harness.checker(objective, bounds), harness.TOL)]


def _to_certified_digits(fit):
    answers = (ours(fit.sum_of_squares())(jnp.asarray(x0), 0.0, MAX_GRADS) for x0 in fit.starts)
    return [{"solved": fit.digits(answer.x) >= DIGITS, "claimed": False, "n_grad": answer.n_grad} for answer in answers]


def solve(task):
    """The runs of one problem. Each says whether it is `solved`, whether success was `claimed`, and its `n_grad`."""
    suite, name, folder, device = task
    harness.select(device)
    problem = problems(suite, folder)[name]
    if suite == "nist":
        runs = _to_certified_digits(problem)
    elif suite == "distorted_tol":
        runs = robustness.solve_all(*problem, with_peer=False)
    elif suite == "distorted":
        runs = verdict.solve_all(*problem)
    else:
        runs = _to_tolerance(jax.jit(problem[0]), *problem[1:]) if suite == "bounded" else _to_tolerance(*problem)
    return suite, [run | {"problem": name} for run in runs]


def figures(runs):
    return {
        "runs": len(runs),
        "solved": sum(bool(run["solved"]) for run in runs),
        "false successes": sum(bool(run["claimed"] and not run["solved"]) for run in runs),
        "of them with no warning": sum(
            bool(r["claimed"] and not r["solved"] and r.get("is_plain", True)) for r in runs
        ),
        "gradients": round(harness.geometric_mean(run["n_grad"] for run in runs), 1),
    }


def is_worse(now, before):
    return now["solved"] < before["solved"] or any(
        now[key] > before[key] for key in now if key.startswith(("false", "of"))
    )


def main():
    suites = list(SETS)
    parser = harness.parser(__doc__)
    parser.add_argument("folder", help="holds NIST's .dat files, such as Misra1a.dat")
    parser.add_argument("--sets", nargs="+", choices=suites, default=suites)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--keep", action="store_true", help="make these figures the baseline")
    options = harness.start(parser)
    tasks = [(s, name, options.folder, options.device) for s in options.sets for name in problems(s, options.folder)]
    runs = {suite: [] for suite in options.sets}
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=_TASKS_PER_PROCESS) as pool:
        for suite, found in pool.imap(solve, tasks):
            runs[suite] += found
    now, before = {suite: figures(found) for suite, found in runs.items()}, json.loads(BASELINE.read_text())
    rows = [
        [
            SETS[suite],
            *(f"{value:,} ({before[suite][key]:,})" if suite in before else value for key, value in row.items()),
        ]
        for suite, row in now.items()
    ]
    harness.print_table(["set, and in brackets the baseline", *now[options.sets[0]]], rows, "accuracy")
    for suite, found in runs.items():
        names, misses = np.unique([run["problem"] for run in found if not run["solved"]], return_counts=True)
        print(f"\nMissed in {suite}:", ", ".join(f"{name} ({n})" for name, n in zip(names, misses, strict=True)))
    harness.save(options, "accuracy", runs=runs)
    if options.keep:
        BASELINE.write_text(json.dumps(before | now, indent=1) + "\n")
    elif worse := [suite for suite in now if is_worse(now[suite], before[suite])]:
        raise SystemExit(f"Worse than the baseline: {', '.join(worse)}")


if __name__ == "__main__":
    main()
