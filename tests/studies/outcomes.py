"""Error and coverage for rates, trials, hazards, censored risks and pooled fits.

python tests/studies/outcomes.py [kinds] [pooled]
"""

import numpy as np
from harness import arguments, header, mean_and_error, repeat, row
from outcome_designs import draw
from scipy import special  # a ufunc imported by name cannot be sent to the workers
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from e2bstats import datasets, e2b, eb, pool

METHODS = {"eb": eb, "e2b": e2b}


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
    chance = special.expit(0.4 * data["y"] - 0.8)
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
            row(kind, "nonlinear" if bent else "mild", *cells)


def pooled(args):
    _header("Outcome")
    row("pooled", *(c for m in METHODS for c in _cells(repeat(args, one_pooled, m))))


if __name__ == "__main__":
    parts = {"kinds": kinds, "pooled": pooled}
    chosen = arguments(__doc__, 300, parts)
    for part in chosen.parts:
        parts[part](chosen)
