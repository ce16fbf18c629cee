"""The host's side of a run: the clock, Ctrl-C, the callback, the progress bar and the history."""

import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import PyTree
from hessagd._backend.checks import UNLIMITED, check_number, check_type
from hessagd._backend.devices import fetch
from hessagd._problem.binding import Binding
from hessagd._problem.run import Level, Point, Report, Stats
from hessagd._result import History, Progress
from hessagd._status import RUNNING, Note, Status

# Compiled code cannot be interrupted, so it runs in slices of about this many seconds.
_SLICE_SECONDS = 0.2
# A slice first maps its working memory, which with long vectors takes most of a step. So it may run on, up to a second.
_SLICE_SECONDS_PER_VARIABLE = 1e-6
# A slice grows by at most this factor, in case gradients become dearer as the run goes on.
_SLICE_GROWTH = 8
# Gradients within which many runs end.
_BRIEF_RUN = 256


class _Facts(NamedTuple):
    """Everything on the host that a decision depends on."""

    asked_to_stop: float
    interrupted: float
    sees_every_step: float
    overdue: float  # seconds past `max_seconds`
    seconds: float  # that the last slice took


class Pace:
    """The least time for each gradient that a slice of one compiled program has taken."""

    seconds = math.inf


class OutOfTime(Exception):
    """A piece of work was not begun, because of `max_seconds` or Ctrl-C."""


