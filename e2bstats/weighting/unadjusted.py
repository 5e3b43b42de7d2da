"""No adjustment: the method behind ``y ~ a | 1``, whichever function was called."""

from dataclasses import dataclass

from e2bstats.design.basis import build_basis
from e2bstats.design.sample import Sample
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.method import WITHOUT_EQUATIONS, Errors, Weighting


@dataclass(frozen=True)
class Unadjusted:
    """The sampling weights, as they are."""

    name = "unadjusted"
    title = "Unadjusted fit"
    covariances = WITHOUT_EQUATIONS | {"sandwich": Errors.KNOWN_WEIGHTS}
    baseline = None

    def prepare(self, models: WorkingModels, seed: int) -> "Unadjusted":
        return self

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        return Weighting(sample.s, build_basis(sample))
