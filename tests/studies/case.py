"""One data set with its truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

LINE, QUADRATIC = "a", "a + I(a**2)"


@dataclass(frozen=True)
class Case:
    """A data set, the call that fits it, and the curve or `effect` that the call should find."""

    data: pd.DataFrame
    formula: str
    curve: Callable | None
    options: dict[str, Any] = field(default_factory=dict)
    params: np.ndarray | None = None
    grid: np.ndarray | None = None
    effect: float | None = None

    @property
    def doses(self):
        """The doses at which curves are scored: by default the 5th, 10th, ..., 95th percentiles."""
        if self.grid is not None:
            return self.grid
        if self.data["a"].nunique() == 2:
            return np.array([0, 1])
        return np.quantile(self.data["a"], np.arange(1, 20) / 20)

    @property
    def truth(self):
        return self.curve(self.doses) if self.effect is None else self.effect


def case(x, a, y, terms, curve, grid=None, effect=None, **options):
    """Name the confounders x1, x2, and so on. Options with a value per row become columns."""
    names = [f"x{j + 1}" for j in range(len(x))]
    columns = {name: value for name, value in options.items() if np.ndim(value)}
    data = pd.DataFrame({"y": y, "a": a, **dict(zip(names, x)), **columns})
    options |= {name: name for name in columns}
    return Case(data, f"y ~ {terms} | {' + '.join(names)}", curve, options, None, grid, effect)


@cache
def _normal_population():
    return norm.ppf(qmc.Sobol(5, seed=0).random_base2(16)).T


def population_mean(function):
    """Average a function of five standard normal confounders, by quasi-Monte Carlo."""
    return function(_normal_population()).mean()
