"""Accuracy: the targets, the paper's Table 1, and E2B against EB on further designs.

python tests/studies/accuracy.py [table] [general]
"""

from functools import partial

import numpy as np
from designs import draw
from harness import arguments, header, mean_and_error, repeat, row
from numpy.polynomial.hermite_e import poly2herme
from numpy.polynomial.polynomial import polyfit, polyval
from scoring import runs_of

from e2bstats import e2b, eb, ipw, permutation_weighting, priors
from e2bstats.design.family import Family
from e2bstats.outcome.working import WorkingModels
from e2bstats.reading.path import build_design
from e2bstats.reading.request import Request
from e2bstats.reading.taking.table import Table
from e2bstats.regression.weighted import Regression


def weighted(method, case, **options):
    return method(case.formula, case.data, progress=False, **options).params.to_numpy()


def paper(case):
    prior = priors.linear() if len(case.params) == 2 else priors.hermite()
    return weighted(e2b, case, algorithm="paper", prior=prior)


def unweighted(case):
    return polyfit(case.data["a"], case.data["y"], len(case.params) - 1)


def linear_adjustment(case):
    x = case.data.drop(columns=["y", "a"])
    powers = np.vander(case.data["a"], len(case.params), increasing=True)
    columns = np.column_stack([powers, x - x.mean()])
    return np.linalg.lstsq(columns, case.data["y"], rcond=None)[0][: len(case.params)]


def flexible_regression(case):
    """Standardize the outcome model behind E2B's prior, and project it on the fitted curve."""
    sample = build_design(case.formula, Table(case.data), {}, Request({}))[1]
    curve = WorkingModels(sample, Regression(Family.of("gaussian"))).flexible.curve(sample.a)
    return polyfit(sample.dose, curve, len(case.params) - 1)


METHODS = {
    "No weights": unweighted,
    "IPW": partial(weighted, ipw),
    "Permutation weighting": partial(weighted, permutation_weighting),
    "EB": partial(weighted, eb),
    'EB, `penalty="auto"`': partial(weighted, eb, penalty="auto"),
    "EB, stabilized base weights": partial(weighted, eb, base_weights="stabilized"),
    "E2B, Algorithm 1": paper,
    "E2B, Algorithm 1, linear prior": partial(weighted, e2b, algorithm="paper", prior="linear"),
    "**E2B, default**": partial(weighted, e2b),
    "Linear covariate adjustment": linear_adjustment,
    "Flexible outcome regression": flexible_regression,
}
# These run only where the paper ran them.
SLOW = {
    "Permutation weighting": ("linear", "nonlinear"),
    "E2B, Algorithm 1": ("linear", "nonlinear"),
    "E2B, Algorithm 1, linear prior": ("nonlinear",),
}
FURTHER = [
    ("binary_covariates", 1000),
    ("skewed_covariates", 1000),
    ("products", 1000),
    ("thresholds", 1000),
    ("skewed_doses", 1000),
    ("twenty_covariates", 1000),
    ("line_on_curved_truth", 1000),
    ("uneven_noise", 1000),
    ("heavy_tails", 1000),
    ("skewed_noise", 1000),
    ("counts", 1000),
    ("randomized", 1000),
    ("binary_treatment", 1000),
    ("binary_outcome", 1000),
    ("clustered", 1000),
    ("smooth", 1000),
    ("linear", 200),
    ("curved", 200),
    ("mild", 200),
    ("randomized", 200),
    ("twenty_covariates", 200),
]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def errors(seed, design, method):
    """Return the error in the slope or the Hermite coefficients, and in the curve."""
    case = draw(design, 1000, seed)
    gap = METHODS[method](case) - case.params
    own = abs(gap[1]) if len(gap) == 2 else rms(poly2herme(gap))
    return own, rms(polyval(case.doses, gap))


def table(args):
    columns = "linear, slope", "nonlinear, coefficients", "nonlinear, curve", "curved", "mild"
    header("Method", *columns)
    for method in METHODS:
        cells = []
        for design, measures in (
            ("linear", [0]),
            ("nonlinear", [0, 1]),
            ("curved", [1]),
            ("mild", [1]),
        ):
            if design not in SLOW.get(method, [design]):
                cells.append("")
                continue
            count = min(args.runs, args.paper_runs) if "Algorithm 1" in method else None
            runs = repeat(args, errors, design, method, runs=count)
            done = np.array([run for run in runs if run is not None])
            failed = f", {len(runs) - len(done)} infeasible" if len(done) < len(runs) else ""
            cells += [mean_and_error(done[:, j]) + failed for j in measures]
        row(method, *cells)


def general(args):
    header("Design", "n", "EB", "E2B", "E2B / EB")
    for design, n in FURTHER:
        theirs, ours = (runs_of(args, method, design, n)["error"] for method in ("eb", "e2b"))
        runs = np.column_stack([theirs, ours[theirs.index]])
        ratio = runs[:, 1].mean() / runs[:, 0].mean()
        error = (
            np.std(runs[:, 1] - ratio * runs[:, 0], ddof=1) / np.sqrt(len(runs)) / runs[:, 0].mean()
        )
        lost = f" ({args.runs - len(runs)} infeasible for EB)" if len(runs) < args.runs else ""
        row(f"`{design}`{lost}", n, *map(mean_and_error, runs.T), f"{ratio:.2f} ({error:.2f})")


if __name__ == "__main__":
    parts = {"table": table, "general": general}
    chosen = arguments(__doc__, 100, parts, paper_runs={"type": int, "default": 40})
    for part in chosen.parts:
        parts[part](chosen)
