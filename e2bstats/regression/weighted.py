"""The weighted regression of the outcome on the dose: a formula's curve, or a local smoother."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from e2bstats._util.arrays import Array, row_products, sum_blocks
from e2bstats.design.curve.modifiers import Side
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import TAIL
from e2bstats.errors import DataError, listing
from e2bstats.regression.absorbing import on_all_rows
from e2bstats.regression.glm import Coefficients, fit_glm
from e2bstats.regression.kinds import Kind, Mean, Risk
from e2bstats.regression.smoother import Smoother

# One set of weights must serve the slopes of several treatments. Their curve's level counts for
# less, since most of its error is the population's, which no weights remove. That gains about 2%.
_LEVEL = 0.25
# Histories are compared at a dose that is held throughout, which few of them are. That effect, per
# SD of the dose, counts this much more. It has 10 to 15% less error so, and more adds nothing.
_HELD = 5.0


@dataclass(frozen=True)
class Reference:
    """The estimand: what θ would be if the true curve were known at the doses `a`.

    Near a fit, that is ``θ + matrixᵀ (true curve - mean)``. `curve` and `slope` are the curve's
    columns and μ′ there. With modifiers, the doses and the `modifier_columns` are those of the
    sample's `pairs`.
    """

    a: Array
    modifier_columns: Array
    matrix: Array
    mean: Array
    curve: Array
    slope: Array
    pairs: list[Side] | None = None

    def projected(self, of_dose: Callable[[Array], Array]) -> Array:
        """Return the estimand (U·D, q) for each product of U functions of the dose with d."""

        def block_sum(rows: slice) -> Array:
            products = row_products(of_dose(self.a[rows]), self.modifier_columns[rows])
            return products.T @ self.matrix[rows]

        return np.asarray(sum_blocks(len(self.a), 16, block_sum))


@dataclass(frozen=True)
class Linearization:
    """The regression as a linear map of the outcome, for any weights w.

    Window j estimates ``(Zⱼᵀ diag(w·kⱼ·μ′) Zⱼ)⁻¹ Zⱼᵀ diag(w·kⱼ) y`` and keeps the first `kept`
    entries. Z (windows, n, d) is the `design`, μ′ (n) the inverse link's `slope`, and k
    (windows, n) the `score_weight` μ′ / V times any kernel. `metric` turns the estimates' errors
    into values whose squares sum to the curve's mean squared error.
    """

    design: Array
    score_weight: Array
    slope: Array
    kept: int
    metric: Array

    def take(self, rows: Array) -> "Linearization":
        """Select rows in every window."""
        return replace(
            self,
            design=self.design[:, rows],
            score_weight=self.score_weight[:, rows],
            slope=self.slope[rows],
        )

    def unit_operator(self, weights: Array) -> Array:
        """Return each window's map (windows, d, n) from weighted outcomes to its coefficients."""
        scaled = self.design.transpose(0, 2, 1) * self.score_weight[:, None]
        information = (scaled * (weights * self.slope)) @ self.design
        return np.linalg.pinv(information, 1e-12, hermitian=True) @ scaled

    def operator(self, weights: Array) -> Array:
        """Return the map (q, n) from the outcomes to the curve, as the metric sees it."""
        return self.in_metric(self.unit_operator(weights)) * weights

    def in_metric(self, values: Array) -> Array:
        """Apply the metric to the kept coefficients of an array (windows, d, ...)."""
        return np.tensordot(self.metric, values[:, : self.kept].reshape(-1, *values.shape[2:]), 1)


