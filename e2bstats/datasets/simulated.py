"""Simulation designs with a known response curve."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import herme2poly
from numpy.polynomial.polynomial import polyval

from e2bstats._util.arrays import Array
from e2bstats._util.keywords import DesignName, suggesting
from e2bstats.errors import check_choice, check_count

_CURVES = {2: "a", 3: "a + I(a**2)", 4: "a + I(a**2) + I(a**3)"}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set and its truth.

    Attributes
    ----------
    data : DataFrame
        The outcome `y`, the treatment `a` and the confounders `x1`, `x2`, and so on.
    formula : str
        The formula to fit, with a curve of the true degree.
    params : ndarray
        The true coefficients of that curve: of 1, a, a², and so on.

    Examples
    --------
    >>> from e2bstats import datasets
    >>> datasets.simulate("mild").formula
    'y ~ a | x1 + x2 + x3 + x4 + x5'
    """

    data: pd.DataFrame
    formula: str
    params: Array

    def curve(self, doses: Any) -> Array:
        """Return the true mean outcome at each dose.

        Parameters
        ----------
        doses : array-like
            Values of the treatment.

        Returns
        -------
        ndarray
            One mean per dose.

        Examples
        --------
        >>> from e2bstats import datasets
        >>> datasets.simulate("mild").curve([0, 1]).tolist()
        [0.0, 1.0]
        """
        return np.asarray(polyval(np.asarray(doses, dtype=float), self.params))


@suggesting
def simulate(design: DesignName, n: int = 1000, seed: int = 0) -> Simulation:
    """Draw a data set whose true dose-response curve is known.

    Parameters
    ----------
    design : {"linear", "nonlinear", "curved", "mild", "speed"}
        "linear" and "nonlinear" are the E2B paper's, with new random coefficients for each seed.
        "curved" has nonlinear confounding, "mild" is close to randomized, and "speed" has 20
        confounders. The manual's page on accuracy gives their equations.
    n : int
        The number of rows.
    seed : int
        The random seed.

    Returns
    -------
    Simulation
        The data, the formula to fit and the true curve.

    Examples
    --------
    >>> from e2bstats import datasets, eb
    >>> sim = datasets.simulate("mild", n=2000)
    >>> eb(sim.formula, sim.data).params.round(1).abs().tolist(), sim.params.tolist()
    ([0.0, 1.0], [0.0, 1.0])
    """
    check_choice("design", design, get_args(DesignName))
    check_count("n", n, 1)
    check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    if design in ("linear", "nonlinear"):
        to_dose = rng.uniform(-1, 1, 5)
        to_outcome = rng.normal(size=5)
        gamma = rng.normal(size=4)
        covariance = np.eye(5) + 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
        x = np.linalg.cholesky(covariance) @ rng.normal(size=(5, n))
        a = np.sin(to_dose @ x) + 0.3 * rng.normal(size=n)
        params = np.array([0, gamma[1]]) if design == "linear" else herme2poly(gamma)
        rest = to_outcome @ x + 0.5 * rng.normal(size=n)
    else:
        x = rng.normal(size=(20 if design == "speed" else 5, n))
        a, rest = rng.normal(size=(2, n))
        params = np.array([0, 1, 0.3] if design == "curved" else [0.0, 1.0])
        if design == "curved":
            a += 0.5 * x[0] + 0.3 * x[1] + 0.3 * (x[2] ** 2 - 1)
            rest += x[0] + 0.8 * (x[2] ** 2 - 1) + np.sin(2 * x[1]) + 0.5 * a * x[0]
        elif design == "mild":
            a += 0.3 * x[0] + 0.2 * x[1]
            rest += x.sum(axis=0) + 0.3 * a * x[0]
        else:
            a += 0.15 * x[:5].sum(axis=0)
            rest += x.sum(axis=0)
    confounders = {f"x{j + 1}": column for j, column in enumerate(x)}
    data = pd.DataFrame({"y": polyval(a, params) + rest, "a": a, **confounders})
    return Simulation(data, f"y ~ {_CURVES[len(params)]} | {' + '.join(confounders)}", params)
