"""The weighted regression of the outcome on the dose: a formula's curve, or a local smoother."""

from dataclasses import dataclass

import numpy as np

from e2bstats.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError, listing
from e2bstats.regression.family import Family
from e2bstats.regression.smoother import Smoother

_MAX_STEPS = 30  # Newton needs far fewer, unless the estimate is running off to infinity
_EDGE = 1e-6
_FLAT = 1e-9
_TAIL = 0.025
_TAIL_WEIGHT = 0.1
_FARTHEST = 2.5  # widths of the central doses, from their middle


@dataclass(frozen=True)
class CurveFit:
    """A fitted curve θ and its derivatives, one row per unit.

    `operator` is ∂θ/∂y and `influence` is ∂θ/∂log w. `eta` is the linear predictor.
    """

    theta: Array
    operator: Array
    influence: Array
    eta: Array


@dataclass(frozen=True)
class Reference:
    """The estimand: what θ would be if the true curve were known at the doses `a`.

    Near a fit, that is ``θ + matrixᵀ (true curve - mean)``.
    """

    a: Array
    matrix: Array
    mean: Array


@dataclass(frozen=True)
class Linearization:
    """The regression as a linear map of the outcome, for any weights w.

    Window j estimates ``(Zⱼᵀ diag(w·gainⱼ·slope) Zⱼ)⁻¹ Zⱼᵀ diag(w·gainⱼ) y`` and keeps the first
    `kept` entries. `metric` turns those into errors whose squares sum to the curve's mean
    squared error.
    """

    design: Array
    gain: Array
    slope: Array
    kept: int
    metric: Array

    def operator(self, weights: Array) -> Array:
        """Return each window's map (windows, d, n) from the outcomes to its d coefficients."""
        scaled = self.design.transpose(0, 2, 1) * (self.gain * weights)[:, None]
        information = (scaled * self.slope) @ self.design
        return np.linalg.pinv(information, hermitian=True) @ scaled

    def seen(self, values: Array) -> Array:
        """Apply the metric to the kept coefficients of an array (windows, d, ...)."""
        return np.tensordot(self.metric, values[:, : self.kept].reshape(-1, *values.shape[2:]), 1)


@dataclass(frozen=True)
class Regression:
    """How the curve is fitted. θ is in orthonormal coordinates, or holds the knots' values."""

    family: Family
    smoother: Smoother | None = None

    def rows(self, sample: Sample) -> Array:
        """Return the matrix that turns θ into each unit's linear predictor."""
        return sample.curve if self.smoother is None else self.smoother.rows(sample.a)

    def fit(self, sample: Sample, weights: Array, y: Array | None = None) -> CurveFit:
        """Fit the sample's outcome, or `y` in its place."""
        y = sample.y if y is None else y
        if self.smoother is None:
            fit = _fit_window(self.family, sample.curve, y, weights)
            if fit is None:
                raise self._failure(sample)
            return fit
        knots, widths = self.smoother.knots, self.smoother.widths(sample.a)
        theta = np.empty(len(knots))
        operator, influence = np.empty((2, len(knots), sample.n))
        for j, knot in enumerate(knots):
            for widening in 2.0 ** np.arange(8):  # a window of all 0s or all 1s has no finite fit
                kernel, design = self.smoother.window(sample.a, knot, widths[j] * widening)
                if (fit := _fit_window(self.family, design, y, weights * kernel)) is not None:
                    break
            else:
                raise self._failure(sample)
            theta[j], operator[j], influence[j] = (
                fit.theta[0],
                fit.operator.T[0],
                fit.influence.T[0],
            )
        return CurveFit(theta, operator.T, influence.T, self.rows(sample) @ theta)

    def _failure(self, sample: Sample) -> DataError:
        return DataError(
            f"The curve ({listing(sample.treatment.curve_names)}) has no finite fit in the "
            f"{self.family.name.lower()} family. Either too few doses carry weight, or some doses "
            "have only one outcome value. Use a simpler curve or family, or merge levels."
        )

    def reference(self, sample: Sample, fit: CurveFit) -> Reference:
        """Return the estimand: the truth at the knots, or its projection at the observed doses."""
        family = self.family
        if self.smoother is not None:
            matrix = np.diag(1 / family.slope(fit.theta))
            return Reference(self.smoother.knots, matrix, family.mean(fit.theta))
        scaled = sample.curve * (sample.s * family.gain(fit.eta))[:, None]
        information = (scaled * family.slope(fit.eta)[:, None]).T @ sample.curve
        return Reference(sample.a, scaled @ np.linalg.inv(information), family.mean(fit.eta))

    def metric(self, sample: Sample, fit: CurveFit, evenly: bool = False) -> Array:
        """Return M such that ‖M·δθ‖² is the curve's mean squared error over the doses.

        With `evenly`, a formula's curve is scored over their range, wherever most of them lie.
        """
        if self.smoother is not None:
            doses = np.quantile(sample.a, np.linspace(_TAIL, 1 - _TAIL, 20))
            nearest = np.abs(self.smoother.knots - doses[:, None]).argmin(axis=1)
            share = np.bincount(nearest, minlength=len(fit.theta)) / len(doses)
            return np.diag(np.sqrt(share) * self.family.slope(fit.theta))[share > 0]
        if sample.treatment.levels:
            share = 1 / np.bincount(sample.a.astype(int))[sample.a.astype(int)]
        elif evenly:
            doses, position, counts = np.unique(sample.a, return_inverse=True, return_counts=True)
            share = (np.gradient(doses) / counts)[position]
        else:
            low, high = np.quantile(sample.a, [_TAIL, 1 - _TAIL])
            share = sample.s * np.where((sample.a >= low) & (sample.a <= high), 1, _TAIL_WEIGHT)
            if high > low:  # a lone dose far out would outweigh all the others
                share[np.abs(sample.a - (low + high) / 2) > _FARTHEST * (high - low)] = 0
        scaled = sample.curve * (np.sqrt(share / share.sum()) * self.family.slope(fit.eta))[:, None]
        return np.asarray(np.linalg.qr(scaled, mode="r"))

    def moved(self, sample: Sample, fit: CurveFit, weights: Array, values: Array) -> Array:
        """Return how far θ would move from `fit` if `values` (n) were added to the outcome."""
        gain, slope = weights * self.family.gain(fit.eta), self.family.slope(fit.eta)

        def solve(kernel: Array | float, design: Array) -> Array:
            scaled = design.T * (kernel * gain)
            return np.linalg.lstsq((scaled * slope) @ design, scaled @ values, rcond=None)[0]

        if self.smoother is None:
            return solve(1.0, sample.curve)
        places = zip(self.smoother.knots, self.smoother.widths(sample.a))
        return np.array([solve(*self.smoother.window(sample.a, *place))[0] for place in places])

    def linearize(self, sample: Sample, fit: CurveFit, metric: Array) -> Linearization:
        """Linearize at `fit`, keeping only the windows that the metric looks at."""
        gain, slope = self.family.gain(fit.eta), self.family.slope(fit.eta)
        if self.smoother is None:
            return Linearization(sample.curve[None], gain[None], slope, len(fit.theta), metric)
        used = metric.any(axis=0)
        places = zip(self.smoother.knots[used], self.smoother.widths(sample.a)[used])
        kernels, designs = zip(*(self.smoother.window(sample.a, *place) for place in places))
        return Linearization(np.array(designs), np.array(kernels) * gain, slope, 1, metric[:, used])


