"""What the studies share: arguments, parallel runs and Markdown tables."""

import argparse
import pickle
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import e2bstats

# The defaults were chosen on seeds below 10,000. Published figures start here.
FIRST_SEED = 100_000


def arguments(description, runs, parts, **more):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=runs, help="data sets per design")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="folder of finished runs; empty it after changes")
    for name, settings in more.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **settings)
    return parser.parse_args()


def _one(folder, function, seed, *args):
    path = folder and folder / f"{function.__name__} {args} {seed}".replace('"', "")
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", e2bstats.E2BWarning)
        try:
            result = function(seed, *args)
        except e2bstats.BalanceError:
            result = None
    if path:
        folder.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(result))
    return result


def repeat(args, function, *extra, runs=None):
    """Return function(seed, *extra) for each seed, and None where balance was impossible."""
    seeds = range(args.first_seed, args.first_seed + (runs or args.runs))
    return Parallel(args.jobs)(delayed(_one)(args.keep, function, seed, *extra) for seed in seeds)


def mean_and_error(values, digits=3):
    values = np.asarray(values, float)
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def accuracy(runs, truth):
    """Return the bias, RMSE, coverage and SE / error of runs that begin: estimate, SE, limits."""
    estimate, se, lower, upper = np.array([run[:4] for run in runs if run is not None]).T
    rmse = np.sqrt(np.mean((estimate - truth) ** 2))
    covered = f"{np.mean((lower <= truth) & (truth <= upper)):.1%}"
    covered += f" of {len(estimate)}" * (len(estimate) < len(runs))
    ratio = np.sqrt(np.mean(se**2)) / rmse
    return f"{estimate.mean() - truth:.4f}", f"{rmse:.4f}", covered, f"{ratio:.2f}"
