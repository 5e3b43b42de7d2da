"""Time one job for `benchmark.py`. Print its seconds, and the whole process's peak gigabytes."""

import re
import sys
import time
import warnings
from contextlib import suppress
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

from e2bstats import DataError, datasets, e2b, eb


def sites(n, levels, seed=100_000):
    rng = np.random.default_rng(seed)
    g = rng.integers(levels, size=n)
    u, (x, noise, e) = rng.normal(size=levels)[g], rng.normal(size=(3, n))
    a = 0.4 * u + 0.3 * x + noise
    return "y ~ a | x + C(g)", {"y": 2 * a + u + x + e, "a": a, "x": x, "g": g}


def cohort(n, seed=100_000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    a = 0.3 * data.x0 + rng.normal(size=n)
    ends = rng.exponential(np.exp([1 - 0.5 * data.x0, -0.3 * a - 0.5 * data.x0, 1 + 0 * a]))
    status = ends.argmin(axis=0)
    return data.assign(a=a, b=1 * (a > 0), t=ends.min(axis=0), status=status, e=1 * (status > 0))


def survival(call, n):
    data, x, times = cohort(int(n)), "| x0 + x1 + x2 + x3 + x4", np.linspace(0.1, 1, 10)
    if call == "lifelines":
        from lifelines import CoxPHFitter

        table = data[["t", "e", "a"]].assign(w=eb(f"Surv(t, e) ~ a {x}", data).weights)
        return lambda: CoxPHFitter().fit(table, "t", "e", weights_col="w")
    return {
        "cox": lambda: eb(f"Surv(t, e) ~ a {x}", data, ties="efron"),
        "kaplan_meier": lambda: eb(f"Surv(t, e) ~ b {x}", data).survival(times, proportional=False),
        "rmst": lambda: eb(f"Surv(t, e) ~ a {x}", data, horizon=1, measure="rmst"),
        "incidence": lambda: eb(f"Surv(t, status) ~ a {x}", data, horizon=1, cause=1).survival(
            times, proportional=False
        ),
    }[call]


def visits(n, periods, seed=100_000):
    """Five markers follow a drug that is started and stopped. A tenth die or are lost."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, n))
    markers, a, there, rows = np.zeros((5, n)), np.zeros(n), np.ones(n, bool), []
    for t in range(periods):
        markers = 0.7 * markers + 0.1 * a + 0.7 * rng.normal(size=(5, n))
        a = 1.0 * (rng.logistic(size=n) < 4 * a - 2 - 0.5 * markers[0] + 0.3 * x)
        event = rng.random(n) < 0.07 / periods * np.exp(0.3 * x - 0.5 * markers[0] - 0.3 * a)
        y = y + 0.1 * (a + markers[0])
        columns = {f"l{j}": values for j, values in enumerate(markers)}
        columns |= {"id": range(n), "t": t, "x": x, "a": a, "event": event}
        rows.append(pd.DataFrame(columns)[there])
        there = there & ~event & (rng.random(n) > 0.03 / periods)
    data = pd.concat(rows, ignore_index=True)
    return data.assign(y=np.where(there, y, np.nan)[data.id])


def over_time(method, left, n, periods):
    data, fit = visits(int(n), int(periods)), {"eb": eb, "e2b": e2b}[method]
    formula = f"{left} | x + l0 + l1 + l2 + l3 + l4"
    rule = "(lag(a) == 1) | (l0 < -0.5)"
    return lambda: fit(formula, data, unit="id", time="t", progress=False).policy(rule)


def panel(method, absorbs):
    """A million rows of 100,000 units, each seen in ten of 20 years, with five confounders."""
    rng = np.random.default_rng(100_000)
    unit = np.repeat(np.arange(100_000), 10)
    year = np.argsort(rng.random((100_000, 20)), axis=1)[:, :10].ravel()
    level = rng.normal(size=100_000)[unit] + rng.normal(size=20)[year]
    data = pd.DataFrame(rng.normal(size=(10**6, 5))).add_prefix("x")
    x, a = " + ".join(data), level + 0.2 * data.sum(axis=1) + rng.normal(size=10**6)
    data = data.assign(
        y=a + data.sum(axis=1) + level + rng.normal(size=10**6), a=a, id=unit, year=year
    )
    if method == "feols":
        from pyfixest import feols

        return lambda: feols(f"y ~ a + {x} | id + year", data, vcov={"CRV1": "id"})
    how = {
        "absorb": ["id", "year"] if absorbs == "True" else None,
        "cluster": "id",
        "progress": False,
    }
    return lambda: {"eb": eb, "e2b": e2b}[method](f"y ~ a | {x}", data, **how)


def simulated(method, design, n, runs):
    """Fit a new data set in each run; or the same, if it is too large to hold several."""
    fit = partial({"eb": eb, "e2b": e2b}[method], progress=False)
    fit(*sites(300, 3))  # imports its libraries
    count = int(runs) if int(n) < 10**6 else 1
    sims = cycle([datasets.simulate(design, int(n), 100_000 + k) for k in range(count)])
    return lambda: fit((sim := next(sims)).formula, sim.data)


def treatments(joined, count):
    """Summarize a fit of many treatments, or have their crossing refused."""
    names = [f"a{k}" for k in range(int(count))]
    values = np.random.default_rng(100_000).normal(size=(1000, len(names) + 4))
    data = pd.DataFrame(values, columns=[*names, "y", "x1", "x2", "x3"])

    def summarize():
        with suppress(DataError):
            str(eb(f"y ~ {joined.join(names)} | x1 + x2 + x3", data).summary())

    return summarize


def job(name, *size):
    """Return a function to time, and how often to run it."""
    if name == "survival":
        return survival(*size), 1 if size[0] == "lifelines" else 3
    if name == "panel":
        return panel(*size), 1 if size[0] == "e2b" else 3
    if name == "over_time":
        return over_time(*size), 1
    if name == "simulated":
        return simulated(*size), int(size[-1])
    if name == "treatments":
        return treatments(*size), 1
    if name not in ("eb", "bart", "dml"):
        e2b(*sites(300, 3))  # imports its libraries
    if name == "policy":  # the first after a fit, or a further one
        sim = datasets.simulate("curved", 100_000, 100_000)
        res, changes = e2b(sim.formula, sim.data), iter(["pmin(a, 1)", "0.9 * a", "a - 0.3"])
        if size[0] == "further":
            res.policy("a - 0.1")
        return lambda: res.policy(next(changes)), 3 if size[0] == "further" else 1
    if name in ("bart", "dml"):
        import rivals
        from case import Case

        def rival(n):
            sim = datasets.simulate("curved", n, 100_000)
            case = Case(sim.data, sim.formula, sim.curve)
            return lambda: getattr(rivals, name)(case)

        rival(100)()  # imports its library
        return rival(int(size[0])), 1
    given = sites(*map(int, size))
    if name == "eb":
        return lambda: str(eb(*given, progress=False).summary()), 1
    return lambda: e2b(*given, progress=False), 1


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    function, runs = job(*sys.argv[1:])
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    # Linux's own count: getrusage would give the parent's peak, if that was higher.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(np.median(seconds), int(peak[1]) * 1024 / 1e9)
