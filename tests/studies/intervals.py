"""Coverage of the default 95% intervals and bands, and the size of the flatness test.

python tests/studies/intervals.py [main] [small] [null] [other]
"""

import numpy as np
from designs import draw
from harness import arguments, header, repeat, row

from e2bstats import e2b, eb

METHODS = {
    "eb": (eb, {}),
    "e2b": (e2b, {}),
    "eb, sandwich": (eb, {"vcov": "sandwich"}),
    "eb, augmented": (eb, {"augment": True}),
    "eb, penalty 0.01": (eb, {"penalty": 0.01}),
}
DESIGNS = ("linear", "nonlinear", "curved", "mild", "clustered", "binary_outcome", "smooth")


def fitted(seed, method, design, n):
    case, (function, options) = draw(design, n, seed), METHODS[method]
    return case, function(case.formula, case.data, progress=False, **options, **case.options)


def one(seed, method, design, n):
    case, fit = fitted(seed, method, design, n)
    truth = case.curve(case.doses)
    point, band = (fit.curve(case.doses, simultaneous=choice) for choice in (False, True))
    slope = np.nan
    if case.params is not None:
        low, high = fit.conf_int().iloc[1]
        slope = low <= case.params[1] <= high
    return (
        np.mean((point["lower"] <= truth) & (truth <= point["upper"])),
        np.all((band["lower"] <= truth) & (truth <= band["upper"])),
        slope,
        np.mean(point["se"] ** 2),
        np.mean((point["estimate"] - truth) ** 2),
    )


def report(args, pairs, n):
    header("Method", f"Design, n = {n:,}", "Pointwise", "Band", "Coefficient of a", "SE / error")
    for method, design in pairs:
        runs = [run for run in repeat(args, one, method, design, n) if run is not None]
        *shares, variance, error = np.mean(runs, axis=0)
        lost = f" ({args.runs - len(runs)} infeasible)" if len(runs) < args.runs else ""
        shown = ("" if np.isnan(share) else f"{100 * share:.1f}" for share in shares)
        row(f"`{method}`", f"`{design}`{lost}", *shown, f"{np.sqrt(variance / error):.2f}")


def main(args):
    report(args, [(method, design) for method in ("e2b", "eb") for design in DESIGNS], 1000)


def small(args):
    report(args, [(method, design) for method in ("e2b", "eb") for design in DESIGNS[:4]], 200)


def other(args):
    pairs = [("eb, sandwich", "linear"), ("eb, augmented", "curved"), ("eb, penalty 0.01", "mild")]
    report(args, [*pairs, ("eb", "binary_treatment"), ("e2b", "binary_treatment")], 1000)


def rejects(seed, method, design):
    return fitted(seed, method, design, 1000)[1].test_curve("flat").pvalue < 0.05


def null(args):
    header("Method", "Design", "Rejected at 5%")
    for method in ("e2b", "eb"):
        for design in ("no_effect", "no_effect_curved"):
            runs = [run for run in repeat(args, rejects, method, design) if run is not None]
            row(f"`{method}`", f"`{design}`", f"{100 * np.mean(runs):.1f}")


if __name__ == "__main__":
    parts = {"main": main, "small": small, "null": null, "other": other}
    chosen = arguments(__doc__, 500, parts)
    for part in chosen.parts:
        parts[part](chosen)
