"""Control of threads, so that results do not depend on how many there are."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held: list[tuple[int, Any]] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many it had. The last user to leave restores them.

    BLAS threads slow down the small products of one block of rows. They also change rounding,
    which training magnifies.
    """
    with _lock:
        threads = max((library.num_threads for library in _blas().lib_controllers), default=1)
        _held.append((threads, _blas().limit(limits=1)))
        threads = _held[0][0]
    try:
        yield threads
    finally:
        with _lock:
            limiter = _held.pop()[1]
            if not _held:
                limiter.restore_original_limits()


def thread_map(function: Callable[[Any], Any], tasks: list[Any]) -> list[Any]:
    """Apply `function` to each task, on the threads that BLAS would have used."""
    with single_blas_thread() as threads:
        if threads == 1:
            return list(map(function, tasks))
        with ThreadPoolExecutor(min(threads, len(tasks))) as pool:
            # The context carries numpy's error state and the silencing of warnings.
            futures = [pool.submit(copy_context().run, function, task) for task in tasks]
            return [future.result() for future in futures]
