"""The built-in priors.

Released pickles of priors name the private functions and blocks here, so keep their names.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermeval

from e2bstats._util.arrays import Array
from e2bstats.errors import E2BError, shown
from e2bstats.outcome.features import BLOCKS
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.e2b.surfaces import (
    DrawnSurfaces,
    FeatureSurfaces,
    Prior,
    PseudoOutcome,
    Sampler,
)

# Independent coefficients overlook biases that add up in the fit itself, so it is a function too.
# At its full size the weights follow its noise, and move up to 20% more when rows are left out.
_FITTED_SHARE = 0.5
# Each block's variance when the outcome is not consulted, in units of the noise variance.
# They are a judgement that simple terms are the largest. A larger share buys that block closer
# balance, with less even weights.
_BLIND_SHARES = dict.fromkeys(BLOCKS, 0.05) | {
    "linear": 2.0,
    "outliers": 2.0,
    "dose": 1.0,
    "raw dose": 1.0,
    "squares": 0.3,
    "dose powers": 0.3,
    "dose × linear": 0.3,
    "steps": 0.1,
    "products": 0.1,
    "dose products": 0.3,
    "modifiers": 1.0,
    "dose × modifiers": 0.3,
}


def wide(empirical: bool = True) -> Prior:
    """Return the default prior: linear terms, powers, step functions and interactions.

    Parameters
    ----------
    empirical : bool
        Set each part's variance, and the noise, from the outcome by empirical Bayes, and add the
        outcome model's prognostic scores. With False the variances are fixed. For the gaussian
        family without a smoother, the weights then do not depend on the outcome at all.

    Returns
    -------
    prior
        A value for `e2b`'s `prior`.

    Examples
    --------
    >>> from e2bstats import datasets, e2b, priors
    >>> blind = priors.wide(empirical=False)
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), prior=blind).nobs
    1566
    """
    if empirical:
        return Prior("wide", _empirical)
    return Prior("wide, outcome-blind", partial(_fixed, _BLIND_SHARES), False)


def linear() -> Prior:
    """Return the linear prior of the E2B paper: linear in the dose and in the confounders.

    Returns
    -------
    prior
        A value for `e2b`'s `prior`.

    Examples
    --------
    >>> from e2bstats import datasets, e2b, priors
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), prior=priors.linear()).nobs
    1566
    """
    return Prior("linear", partial(_equal, ("linear", "outliers", "dose", "raw dose")))


def hermite() -> Prior:
    """Return the nonlinear prior of the E2B paper: cubic in the dose, linear in the confounders.

    Returns
    -------
    prior
        A value for `e2b`'s `prior`.

    Examples
    --------
    >>> from e2bstats import datasets, e2b, priors
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), prior=priors.hermite()).nobs
    1566
    """
    return Prior(
        "Hermite", partial(_equal, ("linear", "outliers", "dose", "raw dose", "dose powers"))
    )


def piecewise() -> Prior:
    """Return a prior of piecewise quadratics, with random knots, in dose and confounders.

    Returns
    -------
    prior
        A value for `e2b`'s `prior`.

    Examples
    --------
    >>> from e2bstats import Training, datasets, e2b, priors
    >>> options = {"prior": priors.piecewise(), "training": Training(steps=5, draws=20)}
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), **options).nobs
    1566
    """
    return Prior(
        "piecewise smooth", partial(_drawn, partial(_additive, _kinked, np.positive), True)
    )


def positive() -> Prior:
    """Return the prior of the E2B paper's PM2.5 study, for positive outcomes.

    A draw is ``|h1(index) + h2(dose)|``, for random cubic Hermite polynomials of the standardized
    dose and of a standardized random index of the confounders.

    Returns
    -------
    prior
        A value for `e2b`'s `prior`.

    Examples
    --------
    >>> from e2bstats import Training, datasets, e2b, priors
    >>> options = {"prior": priors.positive(), "training": Training(steps=5, draws=20)}
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), **options).nobs
    1566
    """
    return Prior("positive Hermite", partial(_drawn, partial(_additive, _cubic, np.abs), True))


def as_prior(prior: Any, algorithm: str) -> Prior:
    """Read `e2b`'s argument."""
    named: dict[str, Callable[[], Prior]] = {
        f.__name__: f for f in (wide, linear, hermite, piecewise, positive)
    }
    if prior is None:
        return wide() if algorithm == "exact" else hermite()
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, str) and prior in named:
        return named[prior]()
    if not callable(prior):
        raise E2BError(
            f"prior must be one of {', '.join(map(repr, named))}, come from e2bstats.priors, or be "
            f"a function sampler(rng, a, x), not {shown(prior)}."
        )
    return prior() if prior in named.values() else Prior("user's", partial(_drawn, prior, False))


