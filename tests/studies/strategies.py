"""Survival and strategies over time: bias, RMSE and coverage where the true risks are known.

python tests/studies/strategies.py risks hazards

A design follows n units through its periods. Each has a baseline x, a hidden health u, and the
markers l1 and l2, which are measured before each dose.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from harness import arguments, header, repeat, row

import e2bstats

LONG = {"unit": "id", "time": "period"}
START_WHEN_LOW = "(lag(a) == 1) | (l1 < -0.5)"
RULES = {
    "0": lambda a, last, l1: 0 * a,
    "1": lambda a, last, l1: 0 * a + 1,
    "a": lambda a, last, l1: a,
    START_WHEN_LOW: lambda a, last, l1: np.maximum(last, l1 < -0.5),
    "l1 > 0": lambda a, last, l1: 1.0 * (l1 > 0),
    "a - 0.3": lambda a, last, l1: a - 0.3,
    "pmin(a, 0.5)": lambda a, last, l1: np.minimum(a, 0.5),
}


def chance(log_odds):
    return 1 / (1 + np.exp(-log_odds))


@dataclass(frozen=True, eq=False)
class Cohort:
    """`marker`, `dose` and `outcome` take the units' state `v`, and `dose` a generator too."""

    n: int
    periods: int
    marker: Callable
    dose: Callable
    outcome: Callable  # each cause's hazard, or a measurement's mean
    strategies: tuple = ("0", "1", START_WHEN_LOW)
    loss: float = 0.08
    left: str = "Surv(event)"
    options: dict = field(default_factory=dict)
    other: Callable = lambda rng, n: rng.normal(size=n)

    @property
    def formula(self):
        return f"{self.left} ~ latest(a) | x + l1 + l2"

    def states(self, rng, n, strategy="a"):
        x, u, start = rng.normal(size=(3, n))
        v = pd.DataFrame({"x": x, "u": u, "l1": 0.3 * x + start, "l2": 1.0, "a": 0.0})
        for t in range(self.periods):
            v = v.assign(t=t, noise=rng.normal(size=n))
            v = v.assign(l1=self.marker(v), l2=self.other(rng, n))
            v = v.assign(a=RULES[strategy](1.0 * self.dose(v, rng), v.a, v.l1))
            yield v

    def table(self, seed, n=None):
        rng, n = np.random.default_rng(seed), n or self.n
        there, rows = np.ones(n, bool), []
        for t, v in enumerate(self.states(rng, n)):
            visit = v[["x", "l1", "l2", "a"]].assign(id=v.index, period=t + 1, event=0)
            if self.left == "y":
                visit["y"] = self.outcome(v) + rng.normal(size=n)
            else:
                fate = np.sum(np.cumsum(self.outcome(v), axis=0) < rng.random(n), axis=0) + 1
                visit["event"] = fate % (len(self.outcome(v)) + 1)
            rows.append(visit[there])
            lost = rng.random(n) < self.loss * chance(-1.2 * v.l1 - 0.5 * v.a)
            there = there & (visit.event == 0) & ~lost
        return pd.concat(rows, ignore_index=True)

    def fit(self, method, seed, n=None, **options):
        data = self.table(seed, n)
        return method(self.formula, data, **LONG, **self.options, **options)


@cache
def truth(cohort, strategy, n=400_000):
    """Return the risk by the last period, or the mean in it."""
    free, risk = 1.0, 0.0
    for v in cohort.states(np.random.default_rng(1), n, strategy):
        if cohort.left != "y":
            hazards = cohort.outcome(v)
            risk, free = risk + free * hazards[0], free * (1 - sum(hazards))
    return float(np.mean(cohort.outcome(v) if cohort.left == "y" else risk))


def started(v, rng, log_odds):
    return (v.a == 1) | (rng.random(len(v)) < chance(log_odds))


def therapy(n, periods, pace, loss):
    """A drug that is never stopped raises a marker, whose fall brings both the drug and death."""

    def marker(v):
        drift = pace * (0.45 * v.a - 0.15 * (1 + v.l1))
        return v.l1 + (v.t > 0) * (drift + 0.45 * np.sqrt(pace) * v.noise)

    def dose(v, rng):
        slower = (v.t > 0) * np.log(pace)
        return started(v, rng, slower - 2 - 0.9 * v.l1 + 0.3 * v.x + 0.8 * (v.l2 > 0.7))

    def hazard(v):
        return [pace * chance(0.3 * v.x - 0.8 * v.l1 + 0.9 * (v.l2 > 0.7) - 0.4 * v.a - 3.5)]

    return Cohort(n, periods, marker, dose, hazard, loss=loss)


def frailty(v):
    return [chance(0.3 * v.x - 0.9 * v.u - 3.2)]


def bent(v):
    return v.l2**2 - 1


