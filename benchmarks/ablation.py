"""What each part of the default earns on the dense workloads, and what `max_hessians` buys."""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import harness
from benchmarks.problems import workloads
from benchmarks.solvers import ours
from hessagd import Adaptive
from hessagd._methods.adaptive import plan

MAX_GRADS = 100_000
CAPS = [0, 1, 4, 16]


def without_momentum():
    """A threshold of 0 ends every epoch after its first step. It is no public option."""
    return mock.patch.multiple(plan, TRIGGER_WITH_PAIRS=0.0, TRIGGER_WITHOUT_PAIRS=0.0)


#: For each variant: its options, and the context in which it is compiled.
VARIANTS = {
    "default": ({}, contextlib.nullcontext),
    "no Hessian": ({"max_hessians": 0}, contextlib.nullcontext),
    "no secant pairs": ({"method": Adaptive(memory=0)}, contextlib.nullcontext),
    "no momentum": ({}, without_momentum),
    "no pairs, no momentum": ({"method": Adaptive(memory=0)}, without_momentum),
    "a Hessian every step": ({"method": Adaptive(hessian_cost=0)}, contextlib.nullcontext),
}


def gradients(measured):
    return float(np.median([run["n_grad"] if run["solved"] else np.inf for run in measured["runs"]]))


def ablate(options):
    results = {name: {} for name in VARIANTS}
    for workload in workloads.DENSE:
        objective, x0 = workload()
        starts, check = harness.moved_starts(x0, options.starts), harness.checker(objective)
        # Equal programs share their compiled code, so the variants without momentum get one that differs.
        own = {
            contextlib.nullcontext: jax.jit(objective),
            without_momentum: jax.jit(lambda x, f=objective: f(x[None][0])),
        }
        for name, (variant, context) in VARIANTS.items():
            with context():
                solve = ours(own[context], **variant)
                results[name][workload.__name__] = harness.measure(solve, starts, check, MAX_GRADS, options.max_seconds)
    rows = []
    for name, row in results.items():
        pairs = [(run, results["default"][key]) for key, run in row.items() if np.isfinite(run["seconds"])]
        time = harness.geometric_mean(a["seconds"] / b["seconds"] for a, b in pairs)
        rows.append([name, len(pairs), time, harness.geometric_mean(gradients(a) / gradients(b) for a, b in pairs)])
    harness.print_table(
        ["variant", f"solved, of {len(workloads.DENSE)}", "time / default", "gradients / default"], rows
    )
    return results


def dial():
    """Gradients under each cap, from each workload's own start. An unsolved run counts with all that it spent."""
    results = {}
    for workload in workloads.DENSE:
        objective, x0 = workload()
        solvers = [ours(objective, method=Adaptive(hessian_cost=10), max_hessians=cap) for cap in CAPS]
        results[workload.__name__] = [solve(x0, harness.TOL, MAX_GRADS).n_grad for solve in solvers]
    means = [harness.geometric_mean(column) for column in zip(*results.values(), strict=True)]
    rows = [[name, *row] for name, row in results.items()] + [["geometric mean", *means]]
    harness.print_table(["gradients at max_hessians =", *map(str, CAPS)], rows)
    return results


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=["ablation", "dial"], default=["ablation", "dial"])
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=12.0, help="for each solve")
    options = harness.start(parser)
    results = {part: ablate(options) if part == "ablation" else dial() for part in options.parts}
    harness.save(options, "ablation", **results)


if __name__ == "__main__":
    main()
