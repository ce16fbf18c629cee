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
# In a product with a vector, some builds wake them from this many entries on.
_WAKING_ENTRIES = 9216
# The number of threads belongs to the process, so two callers must not restore each other's.
_lock = threading.RLock()


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """`threadpool_limits` takes three times as long, to describe each library first."""
    with _lock:
        before = [(library, library.get_num_threads()) for library in _libraries()]
        threaded = [(library, threads) for library, threads in before if threads != 1]
        try:
            for library, _ in threaded:
                library.set_num_threads(1)
            yield
        finally:
            for library, threads in threaded:
                library.set_num_threads(threads)


def quietly(function: Callable[..., T], *matrices: Matrix) -> T:
    """`function(*matrices)`, on one thread unless the matrices are large."""
    size = max(max(matrix.shape) for matrix in matrices)
    if not _WAKING_SIZE <= size < _REPAYING_SIZE:
        return function(*matrices)
    with one_thread():
        return function(*matrices)


def matrix_times_vector(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, in either order. It is over too soon for threads to repay their waking."""
    if max(a.size, b.size) < _WAKING_ENTRIES:
        return a @ b
    with one_thread():
        return a @ b
