"""Issue, collect or ignore warnings in one thread, and leave the process's filters alone.

`warnings.catch_warnings` will not do: it swaps one list that all threads share.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np

from e2bstats.errors import JOINT_CATEGORIES, E2BWarning, joint_category

_OURS = "e2bstats", "contextlib"  # which holds the wrapper of a method that is `quiet`
_silenced: ContextVar[bool] = ContextVar("silenced", default=False)
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _silenced.get() and not issubclass(category, E2BWarning)


class _Ignored(Warning, metaclass=_ByThread):
    """A category that covers other warnings only for code that runs inside `quiet`."""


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
def quiet() -> Iterator[None]:
    """Silence other libraries in this thread; the caller checks the outcome and reports it."""
    shared = nullcontext() if _silenced.get() else _shared
    token = _silenced.set(True)
    try:
        with shared, np.errstate(all="ignore"):
            yield
    finally:
        _silenced.reset(token)


def _is_ignored(message: str, category: type) -> bool:
    for action, pattern, kind, *_ in warnings.filters:
        if issubclass(category, kind) and (pattern is None or pattern.match(message)):
            return action == "ignore"
    return False


def warn(message: str, category: type[E2BWarning]) -> None:
    """Issue a warning that points at the user's own line, or hand it to `collecting`."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    if category in JOINT_CATEGORIES:  # ignoring one problem must not hide the others
        heard = {kind for kind in category.__bases__ if not _is_ignored(message, kind)}
        category = joint_category(heard) if heard else category
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield a list that takes this thread's warnings from `warn`, in place of the filters."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
