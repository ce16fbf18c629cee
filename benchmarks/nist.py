"""NIST's 27 nonlinear regressions from both starts, with tol=0: who finds the certified parameters to six digits."""

import jax.numpy as jnp

from benchmarks import harness
from benchmarks.problems import nist
from benchmarks.solvers import SOLVERS

MAX_GRADS = 20_000
DIGITS = 6


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("folder", help="holds NIST's .dat files, such as Misra1a.dat")
    parser.add_argument("--peers", nargs="*", choices=list(SOLVERS)[1:], default=list(SOLVERS)[1:])
    parser.add_argument("--max-seconds", type=float, default=8.0, help="for each SciPy solve")
    options = harness.start(parser)
    results = {name: {} for name in ["hessagd", *options.peers]}
    for fit in nist.fits(options.folder):
        objective = fit.sum_of_squares()
        check = harness.checker(objective)
        for name, runs in results.items():
            solve = SOLVERS[name](objective)
            for number, x0 in enumerate(fit.starts, 1):
                with harness.blas_threads(solve):
                    answer = solve(jnp.asarray(x0), 0.0, MAX_GRADS, None if name == "hessagd" else options.max_seconds)
                runs[f"{fit.name}/{number}"] = harness.record(answer, check, 0.0) | {"digits": fit.digits(answer.x)}
    rows = []
    for name, runs in results.items():
        missed = [run for run in runs if runs[run]["digits"] < DIGITS]
        rows.append([name, len(runs) - len(missed), ", ".join(missed) if len(missed) < 7 else f"{len(missed)} runs"])
    harness.print_table(["solver", f"six digits, of {len(results['hessagd'])}", "misses"], rows)
    harness.save(options, "nist", solvers=results)


if __name__ == "__main__":
    main()
