"""hessagd and its peers behind one interface, each in its best form, with one stopping rule.

`SOLVERS[name](objective)` gives `solve(x0, tol, max_grads, max_seconds) -> Answer`, which compiles
on its first call. Every solver stops at Euclidean |grad| <= tol, and the peers' own tests of
convergence are switched off.
"""

import contextlib
import functools
import math
import time
import types
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import hessagd
from benchmarks.harness import projected_gradient, quickest, timed
from hessagd._sparse.colouring import Colouring


class Answer(NamedTuple):
    x: object
    n_grad: int
    n_hess: int = 0
    n_hvp: int = 0
    claimed: bool | None = None  # the solver's own word on success, where it has one
    status: str | None = None


def ours(objective, **options):
    def solve(x0, tol, max_grads, max_seconds=None):
        result = hessagd.minimize_critical(
            objective, x0, tol=tol, max_grads=max_grads, max_seconds=max_seconds, **options
        )
        return Answer(
            result.x, result.n_grad, result.n_hess, result.n_hvp, result.success, result.status.name
        )

    return solve


def first_default_call(objective, x0, bounds=None):
    """The seconds that it takes, or infinity if it fails.

    It must come before any other solve of this objective.
    """
    result, seconds = timed(lambda: hessagd.minimize_critical(objective, x0, bounds=bounds))
    return seconds if result.success else math.inf


def warm_default_call(objective, starts):
    """The median seconds with default options. A start from which they fail counts as infinite."""

    def solve(x0):
        return hessagd.minimize_critical(objective, x0)

    runs = [quickest(solve, x0) for x0 in starts]
    return float(np.median([seconds if result.success else math.inf for result, seconds in runs]))


def optax_lbfgs(objective, x0, tol, max_grads):
    """The whole solve as one JAX loop. Returns x and the number of gradients."""
    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(objective)

    def step(carry):
        x, state, n_grad, _ = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        n_grad += optax.tree.get(state, "num_linesearch_steps").astype(jnp.int32)
        return x + update, state, n_grad, jnp.linalg.norm(optax.tree.get(state, "grad")) > tol

    start = (x0, optimizer.init(x0), jnp.int32(1), jnp.asarray(True))
    x, _, n_grad, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[2] < max_grads), step, start
    )
    return x, n_grad


def optimistix_bfgs(objective, x0, tol, max_grads, solver=optimistix.BFGS):
    """The whole solve as one JAX loop, through Optimistix's stepping interface."""
    solver = solver(rtol=0.0, atol=0.0)
    common = {
        "fn": lambda x, _: (objective(x), None),
        "args": None,
        "options": {},
        "tags": frozenset(),
    }

    def step(carry):
        x, state, n_grad = carry
        return *solver.step(y=x, state=state, **common)[:2], n_grad + 1

    def goes_on(carry):
        _, state, n_grad = carry
        return (n_grad == 0) | ((jnp.linalg.norm(state.f_info.grad) > tol) & (n_grad < max_grads))

    state = solver.init(
        y=x0, f_struct=jax.ShapeDtypeStruct((), x0.dtype), aux_struct=None, **common
    )
    x, _, n_grad = jax.lax.while_loop(goes_on, step, (x0, state, jnp.int32(0)))
    return x, n_grad


def optimistix_lm(residuals, x0):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(lambda x, _: residuals(x), solver, x0, throw=False).value


def _jitted(method, objective):
    compiled = jax.jit(functools.partial(method, objective))

    def solve(x0, tol, max_grads, max_seconds=None):
        x, n_grad = compiled(x0, tol, max_grads)
        return Answer(x, int(n_grad))

    def budget_for(x0, tol, max_seconds):
        """A compiled loop cannot watch a clock, so a time limit becomes a count of gradients."""
        budget = 16
        while True:
            started = time.perf_counter()
            spent = solve(x0, tol, budget).n_grad
            seconds = time.perf_counter() - started
            if spent < budget or seconds > max_seconds / 40:
                return min(
                    2**30, math.ceil(max_seconds * (budget if spent >= budget else 2**30) / seconds)
                )
            budget *= 4

    solve.budget_for = budget_for
    return solve


class _FinishedError(Exception):
    """Ends a SciPy solve from inside its oracle."""


