"""Keeps the threads of BLAS asleep for small matrices.

Once woken they spin for a tenth of a second, while XLA's own threads need the cores.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import threadpoolctl

# OpenBLAS wakes them from this many rows on, and they repay it from that many.
_WAKES, _REPAYS = 26, 400
# The number of threads belongs to the process, so two callers must not restore each other's.
_lock = threading.RLock()


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock, _libraries().limit(limits=1):
        yield


def quietly(function: Callable[..., Any], *matrices: Any) -> Any:
    if not _WAKES <= max(max(matrix.shape) for matrix in matrices) < _REPAYS:
        return function(*matrices)
    with one_thread():
        return function(*matrices)