def _empirical(models: WorkingModels, seed: int, draws: int) -> FeatureSurfaces:
    fit = models.flexible
    coef = fit.ridge.coef if fit.ridge.steady is None else fit.ridge.steady
    return FeatureSurfaces(
        fit.features,
        fit.y_scale * np.sqrt(models.prior_variances),
        fit.y_scale * _FITTED_SHARE * coef,
        (models.sample, fit.factor_means),
    )


def _fixed(
    shares: Mapping[str, float], models: WorkingModels, seed: int, draws: int
) -> FeatureSurfaces:
    block = models.features.block
    block_variances = np.array([shares.get(name, 0.0) for name in BLOCKS])
    variances = block_variances[block] / np.bincount(block)[block]
    return FeatureSurfaces(models.features, np.sqrt(variances))


def _equal(
    blocks: tuple[str, ...], models: WorkingModels, seed: int, draws: int
) -> FeatureSurfaces:
    """Give these blocks' coefficients one variance, which adds up to the outcome's."""
    kept = np.isin(models.features.block, [BLOCKS.index(name) for name in blocks])
    scale = np.full(kept.sum(), models.modelled.y.std() / np.sqrt(kept.sum()))
    return FeatureSurfaces(models.features.only(kept), scale)


def _drawn(
    sampler: Sampler, rescale: bool, models: WorkingModels, seed: int, draws: int
) -> DrawnSurfaces:
    return DrawnSurfaces.draw(sampler, models.modelled, seed, draws, rescale)


Shape = Callable[[Array], Array]


def _cubic(rng: np.random.Generator) -> Shape:
    coefficients = rng.normal(size=4)
    return lambda z: hermeval(z, coefficients)


def _kinked(rng: np.random.Generator) -> Shape:
    kinks = rng.normal(size=rng.integers(1, 4))
    slope = rng.normal()
    # At each kink the slope changes, and by less the square's coefficient, which grows faster.
    changes = rng.normal(size=(len(kinks), 2)) * [1, 0.3]

    def shape(z: Array) -> Array:
        pieces = [np.maximum(z - kink, 0) for kink in kinks]
        return slope * z + sum(piece * (b + c * piece) for piece, (b, c) in zip(pieces, changes))

    return shape


def _additive(
    draw_shape: Callable[[np.random.Generator], Shape],
    outer: Shape,
    rng: np.random.Generator,
    a: Array,
    x: pd.DataFrame,
) -> PseudoOutcome:
    """Draw one shape of the dose and one of a random index of the confounders."""
    values = x.to_numpy()
    direction = rng.normal(size=values.shape[1]) / np.maximum(values.std(axis=0), 1e-100)
    direction /= (values @ direction).std()
    index_mean = (values @ direction).mean()
    a_mean = a.mean()
    a_scale = a.std()
    of_index = draw_shape(rng)
    of_dose = draw_shape(rng)
    return lambda a, x: outer(
        of_index(x.to_numpy() @ direction - index_mean) + of_dose((a - a_mean) / a_scale)
    )