class _Oracle:
    """Counts a host solver's calls, keeps its best point, and ends it by the common rule."""

    def __init__(self, evaluate, x0, tol, max_grads, max_seconds, bounds=None):
        self._evaluate, self._tol, self._max_grads, self._bounds = evaluate, tol, max_grads, bounds
        self._deadline = time.perf_counter() + (max_seconds or math.inf)
        self.counts, self.x, self._value = {"n_grad": 0, "n_hess": 0, "n_hvp": 0}, x0, math.inf

    def counted(self, name, function, *inputs):
        if self.counts["n_grad"] >= self._max_grads or time.perf_counter() > self._deadline:
            raise _FinishedError
        self.counts[name] += 1
        return np.asarray(function(*inputs))

    def __call__(self, x):
        both = self.counted("n_grad", self._evaluate, x)
        value, grad = both[-1], both[:-1]
        left = grad if self._bounds is None else projected_gradient(x, grad, self._bounds)
        is_done = math.sqrt(left @ left) <= self._tol and value <= self._value + 1e-10 * abs(
            self._value
        )
        if is_done or value <= self._value:
            self.x, self._value = x.copy(), value
        if is_done:
            raise _FinishedError
        return value, grad


def _value_and_gradient(objective):
    """One output array makes one transfer."""
    return jax.jit(lambda x: jnp.append(*jax.value_and_grad(objective)(x)[::-1]))


def _scipy(method, objective, bounds=None):
    evaluate, hessian = _value_and_gradient(objective), jax.jit(jax.hessian(objective))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(objective), (x,), (v,))[1])
    box = bounds and scipy.optimize.Bounds(*bounds)

    def solve(x0, tol, max_grads, max_seconds=None):
        oracle, options = (
            _Oracle(evaluate, x0, tol, max_grads, max_seconds, bounds),
            {"gtol": 0.0, "maxiter": max_grads},
        )
        extras = {
            "L-BFGS-B": {"options": options | {"ftol": 0.0, "maxfun": max_grads}, "bounds": box},
            "trust-exact": {
                "options": options,
                "hess": functools.partial(oracle.counted, "n_hess", hessian),
            },
            "trust-ncg": {
                "options": options,
                "hessp": functools.partial(oracle.counted, "n_hvp", product),
            },
        }[method]
        # SciPy raises ValueError on NaN and UnboundLocalError on a zero gradient. It keeps its best
        # point then.
        with (
            contextlib.suppress(_FinishedError, ValueError, UnboundLocalError),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            oracle.x = scipy.optimize.minimize(
                oracle, np.asarray(x0), jac=True, method=method, **extras
            ).x
        return Answer(oracle.x, **oracle.counts)

    solve.runs_on_host = True
    return solve


def ipopt(objective, pattern):
    """With the exact sparse Hessian at every step, from coloured products.

    Its pattern costs it nothing.
    """
    import cyipopt  # noqa: PLC0415 (only the sparse benchmarks need it)

    colouring, evaluate = Colouring(pattern), _value_and_gradient(objective)

    @jax.jit
    def entries(x):
        product = jax.linearize(jax.grad(objective), x)[1]
        images = jax.lax.map(
            lambda group: product(1.0 * (colouring.groups == group)), jnp.arange(colouring.count)
        )
        return colouring.entries(images)

    def solve(x0, tol, max_grads, max_seconds=None):
        oracle, last = _Oracle(evaluate, x0, tol, max_grads, max_seconds), {}

        def at(x):
            if not np.array_equal(x, last.get("x")):
                last.update(both=oracle(x), x=x.copy())
            return last["both"]

        callbacks = types.SimpleNamespace(
            objective=lambda x: at(x)[0],
            gradient=lambda x: at(x)[1],
            hessianstructure=lambda: (colouring.columns, colouring.rows),
            hessian=lambda x, _, weight: weight * oracle.counted("n_hess", entries, x),
        )
        problem = cyipopt.Problem(x0.size, 0, callbacks)
        for option in {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-30,
            "acceptable_iter": 0,
            "max_iter": 10**6,
        }.items():
            problem.add_option(*option)
        with contextlib.suppress(_FinishedError):
            problem.solve(np.asarray(x0))
        return Answer(oracle.x, **oracle.counts)

    solve.runs_on_host = True
    return solve


SOLVERS = {
    "hessagd": ours,
    "optax.lbfgs": functools.partial(_jitted, optax_lbfgs),
    "Optimistix BFGS": functools.partial(_jitted, optimistix_bfgs),
    "L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "trust-exact": functools.partial(_scipy, "trust-exact"),
    "trust-ncg": functools.partial(_scipy, "trust-ncg"),
}
PEERS = [name for name in SOLVERS if name != "hessagd"]
#: These hold a d x d matrix, and take seconds a step beyond a few thousand variables.
DENSE_PEERS = ["Optimistix BFGS", "trust-exact"]
