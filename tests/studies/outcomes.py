"""Error and coverage for rates, trials, hazards, censored risks and pooled fits.

python tests/studies/outcomes.py [kinds] [pooled]
"""

import numpy as np
import pandas as pd
from harness import arguments, header, mean_and_error, repeat, row
from scipy.special import expit, logit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from e2bstats import datasets, e2b, eb, pool

X = "| x1 + x2 + x3 + x4"
METHODS = {"eb": eb, "e2b": e2b}
POPULATION = np.random.default_rng(0).normal(size=(5, 400_000))


def index(x, bent):
    """The one function of the confounders that drives dose and outcome. Its variance is near 1."""
    return 0.5 * x[0] + 0.45 * (x[1] ** 2 - 1) + 0.6 * x[2] * x[3] if bent else 0.5 * x[:4].sum(0)


def rank(x, bent):
    """Return a uniform variable that rises with the index. The last row of x is its noise."""
    everyone = np.sort(index(POPULATION, bent) + POPULATION[4])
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
    a = 0.5 * index(x, bent) + rng.normal(size=n)
    formula, data, options, truth = globals()[kind](rng, x, a, bent)
    columns = {f"x{j + 1}": x[j] for j in range(4)}
    return f"{formula} {X}", pd.DataFrame(data | columns | {"a": a}), options, truth


def _scored(table, truth):
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.mean((table["estimate"] - truth) ** 2), np.mean(table["se"] ** 2), covered.mean()


def one_kind(seed, method, kind, bent):
    formula, data, options, truth = draw(seed, kind, bent)
    fit = METHODS[method](formula, data, progress=False, **options)
    doses = np.quantile(data["a"], np.linspace(0.05, 0.95, 19))
    return _scored(fit.average_slope() if kind == "hazard" else fit.curve(doses), truth(doses))


def one_pooled(seed, method):
    """`mild` without its product, where x1 is missing more often as the outcome rises."""
    data = datasets.simulate("mild", 500, seed).data
    data["y"] -= 0.3 * data["a"] * data["x1"]
    chance = expit(0.4 * data["y"] - 0.8)
    data["x1"] = data["x1"].mask(np.random.default_rng([seed, 1]).random(500) < chance)
    fits = []
    for k in range(5):
        imputer = IterativeImputer(sample_posterior=True, max_iter=1, random_state=5 * seed + k)
        filled = imputer.set_output(transform="pandas").fit_transform(data)
        fits.append(METHODS[method]("y ~ a | .", filled, progress=False))
    doses = np.quantile(data["a"], np.linspace(0.05, 0.95, 19))
    return _scored(pool(fits).curve(doses), doses)


def _cells(runs):
    squares, variances, covered = np.array([run for run in runs if run is not None]).T
    ratio = np.sqrt(variances.mean() / squares.mean())
    return mean_and_error(np.sqrt(squares), 4), f"{100 * covered.mean():.1f}", f"{ratio:.2f}"


def _header(*first):
    header(*first, *(f"{m}: {s}" for m in ("EB", "E2B") for s in ("error", "cover", "SE / error")))


def kinds(args):
    _header("Outcome", "Confounding")
    for kind in ("rate", "trials", "hazard", "risk"):
        for bent in (False, True):
            cells = (c for m in METHODS for c in _cells(repeat(args, one_kind, m, kind, bent)))
            row(kind, "nonlinear" if bent else "linear", *cells)


def pooled(args):
    _header("Outcome")
    row("pooled", *(c for m in METHODS for c in _cells(repeat(args, one_pooled, m))))


if __name__ == "__main__":
    parts = {"kinds": kinds, "pooled": pooled}
    chosen = arguments(__doc__, 300, parts)
    for part in chosen.parts:
        parts[part](chosen)
