"""The one channel for what the analyst should know: notes, and a way to collect them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from e2bstats.errors import DataWarning, E2BWarning


@dataclass(frozen=True)
class Note:
    """A sentence or two. A note with a `category` is also issued as a warning."""

    text: str
    category: type[E2BWarning] | None = None

    @property
    def warning(self) -> str:
        """The category's name, or "" if there is none."""
        return "" if self.category is None else self.category.__name__

    @property
    def message(self) -> str:
        """What it says when it is issued as a warning."""
        return self.text

    def within(self, label: str) -> "Note":
        """Say which subgroup the note is about, if there are any."""
        return replace(self, text=f"In {label}: {self.text}") if label else self


@dataclass(frozen=True, kw_only=True)
class Symptom(Note):
    """One sign of a cause. Its `clause` goes in their one warning, and its text in the summary."""

    clause: str


class Digest(Note):
    """One warning for several notes, which the summary gives in full."""

    @property
    def message(self) -> str:
        return f"{self.text} See summary()."


_collected: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


@contextmanager
def noting() -> Iterator[list[Note]]:
    """Collect what is noted inside. An outer collector sees none of it."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def note(text: str, category: type[E2BWarning] | None = DataWarning) -> None:
    """Tell the innermost collector, if there is one, what was assumed or looks wrong."""
    if (notes := _collected.get()) is not None:
        notes.append(Note(text, category))
