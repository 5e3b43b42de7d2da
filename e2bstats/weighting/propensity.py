"""Models of the treatment given the confounders, and inverse propensity weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import ALL, Array, solve_gram, some_rows
from e2bstats._util.warning_filters import quiet
from e2bstats.design.constraints.basis import build_basis
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import NO_VARIANCE
from e2bstats.design.treatment.single import Discrete, Treatment
from e2bstats.errors import check_choice, check_number
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.method import Method, Traits
from e2bstats.weighting.weights import Weighting

TRIM = 0.05  # the paper's quantile for winsorizing
_MOST_ROWS = 50_000  # a small network gains nothing from more


def _estimator(discrete: bool, a: Array, model: str, seed: int) -> Any:
    from sklearn import linear_model, neural_network

    if model == "linear":
        if discrete:
            return linear_model.LogisticRegression(C=1e8, tol=1e-8, max_iter=1000)
        return linear_model.LinearRegression()
    # Early stopping needs a validation set that holds every level.
    enough = (np.bincount(a.astype(int)).min() if discrete else len(a)) >= 20
    return (neural_network.MLPClassifier if discrete else neural_network.MLPRegressor)(
        hidden_layer_sizes=(30,),
        learning_rate_init=0.01,
        alpha=0.01 if enough else 10.0,
        early_stopping=bool(enough),
        validation_fraction=0.2,
        n_iter_no_change=20,
        max_iter=400,
        random_state=seed % 2**32,
    )


def _predicted(levels: int, x: Array, a: Array, s: Array, model: str, seed: int) -> Array:
    """Return E[a | x] (n, 1), or the chances of all `levels` but the first."""
    if not x.shape[1]:
        columns = a[:, None] == np.arange(1, levels) if levels else a[:, None]
        return np.tile(s @ columns / s.sum(), (len(a), 1))
    estimator = _estimator(bool(levels), a, model, seed)
    rows = ALL if model == "linear" else some_rows(len(a), _MOST_ROWS, seed)
    with quiet():
        estimator.fit(x[rows], a[rows], sample_weight=s[rows] / s[rows].mean())
        if not levels:
            return np.asarray(estimator.predict(x))[:, None]
        chances = np.zeros((len(a), levels))
        chances[:, estimator.classes_.astype(int)] = estimator.predict_proba(x)
    return chances[:, 1:]


def predicted_treatment(sample: Sample, model: str, seed: int) -> Array:
    """Return E[a | x] for each row, as a matrix like `Sample.treated`."""
    return _predicted(len(sample.treatment.levels), sample.x[:], sample.a, sample.s, model, seed)


def densities_from(sample: Sample, predicted: Array, least: float = 1e-12) -> Array:
    """Return log p(a) and log p(a | x) (n, 2), given E[a | x] as `predicted`, as for IPW."""
    return sample.treatment.log_densities(sample.a, predicted, sample.s / sample.n, least)


def modelled_densities(models: WorkingModels) -> Array:
    """Return log p(a) and log p(a | x) of `models.ordered`, from a ridge on the wide features."""
    if models.sample.treatment.members:
        return log_densities(models.ordered, "linear", models.seed)
    return densities_from(models.ordered, models.predicted_treatment, least=0.01)


def log_densities(sample: Sample, model: str, seed: int) -> Array:
    """Model and return log p(a) and log p(a | x) (n, 2); over time, of staying too."""
    return _in_sequence(sample if sample.later_pasts else sample.take(ALL), model, seed)


def _in_sequence(sample: Sample, model: str, seed: int) -> Array:
    """Return those of the doses, each given the earlier ones, and of having the outcome.

    Each model is fitted to all the units that were still there.
    """
    if not (sample.treatment.members or sample.n_target_only):
        return densities_from(sample, predicted_treatment(sample, model, seed))
    units = sample.units
    measured = units.measured
    total = np.zeros((sample.n, 2))
    earlier = np.empty((len(units), 0))

    def add(variable: Treatment, values: Array, period: int) -> None:
        rows = units.seen_in(period)
        values = values[rows]
        if _follows_from(earlier[rows], variable.columns(values)):  # with or without confounders
            return
        s = units.s[rows]
        past = np.hstack([earlier, measured.values[:, measured.period <= period]])
        for column, given in zip(total.T, (earlier, past)):
            predicted = _predicted(len(variable.levels), given[rows], values, s, model, seed)
            column += variable.log_densities(values, predicted, s / s.sum(), 1e-12)[: sample.n, 1]

    each = sample.treatment.split(units.a)
    for period, (member, values) in enumerate(each):
        add(member, values, period)
        earlier = np.hstack([earlier, member.columns(values)])
        is_last = period + 1 == len(each)
        stays = np.arange(len(units)) < sample.n if is_last else units.seen_in(period + 1)
        add(Discrete("", "", (False, True), (), 0), 1.0 * stays, period)
    return total


def _follows_from(earlier: Array, columns: Array) -> bool:
    """Tell whether some columns (m, j) are constant, or a line in the `earlier` doses (m, k)."""
    design = np.column_stack([np.ones(len(earlier)), earlier])
    residuals = columns - design @ solve_gram(design.T @ design, design.T @ columns)
    return bool(np.mean(residuals**2) < NO_VARIANCE)


@dataclass(frozen=True)
class InversePropensity(Method):
    """Stabilized weights p(a) / p(a | x), winsorized at the quantiles `trim` and 1 - `trim`.

    Unless the `model` was `chosen` by the user, it follows the treatment.
    """

    model: str
    trim: float
    estimand: str = "ATE"
    chosen: bool = True

    def __post_init__(self) -> None:
        check_choice("propensity", self.model, ("network", "linear"))
        check_number("trim", self.trim, 0, 0.5)

    def suited_to(self, treatment: Treatment) -> "InversePropensity":
        """A network in every period compounds its random starts, until the seed decides."""
        return replace(self, model="linear") if treatment.periods and not self.chosen else self

    @property
    def traits(self) -> Traits:
        if self.estimand == "ATO":
            return Traits("ipw", "Overlap weighting (logistic regression)")
        trimmed = f", winsorized at {100 * self.trim:g}%" if self.trim else ""
        return Traits("ipw", f"Inverse propensity weighting ({self.model} model{trimmed})", "trim")

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Return Eq. 3's weights f̃(a) f̃(x) / f(a, x) (n), with the true margins for f̃.

        That case of Definition 1 is the stabilized weight f(a) / f(a | x).
        """
        if sample.target.tilt is not None:  # bounded already, so not winsorized
            return Weighting(sample.target_weights, build_basis(sample))
        if (focal := sample.target.focal) is None:
            logs = np.subtract(*_in_sequence(sample, self.model, seed).T)
        else:  # times p(focal | x) / p(focal)
            predicted = predicted_treatment(sample, self.model, seed)
            aimed = sample.changed(a=np.full(sample.n, float(focal)))
            logs = np.subtract(*densities_from(sample, predicted).T)
            logs += densities_from(aimed, predicted)[:, 1] - np.log(
                sample.s @ (sample.a == focal) / sample.n
            )
        return Weighting(winsorized(sample, logs, self.trim), build_basis(sample))


def winsorized(sample: Sample, logs: Array, trim: float) -> Array:
    """Return weights s·exp(logs) (n) with mean 1, holding `logs` within their `trim` quantiles."""
    logs = np.clip(logs, *np.quantile(logs, [trim, 1 - trim]))
    weights = sample.s * np.exp(logs - logs.max())
    return np.asarray(weights / weights.mean())
