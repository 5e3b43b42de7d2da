"""Treatments that change over time, with confounders that earlier doses affect.

python tests/studies/histories.py [DESIGN ...] [--methods e2b eb ipw]
python tests/studies/histories.py --speed

The target is the mean outcome with a dose of 1 wherever doses vary, less that with 0. Each process
takes the dose that is `held`, if any, and returns x, each period's confounders and dose, and y.
"""

import resource
import time
from functools import cache, partial

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special

import e2bstats


def feedback(rng, n, held, periods=3, bend=0.0, spare=0):
    """A dose lowers a marker, and a high marker raises both the next dose and the outcome."""
    (x, y), (marker, a), record = rng.normal(size=(2, n)), np.zeros((2, n)), []
    for _ in range(periods):
        new, other, u, *rest = rng.normal(size=(3 + spare, n))
        marker, curved = 0.5 * marker - 0.4 * a + 0.3 * x + new, bend * (other**2 - 1)
        a = 0.35 * marker + 0.2 * (a + x) + 0.25 * curved + u if held is None else 0 * u + held
        y += a * (0.5 + 0.2 * new) + 0.6 * marker + 0.3 * other + 0.5 * curved
        record.append(([marker, other, *rest], a))
    return x, record, y + x


def wider_spread(rng, n, held):
    """A binary treatment widens the next confounders, after Imai and Ratkovic (2015)."""
    record, a, y = [], np.zeros(n), 250 + 5 * rng.normal(size=n)
    for t in range(3):
        own, u = rng.normal(size=(4, n)) * ((5 + 2 * a) / 3 if t else 1), rng.random(n)
        own[2:] = np.abs(own[2:])
        chance = special.expit(np.array([0.4, -0.2, 0.1, 0.04]) @ own - a + (-0.5) ** (t + 1))
        a = 1.0 * (u < chance) if held is None else 0 * u + held
        y += 13.7 * (own[0] + own.sum(axis=0)) - 10 * a
        record.append((list(own), a))
    return rng.normal(size=n), record, y


def thresholds(rng, n, held):
    """A binary treatment is started above a limit of the marker, beyond which harm sets in."""
    (x, y), (marker, a), record = rng.normal(size=(2, n)), np.zeros((2, n)), []
    for _ in range(3):
        (new, other), u = rng.normal(size=(2, n)), rng.random(n)
        marker = 0.4 * marker + 0.5 * (marker > 0.5) - 0.6 * a + 0.3 * x + new
        chance = special.expit(1.2 * (marker > 0.5) + 0.3 * other + 0.6 * a - 0.7)
        a = 1.0 * (u < chance) if held is None else 0 * u + held
        y += 1.2 * (marker > 0.5) + 0.3 * other - 0.3 * a
        record.append(([marker, other], a))
    return x, record, y + x


def waves(rng, n, held):
    """A wave in one confounder drives the dose and the outcome, and its size the next marker."""
    (x, y), (marker, other, a), record = rng.normal(size=(2, n)), np.zeros((3, n)), []
    for _ in range(3):
        new, u = rng.normal(size=(2, n))
        marker = 0.4 * marker - 0.4 * a + 0.5 * np.abs(other) + new
        other = rng.normal(size=n)
        mean = 0.25 * marker + 0.5 * np.sin(2 * other) + 0.3 * np.abs(other) + 0.2 * x
        a = mean + u if held is None else 0 * u + held
        y += 0.4 * a + 0.5 * marker + np.sin(2 * other)
        record.append(([marker, other], a))
    return x, record, y + np.abs(x)


def relapses(rng, n, held):
    """All is binary: a treatment prevents relapses, which prompt it and lead to the outcome."""
    x, (ill, a, risk), record = rng.normal(size=n), np.zeros((3, n)), []
    for _ in range(4):
        u, v = rng.random((2, n))
        ill = 1.0 * (u < special.expit(1.5 * ill - a + 0.5 * x - 0.5))
        a = (
            1.0 * (v < special.expit(1.2 * ill + 0.8 * a + 0.3 * x - 0.9))
            if held is None
            else 0 * u + held
        )
        risk += 0.6 * ill - 0.1 * a
        record.append(([ill], a))
    return x, record, 1.0 * (rng.random(n) < special.expit(risk + 0.4 * x - 1))


