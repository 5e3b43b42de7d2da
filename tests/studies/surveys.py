"""Coverage in a stratified survey: 15 strata, with two sampling units drawn from each.

python tests/studies/surveys.py

The population is fixed. Its strata differ in size, in the confounders and in the effect; its
sampling units in the effect and the outcome. The target is its mean effect of a unit of dose.
"""

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row

import e2bstats

STRATA, UNITS, PEOPLE = 15, 400, 50
_fixed = np.random.default_rng(0)
SIZES = _fixed.uniform(1, 3, STRATA)
CENTRES = _fixed.normal(0, 0.5, (STRATA, 1)) + _fixed.normal(0, 0.2, (STRATA, UNITS))
EFFECTS = np.linspace(0, 2, STRATA)[:, None] + _fixed.normal(0, 0.2, (STRATA, UNITS))
LEVELS = _fixed.normal(0, 1, (STRATA, 1)) + _fixed.normal(0, 0.3, (STRATA, UNITS))
TRUTH = np.average(EFFECTS.mean(axis=1), weights=SIZES)
PARTS = {
    "whole": {},
    "subset": {"subset": "chosen"},
    "bootstrap": {"vcov": "bootstrap", "n_boot": 100},
    "no_strata": {"strata": None, "cluster": "place"},
}


def sample(seed):
    rng = np.random.default_rng(seed)
    stratum, psu, _ = np.indices((STRATA, 2, PEOPLE)).reshape(3, -1)
    place = stratum, rng.integers(UNITS, size=(STRATA, 2))[stratum, psu]
    x1, x2, u, noise = rng.normal(size=(4, len(psu)))
    x1 += CENTRES[place]
    a = 0.3 * x1 + 0.2 * x2 + u
    y = EFFECTS[place] * a + LEVELS[place] + x1 + 0.5 * x2 + noise
    design = {"stratum": stratum, "psu": psu, "place": 2 * stratum + psu, "s": SIZES[stratum]}
    chosen = rng.random(len(psu)) < 0.4
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "chosen": chosen} | design)


def run(seed, method, part):
    design = {"strata": "stratum", "cluster": "psu", "sampling_weights": "s"} | PARTS[part]
    res = getattr(e2bstats, method)("y ~ a | x1 + x2", sample(seed), progress=False, **design)
    return res.contrast(1, 0)[["estimate", "se", "lower", "upper"]].to_numpy()[0]


if __name__ == "__main__":
    args = arguments(__doc__, 300, PARTS, methods={"nargs": "+", "default": ["eb", "e2b"]})
    header("Analysis", "Method", "Bias", "RMSE", "Coverage", "SE / error")
    for part in args.parts:
        for method in args.methods:
            row(f"`{part}`", f"`{method}`", *accuracy(repeat(args, run, method, part), TRUTH))
