"""The keywords that say how to read a table."""

from collections.abc import Mapping
from dataclasses import dataclass

from e2bstats.errors import E2BError, listing
from e2bstats.formula.levels import Level


@dataclass(frozen=True)
class Request:
    """The arguments that shape the arrays. `row_arguments` are columns or their names.

    `flexible` is as in `Measured`. The others are the fitting functions' keywords.
    """

    row_arguments: Mapping[str, object]
    missing: str = "drop"
    moments: int = 1
    interactions: bool = False
    estimand: str = "ATE"
    focal: Level | None = None
    common_support: bool = False
    family: object = None
    target: object = None
    target_weights: object = None
    missing_outcome: str = "drop"
    cause: Level | None = None
    periods: object = None
    carry_forward: int = 0
    flexible: bool = False

    @property
    def other_populations(self) -> list[str]:
        """The keywords that ask for a population other than all units."""
        asked = {
            "target": self.target is not None,
            f"estimand={self.estimand!r}": self.estimand != "ATE",
            "common_support": self.common_support,
        }
        return [keyword for keyword, given in asked.items() if given]

    def check_over_time(self, treatments: list[str]) -> None:
        """Refuse what cannot go with several periods."""
        for keyword in self.other_populations:
            raise E2BError(
                f"With time= the population is all units at baseline, so {keyword} does not apply. "
                "Leave it out, or choose units by their baseline values."
            )
        if treatments[1:]:
            raise E2BError(
                f"With time= there is one treatment, but {listing(treatments)} stand only before "
                "'|'. List a modifier after '|' too."
            )
