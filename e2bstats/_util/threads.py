"""Control of threads, so that results do not depend on how many there are."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class OneThread:
    """Holds a library to one thread. Of overlapping users, the last to leave restores it.

    `limit` applies the limit, and returns the former number of threads and a way back.
    """

    def __init__(self, limit: Callable[[], tuple[int, Callable[[], None]]]) -> None:
        self._limit = limit
        self._lock = threading.Lock()
        self._held: list[tuple[int, Callable[[], None]]] = []

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Yield the number of threads that the library had."""
        with self._lock:
            self._held.append(self._limit())
            threads = self._held[0][0]
        try:
            yield threads
        finally:
            with self._lock:
                _, restore = self._held.pop()
                if not self._held:
                    restore()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit_blas() -> tuple[int, Callable[[], None]]:
    threads = max((library.num_threads for library in _blas().lib_controllers), default=1)
    return threads, _blas().limit(limits=1).restore_original_limits


# BLAS threads slow down the small products of one block of rows. They also change rounding,
# which training magnifies.
single_blas_thread = OneThread(_limit_blas)


def thread_map(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Apply `function` to each item, on the threads that BLAS would have used."""
    with single_blas_thread() as threads:
        if threads == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(min(threads, len(items))) as pool:
            # The context carries numpy's error state and the silencing of warnings.
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
