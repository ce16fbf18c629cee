"""Whether sparse Hessians earn their cost. It reads only counts and values, and never a clock."""

import math

from hessagd._problem.run import Report

_FIRST_LOOK, _LOOK_RATIO = 11, 1.5
# A forecast is not trusted beyond this multiple of the run so far.
_FORESIGHT = 32
# Most runs that sparse Hessians help are over within this many of them.
_FIRST_TURN = 24
# The kind of step that is behind gets this share of the time of the one that leads.
_CHALLENGE = 1 / 6
_TINY = 1e-300


class Forecast:
    """Looks at a run after 11, 16, 24, 36... gradients, to see how many more it will need."""

    def __init__(self, tol: float) -> None:
        self.next_look, self._tol, self._norm = _FIRST_LOOK, tol, math.inf

    def work(self, report: Report) -> float:
        """The gradients ahead, or those spent if they are more."""
        spent, ahead = report.n_grad, 0.0
        if spent >= self.next_look:
            if self._norm < math.inf:
                before, now, aim = (math.log(max(norm, _TINY)) for norm in (self._norm, report.grad_norm, self._tol))
                fall, left = before - now, now - aim
                ahead = spent * min(left / max(fall / (1 - 1 / _LOOK_RATIO), 1e-9), _FORESIGHT)
            self._norm, self.next_look = report.grad_norm, int(_LOOK_RATIO * spent)
        return max(ahead, spent)


class Race:
    """In a long run, steps with sparse Hessians and steps without take turns, which double in length.

    Those that lower the value more for their cost lead. Only the second half of a turn counts, since the first gains
    from what the other kind left undone.
    """

    def __init__(self, n_grad: int, plain_cost: float, sparse_cost: float, interval: float) -> None:
        self._costs = {False: plain_cost, True: sparse_cost}  # of a step, with its share of the Hessians
        self._budget, self._leading_rate = _FIRST_TURN * interval * sparse_cost, 0.0
        self._lead(True, n_grad)

    def _begin(self, is_sparse: bool, n_grad: int, budget: float) -> None:
        self.is_sparse, self._half = is_sparse, math.ceil(budget / self._costs[is_sparse] / 2)
        self._middle: Report | None = None
        self.next_look = n_grad + self._half

    def _lead(self, is_sparse: bool, n_grad: int) -> None:
        self._leader = is_sparse
        self._begin(is_sparse, n_grad, self._budget)
        self._budget *= 2

    def look(self, report: Report) -> None:
        """Take in a report, after which `is_sparse` says whose turn it is."""
        if report.wants_hessian and not self.is_sparse:  # plain steps are stuck
            self._lead(True, report.n_grad)
        elif report.n_grad < self.next_look:
            return
        elif self._middle is None:
            self._middle, self.next_look = report, report.n_grad + self._half
        else:
            cost = (report.n_grad - self._middle.n_grad) * self._costs[self.is_sparse]
            rate = (self._middle.value - report.value) / cost
            if self.is_sparse == self._leader:
                self._leading_rate = rate
                self._begin(not self.is_sparse, report.n_grad, _CHALLENGE * self._budget / 2)
            else:
                # A tie is rounding, which only a Hessian gets through.
                sparse, plain = (rate, self._leading_rate) if self.is_sparse else (self._leading_rate, rate)
                self._lead(plain <= max(sparse, 0), report.n_grad)
