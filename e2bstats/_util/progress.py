"""Progress on standard error: a bar for counted work, and a line that names a fit's stage."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tqdm import tqdm

_PATIENCE_SECONDS = 3  # before progress shows unasked, so that quick fits stay silent


@dataclass
class _Line:
    due: float
    label: str = ""
    bar: tqdm | None = None


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


def _wanted(show: bool | None) -> bool | None:
    """Turn the default off unless standard error is a terminal or a notebook's."""
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    watched = notebook or getattr(sys.stderr, "isatty", bool)()
    return False if show is None and not watched else show


@contextmanager
def following(show: bool | None) -> Iterator[None]:
    """Show the stages that run inside. With `show` None, only if watched work drags on."""
    show = _wanted(show)
    line = _Line(time.monotonic() + (0 if show else _PATIENCE_SECONDS))
    token = _line.set(None if show is False else line)
    try:
        yield
    finally:
        _line.reset(token)
        _clear(line)


def _clear(line: _Line | None) -> None:
    if line is not None and line.bar is not None:
        line.bar.close()
        line.bar = None


def stage(label: str) -> None:
    """Say that a stage begins."""
    if (line := _line.get()) is not None:
        _clear(line)
        line.label = label
        tick()


def tick() -> None:
    """Count a step of the current stage."""
    if (line := _line.get()) is None or time.monotonic() < line.due:
        return
    if line.bar is None:
        line.bar = tqdm(desc=line.label, bar_format="{desc}: step {n} [{elapsed}]", leave=False)
    line.bar.update()


@contextmanager
def progress_bar(total: int, label: str, show: bool | None) -> Iterator[tqdm]:
    """Yield a bar, which takes the place of the stage's line unless `show` is False."""
    line = _line.get()
    show = _wanted(show)
    patience = _PATIENCE_SECONDS if line is None else max(line.due - time.monotonic(), 0)
    if show is not False:
        _clear(line)
    token = _line.set(line if show is False else None)
    try:
        delay = patience if show is None else 0
        with tqdm(total=total, desc=label, disable=show is False, delay=delay, leave=False) as bar:
            yield bar
    finally:
        _line.reset(token)
