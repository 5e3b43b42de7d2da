"""Time and memory on the `speed` design, beside the PyPI package ebal (pip install ebal).

python tests/studies/benchmark.py [ebal] [scaling] [e2b] [other]
"""

import time
import tracemalloc

import numpy as np
from harness import arguments, header, row

from e2bstats import Training, datasets, e2b, eb


def timed(runs, function, *args, **options):
    """Return the median seconds of a call, and its last result."""
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        result = function(*args, **options)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), result


def whole_call(formula, data, **options):
    result = eb(formula, data, **options)
    assert np.isfinite(result.bse).all()
    return result


def with_reports(formula, data):
    result = eb(formula, data)
    return str(result.summary()), result.weight_variance()


def against_ebal(args):
    from ebal import ebal_con

    header("Rows", "`ebal`, weights alone", "`eb`, whole call", "Ratio", "Largest relative gap")
    for n in (10**5, 10**6):
        sim = datasets.simulate("speed", n, args.first_seed)
        a, x = sim.data["a"].to_numpy(), sim.data.filter(like="x").to_numpy()
        other = ebal_con(PCA=False, max_moment_treat=1, constraint_tolerance=1e-8, print_level=-1)
        theirs, found = timed(args.runs, other.ebalance, a, x)
        ours, result = timed(args.runs, whole_call, sim.formula, sim.data)
        gap = np.abs(found["w"] / found["w"].mean() / result.weights - 1).max()
        assert gap < 1e-5, "the weights differ"
        row(f"{n:,}", f"{theirs:.2f} s", f"{ours:.2f} s", f"{theirs / ours:.1f}", f"{gap:.0e}")


def scaling(args):
    header("Rows", "`eb`", "Peak / input", "With `summary` and `weight_variance`", "Peak / input")
    for n in (10**5, 10**6, 10**7):
        sim, cells = datasets.simulate("speed", n, args.first_seed), []
        for function in (whole_call, with_reports):
            seconds = timed(args.runs if n < 10**7 else 2, function, sim.formula, sim.data)[0]
            tracemalloc.start()
            function(sim.formula, sim.data)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            cells += [f"{seconds:.2f} s", f"{peak / (8 * sim.data.size):.1f}"]
        row(f"{n:,}", *cells)


def learned(args):
    header("Rows", "`e2b`", '`algorithm="paper"`')
    small = datasets.simulate("mild", 200)
    e2b(small.formula, small.data, algorithm="paper", training=Training(steps=1))  # imports torch
    for n in (10**3, 10**5, 10**6):
        sim = datasets.simulate("speed", n, args.first_seed)
        calls = [{"algorithm": "exact"}] + [{"algorithm": "paper"}] * (n < 10**5)
        seconds = [timed(1, e2b, sim.formula, sim.data, progress=False, **c)[0] for c in calls]
        row(f"{n:,}", *[*(f"{s:.1f} s" for s in seconds), ""][:2])


def other(args):
    header("Call", "Time")
    sim = datasets.simulate("mild", 1000, args.first_seed)
    row(
        "`eb`, 1,000 rows, 5 confounders",
        f"{1000 * timed(100, whole_call, sim.formula, sim.data)[0]:.1f} ms",
    )
    seconds = timed(1, whole_call, sim.formula, sim.data, vcov="bootstrap", progress=False)[0]
    row("The same with 500 bootstrap replicates", f"{seconds:.2f} s")
    sim = datasets.simulate("speed", 10**5, args.first_seed)
    data = sim.data.assign(g=np.random.default_rng(0).integers(200, size=10**5))
    seconds = timed(1, whole_call, sim.formula + " + C(g)", data)[0]
    row("`eb`, 100,000 rows, 20 confounders and 200 levels", f"{seconds:.2f} s")


if __name__ == "__main__":
    parts = {
        "ebal": against_ebal,
        "scaling": scaling,
        "e2b": learned,
        "other": other,
    }
    chosen = arguments(__doc__, 5, parts)
    for part in chosen.parts:
        parts[part](chosen)
