"""CUTEst's unconstrained problems with d <= 502: who reaches |grad| <= 1e-5, and how.

Each solver has 20,000 gradients.
"""

import math

import jax

from benchmarks import harness, overview
from benchmarks.problems import cutest
from benchmarks.solvers import PEERS, SOLVERS, default_times
from hessagd._benchmark import checking, timing

MAX_GRADS = 20_000


def is_worse(value, best):
    """Beyond what stopping at a gradient of 1e-5 explains."""
    return not value <= best + 1e-4 * max(1, abs(best))


def measure(solve, x0, check, max_seconds):
    """The record of one solve, with its `Times`."""
    inputs = x0, harness.TOL, MAX_GRADS, max_seconds
    with timing.blas_threads(solve):
        answer, first = timing.timed(solve, *inputs)
        run = checking.record(answer, check, harness.TOL)
        if not run["solved"]:
            return run | {"times": overview.Times(warm=math.inf, first=math.inf)}
        _, warm = timing.quickest(solve, *inputs)
    return run | {"times": overview.Times(warm=warm, first=first)}


def race(runs):
    peers = {name: run["times"] for name, run in runs.items() if name != "hessagd"}
    return overview.Race(runs["hessagd"]["default"], peers, runs["hessagd"]["times"].warm)


def summarise(results, names):
    rows = []
    for name in names:
        runs = [row[name] for row in results.values()]
        lowest = [
            min(run["value"] for run in row.values() if run["value"] == run["value"])
            for row in results.values()
        ]
        worse = sum(is_worse(run["value"], best) for run, best in zip(runs, lowest, strict=True))
        rows.append([name, sum(run["solved"] for run in runs), worse])
    misses = [problem for problem, row in results.items() if not row["hessagd"]["solved"]]
    header = ["small CUTEst", f"solved, of {len(results)}", "ends above the lowest value found"]
    harness.print_table(header, rows, "cutest", harness.missed(misses))
    print(
        "\nFalse successes:",
        sum(harness.is_false_success(row["hessagd"]) for row in results.values()),
    )
    if len(names) > 1:
        overview.record("cutest", [race(runs) for runs in results.values()])
    if "trust-exact" in names:
        both = [(row["hessagd"], row["trust-exact"]) for row in results.values()]
        both = [(a, b) for a, b in both if a["solved"] and b["solved"]]
        # A geometric mean cannot take 0, so a run with no Hessian is charged one.
        ratio = harness.geometric_mean(max(a["n_hess"], 1) / max(b["n_hess"], 1) for a, b in both)
        print(
            f"Hessians / trust-exact, on the {len(both)} that both solve: "
            f"geometric mean {ratio:.3f}"
        )


def main():
    parser = harness.parser(__doc__)
    harness.add_peers(parser, PEERS)
    parser.add_argument("--max-seconds", type=float, default=8.0, help="for each SciPy solve")
    options = harness.start(parser)
    names, results = ["hessagd", *options.peers], {}
    for problem, (objective, x0) in cutest.problems(1, 502).items():
        objective = jax.jit(objective)
        check = checking.checker(objective)
        check(x0)  # so that no solver pays for tracing the objective
        default = default_times(objective, [x0], max_grads=MAX_GRADS)
        results[problem] = {}
        for name in names:
            max_seconds = None if name == "hessagd" else options.max_seconds
            results[problem][name] = measure(SOLVERS[name](objective), x0, check, max_seconds)
        results[problem]["hessagd"]["default"] = default
        print(
            problem,
            "unsolved by:",
            [name for name in names if not results[problem][name]["solved"]],
            flush=True,
        )
        if len(results) % 20 == 0:
            jax.clear_caches()  # compiled code would otherwise exhaust the process's memory maps
    summarise(results, names)
    harness.save(options, "cutest", problems=results)


if __name__ == "__main__":
    main()