@dataclass(frozen=True)
class Regression:
    """How the curve is fitted. θ is in orthonormal coordinates, or holds the knots' values."""

    family: Family
    smoother: Smoother | None = None
    kind: Kind = field(default_factory=Mean)

    @property
    def ordinary(self) -> "Regression":
        """The same regression for an ordinary outcome."""
        return replace(self, kind=Mean())

    def rows(self, sample: Sample) -> Array:
        """Return the matrix that turns θ into each unit's linear predictor."""
        return sample.curve if self.smoother is None else self.smoother.rows(sample.a)

    def fit(self, sample: Sample, weights: Array, y: Array | None = None) -> Coefficients:
        """Fit the sample's outcome, or `y` (n) in its place.

        This is the paper's weighted regression: one score equation for a formula's curve, or one at
        each knot, with kernel weights, for a smoother.
        """
        y = sample.y if y is None else y
        if sample.absorbs:
            within = self.fit(sample.within, weights, None if y is sample.y else sample.demeaned(y))
            return on_all_rows(sample, within, y)
        if self.smoother is None:
            fit = self.kind.solve(self.family, sample, weights, y)
            if fit is None:
                raise self._failure(sample)
            return fit
        knots = self.smoother.knots
        widths = self.smoother.widths(sample.a)
        theta = np.empty(len(knots))
        operator, influence = np.empty((2, len(knots), sample.n))
        for j, knot in enumerate(knots):
            for widening in 2.0 ** np.arange(8):  # a window of all 0s or all 1s has no finite fit
                kernel, design = self.smoother.window(sample.a, knot, widths[j] * widening)
                fit = fit_glm(self.family, design, y, weights * kernel, sample.size)
                if fit is not None:
                    break
            else:
                raise self._failure(sample)
            theta[j] = fit.theta[0]
            operator[j] = fit.operator.T[0]
            influence[j] = fit.influence.T[0]
        return Coefficients(theta, operator.T, influence.T, self.rows(sample) @ theta, sample.size)

    def _failure(self, sample: Sample) -> DataError:
        treatment = sample.treatment
        model = f"the {self.family.name.lower()} family"
        names = treatment.curve_names[self.kind.terms]
        model = "a Cox model" if self.kind.cox else model
        empty = [v for k, v in enumerate(treatment.levels) if not sample.y[sample.a == k].any()]
        model += (
            f": there are no events where {treatment.name} is {listing(empty)}" if empty else ""
        )
        remedies = ["use a simpler curve"] if sample.modifiers or not treatment.discrete else []
        if any(len(variable.levels) > 2 for variable in sample.variables):
            remedies.append("merge levels")
        if isinstance(self.kind, Risk):
            remedies.append("choose another horizon")
        if self.kind.cox:
            remedies.append("compare risks with horizon= and family='gaussian'")
        elif isinstance(self.kind, Mean | Risk) and not self.family.linear:
            remedies.append("take differences with family='gaussian'")
        advice = ", or ".join(remedies or ["compare the counts with an exact test"])
        return DataError(
            f"The curve ({listing(names)}) has no finite fit in {model}. Either too few doses "
            f"carry weight, or some doses have only one outcome value. You can {advice}."
        )

    def reference(self, sample: Sample, fit: Coefficients) -> Reference:
        """Return the estimand: the truth at the knots, or its projection at the observed doses."""
        family = self.family
        if self.smoother is not None:
            slope = family.slope(fit.theta)
            unit = np.eye(len(fit.theta))
            ones = np.ones((len(unit), 1))
            return Reference(
                self.smoother.knots, ones, unit / slope, family.mean(fit.theta), unit, slope
            )
        a = sample.a
        d = sample.modifier_columns
        curve = sample.curve
        s = sample.s
        eta = fit.eta
        pairs = None
        if sample.modifiers is not None:
            pairs = sample.pairs()
            d = sample.units.modifier_columns[pairs[1].rows]
            a = a[pairs[0].rows]
            curve = sample.modifiers.curve(pairs[0].rows, d)
            s = np.ones(len(a))
            eta = curve @ fit.theta
        scaled = curve * (s * family.score_weight(eta))[:, None]
        slope = family.slope(eta)
        matrix = scaled @ np.linalg.inv((scaled * slope[:, None]).T @ curve)
        return Reference(a, d, matrix, family.mean(eta), curve, slope, pairs)

    def metric(self, sample: Sample, fit: Coefficients, evenly: bool = False) -> Array:
        """Return M such that ‖M·δθ‖² is the curve's mean squared error over the doses.

        With `evenly`, a formula's curve is scored over their range, wherever most of them lie.
        """
        if self.smoother is not None:
            doses = np.quantile(sample.a, np.linspace(TAIL, 1 - TAIL, 20))
            nearest = np.abs(self.smoother.knots - doses[:, None]).argmin(axis=1)
            share = np.bincount(nearest, minlength=len(fit.theta)) / len(doses)
            return np.diag(np.sqrt(share) * self.family.slope(fit.theta))[share > 0]
        share = sample.treatment.importance(sample.a, sample.s, evenly)
        scaled = sample.curve * (np.sqrt(share / share.sum()) * self.family.slope(fit.eta))[:, None]
        if self.kind.cox:  # only ratios between doses count, on the log scale
            scaled = sample.curve - np.average(sample.curve, axis=0, weights=share)
            root = np.linalg.qr(scaled[:, 1:] * np.sqrt(share / share.sum())[:, None], mode="r")
            return np.column_stack([np.zeros(len(root)), root])
        root = np.linalg.qr(scaled, mode="r")
        if sample.treatment.members and sample.treatment.curve_names[0] == "Intercept":
            root[0] *= _LEVEL
        if len(held := sample.treatment.held_effect(sample.a, sample.curve)):
            held = _HELD * self.family.slope(fit.eta).mean() * held
            root = np.linalg.qr(np.vstack([root, held]), mode="r")
        return np.asarray(root)

    def displacement(
        self, sample: Sample, fit: Coefficients, weights: Array, values: Array
    ) -> Array:
        """Return how far θ would move from `fit` if `values` (n) were added to the outcome."""
        if sample.absorbs:
            return self.fit(sample, weights, values).theta
        score_weight = weights * self.family.score_weight(fit.eta)
        slope = self.family.slope(fit.eta)

        def solve(kernel: Array | float, design: Array) -> Array:
            scaled = design.T * (kernel * score_weight)
            return np.linalg.lstsq((scaled * slope) @ design, scaled @ values, rcond=None)[0]

        if self.smoother is None:
            return solve(1.0, sample.curve)
        places = zip(self.smoother.knots, self.smoother.widths(sample.a))
        return np.array([solve(*self.smoother.window(sample.a, *place))[0] for place in places])

    def linearize(self, sample: Sample, fit: Coefficients, metric: Array) -> Linearization:
        """Linearize at `fit`, keeping only the windows that the metric looks at."""
        score_weight = self.family.score_weight(fit.eta)
        slope = self.family.slope(fit.eta)
        if self.smoother is None:
            return Linearization(
                sample.curve[None], score_weight[None], slope, len(fit.theta), metric
            )
        used = metric.any(axis=0)
        places = zip(self.smoother.knots[used], self.smoother.widths(sample.a)[used])
        kernels, designs = zip(*(self.smoother.window(sample.a, *place) for place in places))
        return Linearization(
            np.array(designs), np.array(kernels) * score_weight, slope, 1, metric[:, used]
        )
