"""Coverage of the default 95% intervals and bands, and the size of the flatness test.

python tests/studies/intervals.py [main] [small] [null] [other] [effects]
"""

from harness import arguments, header, row
from scoring import percent, runs_of, se_over_error

DESIGNS = ("linear", "nonlinear", "curved", "mild", "clustered", "binary_outcome", "smooth")


def report(args, pairs, n):
    header("Method", f"Design, n = {n:,}", "Pointwise", "Band", "Coefficient of a", "SE / error")
    for method, design in pairs:
        runs = runs_of(args, method, design, n)
        lost = f" ({args.runs - len(runs)} infeasible)" if len(runs) < args.runs else ""
        shares = (percent(runs[name]) for name in ("pointwise", "band", "slope"))
        row(f"`{method}`", f"`{design}`{lost}", *shares, se_over_error(runs))


def main(args):
    report(args, [(method, design) for method in ("e2b", "eb") for design in DESIGNS], 1000)


def small(args):
    report(args, [(method, design) for method in ("e2b", "eb") for design in DESIGNS[:4]], 200)


def other(args):
    pairs = [("eb, sandwich", "linear"), ("eb, augmented", "curved"), ("eb, penalty 0.01", "mild")]
    report(args, [*pairs, ("eb", "binary_treatment"), ("e2b", "binary_treatment")], 1000)


def effects(args):
    header("Method", "Design, n = 1,000", "Average slope", "Ratio", "Odds ratio")
    for method in ("e2b", "eb"):
        for design in ("mild", "smooth", "counts", "binary_outcome"):
            runs = runs_of(args, method, design, 1000)
            runs = runs.reindex(columns=["average_slope", "ratio", "odds_ratio"])
            row(f"`{method}`", f"`{design}`", *(percent(runs[name]) for name in runs))


def null(args):
    header("Design", "`e2b`", "`eb`")
    for kind in ("", "_curved", "_binary", "_counts", "_gamma"):
        runs = (runs_of(args, method, f"no_effect{kind}", 1000) for method in ("e2b", "eb"))
        row(f"`no_effect{kind}`", *(percent(table["rejected"]) for table in runs))


if __name__ == "__main__":
    parts = {"main": main, "small": small, "null": null, "other": other, "effects": effects}
    chosen = arguments(__doc__, 200, parts)
    for part in chosen.parts:
        parts[part](chosen)