class Monitor:
    """Watches a run between compiled slices. Where the slices fall never changes the iterates.

    Use it as a context manager. Inside, a first Ctrl-C asks the run to stop after the current slice, and a second
    one at once. That one is swallowed too, once there is a point to fall back on. A warm run of cheap steps leaves
    Ctrl-C alone during its first slice, so that a Python loop over brief solves can be interrupted.
    """

    def __init__(
        self,
        *,
        max_seconds: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        progress: bool = False,
        history: bool = False,
    ) -> None:
        check_type("callback", callback, (Callable, type(None)), "a function of one argument")
        self._started = self._last_time = time.perf_counter()
        self._max_seconds = (
            math.inf
            if max_seconds is None
            else check_number("max_seconds", max_seconds, finite=False)
        )
        self._callback, self._shows_progress = callback, progress
        self._errors: Any = (
            callback is not None and np.geterr()
        )  # the drivers silence NumPy's warnings, but not the user's
        self._records: list[Report] | None = [] if history else None
        self._to_tree: Callable[[Array], PyTree] = lambda x: x
        self._shared = self._interrupted = self._handles_signal = self._may_be_brief = False
        self._slice_seconds, self._pace = _SLICE_SECONDS, Pace()
        self._bar: Any = None
        self._latest: tuple[Report, Point] | None = None
        #: The last report and its best point, if a KeyboardInterrupt cut the run short.
        self.fallback: tuple[Report, Point] | None = None
        #: Whether each slice is one step.
        self.sees_every_step = callback is not None or bool(history)
        #: The gradients that the next slice may spend.
        self.slice = 1
        #: Why the host stopped the run, if it did.
        self.stop: tuple[Status, Note] | None = None

    def attach(
        self, binding: Binding, step_nanoseconds: float | None = None, pace: Pace | None = None
    ) -> None:
        """Learn about the problem. The `pace` of earlier runs is read, and brought up to date."""
        self._pace = pace or self._pace
        self._to_tree, self._shared = binding.tree, binding.placement.spans_processes
        self._slice_seconds = min(
            max(_SLICE_SECONDS, _SLICE_SECONDS_PER_VARIABLE * binding.problem.size), 1.0
        )
        if (
            step_nanoseconds is not None and not self._shared
        ):  # processes first agree on their options
            # A tenth of a slice. The estimate may be off by any factor, so a deadline needs the clock too.
            seconds = max(
                step_nanoseconds / 1e9, 0 if self._max_seconds == math.inf else self._pace.seconds
            )
            self.slice = _power_of_two(0.1 * min(_SLICE_SECONDS, self._max_seconds) / seconds)
            self._may_be_brief = (
                self._pace.seconds < math.inf
                and self.slice >= _BRIEF_RUN
                and not self.sees_every_step
            )

    def __enter__(self) -> "Monitor":
        if self._shows_progress:
            from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import, and seldom needed)

            self._bar = tqdm(desc="hessagd", unit=" gradients")
        if not self._may_be_brief:
            self._catch_interrupts()
        return self

    def _catch_interrupts(self) -> None:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._may_be_brief = False
        self._handles_signal = (
            in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._handles_signal:
            signal.signal(signal.SIGINT, self._on_interrupt)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if (
            self._handles_signal and signal.getsignal(signal.SIGINT) == self._on_interrupt
        ):  # the user may have set one
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()
        if kind is not KeyboardInterrupt or self._latest is None:
            return False
        self.stop = (Status.STOPPED, Note.INTERRUPTED)
        self.fallback = self._latest[0]._replace(status=RUNNING), self._latest[1]
        return True

    def _on_interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def require_time(self, nanoseconds: float) -> None:
        if (
            self._interrupted
            or time.perf_counter() - self._started + nanoseconds / 1e9 > self._max_seconds
        ):
            raise OutOfTime

    def goes_on(self, report: Report, best: Point) -> bool:
        """Take in the report of a slice, with its best point. Returns whether the run should continue."""
        before = self._latest[0] if self._latest else None
        self._latest = report, best
        spent = report.n_grad - (before.n_grad if before else 0)
        if self._records is not None and (before is None or report[2:5] != before[2:5]):
            self._records.append(report)
        if self._bar is not None:
            details = (
                f"value={report.value:.6g}, |grad|={report.grad_norm:.2e}, Hessians={report.n_hess}"
            )
            self._bar.set_postfix_str(details, refresh=False)
            self._bar.update(spent)
        asked_to_stop = spent > 0 and self._ask_callback(report, best.x)
        now = time.perf_counter()
        overdue, seconds = now - self._started - self._max_seconds, now - self._last_time
        if spent:
            self._pace.seconds = min(self._pace.seconds, max(seconds, 1e-9) / spent)
        facts = _Facts(asked_to_stop, self._interrupted, self.sees_every_step, overdue, seconds)
        facts = _agreed(facts) if self._shared else facts
        self._last_time, self.sees_every_step = now, bool(facts.sees_every_step)
        if facts.interrupted:
            self.stop = (Status.STOPPED, Note.INTERRUPTED)
        elif facts.asked_to_stop:
            self.stop = (Status.STOPPED, Note.NONE)
        elif facts.overdue >= 0:
            self.stop = (Status.MAX_SECONDS, Note.NONE)
        if report.status != RUNNING or self.stop is not None:
            return False
        if self._may_be_brief:
            self._catch_interrupts()
        if spent:
            aim = min(self._slice_seconds, -facts.overdue)
            self.slice = _power_of_two(
                min(spent * aim / max(facts.seconds, 1e-9), _SLICE_GROWTH * self.slice)
            )
        return True

    def _ask_callback(self, report: Report, x: Array) -> bool:
        if self._callback is None:
            return False
        progress = Progress(self._to_tree(x), report.value, report.grad_norm, *report[2:5])
        try:
            with np.errstate(**self._errors):
                answer = self._callback(progress)
        except StopIteration:
            return True
        # Only a boolean stops the run: `file.write`, say, returns a number.
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(
            answer
        )

    def watch(self, stats: Stats, best: Point, level: Level) -> Stats:
        """The same for a driver that has the numbers on the host. The run comes back ended if it should not go on."""
        return stats if self.goes_on(Report.of(stats, level), best) else self.ended(stats)

    def ended(self, stats: Stats) -> Stats:
        """A run that has not ended by itself gets the host's reason to stop it, if there is one."""
        return stats if self.stop is None else stats.ended(True, *self.stop)

    def noted(self, stats: Stats) -> Stats:
        """After the run. A Ctrl-C that came too late to stop it must still show."""
        return stats.noted(self._interrupted, Note.INTERRUPTED)

    def history(self, stats: Stats, best: Level) -> History | None:
        if self._records is None:
            return None
        last = Report.of(stats, fetch(best))
        records = [record for record in self._records if record[2:5] != last[2:5]] + [last]
        columns = {
            name: np.array([getattr(record, name) for record in records])
            for name in History._fields[:-1]
        }
        return History(**columns, refreshed=np.diff(columns["n_hess"], prepend=0) > 0)


def _power_of_two(gradients: float) -> int:
    """Few distinct sizes, so that each is uploaded once."""
    return 1 << int(math.log2(min(max(gradients, 1), UNLIMITED)))


def _agreed(facts: _Facts) -> _Facts:
    """The largest of each fact over all processes. Processes that took different decisions would deadlock."""
    from jax.experimental import multihost_utils  # noqa: PLC0415 (only distributed runs need it)

    return _Facts(
        *multihost_utils.process_allgather(np.array(facts, np.float32)).max(axis=0).tolist()
    )
