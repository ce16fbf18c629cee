"""Keeps the threads of BLAS asleep for small matrices.

Once woken they spin for a tenth of a second, while XLA's own threads need the cores.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import threadpoolctl

from hessagd._backend.types import Matrix, Tensor

T = TypeVar("T")

# OpenBLAS wakes its threads from this many rows on.
_WAKING_SIZE = 26
# From this many they repay it.
_REPAYING_SIZE = 400
# In a product with a vector it does so from this many entries on, or for one row from that many.
_WAKING_ENTRIES = 460_800
_WAKING_ROW = 10_000
# The number of threads belongs to the process, so two callers must not restore each other's.
_lock = threading.RLock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock, _libraries().limit(limits=1):
        yield


def quietly(function: Callable[..., T], *matrices: Matrix) -> T:
    """`function(*matrices)`, on one thread unless the matrices are large."""
    size = max(max(matrix.shape) for matrix in matrices)
    if not _WAKING_SIZE <= size < _REPAYING_SIZE:
        return function(*matrices)
    with one_thread():
        return function(*matrices)


def matrix_times_vector(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, in either order. It is over too soon for threads to repay their waking."""
    is_one_row = a.size == b.size
    if max(a.size, b.size) < (_WAKING_ROW if is_one_row else _WAKING_ENTRIES):
        return a @ b
    with one_thread():
        return a @ b
