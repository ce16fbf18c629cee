"""Warm time, and the time of the first call, to |grad| <= 1e-5 on the workloads, beside five peers."""

import math

import numpy as np

from benchmarks import figures, harness
from benchmarks.problems import fields, workloads
from benchmarks.solvers import DENSE_PEERS, PEERS, SOLVERS

GROUPS = {"dense": workloads.DENSE, "wide": workloads.WIDE, "tuning": fields.TUNING, "held_out": fields.HELD_OUT}
MAX_GRADS = 100_000
_LARGEST_FOR_DENSE_PEERS = 2000


def summarise(group, results):
    rows, warm, first = [], [], []
    for name, solvers in results.items():
        times = {solver: solvers[solver]["seconds"] if solver in solvers else math.nan for solver in SOLVERS}
        warm.append(times["hessagd"] / np.nanmin([times[peer] for peer in PEERS]))
        first.append(solvers["hessagd"]["first_call"] / solvers["optax.lbfgs"]["first_call"])
        counts = [int(np.median([run[key] for run in solvers["hessagd"]["runs"]])) for key in ("n_grad", "n_hess")]
        rows.append([name, *(1e3 * time for time in times.values()), warm[-1], first[-1], *counts])
    header = [f"{group}, warm ms", *SOLVERS, "/ fastest peer", "first call / optax", "gradients", "Hessians"]
    harness.print_table(header, rows)
    print(f"\nWarm time / fastest peer: geometric mean {harness.geometric_mean(warm):.2f}, worst {max(warm):.2f}")
    print(f"First call / optax.lbfgs: geometric mean {harness.geometric_mean(first):.2f}", flush=True)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--only", nargs="+", metavar="WORKLOAD", help="run just these")
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=12.0, help="for each solve")
    options = harness.start(parser)
    results = {}
    for group in options.groups:
        measured = {}
        for workload in GROUPS[group]:
            if options.only and workload.__name__ not in options.only:
                continue
            objective, x0 = workload()
            starts, check = harness.moved_starts(x0, options.starts), harness.checker(objective)
            check(x0)  # so that no solver pays for starting JAX, or for tracing the functions that it calls
            names = [name for name in SOLVERS if x0.size <= _LARGEST_FOR_DENSE_PEERS or name not in DENSE_PEERS]
            measured[workload.__name__] = {
                name: harness.measure(SOLVERS[name](objective), starts, check, MAX_GRADS, options.max_seconds)
                for name in names
            }
        if measured:
            summarise(group, measured)
        results |= measured
    if not results:
        parser.error("no workload of these groups has such a name")
    times = {name: [row.get(name, {}).get("seconds", math.inf) for row in results.values()] for name in SOLVERS}
    figures.performance_profile(times, "warm time", options.output / "workloads.png")
    harness.save(options, "workloads", workloads=results)


if __name__ == "__main__":
    main()
