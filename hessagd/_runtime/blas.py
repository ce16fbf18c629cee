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
# The number of threads belongs to the process, so two callers must not restore each other's.
_lock = threading.Lock()


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def quietly(function: Callable[..., Any], *matrices: Any) -> Any:
    if not _WAKES <= max(max(matrix.shape) for matrix in matrices) < _REPAYS:
        return function(*matrices)
    with _lock, _libraries().limit(limits=1):
        return function(*matrices)