def new_users(rng, n, held):
    """Nobody is treated at entry. A low marker prompts a treatment, which is never stopped."""
    (x, health, y), a, record = rng.normal(size=(3, n)), np.zeros(n), []
    marker = health + 0.5 * rng.normal(size=n)
    for t in range(4):
        marker = 0.6 * marker + 0.4 * health + 0.3 * a + 0.5 * rng.normal(size=n)
        starts = rng.random(n) < special.expit(0.3 * x - marker - 1.3)
        a = np.maximum(a, (starts if held is None else held) * (t > 0))
        y += 0.2 * a + 0.2 * marker
        record.append(([marker], a))
    return x, record, y + health + x


def missed_visits(rng, n, held):
    """A fifth miss each middle visit. Their dose stays as it was, and their marker moves unseen."""
    (x, y), (marker, a), record = rng.normal(size=(2, n)), np.zeros((2, n)), []
    for t in range(4):
        (new, u), absent = rng.normal(size=(2, n)), (rng.random(n) < 0.2) & (0 < t < 3)
        marker = 0.5 * marker - 0.4 * a + 0.3 * x + new
        a = np.where(absent, a, 0.35 * marker + 0.2 * a + u) if held is None else 0 * u + held
        y += 0.5 * a + 0.6 * marker
        record.append(([np.where(absent, np.nan, marker)], a))
    return x, record, y


# Each design's process and units, and the rate at which they leave.
DESIGNS = {
    "feedback": (feedback, 1500, 0),
    "bent_feedback": (partial(feedback, bend=1.0), 1500, 0),
    "drop_out": (feedback, 2000, 0.4),
    "eight_periods": (partial(feedback, periods=8), 3000, 0),
    "wider_spread": (wider_spread, 1000, 0),
    "thresholds": (thresholds, 2000, 0),
    "waves": (waves, 2000, 0),
    "relapses": (relapses, 2000, 0.15),
    "new_users": (new_users, 2000, 0),
    "missed_visits": (missed_visits, 2000, 0),
}


def long_table(seed, process, n, leaving=0.0):
    rng = np.random.default_rng(seed)
    (x, record, y), there, periods = process(rng, n, None), np.ones(n, bool), []
    for t, (own, a) in enumerate(record, 1):
        columns = {f"l{j}": values for j, values in enumerate(own, 1)}
        periods.append(pd.DataFrame({"id": range(n), "period": t, "x": x, "a": a} | columns)[there])
        there = there & ~(rng.random(n) < leaving * special.expit(1.5 * own[0] + 0.5 * a - 1))
    data = pd.concat(periods, ignore_index=True).dropna()
    return data.assign(y=np.where(there, y, np.nan)[data.id])


@cache
def truth(name):
    process = DESIGNS[name][0]
    high, low = (process(np.random.default_rng(0), 2_000_000, held)[2].mean() for held in (1, 0))
    return high - low


def fitted(data, method, **options):
    formula = f"y ~ history(a) | x + {' + '.join(data.filter(regex='^l'))}"
    family = "binomial" if data.y.nunique() == 2 else None
    return getattr(e2bstats, method)(
        formula, data, unit="id", time="period", family=family, carry_forward=2, **options
    )


def one(seed, name, method):
    table = fitted(long_table(seed, *DESIGNS[name]), method).contrast(1, 0)
    return table.loc[0, ["estimate", "se", "lower", "upper"]].to_numpy(float)


def errors(args):
    header("Design", "Method", "Bias", "RMSE", "Coverage", "SE / error")
    for name in args.parts:
        for method in args.methods:
            row(f"`{name}`", f"`{method}`", *accuracy(repeat(args, one, name, method), truth(name)))


def speed(args):
    """Twelve periods and five changing confounders. Memory is the peak so far."""
    header("Method", "Units", "Seconds", "GB")
    for method in args.methods:
        for n in (12_500, 25_000, 50_000):
            data = long_table(args.first_seed, partial(feedback, periods=12, spare=3), n)
            start = time.perf_counter()
            fitted(data, method, progress=False)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            row(f"`{method}`", f"{n:,}", f"{time.perf_counter() - start:.0f}", f"{peak:.1f}")


if __name__ == "__main__":
    methods = {"nargs": "+", "default": ["e2b", "eb", "ipw"]}
    chosen = arguments(__doc__, 300, DESIGNS, methods=methods, speed={"action": "store_true"})
    (speed if chosen.speed else errors)(chosen)
