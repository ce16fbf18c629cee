"""What each part of the default earns, what momentum earns elsewhere, and `max_hessians`."""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import bounds, harness
from benchmarks.problems import structured, workloads
from hessagd import Adaptive
from hessagd._adaptive import epoch
from hessagd._benchmark import checking, timing
from hessagd._benchmark.solver import Ours

MAX_GRADS = 100_000
CAPS = [0, 1, 4, 16]


@contextlib.contextmanager
def without_momentum():
    """A threshold of 0 ends every epoch after its first step. It is no public option.

    It is a constant of the compiled code, so none of that may cross in or out.
    """
    jax.clear_caches()
    try:
        with mock.patch.multiple(epoch, TRIGGER_WITH_PAIRS=0.0, TRIGGER_WITHOUT_PAIRS=0.0):
            yield
    finally:
        jax.clear_caches()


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
    return float(
        np.median([run["n_grad"] if run["solved"] else np.inf for run in measured["runs"]])
    )


def ablate(options):
    results = {name: {} for name in VARIANTS}
    for workload in workloads.DENSE:
        objective, x0 = workload()
        objective = jax.jit(objective)
        starts, check = harness.moved_starts(x0, options.starts), checking.checker(objective)
        for name, (variant, context) in VARIANTS.items():
            with context():
                solve = Ours(objective, **variant)
                results[name][workload.__name__] = timing.measure(
                    solve, starts, check, timing.Rule(harness.TOL, MAX_GRADS, options.max_seconds)
                )
    rows = []
    for name, row in results.items():
        pairs = [
            (run, results["default"][key])
            for key, run in row.items()
            if np.isfinite(run["seconds"])
        ]
        time = harness.geometric_mean(a["seconds"] / b["seconds"] for a, b in pairs)
        rows.append(
            [
                name,
                len(pairs),
                time,
                harness.geometric_mean(gradients(a) / gradients(b) for a, b in pairs),
            ]
        )
    header = [
        "variant",
        f"solved, of {len(workloads.DENSE)}",
        "time / default",
        "gradients / default",
    ]
    harness.print_table(header, rows, "ablation")
    return results


def momentum(options):
    """Gradients with and without it, under sparse Hessians and under bounds."""
    sparse = structured.beam, structured.soap_film, structured.assimilation, structured.mixed_model
    problems = {workload.__name__: (*workload(), None) for workload in sparse}
    problems |= {"obstacle": bounds.obstacle(), "least squares": bounds.least_squares()[0]}
    results = {name: [] for name in problems}
    for name, (objective, x0, box) in problems.items():
        for context in (contextlib.nullcontext, without_momentum):
            with context():
                solve = Ours(jax.jit(objective), bounds=box)
                counts = [
                    solve(x, harness.TOL, MAX_GRADS).n_grad
                    for x in harness.moved_starts(x0, options.starts)
                ]
            results[name].append(int(np.median(counts)))
    harness.print_table(
        ["gradients", "default", "no momentum"], [[name, *row] for name, row in results.items()]
    )
    return results


def dial(_):
    """Gradients under each cap, from each workload's own start.

    An unsolved run counts with all that it spent.
    """
    results = {}
    for workload in workloads.DENSE:
        objective, x0 = workload()
        solvers = [
            Ours(objective, method=Adaptive(hessian_cost=10), max_hessians=cap) for cap in CAPS
        ]
        results[workload.__name__] = [solve(x0, harness.TOL, MAX_GRADS).n_grad for solve in solvers]
    means = [harness.geometric_mean(column) for column in zip(*results.values(), strict=True)]
    rows = [[name, *row] for name, row in results.items()] + [["geometric mean", *means]]
    harness.print_table(["gradients at max_hessians =", *map(str, CAPS)], rows)
    return results


def main():
    parser = harness.parser(__doc__)
    parts = {"ablation": ablate, "momentum": momentum, "dial": dial}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=12.0, help="for each solve")
    options = harness.start(parser)
    results = {part: parts[part](options) for part in options.parts}
    harness.save(options, "ablation", **results)


if __name__ == "__main__":
    main()