def _fit_window(family: Family, design: Array, y: Array, weights: Array) -> CurveFit | None:
    """Solve the weighted score equations, or return None if they have no finite solution.

    A solution on the edge of the link's range is an error: the score is not zero there.
    """
    scaled = design.T * weights
    information = scaled @ design
    spread = np.linalg.eigvalsh(information)
    if not spread[0] > 1e-13 * spread[-1]:
        return None
    if family.linear:
        operator = np.linalg.inv(information) @ scaled
        theta = operator @ y
        theta += operator @ (y - design @ theta)  # one refinement, for outcomes far from zero
        eta = design @ theta
        return CurveFit(theta, operator.T, (operator * (y - eta)).T, eta)

    def score(eta: Array) -> Array:
        return (y - family.mean(eta)) * family.gain(eta)

    average = np.array([weights @ y / weights.sum()])
    if not family.allows(average):
        return None
    theta = np.linalg.solve(information, scaled.sum(axis=1)) * family.model.link(average)
    for _ in range(_MAX_STEPS):
        eta = design @ theta
        # A change in the predictor that moves the mean by a hundred-thousandth of itself.
        mean = family.mean(eta)
        room = np.minimum(mean, 1 - mean) if family.name == "Binomial" else np.abs(mean)
        nudge = 1e-5 * np.nan_to_num(room / np.abs(family.slope(eta)), nan=1, posinf=1)
        nudge = np.maximum(nudge, 1e-8 * np.abs(eta))
        observed = (scaled * (score(eta - nudge) - score(eta + nudge)) / (2 * nudge)) @ design
        if not np.isfinite(observed).all():
            break
        sizes = np.linalg.eigvalsh(observed)
        if sizes[0] <= _FLAT * sizes[-1]:  # a Newton step would be rounding error
            observed = (scaled * family.gain(eta) * family.slope(eta)) @ design
        gradient, inverse = scaled @ score(eta), np.linalg.pinv(observed, rcond=1e-30)
        step, residual = inverse @ gradient, y - mean
        pearson = weights @ (residual**2 / family.model.variance(mean))
        if gradient @ step <= 1e-20 * pearson:
            sizes = np.linalg.eigvalsh(observed)
            # Where means have rounded to 0 or 1, the score vanishes along with the information.
            if family.on_edge(eta, _EDGE) or not sizes[0] > 1e-15 * sizes[-1]:
                break
            operator = inverse @ (scaled * family.gain(eta))
            return CurveFit(theta + step, operator.T, (operator * residual).T, eta)
        for _ in range(60):
            trial = design @ (theta + step)
            overshoot = -(scaled @ score(trial)) @ step
            if family.allows(family.mean(trial)) and overshoot <= 0.5 * gradient @ step:
                break
            step = step / 2
        theta = theta + step
    if family.on_edge(eta, 100 * _EDGE):
        raise family.edge_error()
    return None
