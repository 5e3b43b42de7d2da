"""The scale on which the outcome model adds its terms up: identity, logit or log."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.family import Family

# Bounds a logit, or a log from below. exp(−12) is 6 in a million, so it seldom binds, but it
# keeps the loss finite.
ETA_LIMIT = 12


@dataclass(frozen=True)
class Scale:
    """A link and variance function for ``(y - centre) / unit``, by LightGBM's name for them.

    Predictors are held between `low` and `high`, so that no extrapolation can explode.
    """

    objective: str
    centre: float
    unit: float
    low: float
    high: float

    @classmethod
    def of(cls, family: Family, y: Array) -> "Scale":
        """Follow the curve's family, but give any two-valued outcome the logit."""
        if is_binary(y) and np.ptp(y):
            return cls("cross_entropy", y.min(), np.ptp(y), -ETA_LIMIT, ETA_LIMIT)
        if family.name == "Binomial" and np.ptp(y):
            return cls("cross_entropy", 0.0, 1.0, -ETA_LIMIT, ETA_LIMIT)
        if family.name == "Gaussian" or not np.ptp(y):
            return cls.identity(y)
        objective = "gamma" if family.name in ("Gamma", "InverseGaussian") else "poisson"
        return cls(objective, 0.0, y.mean(), -ETA_LIMIT, np.log(y.max() / y.mean()))

    @classmethod
    def identity(cls, y: Array) -> "Scale":
        """Standardize, and no more."""
        return cls("regression", y.mean(), y.std() or 1.0, -np.inf, np.inf)

    @property
    def linear(self) -> bool:
        """Whether the link is the identity."""
        return self.objective == "regression"

    @property
    def link_name(self) -> str:
        """The link in words."""
        return {"regression": "identity", "cross_entropy": "logit"}.get(self.objective, "log")

    def bounded(self, eta: Array) -> Array:
        """Return a predictor within its limits."""
        return eta.clip(self.low, self.high)

    def possible(self, y: Array) -> Array:
        """Bring scaled outcomes into the means' range, which a censored one may leave."""
        return y if self.linear else y.clip(0, 1 if self.objective == "cross_entropy" else None)

    def link(self, mean: Array) -> Array:
        """Return the predictor for a mean."""
        if self.linear:
            return mean
        if self.objective == "cross_entropy":
            return logit(mean.clip(expit(self.low), expit(self.high)))
        return np.log(mean.clip(np.exp(self.low), np.exp(self.high)))

    def mean(self, eta: Array) -> Array:
        """Return the mean for a predictor."""
        if self.linear:
            return eta
        inverse = expit if self.objective == "cross_entropy" else np.exp
        return inverse(self.bounded(eta))

    def variance(self, mean: Array) -> Array:
        """Return the variance function."""
        if self.linear:
            return np.ones(len(mean))
        return mean * {"cross_entropy": 1 - mean, "gamma": mean}.get(self.objective, 1)

    def derivatives(self, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
        """Return each row's weighted score (n) and Fisher information (n), on a logit or log."""
        mean = self.mean(eta)
        if self.objective == "gamma":
            return weights * (y / mean - 1), weights
        return weights * (y - mean), weights * self.variance(mean)

    def truncate(self, eta: Array, step: Array) -> Array:
        """Take a step in η (n), of at most 2 in any row: a large count would overshoot."""
        return self.bounded(eta + step.clip(-2, 2))

    def loss(self, y: Array, eta: Array) -> Array:
        """Return each row's negative log quasi-likelihood."""
        eta = self.bounded(eta)
        if self.linear:
            return (y - eta) ** 2 / 2
        if self.objective == "cross_entropy":
            return np.logaddexp(0, eta) - y * eta
        return y * np.exp(-eta) + eta if self.objective == "gamma" else np.exp(eta) - y * eta
