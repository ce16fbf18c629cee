"""Problems with bounds, beside L-BFGS-B, to a projected gradient norm of 1e-5."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks import harness, overview
from benchmarks.problems import cutest
from benchmarks.solvers import SOLVERS, default_times
from hessagd._benchmark import checking, timing

NAMES = ["hessagd", "L-BFGS-B"]
MAX_GRADS = 10**7


def obstacle(n=150):
    """A membrane under a load, above a bumpy floor."""
    t = np.linspace(0, 1, n + 2)[1:-1]
    floor = 0.03 * np.outer(np.sin(9 * t), np.sin(7 * t)).ravel() - 0.06

    def energy(x):
        u = jnp.pad(x.reshape(n, n), 1)
        return (n + 1) * (
            jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        ) / 2 + 2 * x.sum() / (n + 1)

    return energy, jnp.zeros(n * n), (floor, np.full(n * n, np.inf))


def least_squares():
    """Non-negative, with correlated columns that are scaled from 1 to 1,000.

    Also returns SciPy's solution.
    """
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(300, 100)) + rng.normal(size=(300, 1))) * np.logspace(0, 3, 100)
    seen = design @ (rng.normal(size=100) / np.logspace(0, 3, 100)) + rng.normal(size=300)
    problem = (
        lambda x: jnp.sum((design @ x - seen) ** 2) / 2,
        jnp.ones(100),
        (np.zeros(100), np.full(100, np.inf)),
    )
    return problem, scipy.optimize.nnls(design, seen)[0]


def measure(objective, x0, bounds, max_seconds):
    objective, starts = jax.jit(objective), [jnp.clip(x0, *bounds)]
    check = checking.checker(objective, bounds)
    check(starts[0])
    default = default_times(objective, starts, bounds=bounds)
    runs = {
        name: timing.measure(
            SOLVERS[name](objective, bounds=bounds),
            starts,
            check,
            timing.Rule(harness.TOL, MAX_GRADS, max_seconds),
        )
        for name in NAMES
    }
    runs["hessagd"]["default"] = default
    return runs


def summarise(results):
    misses = [
        f"{name} (`{row['hessagd']['runs'][0]['status']}`)"
        for name, row in results.items()
        if row["hessagd"]["seconds"] == np.inf
    ]
    rows = [
        [name, sum(row[name]["seconds"] < np.inf for row in results.values())] for name in NAMES
    ]
    harness.print_table(
        ["CUTEst with bounds", f"solved, of {len(results)}"], rows, "bounds", harness.missed(misses)
    )
    print(
        "\nFalse successes:",
        sum(harness.is_false_success(row["hessagd"]["runs"][0]) for row in results.values()),
    )
    overview.record("bounds", [overview.Race.of(row) for row in results.values()])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--max-seconds", type=float, default=10.0, help="for each solve")
    parser.add_argument(
        "--stride", type=int, default=1, help="run only every n-th CUTEst problem; 0 runs none"
    )
    options = harness.start(parser)
    problem, reference = least_squares()
    found = SOLVERS["hessagd"](problem[0], bounds=problem[2])(problem[1], harness.TOL, MAX_GRADS).x
    print(
        f"The {np.sum(reference == 0)} zeros of scipy.optimize.nnls, exactly:",
        np.array_equal(found == 0, reference == 0),
    )
    own = {
        "least squares": measure(*problem, options.max_seconds),
        "obstacle": measure(*obstacle(), options.max_seconds),
    }
    rows = [
        [
            name,
            *(1e3 * run["seconds"] for run in row.values()),
            *(row["hessagd"]["runs"][0][key] for key in ("n_grad", "n_hess")),
        ]
        for name, row in own.items()
    ]
    harness.print_table(["warm ms", *NAMES, "gradients", "Hessians"], rows)
    results = {}
    for name, problem in (
        list(cutest.bounded_problems(12_000).items())[:: options.stride] if options.stride else ()
    ):
        results[name] = measure(*problem, options.max_seconds)
        runs = {
            solver: (round(run["seconds"], 4), run["runs"][0]["n_grad"], run["runs"][0]["n_hess"])
            for solver, run in results[name].items()
        }
        print(name, problem[1].size, runs, flush=True)
        if len(results) % 20 == 0:
            jax.clear_caches()
    if results:
        summarise(results)
    harness.save(options, "bounds", problems=own | results)


if __name__ == "__main__":
    main()
