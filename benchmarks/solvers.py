"""The solvers of `hessagd.benchmark` by name, and the further peers that only we time.

`SOLVERS[name](objective)` gives a `Solver`.
"""

import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import hessagd
from benchmarks.overview import Times
from hessagd._benchmark.host_peers import Finished, HostOracle, SciPy, packed_gradient
from hessagd._benchmark.jax_peers import Jitted, optax_lbfgs, optimistix_bfgs
from hessagd._benchmark.solver import Ours, Solver
from hessagd._benchmark.timing import quickest, timed
from hessagd._sparse.colouring import Colouring

_IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-30,
    "acceptable_iter": 0,
    "max_iter": 10**6,
}


def default_times(objective, starts, **arguments):
    """Our `Times` with default options. This must come before any other solve of the objective.

    The warm time is the median over the starts.
    """

    def solve(x0):
        return hessagd.minimize_critical(objective, x0, **arguments)

    def if_solved(result, seconds):
        return seconds if result.success else math.inf

    first = if_solved(*timed(solve, starts[0]))
    if first == math.inf:
        return Times(warm=math.inf, first=math.inf)
    warm = np.median([if_solved(*quickest(solve, x0)) for x0 in starts])
    return Times(warm=float(warm), first=first)


def optimistix_lm(residuals, x0):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(lambda x, _: residuals(x), solver, x0, throw=False).value


class TrustExact(SciPy):
    def __init__(self, objective):
        super().__init__(objective)
        self._hessian = jax.jit(jax.hessian(objective))

    def arguments(self, oracle, max_grads):
        return {
            "method": "trust-exact",
            "options": {"gtol": 0.0, "maxiter": max_grads},
            "hess": functools.partial(oracle.counted, "n_hess", self._hessian),
        }


class TrustNcg(SciPy):
    def __init__(self, objective):
        super().__init__(objective)
        self._product = jax.jit(lambda x, v: jax.jvp(jax.grad(objective), (x,), (v,))[1])

    def arguments(self, oracle, max_grads):
        return {
            "method": "trust-ncg",
            "options": {"gtol": 0.0, "maxiter": max_grads},
            "hessp": functools.partial(oracle.counted, "n_hvp", self._product),
        }


class Ipopt(Solver):
    """With the exact sparse Hessian at every step, from coloured products.

    Its pattern costs it nothing.
    """

    runs_on_host = True

    def __init__(self, objective, pattern):
        colouring = Colouring(pattern)

        @jax.jit
        def entries(x):
            product = jax.linearize(jax.grad(objective), x)[1]
            images = jax.lax.map(
                lambda group: product(1.0 * (colouring.groups == group)),
                jnp.arange(colouring.count),
            )
            return colouring.entries(images)

        self._structure = colouring.columns, colouring.rows
        self._entries = entries
        self._evaluate = packed_gradient(objective)

    def __call__(self, x0, tol, max_grads, max_seconds=None):
        import cyipopt  # noqa: PLC0415 (only the sparse benchmarks need it)

        oracle = HostOracle(self._evaluate, x0, tol, max_grads, max_seconds)
        last = {"goes_on": True}

        # IPOPT would go on after an exception, with whatever its arrays held, and might not return.
        def or_stop(counted, plain):
            try:
                return counted()
            except Finished:
                last["goes_on"] = False
                return plain()

        def at(x):
            def plain():
                both = np.asarray(self._evaluate(x))
                return both[-1], both[:-1]

            if not np.array_equal(x, last.get("x")):
                last.update(both=or_stop(lambda: oracle(x), plain), x=x.copy())
            return last["both"]

        def hessian(x, _multipliers, weight):
            counted = functools.partial(oracle.counted, "n_hess", self._entries, x)
            return weight * or_stop(counted, lambda: np.asarray(self._entries(x)))

        callbacks = types.SimpleNamespace(
            objective=lambda x: at(x)[0],
            gradient=lambda x: at(x)[1],
            hessianstructure=lambda: self._structure,
            hessian=hessian,
            intermediate=lambda *_: last["goes_on"],
        )
        problem = cyipopt.Problem(x0.size, 0, callbacks)
        for option in _IPOPT_OPTIONS.items():
            problem.add_option(*option)
        problem.solve(np.asarray(x0))
        return oracle.answer


SOLVERS = {
    "hessagd": Ours,
    "optax.lbfgs": functools.partial(Jitted, optax_lbfgs),
    "Optimistix BFGS": functools.partial(Jitted, optimistix_bfgs),
    "Optimistix LBFGS": functools.partial(Jitted, functools.partial(optimistix_bfgs, name="LBFGS")),
    "L-BFGS-B": SciPy,
    "trust-exact": TrustExact,
    "trust-ncg": TrustNcg,
}
PEERS = [name for name in SOLVERS if name != "hessagd"]
#: These hold a d x d matrix, and are not run beyond `LARGEST_DENSE`.
DENSE_PEERS = ["Optimistix BFGS", "trust-exact"]
