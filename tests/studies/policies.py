"""Policies with known effects: error and coverage, beside R's lmtp.

python tests/studies/policies.py [DESIGN ...] [--methods e2b eb lmtp]

lmtp needs `Rscript` with conda-forge's r-lmtp, r-earth and r-ranger.
"""

import subprocess
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special

import e2bstats


@dataclass(frozen=True, eq=False)
class Design:
    """`dose(rng, x)` and `mean(a, x)` make the data, and `change` is the policy."""

    dose: object
    mean: object
    change: object
    outcome: str = "gaussian"
    n: int = 1500
    width: int = 5
    options: dict = field(default_factory=dict)

    def table(self, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(self.width, self.n))
        group = np.arange(self.n) // 10
        shared = rng.normal(size=(2, self.n))[:, group] * ("cluster" in self.options)
        a = self.dose(rng, x) + 0.7 * shared[0]
        mean, data = self.mean(a, x), pd.DataFrame(x.T).add_prefix("x")
        curve, right = "a", " + ".join(data)
        left, options = "y", dict(self.options)
        if self.outcome == "rate":
            data["t"] = rng.uniform(0.5, 3, self.n)
            data["y"], curve = rng.poisson(mean * data.t), "a + offset(log(t))"
        elif self.outcome == "risk":  # by time 1, with censoring that depends on x0
            life = rng.exponential(-1 / np.log1p(-mean))
            lost = rng.exponential(2.5 * np.exp(-0.5 * x[0]))
            data["t"], data["y"], left = np.minimum(life, lost), life < lost, "Surv(t, y)"
            options["horizon"] = 1
        else:
            draws = {"gaussian": rng.normal, "poisson": rng.poisson}
            draw = draws.get(self.outcome, lambda p: rng.binomial(1, p))
            data["y"], options["family"] = draw(mean) + 0.7 * shared[1], self.outcome
        return f"{left} ~ {curve} | {right}", data.assign(a=a, group=group), options

    def truth(self):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(self.width, 3_000_000))
        a = self.dose(rng, x) + 0.7 * ("cluster" in self.options) * rng.normal(size=x.shape[1])
        return np.mean(self.mean(self.change(a), x) - self.mean(a, x))


def local(rng, x):
    return 9 + 1.5 * x[0] + 0.6 * (x[1] ** 2 - 1) + rng.normal(size=x.shape[1])


def often_zero(rng, x):
    return rng.binomial(1, special.expit(x[0] - 0.5)) * rng.gamma(4, 3 * np.exp(0.3 * x[1]))


def counted(rng, x):
    return 1.0 * rng.poisson(np.exp(1 + 0.4 * x[0] + 0.2 * np.abs(x[1])))


def skewed(rng, x):
    return np.exp(0.4 * x[0] + 0.3 * x[1] + 0.6 * rng.normal(size=x.shape[1]))


def binary(rng, x):
    return 1.0 * rng.binomial(1, special.expit(x[0] + 0.5 * np.abs(x[1]) - 0.5))


def harm(a, x):
    background = x[0] + 0.8 * np.abs(x[1]) + np.sin(x[2])
    return background + (a - 9) * (0.5 + 0.3 * x[0] + 0.05 * (a - 9))


def risk(a, x):
    return special.expit(0.7 * x[0] + 0.4 * x[2] * x[3] + 0.025 * a * (2 + x[1]) - 1.5)


def count(a, x):
    return np.exp(0.3 * x[0] + 0.15 * x[1] ** 2 / 2 + 0.08 * a * (1 + 0.4 * np.tanh(x[2])))


def plain(a, x):
    return x[0] + np.abs(x[1]) + a * (0.6 + 0.3 * x[0])


def steep(a, x):
    return np.exp(0.25 * a + 0.8 * x[0] + 0.7 * np.minimum(np.abs(x[1]), 2.5) + 0.5 * x[2])


def by_place(a, x):
    return np.exp(0.3 * x[0] + 0.3 * np.abs(x[1]) + (a - 9) * (0.1 + 0.03 * x[0]) - 0.5)


