"""The kinds of outcome: a mean, a rate, trials, a risk or restricted mean, and a hazard."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import snapped, written
from e2bstats.design.design import Design
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.cox import Cox
from e2bstats.regression.glm import Coefficients, fit_glm
from e2bstats.regression.product_limit import followed_to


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
    scale: ClassVar[str] = "difference"  # of a contrast, unless another is asked for
    effect: ClassVar[str] = "difference"  # the same in words

    @property
    def against(self) -> Array | None:
        """The dose (1) that the curve is a ratio against, if it has no level of its own."""
        return None

    @property
    def until(self) -> float:
        """The time up to which events count."""
        return np.inf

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

    @property
    def ceiling(self) -> float | None:
        """The most that a count can be for each unit of its size, if there is a limit."""
        return 1.0 if self.bounded else None

    def label(self, outcome: str) -> str:
        """Describe the curve."""
        return f"{self.word} {outcome}"

    def model_name(self, family: Family) -> str:
        """Name the model in a word."""
        return family.name.lower()

    def described(self, family: Family, competing: bool) -> str:
        """Describe the model, for an outcome that may have `competing` causes."""
        source = "from the cumulative incidence, " if competing else ""
        return f"{source}{family.name.lower()} family, {family.link_name.lower()} link"

    def units(self, family: Family) -> str:
        """Say what the coefficients are, if not in the outcome's units."""
        return "" if family.linear else f" ({family.link_name.lower()} scale)"

    def events(self, sample: Sample) -> float:
        """Count the events."""
        if sample.followup is None:
            return float(sample.y.sum())
        return float(sample.followup[:, 1] @ (sample.followup[:, 0] <= self.until))

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        """Refuse a family that does not suit."""

    def check_means(self, refusal: str) -> None:
        """Refuse what needs a curve of means, in these words, if this is none."""

    def size(self, family: Family, sample: Sample) -> Array | None:
        """Return each row's size (n) before any weighting."""
        return sample.size

    def with_pseudo_outcome(self, sample: Sample, outcome: str = "the event") -> Sample:
        """Fill in a `y` that depends on which rows are fitted together."""
        return sample

    def solve(
        self, family: Family, sample: Sample, weights: Array, y: Array
    ) -> Coefficients | None:
        """Fit a formula's curve, or return None if it has no finite fit."""
        return fit_glm(family, sample.curve, y, weights, sample.size)

    def as_glm(self, y: Array, fit: Coefficients, family: Family) -> Array:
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

    def as_glm(self, y: Array, fit: Coefficients, family: Family) -> Array:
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
    """The risk by a `horizon`, from the outcome of `robust_outcome.py`. `unit` names the time.

    Results saved in formats 2 and 3 have inverse probability of censoring weights for a `size`.
    """

    unit: str
    horizon: float
    word = "Risk"
    family = "binomial"
    bounded = True
    sizes_vary = False
    in_time: ClassVar[bool] = False

    @property
    def until(self) -> float:
        return self.horizon

    def label(self, outcome: str) -> str:
        return f"Risk of {outcome} by {self.unit} = {written(self.horizon)}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name not in ("Binomial", "Gaussian", "Poisson"):
            raise E2BError("A risk takes the binomial, gaussian or poisson family.")

    def with_pseudo_outcome(self, sample: Sample, outcome: str = "the event") -> Sample:
        assert sample.followup is not None
        if sample.censoring is not None:
            return sample
        time, event = sample.followup.T
        time = snapped(time, np.array([self.horizon]))
        sample = replace(sample, followup=np.column_stack([time, event]), size=None)
        self._check_followed(sample, time)
        censoring = Censoring(sample, self.horizon)
        seen = censoring.seen(self.horizon, self.in_time)
        if np.ptp(seen[sample.ended | (time >= self.horizon)]) == 0:
            raise DataError(
                f"By {self.unit} = {written(self.horizon)} there are "
                f"{'only' if seen.any() else 'no'} events ({outcome}), so the "
                f"{self.word.lower()} cannot vary. Choose another horizon."
            )
        y = censoring.outcome(self.horizon, self.in_time)
        return replace(sample, y=self.horizon - y if self.in_time else y, censoring=censoring)

    def _check_followed(self, sample: Sample, time: Array) -> None:
        ends = {where: followed_to(sample, rows) for where, rows in sample.arms_or_all.items()}
        for where, end in [("", time.max()), *ends.items()]:
            if end < self.horizon:
                raise DataError(
                    f"The horizon, {written(self.horizon)}, lies beyond follow-up{where}: the "
                    f"longest {shown(self.unit)} is {written(end, 10)}. Choose an earlier horizon."
                )

    def censoring(self, sample: Sample) -> Censoring:
        """Return the models behind the pseudo-outcome. A loaded result fits them again."""
        censoring = self.with_pseudo_outcome(sample).censoring
        assert isinstance(censoring, Censoring)
        return censoring

    def as_glm(self, y: Array, fit: Coefficients, family: Family) -> Array:
        size = np.ones(len(y)) if fit.size is None else fit.size
        if y[size == 0].any():  # an augmented outcome, which censored rows have too
            y = family.mean(fit.eta) + y - fit.expected(family)
            size = np.ones(len(y))
        return np.column_stack([y / np.where(size > 0, size, 1), size, np.zeros(len(y))])


