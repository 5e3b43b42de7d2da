"""Successes out of trials: `cbind(successes, failures) ~ a`."""

from dataclasses import dataclass

from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError
from e2bstats.regression.family import Family
from e2bstats.regression.kinds.mean import Kind


@dataclass(frozen=True)
class Trials(Kind):
    """The curve is the expected successes over the expected trials. `unit` names the failures."""

    unit: str
    word = "Probability"
    family = "binomial"
    bounded = True

    def label(self, outcome: str) -> str:
        return f"Probability of {outcome} and not {self.unit}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name != "Binomial":
            raise E2BError(
                "cbind(successes, failures) has the binomial family. Leave family out: the "
                "standard errors allow for overdispersion."
            )