def tangled(bend):
    """Return a dose and a count that both follow `bend(x)`, which the count shows only faintly."""

    def dose(rng, x):
        return np.exp(0.4 * x[0] + 0.3 * bend(x) + 0.4 * rng.normal(size=x.shape[1]))

    def mean(a, x):
        return np.sqrt(1 + a) * np.exp(0.5 + 0.4 * x[0] + 0.4 * bend(x))

    return Design(dose, mean, lambda a: 0.9 * a, "poisson", 2000, 4)


def bent(rng, x):
    return 0.5 * x[0] + 0.28 * (x[1] ** 2 - 1) + rng.normal(size=x.shape[1])


DESIGNS = {
    "lower_by_half_a_unit": Design(local, harm, lambda a: a - 0.5),
    "trim_the_excess": Design(local, harm, lambda a: a - np.clip(a - 10, 0, 1)),
    "cut_by_a_fifth": Design(often_zero, risk, lambda a: 0.8 * a, "binomial", 3000, 4),
    "one_fewer": Design(counted, count, lambda a: np.maximum(a - 1, 0), "poisson"),
    "cap_a_rate": Design(counted, count, lambda a: np.minimum(a, 5), "rate"),
    "cap_a_local_count": Design(local, by_place, lambda a: np.minimum(a, 10), "poisson"),
    "raise_a_steep_count": Design(bent, steep, lambda a: a + 0.5, "poisson"),
    "skewed_dose": Design(skewed, plain, lambda a: 0.8 * a),
    "treat_everyone": Design(binary, plain, np.ones_like),
    "clusters": Design(local, harm, lambda a: a - 0.5, options={"cluster": "group"}),
    "censored_risk": Design(often_zero, risk, lambda a: 0.8 * a, "risk", 3000, 4),
    "a_tenth_less": tangled(lambda x: np.tanh(x[1] * x[2])),
    "step_in_a_product": tangled(lambda x: 2.0 * (x[1] * x[2] > 0.4)),
    "positive_factors": tangled(lambda x: np.sign((x[1] + 4) * (x[2] + 6) - 24)),
    "step_in_a_sum": tangled(lambda x: np.sign(x[1] + x[2] - x[3])),
}


def lmtp(data, change, seed):
    """Return the estimate and the error of R's lmtp, less the observed mean."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.assign(moved=change(data.a)).to_csv(file.name, index=False)
        command = ["Rscript", Path(__file__).with_name("lmtp.R"), file.name, str(seed)]
        return map(float, subprocess.check_output(command, text=True).split()[-2:])


def one(seed, name, method):
    """Return the estimate, its error, its limits, and whether there was a warning."""
    design = DESIGNS[name]
    formula, data, options = design.table(seed)
    with warnings.catch_warnings(record=True) as seen:
        if method == "lmtp":
            estimate, se = lmtp(data, design.change, seed)
            return estimate, se, estimate - 1.96 * se, estimate + 1.96 * se, False
        fit = getattr(e2bstats, method)(formula, data, **options)
        warnings.simplefilter("always", e2bstats.E2BWarning)
        found = fit.policy(design.change).iloc[0]
    return found.estimate, found.se, found.lower, found.upper, bool(seen)


if __name__ == "__main__":
    args = arguments(__doc__, 300, DESIGNS, methods={"nargs": "+", "default": ["e2b", "eb"]})
    header("Design", "Method", "Effect", "Bias", "RMSE", "Coverage", "SE / error", "Warned")
    for name in args.parts:
        truth, design = DESIGNS[name].truth(), DESIGNS[name]
        simple = design.outcome not in ("rate", "risk") and not design.options
        for method in (method for method in args.methods if simple or method != "lmtp"):
            runs = repeat(args, one, name, method)
            warned = f"{np.mean([run[-1] for run in runs]):.0%}"
            row(f"`{name}`", method, f"{truth:.4f}", *accuracy(runs, truth), warned)