DESIGNS = {
    "when_to_start": therapy(3000, 8, 1, 0.08),
    "monthly": therapy(5000, 48, 1 / 6, 0.015),
    "useless_drug": Cohort(
        3000,
        6,
        lambda v: 0.4 * v.l1 + 0.6 * v.u + 0.8 * v.a + 0.5 * v.noise,
        lambda v, rng: started(v, rng, 0.3 * v.x - 0.8 * v.l1 - 1.8),
        frailty,
    ),
    "lower_the_exposure": Cohort(
        3000,
        6,
        lambda v: 0.6 * v.l1 - 0.2 * v.a + 0.7 * v.noise,
        lambda v, rng: rng.normal(0.5 * v.a + 0.3 * v.l1 + 0.2 * v.x + 0.25 * bent(v), 0.8),
        lambda v: [
            chance(0.3 * (v.a + v.x + bent(v)) - 0.6 * v.l1 - 2.9) / 2,
            chance(0.6 * v.x - 2.2) / 5,
        ],
        ("a", "a - 0.3", "pmin(a, 0.5)"),
        loss=0.05,
        options={"cause": 1},
    ),
    "every_visit": Cohort(
        1500,
        5,
        lambda v: 0.6 * v.l1 - 0.4 * v.a + 0.3 * v.x + 0.7 * v.noise,
        lambda v, rng: rng.logistic(2 * v.a + 0.8 * v.l1 + 0.7 * np.cos(2 * v.l2) - 1) > 0,
        lambda v: v.l1 + 0.3 * v.l1**2 + 0.5 * (v.x - v.a) + 0.7 * np.cos(2 * v.l2),
        ("0", "1", "l1 > 0"),
        loss=0.1,
        left="y",
        other=lambda rng, n: rng.uniform(-2, 2, n),
    ),
    # l2 bears on the dose now, and on the outcome only through the next marker.
    "delayed": Cohort(
        2000,
        5,
        lambda v: 0.5 * v.l1 - 0.3 * v.a + 0.4 * bent(v) + 0.6 * v.noise,
        lambda v, rng: rng.logistic(2 * v.a + 0.5 * (v.l1 + bent(v)) - 1) > 0,
        lambda v: v.l1 + 0.3 * v.x,
        ("0", "1", "l1 > 0"),
        left="y",
    ),
    "few_units": therapy(500, 8, 1, 0.08),
}
# Their true log hazard ratio is 0.
USELESS = {
    "useless_drug": DESIGNS["useless_drug"],
    "useless_dose": Cohort(
        3000,
        6,
        lambda v: 0.4 * v.l1 + 0.6 * v.u + 0.3 * v.a + 0.5 * v.noise,
        lambda v, rng: rng.normal(0.4 * (v.a - v.l1) + 0.2 * v.x + 0.25 * bent(v)),
        lambda v: [chance(0.3 * v.x - 0.9 * v.u + 0.35 * bent(v) - 3.2)],
    ),
    "few_starters": Cohort(
        400,
        20,
        lambda v: 0.7 * v.l1 + 0.3 * (v.u + v.a) + 0.4 * v.noise,
        lambda v, rng: started(v, rng, 0.3 * v.x - 0.9 * v.l1 - 3.7),
        lambda v: [chance(0.3 * v.x - 0.9 * v.u - 3.8)],
        loss=0.02,
    ),
}


def judged(table, wanted):
    """Return each row's error, and whether its interval covers."""
    return np.array([table.estimate - wanted, (table.lower <= wanted) & (wanted <= table.upper)])


def true_effects(name):
    reference, *others = (truth(DESIGNS[name], rule) for rule in DESIGNS[name].strategies)
    return tuple(np.subtract(others, reference).tolist())


def strategy_errors(seed, name, method, wanted):
    reference, *others = DESIGNS[name].strategies
    res = DESIGNS[name].fit(getattr(e2bstats, method), seed)
    return judged(res.policy(dict(zip(others, others)), reference=reference), np.array(wanted))


def hazard_errors(seed, name, method):
    table = USELESS[name].fit(getattr(e2bstats, method), seed).tidy()
    return judged(table.rename(columns={"conf.low": "lower", "conf.high": "upper"}), 0)


def scored(runs):
    errors, covered = np.hstack(runs)
    return f"{np.sqrt(np.mean(errors**2)):.3g}, {covered.mean():.1%}"


def risks(args):
    header("Design", "Sets", "`e2b`", "`eb`")
    for name in args.designs or DESIGNS:
        runs = args.runs // 3 if name == "monthly" else args.runs
        wanted = true_effects(name)
        found = (repeat(args, strategy_errors, name, m, wanted, runs=runs) for m in ("e2b", "eb"))
        row(f"`{name}`", runs, *map(scored, found))


def hazards(args):
    header("Design", "Sets", "`e2b`", "`eb`", "`ipw`")
    for name in args.designs or USELESS:
        found = (repeat(args, hazard_errors, name, m) for m in ("e2b", "eb", "ipw"))
        row(f"`{name}`", args.runs, *map(scored, found))


if __name__ == "__main__":
    parts = {"risks": risks, "hazards": hazards}
    chosen = arguments(__doc__, 300, parts, designs={"nargs": "+"})
    for part in chosen.parts:
        parts[part](chosen)
