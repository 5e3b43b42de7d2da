"""The keywords that say how to read a table."""

from collections.abc import Mapping
from dataclasses import dataclass

from e2bstats.design.family import Family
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

    def check_two_way(self) -> None:
        """Refuse what cannot go with two kinds of cluster."""
        others = {"strata": self.row_arguments["strata"], "target": self.target}
        for keyword in (keyword for keyword, value in others.items() if value is not None):
            raise E2BError(
                f"{keyword} takes the clusters to be what was sampled, which two crossed kinds "
                "cannot both be. Give one."
            )

    def check_absorbing(self, outcome_form: str) -> None:
        """Refuse the outcomes and populations that cannot go with fixed effects."""
        if outcome_form or not Family.of(self.family or "gaussian").linear:
            raise E2BError(
                "absorb subtracts the fixed effects from the outcome, so they must add to its "
                "mean. Leave family out, and fit a plain outcome: a 0/1 indicator, a rate, or a "
                "log. For a factor with many rows in each level, C() after '|' serves every family."
            )
        if self.row_arguments["time"] is not None:
            raise E2BError(
                "time= follows each unit's past, and absorb compares it with its own future too. "
                "Keep one of them. In a panel, the column of periods is a factor to absorb."
            )
        others = self.other_populations
        if self.missing_outcome == "reweight":
            others.append("missing_outcome='reweight'")
        for keyword in others:
            raise E2BError(
                f"With absorb, only the rows' own changes are compared, so {keyword} has nothing "
                "to aim the weights with. Leave it out, or choose units with subset=."
            )
