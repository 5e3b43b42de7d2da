"""Coverage when the sampling depends on the outcome: case-control and case-cohort samples.

python tests/studies/case_control.py [DESIGN ...] [--methods eb e2b]

A cohort of 8,000 has about 500 events. A sample keeps them all, and weights a tenth of the others.
The target is the risk difference for a unit of dose, in the population that the cohort stands for.
"""

from functools import cache

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special

import e2bstats

SAMPLED = 0.1
DESIGNS = [f"{kind}_{dose}" for kind in ("control", "cohort") for dose in ("binary", "continuous")]


def risk(a, x):
    return special.expit(0.6 * a + 0.5 * x - 3)


@cache
def truth():
    x = np.random.default_rng(0).normal(size=2_000_000)
    return np.mean(risk(1, x) - risk(0, x))


def one(seed, name, method, n=8000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    binary = name.endswith("binary")
    a = 1 * (rng.logistic(size=n) < 0.5 * x - 1) if binary else rng.normal(0.3 * x)
    time = rng.exponential(-1 / np.log1p(-risk(a, x)))
    case = time <= 1
    data = pd.DataFrame({"x": x, "a": a, "case": 1 * case, "time": time.clip(max=1)})
    data = data.assign(w=np.where(case, 1, 1 / SAMPLED))[case | (rng.random(n) < SAMPLED)]
    if name.startswith("control"):
        formula, options = "case ~ a | x", {"family": "binomial", "strata": "case"}
    else:
        formula, options = "Surv(time, case) ~ a | x", {"horizon": 1}
    fit = getattr(e2bstats, method)(formula, data, sampling_weights="w", **options)
    return fit.contrast(1, 0).loc[0, ["estimate", "se", "lower", "upper"]].to_numpy(float)


if __name__ == "__main__":
    args = arguments(__doc__, 300, DESIGNS, methods={"nargs": "+", "default": ["eb", "e2b"]})
    header("Design", "Method", "Bias", "RMSE", "Coverage", "SE / error")
    for name in args.parts:
        for method in args.methods:
            row(f"`{name}`", f"`{method}`", *accuracy(repeat(args, one, name, method), truth()))