@dataclass(frozen=True)
class RestrictedMean(Risk):
    """The mean time free of the event until the `horizon`: that less the time lost to it."""

    word = "Restricted mean"
    family = "gaussian"
    bounded = False
    in_time = True

    @property
    def ceiling(self) -> float:
        return self.horizon

    def label(self, outcome: str) -> str:
        return f"Mean time free of {outcome} until {self.unit} = {written(self.horizon)}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name not in ("Gaussian", "Poisson"):
            raise E2BError(
                "A restricted mean takes the gaussian family, or poisson for a log link."
            )


@dataclass(frozen=True)
class Hazard(Rate):
    """The curve is the hazard ratio against the dose, or position of a level, `reference`.

    Cox's score is a Poisson score whose exposure is the baseline hazard Λ(tᵢ). θ's first
    entry, the intercept, is fixed at zero.
    """

    reference: float | tuple[float, ...]
    ties: str = "breslow"
    word = "Hazard ratio"
    cox = True
    scale = "ratio"
    effect = "hazard ratio"

    @property
    def against(self) -> Array:
        return np.array([self.reference])

    def model_name(self, family: Family) -> str:
        return "cox"

    def described(self, family: Family, competing: bool) -> str:
        cause = "cause-specific " if competing else ""
        return f"{cause}Cox model in {self.unit}, with {self.ties.capitalize()}'s ties"

    def units(self, family: Family) -> str:
        return " (log hazard ratios)"

    def check_means(self, refusal: str) -> None:
        raise E2BError(refusal)

    def size(self, family: Family, sample: Sample) -> Array | None:
        fit = self.solve(family, sample, sample.s, sample.y)
        return np.ones(sample.n) if fit is None else fit.size  # the weighted fit will say why not

    def label(self, outcome: str) -> str:
        return f"Hazard ratio of {outcome}"

    def solve(
        self, family: Family, sample: Sample, weights: Array, y: Array
    ) -> Coefficients | None:
        if (model := self.model(sample, weights)) is None:
            return None
        size = model.hazard()
        c = sample.curve
        information = (c.T * (weights * size * model.risk)) @ c
        operator = c @ np.linalg.inv(information) * weights[:, None]
        operator[:, 0] = 0
        influence = np.column_stack([np.zeros(sample.n), model.influence])
        return Coefficients(np.r_[0, model.beta], operator, influence, model.z @ model.beta, size)

    def model(self, sample: Sample, weights: Array) -> Cox | None:
        """Fit the hazard on the curve's columns."""
        assert sample.followup is not None
        time, event = sample.followup.T
        z = sample.curve[:, 1:]
        return Cox.fit(time, event, weights, z, entry=sample.entry, efron=self.ties == "efron")


@dataclass(frozen=True)
class DiscreteHazard(Kind):
    """The curve is the chance of the event in a period, among those who began it.

    With the complementary log-log link, its slopes are log hazard ratios, as in a Cox model of
    grouped times (Prentice and Gloeckler 1978).
    """

    word = "Risk"
    bounded = True

    @property
    def terms(self) -> slice:
        return slice(1, None)

    def described(self, family: Family, competing: bool) -> str:
        cause = "cause-specific " if competing else ""
        return f"from a {cause}hazard in each period, {family.link_name.lower()} link"

    def label(self, outcome: str) -> str:
        return f"Risk of {outcome}"

    def units(self, family: Family) -> str:
        scales = {"cloglog": "log hazard ratios", "logit": "log odds ratios in a period"}
        return f" ({scales.get(family.link_name.lower(), f'{family.link_name.lower()} scale')})"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family.name != "Binomial" or not family.allows(family.mean(np.array([-9.0, 9.0]))):
            raise E2BError(
                "A period's hazard must stay within 0 and 1. Leave family out for hazard ratios, "
                "or pass family='binomial' for a pooled logistic regression."
            )


def restored(name: str, settings: dict[str, Any]) -> Kind:
    """Undo `Kind.name` and `Kind.settings`."""
    classes = Mean, Rate, Trials, Risk, RestrictedMean, Hazard, DiscreteHazard
    kinds = {kind.__name__.lower(): kind for kind in classes}
    kind: Kind = kinds[name](**settings)
    return kind


def kind_of(design: Design, sample: Sample, horizon: float | None, measure: str, ties: str) -> Kind:
    """Follow the outcome's form."""
    form = design.outcome_form
    unit = design.outcome_unit
    if ties != "breslow" and (form != "Surv" or horizon is not None):
        raise E2BError(
            "ties belongs to a Cox fit: Surv(time, event) with no horizon. Leave it out."
        )
    if measure != "risk" and horizon is None:
        raise E2BError(f"measure={measure!r} is the mean time until a horizon. Give horizon= too.")
    if horizon is not None:
        if form != "Surv":
            raise E2BError("horizon needs a time. Write the outcome as Surv(time, event).")
        if sample.entry is not None:
            remedy = "Surv(exit - entry, event), unless rows are pieces of a follow-up: pass unit="
            if design.later_rows is not None or "unit" in design.argument_names:
                remedy = "subtract each unit's first entry from its times, and stop at any break"
            raise E2BError(
                "With late entry, those who had the event before they could enter are unseen, and "
                "a risk from time 0 would leave them out. Leave out horizon and use survival(), or "
                f"count the time from entry: {remedy}."
            )
        return (Risk if measure == "risk" else RestrictedMean)(unit, float(horizon))
    if form != "Surv":
        return {"": Mean(), "offset": Rate(unit), "cbind": Trials(unit)}[form]
    if design.curve.names[0] != "Intercept":
        raise E2BError("A Cox model has no intercept to remove. Leave out '0 +' or '- 1'.")
    return Hazard(unit, sample.treatment.middle(sample.dose), ties)
