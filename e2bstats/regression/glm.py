"""The one solver for generalized linear models.

The score equation is Σᵢ wᵢ cᵢ (μ′ / V)ᵢ (yᵢ − Tᵢ μ(ηᵢ)) = 0, with ηᵢ = cᵢᵀθ. μ is the inverse link,
V the variance function, c (n, q) the design, and T (n) each row's exposure or trials, or else 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.family import Family

_MAX_STEPS = 30  # Newton needs far fewer, unless the estimate is running off to infinity
# Relative distance of η from the end of the link's range, within which it counts as on it. Steps
# that are halved to stay inside come near the end, but do not reach it.
_EDGE = 1e-6


@dataclass(frozen=True)
class Coefficients:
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


def irls(
    derivatives: Callable[[Array], tuple[Array, Array]],
    regress: Callable[[Array, Array, Array], Array],
    eta: Array,
    tolerance: Callable[[Array], float],
    steps: int = _MAX_STEPS,
    truncate: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, bool]:
    """Fit a GLM by iteratively reweighted least squares. Return η (n), and whether it converged.

    1. `derivatives` gives each row's weighted score u (n) and information v (n) at η.
    2. `regress(η, u, v)` fits the working response η + u / v with weights v, under any penalty, and
       returns the step from η to the fitted values.
    3. Stop if the Newton decrement, Σ v·step², is within `tolerance(η)`.
    4. Halve the step while it overshoots the maximum, or gives scores that are NaN. A penalty that
       changes between steps has no fixed maximum, and `truncate(η, step)` then gives the next η.
    """
    score, information = derivatives(eta)
    for _ in range(steps):
        step = regress(eta, score, information)
        decrement = information @ step**2
        if not np.isfinite(decrement):
            break
        if decrement <= tolerance(eta):
            return eta + step, True
        penalty_slope = score @ step - decrement
        for share in 0.5 ** np.arange(60):
            trial = truncate(eta, step) if truncate else eta + share * step
            score, information = derivatives(trial)
            if truncate or penalty_slope - score @ step <= decrement / 2:
                break
        eta = trial
    return eta, False


def fit_glm(
    family: Family, design: Array, y: Array, weights: Array, size: Array | None
) -> Coefficients | None:
    """Solve the weighted score equations, or return None if they have no finite solution.

    A solution on the edge of the link's range is an error: the score is not zero there.
    """
    scaled = design.T * weights
    t = 1.0 if size is None else size
    gram = (scaled if size is None else scaled * size) @ design
    # Columns that repeat others up to rounding leave θ undetermined.
    if not _positive_definite(gram, 1e-13):
        return None
    if family.linear:
        operator = np.linalg.inv(gram) @ scaled
        theta = operator @ y
        theta += operator @ (y - t * (design @ theta))  # one refinement, for outcomes far from zero
        eta = design @ theta
        influence = np.multiply(operator, y - t * eta, out=scaled)
        return Coefficients(theta, operator.T, influence.T, eta, size)

    def derivatives(eta: Array) -> tuple[Array, Array]:
        score, information = family.derivatives(y, eta, t)
        if not (family.canonical or _positive_definite((scaled * information) @ design, 1e-9)):
            information = t * family.score_weight(eta) * family.slope(eta)  # Fisher scoring
        return weights * score, weights * information

    def inverse(information: Array) -> Array:
        return np.linalg.pinv(np.nan_to_num((design.T * information) @ design), rcond=1e-30)

    def pearson(mean: Array) -> float:
        return weights @ ((y - t * mean) ** 2 / family.model.variance(mean)) / np.mean(t)

    def tolerance(eta: Array) -> float:
        # Under separation Pearson's statistic vanishes with the decrement, so the fit never passes.
        # A mean that underflows makes it infinite, hence the bound.
        return min(1e-20 * pearson(family.mean(eta)), bound)

    average = np.array([weights @ y / np.sum(weights * t)])
    if not family.allows(average):
        return None
    bound = 1e-14 * pearson(average)
    start = design @ np.linalg.solve(gram, (scaled * t).sum(axis=1)) * family.model.link(average)
    eta, converged = irls(
        derivatives, lambda _, u, v: design @ (inverse(v) @ (u @ design)), start, tolerance
    )
    score, information = derivatives(eta)
    # Where means have rounded to 0 or 1, the score vanishes along with the information.
    identified = converged and _positive_definite((design.T * information) @ design, 1e-15)
    if not identified or family.on_edge(eta, _EDGE):
        if family.on_edge(eta, 100 * _EDGE):
            raise family.edge_error()
        return None
    bread = inverse(information)
    theta = np.linalg.solve(gram, scaled @ (t * eta))
    theta += bread @ ((score + information * (eta - design @ theta)) @ design)  # refine once
    operator = bread @ (scaled * family.score_weight(eta))
    return Coefficients(theta, operator.T, (operator * (y - t * family.mean(eta))).T, eta, size)


def _positive_definite(matrix: Array, least: float) -> bool:
    """Tell whether the smallest eigenvalue exceeds `least` times the largest."""
    sizes = np.linalg.eigvalsh(np.nan_to_num(matrix))
    return bool(sizes[0] > least * sizes[-1])
