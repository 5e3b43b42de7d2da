"""Time and memory on the `speed` design, beside the PyPI package ebal (pip install ebal).

python tests/studies/benchmark.py ebal scaling e2b other peers policy survival levels
python tests/studies/benchmark.py strategies panels
python tests/studies/benchmark.py release movement --before FOLDER

FOLDER holds an earlier release to compare with, as from `git archive a35fa96`.
"""

import os
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from harness import arguments, header, row

from e2bstats import Training, datasets, e2b, eb

HERE = Path(__file__).resolve().parent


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
    header("Rows", "`eb`", "Peak / input")
    sim = datasets.simulate("speed", 10**7, args.first_seed)
    seconds = timed(1, whole_call, sim.formula, sim.data)[0]
    tracemalloc.start()
    whole_call(sim.formula, sim.data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row(f"{len(sim.data):,}", f"{seconds:.1f} s", f"{peak / (8 * sim.data.size):.1f}")


def learned(args):
    header("Rows", "`e2b`", '`algorithm="paper"`')
    small = datasets.simulate("mild", 200)
    e2b(small.formula, small.data, algorithm="paper", training=Training(steps=1))  # imports torch
    sim = datasets.simulate("speed", 1000, args.first_seed)
    fit = partial(e2b, sim.formula, sim.data, progress=False)
    row("1,000", *(f"{timed(1, fit, algorithm=name)[0]:.1f} s" for name in ("exact", "paper")))


def other(args):
    header("Call", "Time")
    sim = datasets.simulate("mild", 1000, args.first_seed)
    row(
        "`eb`, 1,000 rows, 5 confounders",
        f"{1000 * timed(100, whole_call, sim.formula, sim.data)[0]:.1f} ms",
    )
    seconds = timed(1, whole_call, sim.formula, sim.data, vcov="bootstrap", progress=False)[0]
    row("The same with 500 bootstrap replicates", f"{seconds:.2f} s")


def _alone(package, *job, threads=1):
    """Run a job of `timed_jobs.py` in a process of its own, with this package."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, HERE / "timed_jobs.py", *map(str, job)]
    settings = os.environ | limits | {"PYTHONPATH": str(package)}
    seconds, peak = subprocess.check_output(command, env=settings, text=True).split()
    return float(seconds), f"{float(seconds):.3g} s, {float(peak):.2f} GB"


def peers(args):
    header("`curved`", "`e2b`", "DML (EconML)", "BART (stochtree)")
    jobs = ("simulated", "e2b", "curved", 10_000, 5), ("dml", 10_000), ("bart", 10_000)
    row("10,000 rows", *(_alone(HERE.parents[1], *job)[1] for job in jobs))


def policy(args):
    header("`e2b` on `curved`, 100,000 rows", "Time and peak memory")
    jobs = {
        "Its first policy": ("policy", "first"),
        "Each further one": ("policy", "further"),
    }
    for name, job in jobs.items():
        row(name, _alone(HERE.parents[1], *job)[1])


def survival(args):
    header("100,000 rows", "Time and peak memory")
    jobs = {
        "A Cox fit with Efron's ties": "cox",
        "lifelines' Cox fit, given those weights, without robust errors": "lifelines",
        "A Cox fit, and Kaplan-Meier curves at ten times": "kaplan_meier",
        "A restricted mean": "rmst",
        "A cumulative incidence, and its curve at ten times": "incidence",
    }
    for name, job in jobs.items():
        row(name, _alone(HERE.parents[1], "survival", job, 10**5)[1])


def strategies(args):
    header("Outcome", "Units", "Periods", "`eb`", "`e2b`")
    risk = "Surv(event) ~ latest(a)"
    sizes = [(risk, 25_000, 60), (risk, 100_000, 60)]
    for left, n, periods in (*sizes, ("y ~ cumulative(a)", 2000, 52)):
        jobs = (("over_time", method, left, n, periods) for method in ("eb", "e2b"))
        times = (_alone(HERE.parents[1], *job, threads=2)[1] for job in jobs)
        row(f"`{left}`", f"{n:,}", periods, *times)


def panels(args):
    header("Call", "Time and peak memory")
    jobs = {
        "pyfixest's `feols`": ("feols", True),
        "`eb` with `absorb`": ("eb", True),
        "`e2b` with `absorb`": ("e2b", True),
        "`e2b` without": ("e2b", False),
    }
    for name, job in jobs.items():
        row(name, _alone(HERE.parents[1], "panel", *job, threads=2)[1])


def _example(package):
    """Time `e2bstats --example` as a whole process."""
    command, how = [sys.executable, "-m", "e2bstats", "--example"], {"cwd": package}
    seconds = timed(3, subprocess.check_output, command, **how)[0]
    return seconds, f"{seconds:.3g} s"


def release(args):
    """Take turns, and keep each one's best round, so that other load favours neither."""
    header("Call", "Earlier release", "This one", "Times faster")
    jobs = {
        "`e2b`, `speed`, a million rows": ("simulated", "e2b", "speed", 10**6, 1),
        "`e2b`, `curved`, 100,000 rows": ("simulated", "e2b", "curved", 10**5, 3),
        "`e2b`, `curved`, 1,000 rows": ("simulated", "e2b", "curved", 1000, 9),
        "`eb`, `speed`, a million rows": ("simulated", "eb", "speed", 10**6, 5),
        "`eb`, `curved`, 1,000 rows": ("simulated", "eb", "curved", 1000, 99),
        "`eb` and its summary, 14 treatments": ("treatments", "+", 14),
        "Refusing nine crossed treatments": ("treatments", "*", 9),
    }
    timers = {name: lambda p, job=job: _alone(p, *job, threads=2) for name, job in jobs.items()}
    for name, timer in (timers | {"`e2bstats --example`, the whole process": _example}).items():
        rounds = [(timer(args.before), timer(HERE.parents[1])) for _ in range(args.runs)]
        before, now = map(min, zip(*rounds))
        row(name, before[1], now[1], f"{before[0] / now[0]:.2f}")


_ESTIMATES = """
import sys, e2bstats
for seed in range(100_000, 100_000 + int(sys.argv[3])):
    sim = e2bstats.datasets.simulate(sys.argv[1], int(sys.argv[2]), seed)
    res = e2bstats.e2b(sim.formula, sim.data, progress=False)
    print(*res.params, *res.bse)
"""


def movement(args):
    header("`e2b` on 100,000 rows", "Largest change in a coefficient, in standard errors")
    for design in ("speed", "curved", "linear", "nonlinear"):
        command = [sys.executable, "-Wignore", "-c", _ESTIMATES, design, "100000", str(args.runs)]
        printed = (subprocess.check_output(command, cwd=p) for p in (args.before, HERE.parents[1]))
        (before, se), (now, _) = (np.hsplit(np.loadtxt(BytesIO(p), ndmin=2), 2) for p in printed)
        row(f"`{design}`", f"{np.max(np.abs(now - before) / se):.3f}")


def levels(args):
    header("Call", "Time and peak memory")
    jobs = {
        "`eb` and its summary, `sites`, 100,000 rows, 1,000 levels": ("eb", 10**5, 1000),
        "The same, a million rows": ("eb", 10**6, 1000),
        "`e2b`, `sites`, 3,000 rows, 200 levels": ("e2b", 3000, 200),
    }
    for name, job in jobs.items():
        row(name, _alone(HERE.parents[1], *job)[1])


if __name__ == "__main__":
    parts = {
        "ebal": against_ebal,
        "scaling": scaling,
        "e2b": learned,
        "other": other,
        "peers": peers,
        "policy": policy,
        "survival": survival,
        "strategies": strategies,
        "panels": panels,
        "release": release,
        "movement": movement,
        "levels": levels,
    }
    chosen = arguments(__doc__, 5, parts, before={"type": Path})
    for part in chosen.parts:
        parts[part](chosen)
