"""Public benchmarks against BART and double machine learning, and designs with harder surfaces.

python tests/studies/hard_designs.py --ihdp FOLDER [public] [surfaces] [real] [large]

It needs the `studies` extra. FOLDER holds ihdp_covariates.csv and ihdp_binary.csv.
"""

import os

import numpy as np
import public as published
from harness import arguments, header, mean_and_error, row
from real import DESIGNS as REAL
from scoring import RIVALS, percent, runs_of, se_over_error

SURFACES = [
    "gamma_costs",
    "tree_surface",
    "network_surface",
    "informative_sampling",
    "clustered_surface",
    "real_smokers",
]


def _error(table, design):
    if design == "acic":  # the competition's own measure
        return f"{np.sqrt(table['squared_error'].mean()):.3f}"
    return mean_and_error(table["error"], 4 if design == "rare_events" else 3)


def _compare(args, design, n=None, runs=None, covering=True):
    theirs, ours = (runs_of(args, method, design, n, runs) for method in ("eb", "e2b"))
    lost = f", {len(ours) - len(theirs)} infeasible" if len(theirs) < len(ours) else ""
    cover = [percent(ours["pointwise"]), se_over_error(ours)] if covering else ["", ""]
    row(f"`{design}`", _error(theirs, design) + lost, _error(ours, design), *cover)


def public(args):
    designs = {
        design.__name__: design in published.FIXED
        for design in published.SIMULATED + published.FIXED
    }
    if args.ihdp:
        os.environ[published.DATA_VARIABLE] = args.ihdp
    else:
        designs = {name: fixed for name, fixed in designs.items() if "ihdp" not in name}
    header("Design", "EB", "E2B", "E2B's coverage", "SE / error")
    for name, fixed in designs.items():
        _compare(args, name, runs=10 if fixed else None, covering=not fixed)
    header("Design", "E2B", *RIVALS)
    for name, fixed in designs.items():
        runs = 10 if fixed else args.rival_runs
        row(
            f"`{name}`",
            *(_error(runs_of(args, m, name, runs=runs), name) for m in ("e2b", *RIVALS)),
        )


def surfaces(args):
    header("Design", "EB", "E2B", "E2B's coverage", "SE / error")
    for design in SURFACES:
        _compare(args, design, 1000)


def real(args):
    header("Design", "EB: RMSE", "E2B: RMSE", "E2B / EB", "E2B's coverage", "SE / error")
    for design in REAL:
        theirs, ours = (runs_of(args, method, design) for method in ("eb", "e2b"))
        first, second = (np.sqrt(t["squared_error"][theirs.index].mean()) for t in (theirs, ours))
        lost = f", {len(ours) - len(theirs)} infeasible" if len(theirs) < len(ours) else ""
        errors = f"{first:.3g}{lost}", f"{second:.3g}", f"{second / first:.2f}"
        row(f"`{design}`", *errors, percent(ours["pointwise"]), se_over_error(ours))


def large(args):
    header("Design, n = 200,000", "EB", "E2B", "", "")
    _compare(args, "curved", 200_000, args.large_runs, covering=False)


if __name__ == "__main__":
    parts = {"public": public, "surfaces": surfaces, "real": real, "large": large}
    more = {
        "ihdp": {"help": "folder with the IHDP files; without it those rows are left out"},
        "rival_runs": {"type": int, "default": 20},
        "large_runs": {"type": int, "default": 6},
    }
    chosen = arguments(__doc__, 200, parts, **more)
    for part in chosen.parts:
        parts[part](chosen)
