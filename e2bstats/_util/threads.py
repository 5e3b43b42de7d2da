"""Control of threads, so that results do not depend on how many there are."""

import threading
from collections.abc import Callable, Iterator, Sequence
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
        if min(threads, len(tasks)) <= 1:
            return list(map(function, tasks))
        results = [None for _ in tasks]
        waiting = iter(list(enumerate(tasks)))

        def work() -> None:
            for position, task in waiting:
                results[position] = function(task)

        # This thread works too, as starting one can take as long as a task.
        others = min(threads, len(tasks)) - 1
        with ThreadPoolExecutor(others) as pool:
            # The context carries numpy's error state and the silencing of warnings.
            futures = [pool.submit(copy_context().run, work) for _ in range(others)]
            work()
            for future in futures:
                future.result()
        return results


def prefetched(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Yield `function` of each task. Any spare thread works on the next in the meantime."""
    with single_blas_thread() as threads:
        alone = threads == 1
    if alone:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(copy_context().run, function, tasks[0])
        for task in tasks[1:]:
            result = coming.result()
            coming = pool.submit(copy_context().run, function, task)
            yield result
        yield coming.result()
