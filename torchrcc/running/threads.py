"""Keep a run on one thread, and leave the caller's thread settings as they were.

A run is many small operations. Each one that is split ends at a barrier, where OpenMP's threads spin. That
costs more than the split gains, and a whole time slice whenever another process holds one of the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found
import torch
from threadpoolctl import ThreadpoolController

from torchrcc.graph.runner import threads_for_large_calls

Value = TypeVar("Value")

_lock = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """PyTorch and the BLAS use one thread. Large calls of the SIMD interpreter keep the caller's count."""
    with _lock:
        callers = torch.get_num_threads()
    with ExitStack() as stack:
        stack.callback(_set_for_this_thread, callers)
        _set_for_this_thread(1)
        stack.enter_context(_blas.limited())
        stack.enter_context(threads_for_large_calls(callers))
        yield


def _set_for_this_thread(count: int) -> None:
    """PyTorch's setter also changes what new threads start with, so a spare thread puts that back."""
    with _lock:
        if torch.get_num_threads() == count:
            return
        for_new_threads = _in_spare_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        _in_spare_thread(lambda: torch.set_num_threads(for_new_threads))


def _in_spare_thread(function: Callable[[], Value]) -> Value:
    with ThreadPoolExecutor(1) as spare:
        return spare.submit(function).result()


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # looking for them takes milliseconds


class _SharedBlas:
    """A BLAS has one count for the whole process: the first run sets it, and the last to end restores it.

    Both do so from a spare thread, since threadpoolctl heeds only the thread that set a limit while that one
    lives. For the same reason, a limit that the caller holds through threadpoolctl may stay in force.
    """

    def __init__(self) -> None:
        self._runs = 0
        self._limit: Any = None

    @contextmanager
    def limited(self) -> Iterator[None]:
        with _lock:
            if not self._runs:
                self._limit = _in_spare_thread(lambda: _blas_libraries().limit(limits=1))
            self._runs += 1
        try:
            yield
        finally:
            with _lock:
                self._runs -= 1
                if not self._runs:
                    _in_spare_thread(self._limit.restore_original_limits)


_blas = _SharedBlas()
