"""The host's side of a run: the clock, Ctrl-C, the callback, the progress bar and the history.

Compiled code cannot be interrupted, so it runs in *slices*, and the monitor looks in between.
Where the slices fall never changes the iterates.
"""

import math
import signal
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np

from hessagd._backend.checks import UNLIMITED, check_number, check_type
from hessagd._backend.devices import fetch
from hessagd._backend.types import Count, PyTree, Vector
from hessagd._problem.binding import Binding
from hessagd._problem.point import Level, Point
from hessagd._problem.run import Run, Stats
from hessagd._result import History, Progress
from hessagd._status import Note, Status

if TYPE_CHECKING:
    from tqdm import tqdm

Callback = Callable[[Progress], object]

# A slice lasts about this long.
_SLICE_SECONDS = 0.2
# It first maps its working memory, which with long vectors takes most of a step. So it may run on
# for this long for each variable, up to a second.
_SLICE_SECONDS_PER_VARIABLE = 1e-6
# A slice grows by at most this factor, in case gradients become dearer as the run goes on.
_SLICE_GROWTH = 8
# The first slice aims at this share of the usual time, since it rests on an estimate.
_FIRST_SHARE = 0.1
# Gradients within which many runs end.
_BRIEF_RUN = 256


class Watcher(Protocol):
    """What a driver asks of the host. The defaults are for a run that nobody watches."""

    sees_every_step: bool = False

    @property
    def wants_stop(self) -> bool:
        return False

    def end_of_slice(self, n_grad: Count, max_grads: Count) -> Count:
        """The count of gradients at which the inner loop must hand back."""
        return max_grads

    def watch(self, stats: Stats, best: Point, level: Level) -> Stats:
        """After a slice. `level` is that of the best point, on the host. It may end the run."""
        return stats

    def ended(self, stats: Stats) -> Stats:
        """A run that has not ended by itself gets the host's reason to stop it, if there is one."""
        return stats


class _Unwatched(Watcher):
    pass


UNWATCHED = _Unwatched()


class Pace:
    """The least time for each gradient that a slice of one compiled program has taken."""

    seconds = math.inf


class OutOfTime(Exception):
    """A piece of work was not begun, because of `max_seconds` or Ctrl-C."""


class _Facts(NamedTuple):
    """Everything on the host that a decision depends on."""

    asked_to_stop: float
    interrupted: float
    sees_every_step: float
    overdue: float  # seconds past `max_seconds`
    seconds: float  # that the last slice took


class _Record(NamedTuple):
    value: float
    grad_norm: float
    n_grad: int
    n_hess: int
    n_hvp: int

    @classmethod
    def of(cls, stats: Stats, level: Level) -> "_Record":
        return cls(float(level.value), float(level.grad_norm), *map(int, stats.counts))

    @property
    def queries(self) -> tuple[int, int, int]:
        return self.n_grad, self.n_hess, self.n_hvp


