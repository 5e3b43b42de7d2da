"""Run numerical libraries on one thread, and put their settings back afterwards."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class SharedSetting:
    """A process-wide setting that overlapping threads hold together; the last one restores it."""

    def __init__(self, apply: Callable[[], Callable[[], None]]) -> None:
        self._apply = apply
        self._lock = threading.Lock()
        self._restorers: list[Callable[[], None]] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._restorers.append(self._apply())
        try:
            yield
        finally:
            with self._lock:
                restore = self._restorers.pop()
                if not self._restorers:
                    restore()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


# Rounding depends on the number of threads, and training magnifies rounding.
single_blas_thread = SharedSetting(lambda: _blas().limit(limits=1).restore_original_limits)
