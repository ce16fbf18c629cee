"""The verdict without units, for `tol=None`: a run succeeds when no decrease worth having is left.

The inner loop runs to the usual gradient norm, or until rounding stops it. Then the decrease that is left is measured
afresh. Most runs end there, and `audit` takes care of the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.decrement import Directions, decrement
from hessagd._problem.objective import Data, Problem
from hessagd._problem.run import Counts, Level, Limits, Run
from hessagd._runtime.arrays import count, dots, is_coarse, maxima, norm
from hessagd._runtime.cpu import fused
from hessagd._status import RUNNING, Note, Status

# A decrease below this share of the value, and of the fall so far, is not worth having. It leaves the parameters of a
# fit right to about five digits. Below float64 the share is one epsilon.
_NEGLIGIBLE = 1e-11
# Where the value tends to 0, the fall so far is the only measure. The longer a run has gone on, the more of it may
# be left: the share grows with the cube of the gradients beyond these, up to the limit.
_BRIEF_RUN, _MOST_LEFT = 30, 1e-5
# Rounding has stopped a run at the answer if the gradient, and the decrease left, are this many epsilons.
_ULPS = 64
# A variable may be running off if Newton's step would add this share to it.
_RUNAWAY_SHARE = 0.01
# It may have run off if this share of it lies along flat directions.
_DRIFT_SHARE = 0.2
# Lanczos takes at least this many products, and more after a long run.
_FEWEST_PRODUCTS = 16
_BAD_START = (Note.BAD_START | Note.BAD_VALUE | Note.BAD_GRADIENT).value


class Means(NamedTuple):
    """How curvature may be measured: by differentiation while `max_hessians` is not spent, or else by differences."""

    has_products: bool
    is_capped: bool
    max_hessians: Any = None  # only for the host

    def is_exact(self, n_hess: int) -> bool:
        return self.has_products and (not self.is_capped or n_hess < self.max_hessians)

    @property
    def ways(self) -> tuple[bool, ...]:
        return (True,) * self.has_products + (False,) * (self.is_capped or not self.has_products)


def is_due(status: Any, notes: Any) -> Any:
    """Also works on Python ints."""
    return (status != RUNNING) & (notes & _BAD_START == 0)


class Findings(NamedTuple):
    left: Array
    worth: Array  # the least decrease that a run this long should still go for
    is_measured: Array
    is_known: Array  # measured, and finite
    is_small: Array  # the gradient is within the default `tol`
    is_done: Array  # nothing is left
    is_fair: Array  # little is left
    at_rounding: Array  # rounding stopped the run, and explains what is left
    may_run_off: Array
    may_have_run_off: Array  # so far that the function is flat there
    may_be_plateau: Array  # the slope is slight but steepens, so the measured decrease says little
    spent: Counts

    @property
    def note(self) -> Array:
        """Of a success that needs no further look, or else 0."""
        note = jnp.where(self.at_rounding, Note.AT_ROUNDING.value, Note.NOTHING_LEFT.value)
        passes = self.at_rounding | (self.is_known & self.is_small & self.is_done)
        return count(jnp.where(passes & ~(self.may_run_off | self.may_have_run_off | self.may_be_plateau), note, 0))


class Measured(NamedTuple):
    findings: Findings
    directions: Directions
    reach: Array  # how far Newton's step takes each variable that may be running off, in that variable's own scale
    drifted: Array  # and how far each has gone that may have run off


def _findings(
    eps: float, best: Level, start: Level, limits: Limits, status: Array, n_grad: Array, sums: Any
) -> Findings:
    left, is_measured, spent, length, slope, excess, reach, drifted, escape = sums
    spent = spent._replace(n_grad=jnp.minimum(spent.n_grad, limits.max_grads - n_grad))
    fall, size, length = jnp.maximum(start.value - best.value, 0), jnp.abs(best.value), jnp.sqrt(length)
    share, level, is_zero = max(_NEGLIGIBLE, eps), jnp.minimum(size, fall), best.grad_norm == 0
    is_close = excess <= _ULPS * eps * length  # one variable may be far smaller than the rounding of the others
    is_done = (left <= share * level) | (is_close & (left <= jnp.maximum(1e-6 * fall, share * size)))
    is_done |= (left <= (2 * eps * length) ** 2) | is_zero
    worth = fall * jnp.minimum(share * jnp.maximum(n_grad.astype(fall.dtype) / _BRIEF_RUN, 1) ** 3, _MOST_LEFT)
    # A kink and a wrong gradient also stop a run, but they leave far more of the gradient than rounding does.
    is_noise = jnp.sqrt(slope) <= _ULPS * eps * (length + jnp.sqrt(level))
    is_rounding = is_noise & (is_done | is_close | (left <= _ULPS * eps * size))
    is_rounding |= is_done & (best.grad_norm <= 1e-3 * start.grad_norm)
    is_known, is_small = (is_measured & (left == left)) | is_zero, best.grad_norm <= limits.tol
    at_rounding = is_known & is_rounding & (status == Status.PRECISION_LIMIT.value) & ~(is_small & is_done)
    is_fair = is_done | (left <= worth)
    would_pass = is_known & (is_fair | at_rounding)
    doubts = is_known & (reach > 0), would_pass & (drifted > 0), would_pass & (escape > 0)
    return Findings(left, worth, is_measured, is_known, is_small, is_done, is_fair, at_rounding, *doubts, spent)


def measure(problem: Problem, exact: bool, run: Run, start: Level, data: Data, limits: Limits) -> Measured:
    (best, tally), eps, box = run, problem.value_epsilon, problem.box(data)
    here, n_grad = Level(best.value, norm(best.grad)), tally.counts.n_grad
    budget = count(2**20) if exact else limits.max_grads - n_grad - int(problem.is_bounded)
    is_idle = (here.grad_norm == 0) | ((tally.status == Status.MAX_GRADS.value) & (here.grad_norm > limits.tol))
    level, wanted = jnp.abs(best.value) + (start.value - best.value), n_grad // (2 if exact else 10)
    found = decrement(
        problem, exact, best, data, level, jnp.maximum(wanted, _FEWEST_PRODUCTS), jnp.where(is_idle, 0, budget)
    )
    x, grad = found.scales * best.x, best.grad / found.scales
    step, escape, firm, drift = (found.scales * direction for direction in found.directions)
    is_open = True if box is None else jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    # Beside a variable that runs off, one that is settling near 0 may also grow by a large share.
    reach = jnp.where(is_open & (-firm / x > _RUNAWAY_SHARE) & (-firm / x < 2), jnp.abs(firm), 0)
    drifted = jnp.where(is_open & (x != 0) & (drift / x > _DRIFT_SHARE), jnp.abs(drift), 0)
    excess, longest, farthest, most_drifted, most_concave = maxima(
        jnp.abs(step) - (1e-4 if is_coarse(eps) else 1e-6) * jnp.abs(x), jnp.abs(firm), reach, drifted, jnp.abs(escape)
    )
    sums = (
        found.left,
        found.is_measured,
        jax.tree.map(count, found.spent),
        *dots((x, x), (grad, grad)),
        excess,
        farthest - longest / 100,
        most_drifted,
        most_concave,
    )
    findings = fused(_findings, here, start, limits, tally.status, n_grad, sums, options=(eps,))
    suspects = jnp.where(reach > longest / 100, reach, 0), jnp.where(drifted > most_drifted / 100, drifted, 0)
    return Measured(findings, found.directions, *suspects)
