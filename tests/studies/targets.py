"""Coverage in other populations: a target table, missing outcomes, and the overlap population.

python tests/studies/targets.py [CASE ...]
"""

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special

import e2bstats

SHIFT = np.array([0.5, -0.3, 0, 0])
# The target table's rows, and whether the treatment is binary.
CASES = {
    "table": (2000, False),
    "small_table": (30, False),
    "small_table_binary": (30, True),
    "missing": (0, False),
    "missing_binary": (0, True),
    "overlap": (0, True),
}


def effect(x):
    return 1 + 0.8 * x[:, 0] + 0.4 * x[:, 1]


def chance(x, name):
    return special.expit((2.2 if name == "overlap" else 0.6) * (x[:, 0] + 0.5 * x[:, 2]) - 0.5)


def truth(name):
    x = np.random.default_rng(0).normal(size=(4_000_000, 4)) + SHIFT * ("table" in name)
    e = chance(x, name)
    return np.average(effect(x), weights=e * (1 - e) if name == "overlap" else None)


def one(seed, name, method, n=1000):
    """Return the effect of one unit of the treatment, its error and its limits."""
    rng, (rows, binary) = np.random.default_rng(seed), CASES[name]
    x = rng.normal(size=(n, 4))
    a = rng.binomial(1, chance(x, name)) if binary else rng.normal(0.3 * x[:, 0] + 0.2 * x[:, 2])
    y = rng.normal(a * effect(x) + x[:, 0] + x[:, 2] + 0.5 * x[:, 3])
    options = {"estimand": "ATO"}
    if rows:
        options = {"target": pd.DataFrame(rng.normal(size=(rows, 4)) + SHIFT).add_prefix("x")}
    elif "missing" in name:
        y[rng.random(n) < special.expit(0.8 * x[:, 0] + 0.3 * a - 1)] = np.nan
        options = {"missing_outcome": "reweight"}
    data = pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)
    found = getattr(e2bstats, method)("y ~ a | .", data, **options).contrast(1, 0)
    return found[["estimate", "se", "lower", "upper"]].iloc[0].to_numpy()


if __name__ == "__main__":
    args = arguments(__doc__, 300, CASES, methods={"nargs": "+", "default": ["e2b", "eb"]})
    header("Case", "Method", "Bias", "RMSE", "Coverage", "SE / error")
    for name in args.parts:
        for method in args.methods:
            row(f"`{name}`", method, *accuracy(repeat(args, one, name, method), truth(name)))
