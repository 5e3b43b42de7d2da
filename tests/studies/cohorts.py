"""Risks in cohorts that recruit for ten years and close five years later.

python tests/studies/cohorts.py [DESIGN ...] [--methods eb e2b ipw]
python tests/studies/cohorts.py --warnings

The year of entry is a confounder, and the old are lost sooner. `ipw` is given the true weights.
"""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from harness import arguments, header, repeat, row
from scipy import special, stats

import e2bstats

FORMULA = "Surv(t, status) ~ {} | age + year"


def steady(rng, a, age, year):
    return rng.exponential(1 / (0.12 * np.exp(0.4 * age - 0.7 * a)))


def improving(rng, a, age, year):
    return steady(rng, a, age, year) * np.exp(0.06 * (year - 5))


def lognormal(rng, a, age, year):
    return rng.lognormal(1.9 - 0.5 * age + 0.07 * (year - 5) + 0.6 * a, 1.1)


def crossing(rng, a, age, year):
    """Treatment harms early and helps late, age acts on both sides, and care changed in year 4."""
    hazard = np.exp(0.3 * age + 0.25 * np.abs(age) - 0.35 * (year > 4))
    return (9 + 6 * a) * (rng.exponential(size=len(age)) / hazard) ** (1 / (1.4 - 0.7 * a))


def cured(rng, a, age, year):
    """The dose cures some, and the old relapse sooner."""
    cure = rng.random(len(age)) < special.expit(0.6 * a - 0.5 * age + 0.08 * (year - 5) - 1)
    return np.where(cure, np.inf, rng.gamma(2, 2.5 * np.exp(-0.3 * age)))


@dataclass(frozen=True, eq=False)
class Design:
    """`life` draws the event's time. With `yearly`, entry and exit are known to the year."""

    life: object
    horizon: float = 10
    continuous: bool = False
    yearly: bool = False
    competing: bool = False
    options: dict = field(default_factory=dict)
    curve: str = "a"

    def people(self, rng, n):
        age, year = rng.normal(size=n), rng.uniform(0, 10, n)
        return age, np.floor(year) if self.yearly else year

    def ends(self, rng, a, age, year):
        """Return the times of the event and of any other cause."""
        life, other = self.life(rng, a, age, year), np.full(len(age), np.inf)
        if self.competing:
            other = 22 * np.exp(-0.5 * age) * rng.weibull(1.5, len(age))
        return np.ceil([life, other]) if self.yearly else np.array([life, other])

    def table(self, seed, n=3000, loss=0.5):
        rng = np.random.default_rng(seed)
        age, year = self.people(rng, n)
        index = 0.3 * (year - 5) + 0.4 * age - 0.5
        if self.continuous:
            a = 0.4 * index + 0.7 + rng.normal(size=n)
            w = stats.norm.pdf(a, a.mean(), a.std()) / stats.norm.pdf(a - 0.4 * index - 0.7)
        else:
            a = 1 * (rng.random(n) < special.expit(index))
            w = 1 / special.expit((2 * a - 1) * index)
        ends = self.ends(rng, a, age, year)
        lost = np.minimum(15 - year, rng.exponential(40 * np.exp(-loss * age)))
        ends = np.vstack([ends, np.ceil(lost) if self.yearly else lost])
        columns = {"t": ends.min(axis=0), "status": (ends.argmin(axis=0) + 1) % 3}
        return pd.DataFrame(columns | {"a": a, "age": age, "year": year, "w": w})


DESIGNS = {
    "all_can_reach_it": Design(improving, 4),
    "a_fifth_cannot": Design(steady, 7),
    "half_cannot": Design(improving),
    "half_cannot_by_dose": Design(improving, continuous=True),
    "half_cannot_by_spline": Design(improving, continuous=True, curve="ns(a, 3)"),
    "lognormal": Design(lognormal),
    "crossing": Design(crossing),
    "cured_by_dose": Design(cured, continuous=True),
    "yearly_competing": Design(lognormal, yearly=True, competing=True, options={"cause": 1}),
    "restricted_mean": Design(lognormal, options={"measure": "rmst"}),
}


@cache
def truth(name):
    design, rng, found = DESIGNS[name], np.random.default_rng(0), []
    for dose in (0, 1):
        life, other = design.ends(rng, dose, *design.people(rng, 2_000_000))
        risk = (life <= design.horizon) & (life <= other)
        found.append(np.minimum(life, design.horizon) if "measure" in design.options else risk)
    return np.mean(found, axis=1)


def one(seed, name, method):
    """Return the curve's estimates, errors and limits at doses 0 and 1."""
    design = DESIGNS[name]
    options = design.options | ({"weights": "w"} if method == "ipw" else {})
    formula, data = FORMULA.format(design.curve), design.table(seed)
    fit = getattr(e2bstats, method)(formula, data, horizon=design.horizon, **options)
    return fit.curve([0, 1])[["estimate", "se", "lower", "upper"]].to_numpy().T


def warned(seed, name, loss):
    """Tell whether a Cox fit, and its Kaplan-Meier curves, warn of dependent censoring."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = e2bstats.eb(FORMULA.format("a"), DESIGNS[name].table(seed, loss=loss))
        curves = fit.survival([2, 4, 6, 8, 10], proportional=False)
    said = [str(w.message) for w in seen if "Censoring depends" in str(w.message)]
    found = (any(words in text for text in said) for words in ("hazard ratios", "these curves"))
    return *found, *curves.query("time == 10").estimate


def errors(args):
    header("Design", "Method", "Bias", "RMSE", "Coverage", "SE / error")
    for name in args.parts:
        for method in args.methods:
            estimate, se, lower, upper = np.swapaxes(repeat(args, one, name, method), 0, 1)
            gaps, held = estimate - truth(name), (lower <= truth(name)) & (truth(name) <= upper)
            rmse, bias = np.sqrt(np.mean(gaps**2)), max(gaps.mean(axis=0), key=abs)
            cells = f"{bias:.4f}", f"{rmse:.4f}", f"{100 * held.mean():.1f}"
            row(f"`{name}`", f"`{method}`", *cells, f"{np.sqrt(np.mean(se**2)) / rmse:.2f}")


def false_alarms(args):
    """With the steady hazard and no loss by age, Kaplan and Meier are right."""
    header("Loss by age", "Bias of survival", "The Cox fit warns", "Its curves warn")
    for loss in (0, 1, 2):
        runs = np.array(repeat(args, warned, "a_fifth_cannot", loss))
        age = np.random.default_rng(0).normal(size=(1_000_000, 1))
        right = np.exp(-1.2 * np.exp(0.4 * age - [0, 0.7])).mean(axis=0)
        shares = (f"{share:.0%}" for share in runs[:, :2].mean(axis=0))
        row(loss, f"{np.mean(runs[:, 2:] - right):.3f}", *shares)


if __name__ == "__main__":
    methods = {"nargs": "+", "default": ["eb", "e2b", "ipw"]}
    chosen = arguments(__doc__, 300, DESIGNS, methods=methods, warnings={"action": "store_true"})
    (false_alarms if chosen.warnings else errors)(chosen)
