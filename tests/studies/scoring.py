"""Fit one data set and measure it. The studies share these runs."""

import numpy as np
import pandas as pd
import rivals
from designs import draw
from harness import repeat
from scipy.interpolate import CubicSpline

from e2bstats import e2b, eb

METHODS = {
    "eb": (eb, {}),
    "e2b": (e2b, {}),
    "eb, sandwich": (eb, {"vcov": "sandwich"}),
    "eb, augmented": (eb, {"augment": True}),
    "eb, penalty 0.01": (eb, {"penalty": 0.01}),
}
RIVALS = {"BART": rivals.bart, "DML": rivals.dml}


def measures(seed, method, design, n):
    case = draw(design, n, seed)
    truth = case.truth
    if method in RIVALS:
        return {"squared_error": np.mean((RIVALS[method](case) - truth) ** 2)}
    function, options = METHODS[method]
    fit = function(case.formula, case.data, progress=False, **options, **case.options)
    point = band = fit.curve(case.doses) if case.effect is None else fit.contrast(1, 0)
    if case.effect is None:
        band = fit.curve(case.doses, simultaneous=True)
    low, high = fit.conf_int().iloc[1]
    return {
        "squared_error": np.mean((point["estimate"] - truth) ** 2),
        "variance": np.mean(point["se"] ** 2),
        "pointwise": np.mean((point["lower"] <= truth) & (truth <= point["upper"])),
        "band": np.all((band["lower"] <= truth) & (truth <= band["upper"])),
        "slope": np.nan if case.params is None else float(low <= case.params[1] <= high),
        "rejected": fit.test_curve("flat").pvalue < 0.05,
        "params": fit.params.to_numpy(),
        **_effects_covered(fit, case),
    }


def _effects_covered(fit, case):
    """Tell whether the intervals of the quartiles' ratios and of the average slope cover."""
    if case.curve is None or len(case.doses) == 2:
        return {}
    a, quartiles = case.data["a"].to_numpy(), np.quantile(case.data["a"], [0.75, 0.25])
    high, low = case.curve(quartiles)
    grid = np.unique(np.quantile(a, np.linspace(0, 1, 40)))  # some true curves are slow
    slope = CubicSpline(grid, case.curve(grid))(a, 1).mean()
    found = {"average_slope": (fit.average_slope(), slope)}
    family = case.options.get("family")
    if family in ("binomial", "poisson"):
        found["ratio"] = fit.contrast(*quartiles, scale="ratio"), high / low
    if family == "binomial":
        odds = high / (1 - high) * (1 - low) / low
        found["odds_ratio"] = fit.contrast(*quartiles, scale="odds_ratio"), odds
    return {k: t["lower"][0] <= truth <= t["upper"][0] for k, (t, truth) in found.items()}


def runs_of(args, method, design, n=None, runs=None):
    """Return a row of measures for each data set that could be balanced, indexed by its number."""
    found = enumerate(repeat(args, measures, method, design, n, runs=runs))
    table = pd.DataFrame.from_dict({i: run for i, run in found if run is not None}, "index")
    return table.assign(error=np.sqrt(table["squared_error"]))


def se_over_error(table):
    return f"{np.sqrt(table['variance'].mean() / table['squared_error'].mean()):.2f}"


def percent(shares):
    return "" if np.isnan(shares.mean()) else f"{100 * shares.mean():.1f}"
