"""Many curve fits under vmap, beside vmapped optax.lbfgs and Optimistix: time, and fits solved."""

import jax
import jax.numpy as jnp
import numpy as np

import hessagd
from benchmarks import harness, overview
from benchmarks.problems.curves import CURVES
from benchmarks.solvers import optimistix_lm
from hessagd._benchmark import timing
from hessagd._benchmark.jax_peers import optax_lbfgs, optimistix_bfgs

MAX_GRADS = 500
FITS = {"decay": 1000, "peak": 1000, "dose": 2000}


def solvers(curve, loss):
    """Each maps the data of one fit to its parameters.

    The last three have their default options.
    """
    x0, residuals = jnp.asarray(curve.start, float), curve.residuals

    def peer(method):
        return lambda seen: method(lambda p: loss(p, seen), x0, harness.TOL, MAX_GRADS)[0]

    return {
        "hessagd": lambda seen: (
            hessagd.minimize_critical(loss, x0, seen, tol=harness.TOL, max_grads=MAX_GRADS).x
        ),
        "optax.lbfgs": peer(optax_lbfgs),
        "Optimistix BFGS": peer(optimistix_bfgs),
        "hessagd, no `tol`": lambda seen: hessagd.minimize_critical(loss, x0, seen).x,
        "`least_squares`": lambda seen: hessagd.least_squares(residuals, x0, seen).x,
        "Optimistix LM": lambda seen: optimistix_lm(lambda p: residuals(p, seen), x0),
    }


def measure(curve, fits):
    def loss(p, seen):
        return jnp.sum(curve.residuals(p, seen) ** 2)

    truth, data = map(jnp.asarray, curve.drawn(fits))
    for name, solve in solvers(curve, loss).items():
        batched = jax.jit(jax.vmap(solve))
        first_call = timing.timed(batched, data)[1]
        found, seconds = min(
            (timing.quickest(batched, data) for _ in range(3)), key=lambda pair: pair[1]
        )
        values, grads = jax.vmap(jax.value_and_grad(loss))(found, data)
        solved = np.linalg.norm(grads, axis=1) <= harness.TOL
        # The least-squares fit is at least as good as the truth. A critical point that is not has
        # missed it.
        good = values <= jax.vmap(loss)(truth, data)
        yield {
            "solver": name,
            "ms": 1e3 * seconds,
            "first call, s": first_call,
            "small gradient": int(solved.sum()),
            "best fit": int(good.sum()),
        }


def summarise(rows):
    times = {name: [] for name in dict.fromkeys(row["solver"] for row in rows)}
    for row in rows:
        times[row["solver"]].append(overview.Times(row["ms"], row["first call, s"]))
    good = {name: sum(row["best fit"] for row in rows if row["solver"] == name) for name in times}
    table = [
        [name, *(curve.warm for curve in curves), good[name]] for name, curves in times.items()
    ]
    harness.print_table(["warm ms", *FITS, "good fits"], table, "batched")
    general, squares = [], []
    for to_tolerance, lbfgs, bfgs, default, fitted, marquardt in zip(*times.values(), strict=True):
        peers = {"optax.lbfgs": lbfgs, "Optimistix BFGS": bfgs}
        general.append(overview.Race(default, peers, to_tolerance.warm))
        squares.append(overview.Race(fitted, {"Optimistix LM": marquardt}))
    overview.record("batched", general)
    overview.record("batched_squares", squares)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--fits", type=int, help="of each curve, in place of 1,000 or 2,000")
    options = harness.start(parser)
    rows = [
        {"curve": name} | row
        for name, fits in FITS.items()
        for row in measure(CURVES[name], options.fits or fits)
    ]
    harness.print_table(list(rows[0]), [row.values() for row in rows])
    summarise(rows)
    harness.save(options, "batched", rows=rows)


if __name__ == "__main__":
    main()
