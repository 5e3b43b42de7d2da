"""Designs with rates, trials and censored times, under mild or nonlinear (`bent`) confounding."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

X = "| x1 + x2 + x3 + x4"
POPULATION = np.random.default_rng(0).normal(size=(5, 400_000))


@cache
def _everyone(bent):
    return np.sort(index(POPULATION, bent) + POPULATION[4])


def index(x, bent):
    """The one function of the confounders that drives dose and outcome. Its variance is near 1."""
    return 0.5 * x[0] + 0.45 * (x[1] ** 2 - 1) + 0.6 * x[2] * x[3] if bent else 0.5 * x[:4].sum(0)


def rank(x, bent):
    """Return a uniform variable that rises with the index. The last row of x is its noise."""
    everyone = _everyone(bent)
    return (np.searchsorted(everyone, index(x, bent) + x[4]) + 0.5) / (len(everyone) + 1)


def rate(rng, x, a, bent):
    def parts(x):
        return np.exp(0.3 * x[0]), np.exp(1.2 * np.tanh(0.7 * index(x, bent)) - 1)

    level = np.average(parts(POPULATION)[1], weights=parts(POPULATION)[0])
    t = parts(x)[0] * rng.gamma(3, 1, len(a))
    data = {"t": t, "y": rng.poisson(t * parts(x)[1] * np.exp(0.3 * a))}
    return "y ~ a + offset(log(t))", data, {}, lambda d: level * np.exp(0.3 * d)


def trials(rng, x, a, bent):
    mean, size = expit(0.4 * a - 0.5), rng.integers(5, 60, len(a))
    mean += 1.6 * mean * (1 - mean) * (rank(x, bent) - 0.5)
    hits = rng.binomial(size, rng.beta(6 * mean, 6 * (1 - mean)))
    return "cbind(s, f) ~ a", {"s": hits, "f": size - hits}, {}, lambda d: expit(0.4 * d - 0.5)


def hazard(rng, x, a, bent):
    time = -np.log(rank(x, bent)) * np.exp(-0.4 * a)
    lost = rng.uniform(0, 3, len(a))
    data = {"t": np.minimum(time, lost), "e": time <= lost}
    return "Surv(t, e) ~ a", data, {}, lambda d: 0.4


def risk(rng, x, a, bent):
    time = np.exp(0.5 - logit(rank(x, bent)) - 0.5 * a)
    lost = rng.exponential(size=len(a)) * np.exp(1 - 0.6 * x[0] - 0.2 * a)
    data = {"t": np.minimum(time, lost), "e": time <= lost}
    return "Surv(t, e) ~ a", data, {"horizon": 1}, lambda d: expit(0.5 * d - 0.5)


def draw(seed, kind, bent, n=1500):
    """Return the formula, the data, the keywords and the true curve or log hazard ratio."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(5, n))
    a = (0.5 if bent else 0.3) * index(x, bent) + rng.normal(size=n)
    formula, data, options, truth = globals()[kind](rng, x, a, bent)
    columns = {f"x{j + 1}": x[j] for j in range(4)}
    return f"{formula} {X}", pd.DataFrame(data | columns | {"a": a}), options, truth
