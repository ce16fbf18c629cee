"""Keeps the threads of BLAS asleep for small matrices.

Once woken they spin for a tenth of a second, while XLA's own threads need the cores.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import threadpoolctl

# OpenBLAS wakes them from this many rows on, and they repay it from that many.
_WAKES, _REPAYS = 26, 400


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The number of threads belongs to the process. So the first caller to enter sets it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _libraries().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def quietly(function: Callable[..., Any], *matrices: Any) -> Any:
    if not _WAKES <= max(max(matrix.shape) for matrix in matrices) < _REPAYS:
        return function(*matrices)
    with one_thread:
        return function(*matrices)
