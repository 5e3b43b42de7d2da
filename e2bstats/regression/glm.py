"""One weighted score equation, Σᵢ wᵢ cᵢ gain(ηᵢ) (yᵢ − Tᵢ μ(ηᵢ)) = 0 with ηᵢ = cᵢᵀθ.

c (n, q) is the design, and T (n) each row's size, which is 1 for an ordinary outcome.
"""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.regression.family import Family

_MAX_STEPS = 30  # Newton needs far fewer, unless the estimate is running off to infinity
_EDGE = 1e-6
_FLAT = 1e-9


@dataclass(frozen=True)
class CurveFit:
    """A fitted curve θ (q) and its derivatives (n, q).

    `operator` is ∂θ/∂y and `influence` is ∂θ/∂log w. `eta` (n) is the linear predictor, and
    `size` (n) is T.
    """

    theta: Array
    operator: Array
    influence: Array
    eta: Array
    size: Array | None = None

    def expected(self, family: Family) -> Array:
        """Return each row's fitted outcome, T μ."""
        return family.mean(self.eta) * (1 if self.size is None else self.size)


def fit_window(
    family: Family, design: Array, y: Array, weights: Array, size: Array | None
) -> CurveFit | None:
    """Solve the weighted score equations, or return None if they have no finite solution.

    A solution on the edge of the link's range is an error: the score is not zero there.
    """
    scaled = design.T * weights
    t = 1.0 if size is None else size
    sized = scaled if size is None else scaled * size
    information = sized @ design
    spread = np.linalg.eigvalsh(information)
    if not spread[0] > 1e-13 * spread[-1]:
        return None
    if family.linear:
        operator = np.linalg.inv(information) @ scaled
        theta = operator @ y
        theta += operator @ (y - t * (design @ theta))  # one refinement, for outcomes far from zero
        eta = design @ theta
        return CurveFit(theta, operator.T, (operator * (y - t * eta)).T, eta, size)

    def score(eta: Array) -> Array:
        return (y - t * family.mean(eta)) * family.gain(eta)

    average = np.array([weights @ y / np.sum(weights * t)])
    if not family.allows(average):
        return None
    theta = np.linalg.solve(information, sized.sum(axis=1)) * family.model.link(average)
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
            observed = (sized * family.gain(eta) * family.slope(eta)) @ design
        gradient, inverse = scaled @ score(eta), np.linalg.pinv(observed, rcond=1e-30)
        step, residual = inverse @ gradient, y - t * mean
        pearson = weights @ (residual**2 / family.model.variance(mean)) / np.mean(t)
        if gradient @ step <= 1e-20 * pearson:
            sizes = np.linalg.eigvalsh(observed)
            # Where means have rounded to 0 or 1, the score vanishes along with the information.
            if family.on_edge(eta, _EDGE) or not sizes[0] > 1e-15 * sizes[-1]:
                break
            operator = inverse @ (scaled * family.gain(eta))
            return CurveFit(theta + step, operator.T, (operator * residual).T, eta, size)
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