class Monitor(Watcher):
    """Use it as a context manager.

    Inside, a first Ctrl-C asks the run to stop after the current slice, and a second one at once.
    That one is swallowed too, once there is a point to fall back on. A warm run of cheap steps
    leaves Ctrl-C alone during its first slice, so that a Python loop over brief solves can be
    interrupted.
    """

    def __init__(
        self,
        *,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        history: bool = False,
    ) -> None:
        is_function = callback is None or callable(callback)
        check_type("callback", callback, is_function, "a function of one argument")
        self._started = self._last_time = time.perf_counter()
        self._max_seconds = math.inf
        if max_seconds is not None:
            self._max_seconds = check_number("max_seconds", max_seconds, finite=False)
        self._callback = callback
        # The drivers silence NumPy's warnings, but not for the user's code.
        self._user_errors: PyTree = None if callback is None else np.geterr()
        self._shows_progress = progress
        self._bar: tqdm | None = None
        self._records: list[_Record] | None = [] if history else None
        self._latest: Run | None = None
        self._to_tree: Callable[[Vector], PyTree] = lambda x: x
        self._spans_processes = False
        self._is_interrupted = False
        self._handles_signal = False
        self._may_be_brief = False
        self._slice_seconds = _SLICE_SECONDS
        self._pace = Pace()
        self._stop: tuple[Status, Note] | None = None
        self.sees_every_step = callback is not None or bool(history)
        #: The gradients that the next slice may spend.
        self.slice = 1
        #: The run as it was last seen, if a KeyboardInterrupt cut it short.
        self.fallback: Run | None = None

    def attach(self, binding: Binding) -> None:
        """Learn about the problem."""
        self._to_tree = binding.tree
        self._spans_processes = binding.placement.spans_processes
        for_memory = _SLICE_SECONDS_PER_VARIABLE * binding.problem.size
        self._slice_seconds = min(max(_SLICE_SECONDS, for_memory), 1.0)

    def expect(self, pace: Pace, step_nanoseconds: float) -> None:
        """Size the first slice. An estimate of 0 is none. The `pace` is brought up to date."""
        self._pace = pace
        if not step_nanoseconds or self._spans_processes:  # processes first agree on their options
            return
        seconds = step_nanoseconds / 1e9
        if self._max_seconds < math.inf:  # the estimate may be off by any factor
            seconds = max(seconds, pace.seconds)
        self.slice = _power_of_two(_FIRST_SHARE * min(_SLICE_SECONDS, self._max_seconds) / seconds)
        is_warm = pace.seconds < math.inf
        self._may_be_brief = is_warm and self.slice >= _BRIEF_RUN and not self.sees_every_step

    # Ctrl-C.

    def __enter__(self) -> Self:
        if self._shows_progress:
            from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import, and seldom needed)

            self._bar = tqdm(desc="hessagd", unit=" gradients")
        if not self._may_be_brief:
            self._catch_interrupts()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        # The user may have set a handler of their own meanwhile.
        if self._handles_signal and signal.getsignal(signal.SIGINT) == self._on_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()
        if kind is not KeyboardInterrupt or self._latest is None:
            return False
        self._stop = Status.STOPPED, Note.INTERRUPTED
        self.fallback = Run(self._latest.best, self.ended(self._latest.stats.resumed()))
        return True

    def _catch_interrupts(self) -> None:
        self._may_be_brief = False
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._handles_signal = True
            signal.signal(signal.SIGINT, self._on_interrupt)

    def _on_interrupt(self, *_: object) -> None:
        if self._is_interrupted:
            raise KeyboardInterrupt
        self._is_interrupted = True

    # During the run.

    def permit(self, nanoseconds: float) -> None:
        """Raise `OutOfTime` unless there is time for a piece of work."""
        elapsed = time.perf_counter() - self._started
        if self._is_interrupted or elapsed + nanoseconds / 1e9 > self._max_seconds:
            raise OutOfTime

    @property
    def wants_stop(self) -> bool:
        return self._stop is not None

    def ended(self, stats: Stats) -> Stats:
        return stats if self._stop is None else stats.ended(True, *self._stop)

    def end_of_slice(self, n_grad: Count, max_grads: Count) -> Count:
        return min(max_grads, n_grad + self.slice)

    def watch(self, stats: Stats, best: Point, level: Level) -> Stats:
        spent = int(stats.counts.n_grad)
        if self._latest is not None:
            spent -= int(self._latest.stats.counts.n_grad)
        self._latest = Run(best, stats)
        asked_to_stop = False
        if self.sees_every_step or self._bar is not None:
            asked_to_stop = self._show(_Record.of(stats, level), best.x, spent)
        facts = self._facts(asked_to_stop, spent)
        self.sees_every_step = bool(facts.sees_every_step)
        self._stop = _reason_to_stop(facts) or self._stop
        if self._stop is not None or not stats.is_running:
            return self.ended(stats)
        if self._may_be_brief:
            self._catch_interrupts()
        if spent:
            aim = min(self._slice_seconds, -facts.overdue)
            in_time = spent * aim / max(facts.seconds, 1e-9)
            self.slice = _power_of_two(min(in_time, _SLICE_GROWTH * self.slice))
        return stats

    def _facts(self, asked_to_stop: bool, spent: int) -> _Facts:
        now = time.perf_counter()
        seconds = now - self._last_time
        self._last_time = now
        if spent:
            self._pace.seconds = min(self._pace.seconds, max(seconds, 1e-9) / spent)
        facts = _Facts(
            asked_to_stop=asked_to_stop,
            interrupted=self._is_interrupted,
            sees_every_step=self.sees_every_step,
            overdue=now - self._started - self._max_seconds,
            seconds=seconds,
        )
        return _agreed(facts) if self._spans_processes else facts

    def _show(self, record: _Record, x: Vector, spent: int) -> bool:
        """To the history, the bar and the callback. Returns whether that asks the run to stop."""
        records = self._records
        if records is not None and (not records or records[-1].queries != record.queries):
            records.append(record)
        if self._bar is not None:
            details = (
                f"value={record.value:.6g}, |grad|={record.grad_norm:.2e}, Hessians={record.n_hess}"
            )
            self._bar.set_postfix_str(details, refresh=False)
            self._bar.update(spent)
        if self._callback is None or spent <= 0:
            return False
        progress = Progress(self._to_tree(x), *record)
        try:
            with np.errstate(**self._user_errors):
                answer = self._callback(progress)
        except StopIteration:
            return True
        # Only a boolean stops the run: `file.write`, say, returns a number.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(answer)

    # After it.

    def noted(self, stats: Stats) -> Stats:
        """A Ctrl-C that came too late to stop the run must still show."""
        return stats.noted(self._is_interrupted, Note.INTERRUPTED)

    def history(self, stats: Stats, best: Point) -> History | None:
        if self._records is None:
            return None
        last = _Record.of(stats, fetch(best.level))
        records = [record for record in self._records if record.queries != last.queries] + [last]
        columns = dict(zip(_Record._fields, map(np.array, zip(*records, strict=True)), strict=True))
        return History(**columns, refreshed=np.diff(columns["n_hess"], prepend=0) > 0)


def _reason_to_stop(facts: _Facts) -> tuple[Status, Note] | None:
    if facts.interrupted:
        return Status.STOPPED, Note.INTERRUPTED
    if facts.asked_to_stop:
        return Status.STOPPED, Note.NONE
    return (Status.MAX_SECONDS, Note.NONE) if facts.overdue >= 0 else None


def _power_of_two(gradients: float) -> int:
    """Few distinct sizes, so that each is uploaded once."""
    return 1 << int(math.log2(min(max(gradients, 1), UNLIMITED)))


def _agreed(facts: _Facts) -> _Facts:
    """The largest of each fact over all processes. If they decided apart they would deadlock."""
    from jax.experimental import multihost_utils  # noqa: PLC0415 (only distributed runs need it)

    gathered = multihost_utils.process_allgather(np.array(facts, np.float32))
    return _Facts(*gathered.max(axis=0).tolist())
