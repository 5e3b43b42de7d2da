"""Ignore warnings in one thread, and leave the process's filters as they were.

`warnings.catch_warnings` will not do: it swaps one list that all threads share.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_spared: ContextVar[type[Warning] | None] = ContextVar("spared", default=None)


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        spared = _spared.get()
        return spared is not None and not issubclass(category, spared)


class _Ignored(Warning, metaclass=_ByThread):
    """A category that covers other warnings only for code that runs inside `ignoring`."""


_FILTER = ("ignore", None, _Ignored, None, 0)


class _SharedFilter:
    """Keeps `_FILTER` in front for as long as any thread needs it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            filters: Any = warnings.filters
            if not self._users:
                self._list = filters
                self._before = list(filters)
                self._modules = len(sys.modules)
            self._overlapped = self._users > 0
            self._users += 1
            if filters[:1] != [_FILTER]:
                filters.insert(0, _FILTER)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users:
                return
            # Libraries add filters when imported, and leak their own when threads interleave.
            if self._overlapped or len(sys.modules) != self._modules:
                self._list[:] = self._before
                if _FILTER in warnings.filters:
                    warnings.filters = self._list
            filters: Any
            for filters in (self._list, warnings.filters):
                while _FILTER in filters:
                    filters.remove(_FILTER)


_shared = _SharedFilter()


@contextmanager
def ignoring(but: type[Warning]) -> Iterator[None]:
    """Ignore this thread's warnings, except those of the category `but`."""
    if _spared.get() is not None:
        yield
        return
    token = _spared.set(but)
    try:
        with _shared:
            yield
    finally:
        _spared.reset(token)
