"""Plain-words notes on a fit. Those with a category are also issued as warnings."""

from dataclasses import dataclass, replace

from e2bstats.errors import E2BWarning


@dataclass(frozen=True)
class Note:
    """A sentence or two. A note with a `category` is also issued as a warning."""

    text: str
    category: type[E2BWarning] | None = None

    def within(self, label: str) -> "Note":
        """Say which subgroup the note is about, if there are any."""
        return replace(self, text=f"In {label}: {self.text}") if label else self


def p_is(pvalue: float) -> str:
    """Word a p-value for a sentence."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.1g}"
