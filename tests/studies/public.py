"""Other people's benchmarks, and three designs that defeat an additive outcome model."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from case import LINE, Case, case, population_mean
from scipy.special import expit

DATA_VARIABLE = "E2BSTATS_IHDP"  # names the folder that holds the two IHDP files


@cache
def _ihdp_file(name):
    return pd.read_csv(Path(os.environ[DATA_VARIABLE], name))


def multiplied_counts(rng, n=2000):
    def risk(x):
        return np.exp(0.8 * x[0] + 0.7 * np.abs(x[1]).clip(max=2.5) + 0.5 * x[2])

    x = rng.normal(size=(n, 5)).T
    a = 0.5 * x[0] + 0.28 * (x[1] ** 2 - 1) + rng.normal(size=n)
    y = rng.poisson(np.exp(a / 4) * risk(x))
    level = population_mean(risk)
    return case(x, a, y, LINE, lambda d: level * np.exp(d / 4), family="poisson")


def rare_events(rng, n=5000):
    def risk(a, x):
        return expit(0.3 * a - 4.8 + 0.9 * x[0] + 0.8 * np.abs(x[1]) + 0.4 * x[2])

    def curve(doses):
        return np.array([population_mean(lambda x, d=d: risk(d, x)) for d in doses])

    x = rng.normal(size=(n, 5)).T
    a = 0.5 * x[0] + 0.3 * (x[1] ** 2 - 1) + rng.normal(size=n)
    return case(x, a, rng.binomial(1, risk(a, x)), LINE, curve, family="binomial")


def subgroup(rng, n=1500):
    x = rng.uniform(-1, 1, (n, 6)).T
    member = np.all(x[:3].T > [0, 0, -0.2], axis=1) - 0.15
    a = 1.2 * member + 0.3 * x[3] + rng.normal(size=n)
    return case(x, a, a / 2 + 3 * member + x[3] + rng.normal(size=n), LINE, lambda d: d / 2)


def _evenly(low, high):
    return np.linspace(low, high, 19)


def hirano_imbens(rng, n=1000):
    """Hirano and Imbens (2004)."""
    x = rng.exponential(size=(n, 2)).T
    total = x[0] + x[1]
    a = rng.exponential(1 / total)
    y = a + total * np.exp(-total * a) + rng.normal(size=n)
    doses = _evenly(*np.quantile(a, [0.05, 0.95]))
    return case(x, a, y, "ns(a, 4)", lambda d: d + 2 * (1 + d) ** -3, doses)


def vcnet(rng, n=500):
    """Nie, Ye, Liu and Nicolae (2021)."""

    def mean(a, height):
        return np.cos(2 * np.pi * (a - 0.5)) * (a**2 + height)

    x = rng.random((n, 6)).T
    logit = (10 * np.sin(x[:3].max(axis=0)) + x[2:5].max(axis=0) ** 3) / (1 + (x[0] + x[4]) ** 2)
    logit += np.sin(x[2] / 2) * (1 + np.exp(x[3] - x[2] / 2))
    logit += x[2] ** 2 + 2 * np.sin(x[3]) + 2 * x[4] - 6.5
    a = expit(logit + 0.5 * rng.normal(size=n))
    height = 4 * np.maximum(x[0], x[5]) ** 3 * np.sin(x[3]) / (1 + 2 * x[2] ** 2)
    average = 4 * 0.4 * (1 - np.cos(1)) * np.arctan(2**0.5) / 2**0.5
    y = mean(a, height) + 0.5 * rng.normal(size=n)
    return case(x, a, y, "ns(a, 5)", lambda d: mean(d, average))


def vcnet_ihdp(rng, n=471):
    """The same paper's IHDP with a continuous dose."""

    def shape(a):
        return np.sin(3 * np.pi * a) / (1.2 - a)

    raw = _ihdp_file("ihdp_covariates.csv")
    x = ((raw - raw.min()) / raw.max()).to_numpy(float).T
    early, late = x[np.r_[3, 6:15]].mean(axis=0), x[15:].mean(axis=0)
    logit = x[0] / (1 + x[1]) + x[[2, 4, 5]].max(axis=0) / (0.2 + x[[2, 4, 5]].min(axis=0))
    logit += np.tanh(5 * (late - early.mean())) - 2
    a = expit(2 * logit + rng.normal(size=len(raw)))
    height = 0.5 * np.exp(0.2 * (x[0] - x[5])) / (0.1 + x[[1, 2, 4]].min(axis=0))
    height += 1.5 * np.tanh(5 * (early - early.mean()))
    y = height * shape(a) + 0.5 * rng.normal(size=len(raw))
    kept = rng.permutation(len(raw))[:n]
    return case(x[:, kept], a[kept], y[kept], "ns(a, 8)", lambda d: height.mean() * shape(d))


def _cork_units(rng, n):
    x = np.vstack([rng.normal(size=(n, 4)).T, rng.integers(-2, 3, n), rng.uniform(-3, 3, n)])
    a = 7.8 + 0.9 * ([1, 1, -1, 2, 1, 1] @ x) + 2 * x[2] ** 2 + 2 * x[0] * x[3]
    a += 10**0.5 * rng.normal(size=n)
    level = 20 - [2, 2, 3, -1, -2, -2] @ x
    slope = 5 - 0.5 * (x[2] ** 2 + x[3] + x[4] - x[0])
    return np.vstack([a, level, slope, x])[:, a > 0]


@cache
def _cork_means():
    return _cork_units(np.random.default_rng(0), 10**6)[1:3].mean(axis=1)


def cork(rng, n=1000):
    """Cork, Mork and Dominici's sublinear exposure-response, with interactions."""
    a, level, slope, *x = _cork_units(rng, 2 * n)[:, :n]
    y = level + slope * np.log1p(a) + 10 * rng.normal(size=n)
    level, slope = _cork_means()
    return case(x, a, y, "ns(a, 4)", lambda d: level + slope * np.log1p(d), _evenly(0, 20))


def ihdp(k):
    """Hill (2011), replication k of ten. The target is the sample's ATE."""
    table = _ihdp_file("ihdp_binary.csv")
    effect = np.mean(table[f"mu1_{k}"] - table[f"mu0_{k}"])
    return case(table.to_numpy().T[:25], table["a"], table[f"y_{k}"], LINE, None, effect=effect)


def acic(k):
    """Dorie et al. (2019), instance k of ten. The target is the sample's ATT."""
    from causallib.datasets import load_acic16

    data = load_acic16(k)
    effect = np.diff(data.po.to_numpy(), axis=1)[data.a == 1].mean()
    x = _with_factors(data.X)
    table = x.set_axis([f"x{j + 1}" for j in range(x.shape[1])], axis=1).assign(a=data.a, y=data.y)
    return Case(table, "y ~ a | .", None, {"estimand": "ATT"}, effect=effect)


def _with_factors(x):
    """Turn causallib's dummies, such as x_2_B, back into the three factors."""
    for name in ("x_2", "x_21", "x_24"):
        dummies = x.filter(regex=f"^{name}_")
        x = x.drop(columns=list(dummies)).assign(**{name: pd.from_dummies(dummies, None, "A")[""]})
    return x


SIMULATED = [multiplied_counts, rare_events, subgroup, hirano_imbens, vcnet, vcnet_ihdp, cork]
FIXED = [ihdp, acic]
