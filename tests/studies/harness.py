"""What the studies share: arguments, parallel runs and Markdown tables."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

import e2bstats

# The defaults were chosen on seeds below 10,000. Published figures start here.
FIRST_SEED = 100_000


def arguments(description, runs, parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=runs, help="data sets per design")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()


def _one(function, seed, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", e2bstats.E2BWarning)
        try:
            return function(seed, *args)
        except e2bstats.BalanceError:
            return None


def repeat(args, function, *extra):
    """Return function(seed, *extra) for each seed, and None where balance was impossible."""
    seeds = range(args.first_seed, args.first_seed + args.runs)
    return Parallel(args.jobs)(delayed(_one)(function, seed, *extra) for seed in seeds)


def mean_and_error(values):
    values = np.asarray(values, float)
    return f"{values.mean():.3f} ({values.std(ddof=1) / np.sqrt(len(values)):.3f})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
