"""CUTEst's unconstrained problems with d >= 1,000, 30 s each, beside two limited-memory peers."""

import math

import jax
import numpy as np

from benchmarks import figures, harness, overview
from benchmarks.problems import cutest
from benchmarks.solvers import SOLVERS, default_times
from hessagd._benchmark import checking, timing

NAMES = ["hessagd", "optax.lbfgs", "L-BFGS-B"]
MAX_GRADS = 10**7


def summarise(times, results):
    rows = [[name, np.isfinite(seconds).sum()] for name, seconds in times.items()]

    def status_of_miss(row):
        return next(run["status"] for run in row["hessagd"]["runs"] if not run["solved"])

    misses = [
        f"{problem} (`{status_of_miss(row)}`)"
        for problem, row in results.items()
        if row["hessagd"]["seconds"] == math.inf
    ]
    header = ["large CUTEst", f"solved, of {len(results)}"]
    harness.print_table(header, rows, "cutest_large", harness.missed(misses))
    if len(times) > 1:
        overview.record("cutest_large", [overview.Race.of(row) for row in results.values()])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--max-seconds", type=float, default=30.0, help="for each solve")
    parser.add_argument(
        "--starts", type=int, default=3, help="slightly moved starts; 0 is the problem's own"
    )
    parser.add_argument("--stride", type=int, default=1, help="run only every n-th problem")
    harness.add_peers(parser, NAMES[1:])
    options = harness.start(parser)
    names, results = ["hessagd", *options.peers], {}
    for problem, (objective, x0) in list(cutest.problems(1000, math.inf).items())[
        :: options.stride
    ]:
        objective = jax.jit(objective)
        starts = harness.moved_starts(x0, options.starts) or [x0]
        check = checking.checker(objective)
        rule = timing.Rule(harness.TOL, MAX_GRADS, options.max_seconds)
        check(x0)  # so that no solver pays for tracing the objective
        default = default_times(objective, starts, max_seconds=options.max_seconds)
        results[problem] = {
            name: timing.measure(SOLVERS[name](objective), starts, check, rule) for name in names
        }
        results[problem]["hessagd"]["default"] = default
        print(
            problem,
            x0.size,
            {name: round(run["seconds"], 4) for name, run in results[problem].items()},
            flush=True,
        )
        jax.clear_caches()
    times = {name: np.array([row[name]["seconds"] for row in results.values()]) for name in names}
    summarise(times, results)
    figures.performance_profile(times, "warm time", options.output / "cutest_large.png")
    harness.save(options, "cutest_large", problems=results)


if __name__ == "__main__":
    main()
