"""The risk of an event by a horizon: `Surv(time, event)` with `horizon=`."""

from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.regression.censoring import censoring_error, censoring_weights
from e2bstats.regression.family import Family
from e2bstats.regression.glm import CurveFit
from e2bstats.regression.kinds.mean import Kind


@dataclass(frozen=True)
class Risk(Kind):
    """A row whose outcome is known stands also for those like it that were censored.

    Its size is the inverse of its chance of staying uncensored. `unit` names the time.
    """

    unit: str
    horizon: float
    word = "Risk"
    family = "binomial"
    bounded = True
    sizes_vary = False

    def label(self, outcome: str) -> str:
        return f"Risk of {outcome} by {self.unit} = {self.horizon:g}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name not in ("Binomial", "Gaussian", "Poisson"):
            raise E2BError("A risk takes the binomial, gaussian or poisson family.")

    def prepared(self, sample: Sample, outcome: str = "the event") -> Sample:
        assert sample.followup is not None
        time, event = sample.followup.T
        y = event * (time <= self.horizon)
        lost = (event == 0) & (time < self.horizon)
        self._check_followed(sample, time, lost)
        if not y.any() or y[~lost].all():
            raise DataError(
                f"By {self.unit} = {self.horizon:g} there are {'only' if y.any() else 'no'} "
                f"events ({outcome}), so the risk cannot vary. Choose another horizon."
            )
        if not lost.any() and sample.size is None:
            return replace(sample, y=y)
        size = censoring_weights(sample, self.horizon)
        return replace(sample, y=y * size, size=size)

    def _check_followed(self, sample: Sample, time: Array, lost: Array) -> None:
        treatment = sample.treatment
        arms = {f" in {treatment.name}[{v}]": sample.a == k for k, v in enumerate(treatment.levels)}
        for where, rows in ({"": np.ones(sample.n, bool)} | arms).items():
            if time[rows].max() < self.horizon and (lost[rows].any() or not where):
                raise DataError(
                    f"The horizon, {self.horizon:g}, lies beyond follow-up{where}: the longest "
                    f"{shown(self.unit)} is {time[rows].max():.10g}. Choose an earlier horizon."
                )

    def size_error(self, sample: Sample, pull: Array) -> Array | None:
        return None if sample.size is None else censoring_error(sample, self.horizon, pull)

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        size = np.ones(len(y)) if fit.size is None else fit.size
        if y[size == 0].any():  # an augmented outcome, which censored rows have too
            y, size = family.mean(fit.eta) + y - fit.expected(family), np.ones(len(y))
        return np.column_stack([y / np.where(size > 0, size, 1), size, np.zeros(len(y))])
