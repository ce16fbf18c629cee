"""Short runs by every route into the solver, and the record of how each went.

A change that is meant to keep the iterates is checked by `pytest tests/test_recorded_runs.py`. One
that is meant to change them makes a new record, by `python -m tests.recorded_runs`.
"""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse

import hessagd
from hessagd import Adaptive, least_squares, minimize_critical
from tests.helpers import ROOT, START, rosenbrock

RECORD = ROOT / "tests" / "data" / "recorded_runs.json"
# Rounding grows along a run, so only this many iterates are kept, and of each this many entries.
ITERATES = 12
ENTRIES = 3

OFTEN = Adaptive(hessian_cost=4)
VALLEY_START = np.array([-1.2, 1.0, 0.5, -0.3])
TIMES = np.linspace(0, 4, 30)
HEIGHTS = 2.5 * np.exp(-1.3 * TIMES) + 0.4 + 0.01 * np.sin(40 * TIMES)


def spline(x):
    """A stiff band."""
    heights = np.sin(np.arange(x.size) / 30)
    return 1e4 * jnp.sum(jnp.diff(x, 2) ** 2) + jnp.sum(jnp.cosh(x - heights))


def band(size):
    return sum(scipy.sparse.eye_array(size, k=k) for k in range(3))


def few_stiff_directions(x):
    return jnp.sum(jnp.cosh(x - 1)) + 1e3 * jnp.sum(jnp.cumsum(x) ** 2) / x.size**2


def separable_classes(w):
    """It has no minimum."""
    features = np.array([-2.0, -1.0, 1.0, 3.0])
    return jnp.sum(jnp.logaddexp(0, -np.sign(features) * (w[0] * features + w[1])))


def plateau(x):
    """From the start, the value does not feel the first variable."""
    return (jnp.exp(-jnp.exp(x[0])) - 0.5) ** 2 + (x[1] - 1) ** 2 + 1


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - HEIGHTS


def springs(x):
    return jnp.concatenate([30 * jnp.sin(jnp.diff(x)), x - np.sin(np.arange(x.size) / 10)])


def _summary(iterates, status, *counts):
    return {
        "iterates": np.asarray(iterates)[:ITERATES, :ENTRIES].tolist(),
        "status": np.asarray(status).tolist(),
        "counts": np.asarray(counts).tolist(),
    }


def plain(fun, x0, solve=minimize_critical, **options):
    """The iterates of a watched run, and the counts of one that is left alone."""
    iterates = []
    solve(fun, x0, callback=lambda progress: iterates.append(progress.x), **options)
    result = solve(fun, x0, **options)
    return _summary(iterates, result.status, result.n_grad, result.n_hess, result.n_hvp)


def traced(fun, x0, solve=minimize_critical, **options):
    """The best points within growing budgets stand for the iterates."""
    within = jax.jit(lambda x0, max_grads: solve(fun, x0, max_grads=max_grads, **options))
    iterates = [within(x0, budget).x for budget in range(1, ITERATES + 1)]
    result = within(x0, 10_000)
    return _summary(iterates, result.status, result.n_grad, result.n_hess, result.n_hvp)


def batched(fun, starts):
    result = jax.jit(jax.vmap(lambda x0: minimize_critical(fun, x0, tol=1e-6, method=OFTEN)))(
        starts
    )
    return _summary(result.x.round(3), result.status, result.n_grad, result.n_hess, result.n_hvp)


def with_optax(optimizer):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return (x + updates, state), x + updates

    start = jnp.asarray(VALLEY_START)
    (_, state), iterates = jax.lax.scan(step, (start, optimizer.init(start)), length=ITERATES)
    return _summary(
        iterates, 0, optax.tree.get(state, "n_grad", 0), optax.tree.get(state, "n_hess")
    )


def with_scipy(**options):
    iterates = []
    result = scipy.optimize.minimize(
        scipy.optimize.rosen,
        VALLEY_START,
        method=hessagd.scipy_method,
        callback=iterates.append,
        **options,
    )
    return _summary(iterates, result.status, result.nit, result.njev, result.nhev)


_run = functools.partial
RUNS = {
    "plain": _run(plain, rosenbrock, VALLEY_START),
    "plain, with Hessians": _run(plain, rosenbrock, VALLEY_START, method=OFTEN, tol=1e-6),
    "plain, by differences": _run(
        plain, rosenbrock, VALLEY_START, method=OFTEN, hessian="finite_difference"
    ),
    "plain, with momentum": _run(plain, few_stiff_directions, np.zeros(5), method=Adaptive(0, 20)),
    "plain, low rank": _run(
        plain, few_stiff_directions, np.zeros(60), method=OFTEN, hessian=hessagd.LowRankHessian(10)
    ),
    "plain, from a maximum": _run(
        plain, lambda x: jnp.sum(jnp.cos(x)), np.zeros(1), second_order=True
    ),
    "plain, without a minimum": _run(plain, separable_classes, np.zeros(2)),
    "plain, from a plateau": _run(plain, plateau, np.array([8.0, 0.0])),
    "certified": _run(
        plain,
        lambda x: jnp.sum(jnp.cos(x)),
        np.array([0.5, 2.0]),
        method=hessagd.Certified(L2=1, gap=4, L1=1, polylog=False),
        tol=1e-2,
        max_hessians=50,
    ),
    "bounded": _run(plain, rosenbrock, VALLEY_START, bounds=(-2, 0.8)),
    "sparse": _run(plain, spline, np.zeros(300), hessian="sparse"),
    "sparse, by its own choice": _run(plain, spline, np.zeros(2100)),
    "sparse, bounded": _run(plain, spline, np.zeros(300), hessian="sparse", bounds=(-0.5, 0.5)),
    "least squares": _run(plain, decay, np.ones(3), least_squares),
    "least squares, robust and bounded": _run(
        plain, decay, np.ones(3), least_squares, loss="soft_l1", bounds=(0.5, 5)
    ),
    "least squares, sparse": _run(plain, springs, np.zeros(300), least_squares),
    "traced": _run(traced, rosenbrock, START, method=OFTEN),
    "traced, sparse": _run(
        traced, spline, np.zeros(40), tol=1e-6, hessian=hessagd.SparseHessian(band(40))
    ),
    "traced, least squares": _run(traced, decay, np.ones(3), least_squares),
    "batched": _run(batched, rosenbrock, np.array([START, -START, 2 * START])),
    "optax": _run(with_optax, hessagd.hessian_agd(method=OFTEN)),
    "optax, preconditioner": _run(
        with_optax, optax.chain(hessagd.scale_by_lazy_hessian(method=OFTEN), optax.scale(-0.3))
    ),
    "scipy": _run(with_scipy, jac=scipy.optimize.rosen_der),
    "scipy, with bounds and a Hessian": _run(
        with_scipy, jac=scipy.optimize.rosen_der, hess=scipy.optimize.rosen_hess, bounds=[(-2, 0.8)]
    ),
}


def main():
    jax.config.update("jax_enable_x64", True)
    lines = [f"{json.dumps(name)}: {json.dumps(run())}" for name, run in RUNS.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
