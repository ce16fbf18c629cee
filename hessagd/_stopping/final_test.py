"""Whether a run has succeeded. `is_converged` decides that, for every method and every driver.

With a `tol` it is a matter of the gradient norm. Without one the inner loop runs to the usual norm, or until rounding
stops it. Then `test` measures the Newton decrement, and the run ends or goes on with a lower aim.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, dots, is_coarse, norm, select
from hessagd._backend.control import either_way, varied, when
from hessagd._backend.kernels import fused
from hessagd._backend.namespace import xp
from hessagd._curvature.decrement import Decrement, decrement
from hessagd._curvature.derivatives import Derivatives
from hessagd._problem.run import Counts, Level, Limits, Run, Stats
from hessagd._status import RUNNING, Note, Status
from hessagd._stopping import suspects
from hessagd._stopping.probe import Probe, across_plateau, is_one_sided, probe

# A decrement below this share of the value, and of the decrease so far, is negligible. It leaves the parameters of a
# fit right to about five digits. Below float64 the share is one epsilon.
_NEGLIGIBLE = 1e-11
# A long valley may have no end. So the share grows with the cube of the gradients beyond these, up to the limit.
_BRIEF_RUN, _MOST_LEFT = 30, 1e-5
# The value tends to 0 if the decrement is more than this share of it.
_VANISHING = 0.01
# That is believed once it has fallen by this factor since an earlier test that found the same.
_CONFIRMING = 1e-3
# Rounding has stopped a run at the answer if the gradient, and the decrement, are this many epsilons.
_AT_ROUNDING = 64
# After this many failed tests in a row with a variable that may diverge, there is no minimum.
_DIVERGING_ROUNDS = 5
# Each round lowers the aim tenfold or more, so no sound run needs as many. One that has stalled gets fewer.
_MOST_ROUNDS, _MOST_STALLS = 100, 4
#: After this many failed tests with the Gauss-Newton matrix, the true Hessian is asked too. Then the tolerance grows.
GAUSS_NEWTON_ROUNDS = 2
# Lanczos takes at least this many products, and a probe, or one across a plateau, at most this many gradients.
_FEWEST_PRODUCTS, _PROBE_TRIALS, _CROSSING_TRIALS = 16, 12, 7
_NOTES = (
    Note.NOTHING_LEFT | Note.AT_ROUNDING | Note.RUNS_OFF | Note.SINGULAR | Note.INDEFINITE
).value


class Info(NamedTuple):
    """What the Newton decrement says about a point."""

    decrement: Array  # NaN if it could not be measured
    tolerance: Array
    is_negligible: Array
    is_rounding: Array  # rounding stopped the run, and explains what is left
    vanishing: Array  # the value, if it seems to tend to 0, and otherwise 0


def is_converged(best: Level, tol: Any, info: Info | None = None) -> Array:
    """Success depends on the point alone, whatever ended the run and whatever its method aimed at."""
    is_critical = (abs(best.value) < np.inf) & (best.grad_norm <= tol)
    return is_critical if info is None else info.is_rounding | (is_critical & info.is_negligible)


def with_success(stats: Stats, best: Level, tol: Any) -> Stats:
    """The last word on a run that was given a `tol`."""
    succeeds = is_converged(best, tol) & (stats.status != Status.NON_FINITE.value)
    failure = select(
        stats.status == Status.CONVERGED.value, count(Status.PRECISION_LIMIT.value), stats.status
    )
    return Stats(select(succeeds, count(Status.CONVERGED.value), failure), *stats[1:])


def assess(
    eps: float, left: Array, best: Level, start: Level, stats: Stats, sizes: Any, vanishing: Array
) -> Info:
    """`sizes` are, in the scales of the Hessian, |x|, |grad| and how far Newton's step exceeds the last digits of x.

    `vanishing` comes from the test before.
    """
    (length, slope, excess), share, size = sizes, max(_NEGLIGIBLE, eps), abs(best.value)
    decrease, age = (
        xp.maximum(start.value - best.value, 0),
        stats.counts.n_grad.astype(left.dtype) / _BRIEF_RUN,
    )
    # A wild start makes the decrease so far a poor measure. It is the only one for a value that tends to 0.
    vanishes, has_stalled = left > _VANISHING * size, stats.status == Status.PRECISION_LIMIT.value
    tolerance = xp.where(vanishes, decrease, xp.minimum(size, decrease)) * xp.clip(
        share * age**3, share, _MOST_LEFT
    )
    confirmed = _CONFIRMING * xp.where(vanishing > 0, vanishing, left)
    tolerance = xp.where(vanishes & ~has_stalled, xp.minimum(tolerance, confirmed), tolerance)
    is_close = (
        excess <= _AT_ROUNDING * eps * length
    )  # one variable may be far smaller than the rounding of the others
    is_negligible = (left <= tolerance) | (
        is_close & (left <= xp.maximum(1e-6 * decrease, share * size))
    )
    # A kink and a wrong gradient also stop a run, but they leave far more of the gradient than rounding does.
    is_rounding = slope <= _AT_ROUNDING * eps * (length + xp.sqrt(xp.minimum(size, decrease)))
    is_rounding &= is_negligible | is_close | (left <= _AT_ROUNDING * eps * size)
    is_rounding |= is_negligible & (best.grad_norm <= 1e-3 * start.grad_norm)
    is_negligible |= best.grad_norm == 0
    return Info(
        left, tolerance, is_negligible, is_rounding & has_stalled, xp.where(vanishes, size, 0)
    )


class Termination(NamedTuple):
    """What the tests so far have found."""

    aim: Array  # the gradient norm at which to test again
    rounds: Array
    stalls: Array  # how many of them followed a stall
    streak: Array  # of failed tests with a variable that diverges
    vanishing: Array  # as in `Info`
    diverging: Any  # indices of variables, padded with -1
    cornered: Any = (
        None  # with bounds: the variables that Newton's step would take most of the way to one
    )

    @classmethod
    def first(cls, x: Array, tol: Array, is_bounded: bool) -> "Termination":
        return cls(
            tol,
            count(0),
            count(0),
            count(0),
            x.dtype.type(0),
            suspects.none_diverging(x),
            xp.zeros_like(x, bool) if is_bounded else None,
        )


def _decided(
    now: Termination,
    stats: Stats,
    best: Level,
    info: Info,
    has_fallen: Array,
    diverges: Array,
    limits: Limits,
) -> tuple[Termination, Stats]:
    status, has_room, is_critical = (
        stats.status,
        stats.counts.n_grad < limits.max_grads,
        is_converged(best, limits.tol),
    )
    passes, is_known = is_converged(best, limits.tol, info) & ~has_fallen, ~xp.isnan(info.decrement)
    # Without a finite curvature there is only the gradient to go by.
    succeeds = passes | (is_critical & ~is_known & has_room & (now.streak == 0))
    streak, has_stalled = xp.where(diverges, now.streak + 1, 0), status != Status.CONVERGED.value
    goes_on = has_room & (has_fallen | ~has_stalled) & (now.rounds < _MOST_ROUNDS)
    # A run that met its aim, and can neither succeed nor go on, has no gradients left.
    failure = xp.where(goes_on, RUNNING, xp.where(has_stalled, status, Status.MAX_GRADS.value))
    status = xp.where(
        succeeds,
        Status.CONVERGED.value,
        xp.where(streak < _DIVERGING_ROUNDS, failure, Status.UNBOUNDED.value),
    )
    stats = Stats(
        count(status),
        stats.notes & ~(_NOTES | count(goes_on) * Note.NO_MINIMUM.value),
        stats.counts,
    )
    stats = stats.noted(passes, Note.NOTHING_LEFT).noted(
        passes & ~(is_critical & info.is_negligible), Note.AT_ROUNDING
    )
    # The decrement goes with the square of the gradient.
    lower = xp.clip(
        0.1 * xp.sqrt(xp.where(info.tolerance > 0, info.tolerance / info.decrement, 0)), 1e-6, 0.1
    )
    aim = xp.where(
        info.is_negligible,
        limits.tol,
        xp.where(is_critical & is_known, best.grad_norm * lower, now.aim),
    )
    vanishing = xp.where(info.vanishing > 0, xp.maximum(info.vanishing, now.vanishing), 0)
    return Termination(
        aim, now.rounds + 1, now.stalls + count(has_stalled), streak, vanishing, None
    ), stats


def _level(best: Any, start: Level) -> Array:
    return abs(best.value) + (start.value - best.value)


def _measured(
    derivatives: Derivatives, exact: bool, run: Run, start: Level, limits: Limits
) -> Decrement:
    best, n_grad = run.best, run.stats.counts.n_grad
    budget = count(2**20) if exact else limits.max_grads - n_grad - int(derivatives.box is not None)
    level, wanted = _level(best, start), n_grad // (2 if exact else 10)
    found = decrement(derivatives, exact, best, level, xp.maximum(wanted, _FEWEST_PRODUCTS), budget)
    spent = found.spent._replace(n_grad=xp.minimum(found.spent.n_grad, limits.max_grads - n_grad))
    return varied(found._replace(spent=spent), derivatives.problem.axes)


def test(
    now: Any,
    derivatives: Derivatives,
    exact: Any,
    run: Run,
    start: Level,
    noise: Array,
    limits: Limits,
    gauss_newton: Any,
) -> tuple[Termination, Stats, Probe]:
    """Test a run. It comes back ended for good, or running, and perhaps with a lower point.

    One that is still running does not end for want of progress, unless what is left is within the noise.
    """
    is_early, run = run.stats.running, run.ended(True, Status.PRECISION_LIMIT)
    # The norm is taken afresh, from the gradient itself.
    best, stats = run = Run(run.best._replace(grad_norm=norm(run.best.grad)), run.stats)
    eps = derivatives.problem.value_epsilon
    # A point with a large gradient and no budget to go on needs no curvature.
    is_open = (stats.status != Status.MAX_GRADS.value) | (best.grad_norm <= limits.tol)
    measure = functools.partial(_measured, derivatives, run=run, start=start, limits=limits)

    def assessed(found: Decrement) -> tuple[Decrement, Info]:
        x, grad = found.scales * best.x, best.grad / found.scales
        excess = xp.max(
            abs(found.scales * found.step) - (1e-4 if is_coarse(eps) else 1e-6) * abs(x)
        )
        aged = stats.spent(found.spent)
        if gauss_newton:  # a long run is not yet a valley without an end
            is_late = count(now.rounds > GAUSS_NEWTON_ROUNDS)
            aged = aged._replace(counts=aged.counts._replace(n_grad=is_late * aged.counts.n_grad))
        scalars = found.value, best.level, start, aged
        return found, fused(
            assess,
            *scalars,
            (*map(xp.sqrt, dots((x, x), (grad, grad))), excess),
            now.vanishing,
            options=(eps,),
        )

    def by_hessian(before: Decrement) -> Decrement:
        found = either_way(
            exact, lambda: measure(derivatives.problem.has_products), lambda: measure(False)
        )
        return found._replace(spent=found.spent.plus(before.spent))

    found = Decrement.unknown(best.x)
    if gauss_newton:
        is_taken = is_open & exact & (stats.counts.n_grad < limits.max_grads)
        found, info = assessed(
            when(is_taken, lambda _: gauss_newton(best, _level(best, start)), found)
        )
        # Where the Jacobian loses rank at the answer, only the true Hessian can tell that it is one.
        is_doubted = ((stats.status == Status.PRECISION_LIMIT.value) & ~is_early) | (
            now.rounds >= GAUSS_NEWTON_ROUNDS
        )
        is_open &= xp.isnan(found.value) | (is_doubted & ~(info.is_negligible | info.is_rounding))
        run = run.spent(found.spent)
        measure = functools.partial(measure, run=run)
        found, info = when(is_open, lambda both: assessed(by_hessian(both[0])), (found, info))
    else:
        found, info = assessed(when(is_open, by_hessian, found))
    best, stats, left = best._replace(sizes=None), stats.spent(found.spent), found.value
    is_known = ~xp.isnan(left)
    if (
        gauss_newton
    ):  # whose decrement is no mere bound, so that the gradient norm has nothing to add
        limits = limits._replace(tol=xp.where(info.is_negligible, np.inf, limits.tol))

    is_due = ~is_early | (
        info.is_negligible
        & (is_converged(best.level, limits.tol) | (info.is_rounding & (left <= noise)))
    )

    # A slight slope that steepens may be the edge of a plateau, and then the decrement says little.
    may_be_plateau = (info.is_rounding | info.is_negligible) & xp.any(abs(found.concave) > 0)
    is_unconfirmed = (info.vanishing > 0) & (now.vanishing == 0) & info.is_rounding
    helps = (~is_converged(best.level, limits.tol, info) | is_unconfirmed) & (
        stats.status != Status.UNBOUNDED.value
    )
    tries = is_due & is_known & (may_be_plateau | (helps & (now.stalls < _MOST_STALLS)))
    step = select(may_be_plateau, found.concave, found.step)
    least = xp.where(
        may_be_plateau, xp.maximum(8 * noise, info.tolerance), xp.maximum(noise, left / 100)
    )
    budget = count(tries) * xp.minimum(_PROBE_TRIALS, limits.max_grads - stats.counts.n_grad)
    lower = probe(derivatives, best, step, left, least, noise, budget, may_be_plateau)
    stats = stats.spent(Counts(n_grad=lower.spent))

    is_unfelt = suspects.on_plateau(found, best)
    crosses = (
        is_due
        & is_known
        & is_converged(best.level, limits.tol, info)
        & ~lower.has_fallen
        & xp.any(is_unfelt)
    )
    budget = count(crosses) * xp.minimum(_CROSSING_TRIALS, limits.max_grads - stats.counts.n_grad)
    least = xp.maximum(8 * noise, info.tolerance)
    beyond = across_plateau(derivatives, best, xp.where(is_unfelt, -best.x, 0), least, budget)
    stats, lower = stats.spent(Counts(n_grad=beyond.spent)), select(crosses, beyond, lower)

    reach, outwards = suspects.diverging(found, best.x, derivatives.box)
    is_suspect = is_due & is_known & xp.any(reach > 0)
    follows = (
        is_suspect
        & ~((may_be_plateau | crosses) & lower.has_fallen)
        & (stats.counts.n_grad + 2 <= limits.max_grads)
    )
    diverges = when(follows, lambda _: is_one_sided(derivatives, best, outwards, noise), follows)
    # A variable is cleared only by a test that saw it settle: far out, its gradient underflows.
    has_settled = is_known & ~is_suspect & (stats.status == Status.CONVERGED.value)
    checks = has_settled & (now.diverging[0] >= 0) & (stats.counts.n_grad + 2 <= limits.max_grads)
    # Noise in a curvature can look like settling too, so the value must also rise further out.
    further = xp.where(
        xp.any(np.arange(best.x.size)[:, None] == now.diverging[None, :], axis=1),
        suspects.WAY_BACK * best.x,
        0,
    )
    has_settled &= ~when(
        checks, lambda _: is_one_sided(derivatives, best, further, noise, np.inf), checks
    )
    named = when(
        diverges, lambda _: suspects.largest(reach), xp.where(has_settled, -1, now.diverging)
    )

    scalars = (
        now._replace(diverging=None, cornered=None),
        stats.spent(Counts(n_grad=2 * count(follows | checks))),
        best.level,
        info,
    )
    tested, stats = fused(_decided, *scalars, lower.has_fallen, diverges, limits)
    stats = stats.noted(found.is_singular, Note.SINGULAR).noted(
        found.is_indefinite, Note.INDEFINITE
    )
    box, twice = derivatives.box, best.x + 2 * found.step
    decided = (
        tested._replace(
            diverging=named, cornered=box and (twice < box.lower) | (twice > box.upper)
        ),
        stats.noted(named[0] >= 0, Note.RUNS_OFF),
    )
    return *select(is_due, decided, (now, scalars[1].resumed())), lower
