"""1,000 curve fits under vmap, beside vmapped optax.lbfgs and Optimistix: time, and fits solved."""

import jax
import jax.numpy as jnp
import numpy as np

import hessagd
from benchmarks import harness
from benchmarks.solvers import optax_lbfgs, optimistix_bfgs

MAX_GRADS = 500
TIMES = np.linspace(0, 5, 40)
#: For each family: the model, the shared start, and the bounds from which true parameters are drawn.
FAMILIES = {
    "decay": (lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2], [1, 1, 0], [[0.5, 0.3, -1], [5, 3, 1]]),
    "peak": (
        lambda p: p[0] * jnp.exp(-(((TIMES - p[1]) / p[2]) ** 2)) + p[3],
        [1, 2.5, 1, 0],
        [[1, 1.8, 0.4, -0.5], [10, 3.2, 1.2, 0.5]],
    ),
}


def solvers(loss, x0):
    """Each maps the data of one fit to its parameters."""

    def peer(method):
        return lambda seen: method(lambda p: loss(p, seen), x0, harness.TOL, MAX_GRADS)[0]

    return {
        "hessagd": lambda seen: hessagd.minimize_critical(loss, x0, seen, tol=harness.TOL, max_grads=MAX_GRADS).x,
        "optax.lbfgs": peer(optax_lbfgs),
        "Optimistix BFGS": peer(optimistix_bfgs),
    }


def measure(model, x0, bounds, fits):
    def loss(p, seen):
        return jnp.sum((model(p) - seen) ** 2)

    rng = np.random.default_rng(0)
    truth = rng.uniform(*bounds, size=(fits, len(x0)))
    data = jax.vmap(model)(truth) + 0.05 * rng.normal(size=(fits, len(TIMES)))
    for name, solve in solvers(loss, jnp.asarray(x0, float)).items():
        batched = jax.jit(jax.vmap(solve))
        first_call = harness.timed(batched, data)[1]
        found, seconds = min((harness.quickest(batched, data) for _ in range(3)), key=lambda pair: pair[1])
        values, grads = jax.vmap(jax.value_and_grad(loss))(found, data)
        solved = np.linalg.norm(grads, axis=1) <= harness.TOL
        # The least-squares fit is at least as good as the truth. A critical point that is not has missed it.
        good = solved & (values <= jax.vmap(loss)(truth, data))
        yield {
            "solver": name,
            "ms": 1e3 * seconds,
            "first call, s": first_call,
            "solved": int(solved.sum()),
            "best fit": int(good.sum()),
        }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--fits", type=int, default=1000)
    options = harness.start(parser)
    rows = [{"curve": name} | row for name, family in FAMILIES.items() for row in measure(*family, options.fits)]
    harness.print_table(list(rows[0]), [row.values() for row in rows])
    harness.save(options, "batched", rows=rows)


if __name__ == "__main__":
    main()
