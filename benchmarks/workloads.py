"""Warm and first-call times to |grad| <= 1e-5 on groups of workloads, beside the peers."""

import inspect
import math

import jax
import numpy as np
import scipy.sparse

import hessagd
from benchmarks import figures, harness, overview
from benchmarks.problems import brief, fields, posteriors, shapes, structured, workloads
from benchmarks.solvers import DENSE_PEERS, SOLVERS, Ipopt, default_times
from hessagd._benchmark import checking, timing
from hessagd._benchmark.jax_peers import LARGEST_DENSE

GROUPS = {
    "dense": workloads.DENSE,
    "wide": workloads.WIDE,
    "tuning": fields.TUNING,
    "brief": brief.BRIEF,
    "held_out": fields.HELD_OUT,
    "posteriors": posteriors.POSTERIORS,
    "structured": structured.STRUCTURED,
    "shapes": shapes.SHAPES,
}
SPARSE_GROUPS = ("structured", "shapes")
MAX_GRADS = 100_000
# IPOPT cannot be stopped inside a factorisation, and on these one can take a quarter of an hour.
_STALLS_IPOPT = ("tournament", "denoising")


def summarise(group, results):
    """All times are shown. The table for the manual names only the fastest peer."""
    names = list(dict.fromkeys(name for solvers in results.values() for name in solvers))
    races = {name: overview.Race.of(solvers) for name, solvers in results.items()}
    everyone = []
    for name, solvers in results.items():
        times = [solvers[solver]["seconds"] if solver in solvers else math.nan for solver in names]
        runs = solvers["hessagd"]["runs"]
        counts = [int(np.median([run[key] for run in runs])) for key in ("n_grad", "n_hess")]
        everyone.append([name, *(1e3 * seconds for seconds in times), *counts])
    harness.print_table([f"{group}, warm ms", *names, "gradients", "Hessians"], everyone)

    rows = []
    for name, race in races.items():
        ratios = race.warm, race.at_tolerance, race.first_call
        shown = [ratio or math.nan for ratio in ratios]
        rows.append([name, 1e3 * race.ours.warm, race.fastest_peer, *shown])
    header = [f"`{group}`", "our ms", "fastest peer", "warm", "at its tolerance", "first call"]
    harness.print_table(header, rows, group)
    if group in overview.KINDS:
        overview.record(group, list(races.values()))


def solvers_for(group, workload, objective, x0):
    is_small = x0.size <= LARGEST_DENSE
    solvers = {
        name: make(objective)
        for name, make in SOLVERS.items()
        if is_small or name not in DENSE_PEERS
    }
    if group in SPARSE_GROUPS and workload.__name__ not in _STALLS_IPOPT:
        # Of another program, so that hessagd must still compile and search for itself.
        pattern = sum(
            hessagd.sparsity(lambda x: 2 * objective(x), x) for x in harness.moved_starts(x0, 2)
        )
        solvers["IPOPT"] = Ipopt(
            objective, (pattern + scipy.sparse.eye_array(x0.size)).astype(bool)
        )
    return solvers


def main():
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--groups", nargs="+", choices=GROUPS, default=["dense", "wide", "tuning", "held_out"]
    )
    parser.add_argument(
        "--data",
        help="for `posteriors`, the folder of its data; for `structured`, that of M3500.g2o",
    )
    parser.add_argument("--only", nargs="+", metavar="WORKLOAD", help="run just these")
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=12.0, help="for each solve")
    options = harness.start(parser)
    rule = timing.Rule(harness.TOL, MAX_GRADS, options.max_seconds)
    results = {}
    for group in options.groups:
        measured = {}
        for workload in GROUPS[group]:
            if options.only and workload.__name__ not in options.only:
                continue
            needs_data = "folder" in inspect.signature(workload).parameters
            if needs_data and not options.data:
                parser.error(
                    f"{workload.__name__} needs --data: docs/benchmarks.md says where it is "
                    "published"
                )
            objective, x0 = workload(options.data) if needs_data else workload()
            objective = jax.jit(objective)
            starts, check = harness.moved_starts(x0, options.starts), checking.checker(objective)
            # So that no solver pays for starting JAX, or for tracing the functions that it calls.
            check(x0)
            default = default_times(objective, starts)
            measured[workload.__name__] = {
                name: timing.measure(solve, starts, check, rule)
                for name, solve in solvers_for(group, workload, objective, x0).items()
            }
            measured[workload.__name__]["hessagd"]["default"] = default
        if measured:
            summarise(group, measured)
        results |= {f"{group}/{name}": row for name, row in measured.items()}
    if not results:
        parser.error("no workload of these groups has such a name")
    names = dict.fromkeys(name for row in results.values() for name in row)
    times = {
        name: [row.get(name, {}).get("seconds", math.inf) for row in results.values()]
        for name in names
    }
    figures.performance_profile(times, "warm time", options.output / "workloads.png")
    harness.save(options, "workloads", workloads=results)


if __name__ == "__main__":
    main()
