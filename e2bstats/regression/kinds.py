"""The kinds of outcome: a mean, a rate, trials, a risk by a horizon, and a hazard."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import snapped, written
from e2bstats.design.build import Design
from e2bstats.design.family import Family
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.regression.censoring import censoring_error, censoring_weights
from e2bstats.regression.cox import Breslow
from e2bstats.regression.glm import CurveFit, fit_glm


@dataclass(frozen=True)
class Kind:
    """How an outcome enters the score equation, and what its curve is called.

    A `bounded` curve is a probability. A `cox` curve has no intercept, only ratios between doses.
    If `sizes_vary`, a row's expected size (exposure, trials) depends on its dose and confounders.
    """

    word: ClassVar[str] = "Mean"
    family: ClassVar[str] = "gaussian"
    bounded: ClassVar[bool] = False
    cox: ClassVar[bool] = False
    sizes_vary: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name under which it is stored."""
        return type(self).__name__.lower()

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that are stored."""
        return asdict(self)

    @property
    def terms(self) -> slice:
        """Selects the curve's columns that have a coefficient: a Cox model skips the intercept."""
        return slice(int(self.cox), None)

    def label(self, outcome: str) -> str:
        """Describe the curve."""
        return f"{self.word} {outcome}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        """Refuse a family that does not suit."""

    def prepared(self, sample: Sample, outcome: str = "the event") -> Sample:
        """Fill in the `y` and `size` that depend on which rows are fitted together."""
        return sample

    def solve(self, family: Family, sample: Sample, weights: Array, y: Array) -> CurveFit | None:
        """Fit a formula's curve, or return None if it has no finite fit."""
        return fit_glm(family, sample.curve, y, weights, sample.size)

    def size_error(self, sample: Sample, derivative: Array) -> Array | None:
        """Return the influence values (n, q) that estimated sizes add, given ∂θ/∂log size."""
        return None

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        """Return the outcome, a factor on the weights and the offset (n, 3) of an equal GLM."""
        size = np.ones(len(y)) if fit.size is None else fit.size
        return np.column_stack([y / size, size, np.zeros(len(y))])


@dataclass(frozen=True)
class Mean(Kind):
    """The curve is the outcome's mean."""

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        family.check_outcome(outcome, sample.y)


@dataclass(frozen=True)
class Rate(Kind):
    """The curve is the expected count over the expected exposure `unit`: `offset(log(t))`."""

    unit: str
    word = "Rate"
    family = "poisson"

    def label(self, outcome: str) -> str:
        return f"Rate of {outcome} per unit of {self.unit}"

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        assert fit.size is not None
        return np.column_stack([y, np.ones(len(y)), np.log(np.maximum(fit.size, 1e-100))])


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


@dataclass(frozen=True)
class Risk(Kind):
    """The risk by a `horizon`, with inverse probability of censoring weights.

    A row's size is the inverse of its chance of staying uncensored. `unit` names the time.
    """

    unit: str
    horizon: float
    word = "Risk"
    family = "binomial"
    bounded = True
    sizes_vary = False

    def label(self, outcome: str) -> str:
        return f"Risk of {outcome} by {self.unit} = {written(self.horizon)}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name not in ("Binomial", "Gaussian", "Poisson"):
            raise E2BError("A risk takes the binomial, gaussian or poisson family.")

    def prepared(self, sample: Sample, outcome: str = "the event") -> Sample:
        assert sample.followup is not None
        time, event = sample.followup.T
        time = snapped(time, np.array([self.horizon]))
        sample = replace(sample, followup=np.column_stack([time, event]))
        y = event * (time <= self.horizon)
        lost = (event == 0) & (time < self.horizon)
        self._check_followed(sample, time, lost)
        if not y.any() or y[~lost].all():
            raise DataError(
                f"By {self.unit} = {written(self.horizon)} there are {'only' if y.any() else 'no'} "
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
                    f"The horizon, {written(self.horizon)}, lies beyond follow-up{where}: the "
                    "longest "
                    f"{shown(self.unit)} is {written(time[rows].max(), 10)}. Choose an "
                    "earlier horizon."
                )

    def size_error(self, sample: Sample, derivative: Array) -> Array | None:
        return None if sample.size is None else censoring_error(sample, self.horizon, derivative)

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        size = np.ones(len(y)) if fit.size is None else fit.size
        if y[size == 0].any():  # an augmented outcome, which censored rows have too
            y, size = family.mean(fit.eta) + y - fit.expected(family), np.ones(len(y))
        return np.column_stack([y / np.where(size > 0, size, 1), size, np.zeros(len(y))])


@dataclass(frozen=True)
class Hazard(Rate):
    """The curve is the hazard ratio against the dose, or position of a level, `reference`.

    Breslow's score is a Poisson score whose exposure is the baseline hazard Λ(tᵢ). θ's first
    entry, the intercept, is fixed at zero.
    """

    reference: float
    word = "Hazard ratio"
    cox = True

    def label(self, outcome: str) -> str:
        return f"Hazard ratio of {outcome}"

    def solve(self, family: Family, sample: Sample, weights: Array, y: Array) -> CurveFit | None:
        if (model := cox_model(sample, weights)) is None:
            return None
        size, c = model.hazard(), sample.curve
        information = (c.T * (weights * size * model.risk)) @ c
        operator = c @ np.linalg.inv(information) * weights[:, None]
        operator[:, 0] = 0
        influence = np.column_stack([np.zeros(sample.n), model.influence])
        return CurveFit(np.r_[0, model.beta], operator, influence, model.z @ model.beta, size)


def cox_model(sample: Sample, weights: Array) -> Breslow | None:
    """Fit the hazard on the curve's columns."""
    assert sample.followup is not None
    time, event = sample.followup.T
    return Breslow.fit(time, event, weights, sample.curve[:, 1:])


def restored(name: str, settings: dict[str, Any]) -> Kind:
    """Undo `Kind.name` and `Kind.settings`."""
    kinds = {kind.__name__.lower(): kind for kind in (Mean, Rate, Trials, Risk, Hazard)}
    kind: Kind = kinds[name](**settings)
    return kind


def kind_of(design: Design, sample: Sample, horizon: float | None) -> Kind:
    """Follow the outcome's form."""
    form, unit = design.outcome_form, design.outcome_unit
    if horizon is not None:
        if form != "Surv":
            raise E2BError("horizon needs a time. Write the outcome as Surv(time, event).")
        return Risk(unit, float(horizon))
    if form != "Surv":
        return {"": Mean(), "offset": Rate(unit), "cbind": Trials(unit)}[form]
    if design.curve.names[0] != "Intercept":
        raise E2BError("A Cox model has no intercept to remove. Leave out '0 +' or '- 1'.")
    if sample.treatment.levels:
        return Hazard(unit, float(sample.treatment.reference))
    return Hazard(unit, float(np.quantile(sample.dose, 0.5, method="lower")))
