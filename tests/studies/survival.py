"""Coverage of survival curves, restricted means, cumulative incidence and hazard ratios.

python tests/studies/survival.py [binary] [continuous] [--methods e2b eb]

The confounders act on the time through a normal copula, so that the marginal hazard is exactly
0.6 exp(0.4a). The hazard of censoring is exp(0.5 x0) / 3; --dependence replaces the 0.5.
"""

import warnings

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special

import e2bstats

RATE, OTHER_RATE, EFFECT, TIME = 0.6, 0.3, 0.4, 1.0


def table(seed, binary, dependence, n=1000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, n))
    index = 0.4 * x[0] + 0.25 * x[1]
    a = (
        rng.binomial(1, special.expit(1.5 * index))
        if binary
        else rng.normal(0.5 + 0.6 * index, 0.8)
    )
    frailty = 0.5 * x[0] + 0.3 * x[1] + np.sqrt(0.66) * rng.normal(size=n)  # standard normal
    life = -special.log_ndtr(frailty) / (RATE * np.exp(EFFECT * a))
    other, lost = rng.exponential([[1 / OTHER_RATE], [1]], (2, n))
    lost *= 3 * np.exp(-dependence * x[0])
    ends = np.array([lost, life, other])
    data = pd.DataFrame(x.T).add_prefix("x").assign(a=a, t=np.minimum(life, lost), e=life < lost)
    data = data.assign(first=ends.min(axis=0), status=ends.argmin(axis=0))
    # Apart from the rest: late entry and monthly visits, with censoring at a fixed time.
    entry = rng.integers(0, 5, n) / 12 * (rng.random(n) < 0.6)
    return data.assign(entry=entry, month=np.ceil(12 * np.minimum(life, 2)) / 12, seen=life < 2)


def truths():
    rate = RATE * np.exp(EFFECT * np.arange(2))
    both = rate + OTHER_RATE
    return {
        "Survival, from a fit with a horizon": np.exp(-rate[1] * TIME / 2),
        "Difference in restricted means": np.diff((1 - np.exp(-rate * TIME)) / rate)[0],
        "Difference in cumulative incidence": np.diff(rate / both * (1 - np.exp(-both * TIME)))[0],
        "Cause-specific hazard ratio": np.exp(EFFECT),
        "Survival, from a Cox fit, not proportional": np.exp(-rate[1] * TIME),
        "Survival, from a Cox fit, proportional": np.exp(-rate[1] * TIME),
        "Hazard ratio, Efron's ties and late entry": np.exp(EFFECT),
    }


def one(seed, binary, method, dependence):
    """Return each quantity's estimate, error and limits, and whether its call warned."""
    data, x = table(seed, binary, dependence), "~ a | x0 + x1 + x2"
    fit = getattr(e2bstats, method)
    mean = fit(f"Surv(t, e) {x}", data, horizon=TIME, measure="rmst")
    risk = fit(f"Surv(first, status) {x}", data, horizon=TIME, cause=1)
    cause, cox = fit(f"Surv(first, status) {x}", data, cause=1), fit(f"Surv(t, e) {x}", data)
    late = fit(f"Surv(entry, month, seen) {x}", data[data.entry < data.month], ties="efron")
    calls = [
        lambda: mean.survival([TIME / 2], [1], proportional=False),
        lambda: mean.contrast(1, 0),
        lambda: risk.contrast(1, 0),
        lambda: cause.contrast(1, 0),
        lambda: cox.survival([TIME], [1], proportional=False),
        lambda: cox.survival([TIME], [1]),
        lambda: late.contrast(1, 0),
    ]
    found = []
    for call in calls:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", e2bstats.InferenceWarning)
            found.append([*call()[["estimate", "se", "lower", "upper"]].iloc[0], bool(seen)])
    return found


if __name__ == "__main__":
    methods = {"nargs": "+", "default": ["eb", "e2b"]}
    dependence = {"type": float, "default": 0.5}
    args = arguments(__doc__, 300, ("binary", "continuous"), methods=methods, dependence=dependence)
    header("Treatment", "Method", "Quantity", "Bias", "RMSE", "Coverage", "SE / error", "Warned")
    for part in args.parts:
        for method in args.methods:
            runs = np.array(repeat(args, one, part == "binary", method, args.dependence))
            for k, (name, truth) in enumerate(truths().items()):
                row(part, method, name, *accuracy(runs[:, k], truth), f"{runs[:, k, 4].mean():.0%}")
