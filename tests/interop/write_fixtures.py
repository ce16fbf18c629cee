"""Stores one of everything that a release lets users pickle or checkpoint.

Run it once for each release, with that release first on the path, and keep what it writes for good:

    PYTHONPATH=RELEASE:. python -P tests/interop/write_fixtures.py FORMAT

Each object is pickled by itself, beside plain arrays that say what it meant to its release.
"""

import functools
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.optimize
import scipy.sparse

import hessagd
from hessagd import Adaptive, LowRankHessian
from tests.helpers import ROOT, START, rosenbrock

CHAIN_SIZE = 12
TIMES = np.linspace(0, 4, 20)
HEIGHTS = 2.5 * np.exp(-1.3 * TIMES) + 0.01 * np.sin(40 * TIMES)
CONSTANTS = {"L2": 1.0, "gap": 16.0, "L1": 101.0}
#: One optimizer for each layout of the stored arrays.
OPTIMIZERS = {
    "bfgs": hessagd.hessian_agd(method=Adaptive(hessian_cost=5)),
    "no_pairs": hessagd.hessian_agd(method=Adaptive(0, 5)),
    "low_rank": hessagd.hessian_agd(method=Adaptive(2, 5), hessian=LowRankHessian(2)),
    "bounded": hessagd.hessian_agd(method=Adaptive(3, 8), bounds=(-2, 0.8)),
    "preconditioner": optax.chain(
        hessagd.scale_by_lazy_hessian(method=Adaptive(3, 5)), optax.scale(-0.3)
    ),
}


def chain(x):
    return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x))


def coupled_chain(x):
    """Its Hessian is a band plus a term of rank 1."""
    return chain(x) + jnp.sum(x) ** 2


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * TIMES) - HEIGHTS


def chain_residuals(x):
    return jnp.concatenate([jnp.diff(x), x - np.sin(np.arange(x.size))])


def chain_pattern():
    return scipy.sparse.eye_array(CHAIN_SIZE, k=1) + scipy.sparse.eye_array(CHAIN_SIZE)


@functools.cache
def _stepper(name):
    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = OPTIMIZERS[name].update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return x + updates, state

    return step


def advanced(name, x, state, steps):
    for _ in range(steps):
        x, state = _stepper(name)(x, state)
    return x, state


def options():
    return {
        "Adaptive": Adaptive(memory=7, hessian_cost=3),
        "Certified": hessagd.Certified(**CONSTANTS),
        "ExactHessian": hessagd.ExactHessian(),
        "JvpHessian": hessagd.JvpHessian(3),
        "FiniteDifferenceHessian": hessagd.FiniteDifferenceHessian(1e-6, True),
        "LowRankHessian": LowRankHessian(4, seed=2),
        "SparseHessian": hessagd.SparseHessian(),
        "SparseHessian with a pattern": hessagd.SparseHessian(chain_pattern()),
        "scipy_method": hessagd.scipy_method,
        "minimize_critical": hessagd.minimize_critical,
    }


def laplace_facts(fit):
    return {
        "std": jax.tree.map(np.asarray, fit.std),
        "logdet": np.asarray(fit.logdet),
        "covariance": np.asarray(fit.covariance),
        "sample": jax.tree.map(np.asarray, fit.sample(jax.random.key(0), 2)),
    }


def scipy_result(**derivatives):
    return scipy.optimize.minimize(
        scipy.optimize.rosen, START, method=hessagd.scipy_method, **derivatives
    )


def fixtures():
    """Yields the name of each object, the object, and its facts."""
    for name, option in options().items():
        yield name, option, {}

    seen = []
    hessagd.minimize_critical(rosenbrock, START, callback=seen.append)
    yield "Progress", seen[3], {"x": np.asarray(seen[3].x), "n_grad": seen[3].n_grad}
    bounded = hessagd.minimize_critical(rosenbrock, START, bounds=(-2, 0.8))
    yield "bounded Result", bounded, {"x": np.asarray(bounded.x), "text": repr(bounded)}

    bounds = hessagd.theory.query_bounds(hessagd.Certified(**CONSTANTS), tol=1e-2, max_hessians=10)
    yield "QueryBounds", bounds, {"n_grad": bounds.n_grad, "n_hess": bounds.n_hess}
    epoch = hessagd.theory.critical_or_progress(
        chain, np.ones(3), np.eye(3), tol=1e-2, L1=10, L2=1, hessian_error=1, polylog=False
    )
    yield "EpochResult", epoch, {"x": np.asarray(epoch.x), "decrease": epoch.decrease}

    used = scipy_result(jac=scipy.optimize.rosen_der)
    yield "used hess_inv", used, {"inverse": used.hess_inv.todense()}
    yield "unused hess_inv", scipy_result(jac=scipy.optimize.rosen_der), {}

    sparse = hessagd.laplace(chain, np.zeros(CHAIN_SIZE), hessian="sparse")
    yield "sparse Laplace", sparse, laplace_facts(sparse)
    if not hasattr(hessagd, "least_squares"):
        return

    coupled = hessagd.laplace(coupled_chain, np.zeros(130), hessian="sparse")
    facts = laplace_facts(coupled)
    yield "coupled Laplace", coupled, facts | {"covariance": facts["covariance"][:3]}
    saddle = hessagd.laplace(lambda x: -chain(x), np.zeros(CHAIN_SIZE), hessian="sparse")
    yield "sparse saddle", saddle, laplace_facts(saddle)

    fits = {
        "least_squares": hessagd.least_squares(
            decay, {"height": 1.0, "rate": 1.0}, errors="scaled"
        ),
        "sparse least_squares": hessagd.least_squares(
            chain_residuals, np.zeros(CHAIN_SIZE), errors="scaled", hessian="sparse"
        ),
    }
    for name, fit in fits.items():
        facts = {"residuals": np.asarray(fit.residuals), "text": repr(fit)}
        yield name, fit, facts | laplace_facts(fit.errors)

    found = hessagd.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0, bounds=(0, None))
    yield "Profile", found, {"lower": float(found.lower), "text": repr(found)}

    for name, optimizer in OPTIMIZERS.items():
        x = jnp.array([-1.2, 0.5, -0.4, 0.3])
        x, state = advanced(name, x, optimizer.init(x), 9)
        facts = {"x": np.asarray(x), "four_steps_later": np.asarray(advanced(name, x, state, 4)[0])}
        yield f"state of {name}", state, facts


def main(number):
    jax.config.update("jax_enable_x64", True)
    stored = {}
    states = {}
    for name, thing, facts in fixtures():
        try:
            stored[name] = {"pickle": pickle.dumps(thing), **facts}
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            print(f"{name} cannot be pickled in this release: {error}")
        if name.startswith("state of "):
            states[name.removeprefix("state of ")] = thing
    folder = ROOT / "tests" / "data"
    with (folder / f"objects_format_{number}.pickle").open("xb") as file:
        pickle.dump(stored, file)
    if states:
        with tempfile.TemporaryDirectory() as scratch, ocp.StandardCheckpointer() as checkpointer:
            checkpoint = Path(scratch) / "states"
            checkpointer.save(checkpoint, states)
            checkpointer.wait_until_finished()
            shutil.make_archive(folder / f"orbax_format_{number}", "zip", checkpoint)


if __name__ == "__main__":
    main(sys.argv[1])
