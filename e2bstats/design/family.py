"""The outcome's distribution and link, as a description that can be stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats._util.warning_filters import quiet
from e2bstats.errors import DataError, E2BError, shown

_BY_NAME = {
    "gaussian": ("Gaussian", "Identity"),
    "binomial": ("Binomial", "Logit"),
    "poisson": ("Poisson", "Log"),
    "gamma": ("Gamma", "Log"),
}


@dataclass(frozen=True)
class Family:
    """The names of a statsmodels family and link, and the arguments of each."""

    name: str
    link_name: str
    arguments: dict[str, float]
    link_arguments: dict[str, float]

    @classmethod
    def of(cls, family: Any) -> "Family":
        """Read a family's name, or a statsmodels family."""
        if isinstance(family, str) and family.lower() in _BY_NAME:
            return cls(*_BY_NAME[family.lower()], {}, {})
        if isinstance(family, type) and issubclass(family, families.Family):
            with quiet():
                family = family()
        name = type(family).__name__
        link = getattr(family, "link", None)
        link_name = type(link).__name__
        known_family = getattr(families, name, None) is type(family)
        known_link = getattr(families.links, link_name, None) is type(link)
        if not (known_family and known_link) or link_name == "CDFLink":
            raise E2BError(
                f"family must be one of {', '.join(map(repr, _BY_NAME))}, or one of statsmodels' "
                f"own families and links, not {shown(family)}."
            )
        parameter = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}.get(name)
        link_parameter = {"NegativeBinomial": "alpha", "Power": "power"}.get(link_name)
        arguments = {parameter: float(getattr(family, parameter))} if parameter else {}
        link_arguments = {}
        if link_parameter:
            link_arguments[link_parameter] = float(getattr(link, link_parameter))
        return cls(name, link_name, arguments, link_arguments)

    @cached_property
    def model(self) -> Any:
        """The statsmodels family."""
        with quiet():
            link = getattr(families.links, self.link_name)(**self.link_arguments)
            return getattr(families, self.name)(link=link, check_link=False, **self.arguments)

    @property
    def linear(self) -> bool:
        """Whether the fit is plain least squares."""
        return self.name == "Gaussian" and self.link_name.lower() == "identity"

    def mean(self, eta: Array) -> Array:
        """Return the mean for a linear predictor."""
        return eta if self.linear else self.model.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        """Return the mean's derivative in the linear predictor."""
        return np.ones(len(eta)) if self.linear else self.model.link.inverse_deriv(eta)

    def score_weight(self, eta: Array) -> Array:
        """Return μ′ / V, the factor that turns a residual into a score."""
        if self.linear or self.canonical:
            return np.ones(len(eta))
        return self.slope(eta) / self.model.variance(self.mean(eta))

    @property
    def canonical(self) -> bool:
        """Whether this is logistic or log-linear Poisson regression, whose μ′ / V is 1."""
        return (self.name, self.link_name) in (_BY_NAME["binomial"], _BY_NAME["poisson"])

    def derivatives(self, y: Array, eta: Array, size: Array | float) -> tuple[Array, Array]:
        """Return each row's score (n) and observed information (n); NaN for impossible means."""
        mean = self.mean(eta)
        # An inverse link has a pole at η = 0, and no curve may pass through it.
        pole = eta.min() < 0 < eta.max() and not np.isfinite(self.mean(np.zeros(1))[0])
        if pole or not self.allows(mean):
            return np.full(len(y), np.nan), np.full(len(y), np.nan)
        if self.canonical:
            return y - size * mean, size * mean * (1 - mean if self.name == "Binomial" else 1)
        # The central difference moves the mean by 1e-5 of its distance from the end of its range.
        # That is about the cube root of the rounding error, which suits a central difference.
        room = np.minimum(mean, 1 - mean) if self.name == "Binomial" else np.abs(mean)
        h = 1e-5 * np.nan_to_num(room / np.abs(self.slope(eta)), nan=1, posinf=1)
        h = np.maximum(h, 1e-8 * np.abs(eta))  # or the step would be lost in η's rounding

        def score(at: Array) -> Array:
            return (y - size * self.mean(at)) * self.score_weight(at)

        return score(eta), (score(eta - h) - score(eta + h)) / (2 * h)

    def allows(self, mean: Array) -> bool:
        """Tell whether every mean is possible in this family."""
        low, high = self._range
        return bool(np.all(np.isfinite(mean) & (mean >= low) & (mean <= high)))

    def on_edge(self, eta: Array, margin: float) -> bool:
        """Tell whether a small change in the predictor would leave the link's valid range."""
        nearby = np.array([eta.min(), eta.max()]) + margin * np.abs(eta).max() * np.array([-1, 1])
        powered = self.link_name.lower() in ("sqrt", "power") and self.name != "Gaussian"
        return not self.allows(self.mean(nearby)) or (powered and nearby[0] <= 0)

    def edge_error(self) -> DataError:
        """Explain a fit for which `on_edge` holds."""
        link = self.link_name.lower()
        remedy = "Use the family's default link."
        if link == "identity":
            remedy = "For differences in means or risks use family='gaussian'."
        elif self.name == "Binomial" and link == "log":
            remedy = "For risk ratios use family='poisson', whose robust standard errors are valid."
        return DataError(
            f"With the {link} link, the best {self.name.lower()} fit puts some mean on the edge of "
            f"its range ({'a risk of 0 or 1' if self.name == 'Binomial' else 'zero'}), where "
            f"standard errors do not exist. {remedy}"
        )

    @property
    def _range(self) -> tuple[float, float]:
        low = -np.inf if self.name == "Gaussian" else 0
        high = 1 if self.name == "Binomial" else np.inf
        return low, high

    def check_outcome(self, name: str, y: Array) -> None:
        """Refuse an outcome that the family cannot describe."""
        positive = self.name in ("Gamma", "InverseGaussian")
        if not self.allows(np.array([y.min(), y.max()])) or (positive and y.min() == 0):
            need = "above 0" if positive else "0 to 1" if self.name == "Binomial" else "0 or more"
            raise DataError(
                f"The {self.name.lower()} family needs outcomes {need}, but {name!r} runs from "
                f"{written(y.min())} to {written(y.max())}. Recode it or choose another family."
            )
