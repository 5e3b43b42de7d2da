"""The package's simulation designs, and further ones that test whether E2B's gain is general."""

import numpy as np
import public
import real
import surfaces
from case import LINE, QUADRATIC, Case, case
from scipy.special import expit

from e2bstats import datasets


def _normals(rng, n, k=5):
    return rng.normal(size=(k, n)), *rng.normal(size=(2, n))


def binary_covariates(rng, n):
    _, u, e = _normals(rng, n)
    x = (rng.uniform(size=(6, n)) < [[0.5], [0.3], [0.2], [0.5], [0.1], [0.6]]) * 1.0
    a = 0.8 * x[0] - 0.6 * x[1] + 0.5 * x[2] + u
    y = a + 2 * x[0] + x[1] - x[2] + x[4] + e
    return case(x, a, y, LINE, lambda d: d + 1.2)


def skewed_covariates(rng, n):
    z, u, e = _normals(rng, n)
    a = 0.5 * z[0] + 0.3 * z[1] + u
    y = a + z[0] + 0.5 * np.exp(0.8 * z[1]) + z[2] + e
    return case(np.exp(0.8 * z), a, y, LINE, lambda d: d + 0.5 * np.exp(0.32))


def products(rng, n):
    x, u, e = _normals(rng, n)
    a = 0.4 * x[0] + 0.4 * x[1] * x[2] + u
    return case(x, a, a + x[0] + x[1] * x[2] + 0.5 * x[3] * x[4] + e, LINE, lambda d: d)


def thresholds(rng, n):
    x, u, e = _normals(rng, n)
    a = 0.8 * (x[0] > 0.5) + 0.6 * (np.abs(x[1]) > 1) + u
    y = a + 2 * (x[0] > 0.5) + 1.5 * (np.abs(x[1]) > 1) + x[2] + e
    return case(x, a, y, LINE, lambda d: d + 2 * 0.308538 + 1.5 * 0.317311)


def skewed_doses(rng, n):
    x, u, e = _normals(rng, n)
    a = np.exp(0.25 * x[0] + 0.15 * x[1] + 0.6 * u)
    y = a - 0.1 * a**2 + x[:3].sum(axis=0) + e
    return case(x, a, y, QUADRATIC, lambda d: d - 0.1 * d**2)


def twenty_covariates(rng, n):
    x, u, e = _normals(rng, n, 20)
    a = 0.15 * x[:8].sum(axis=0) + u
    return case(x, a, a + 0.5 * x.sum(axis=0) + e, LINE, lambda d: d)


def uneven_noise(rng, n):
    x, u, e = _normals(rng, n)
    a = 0.4 * x[0] + 0.3 * x[1] + u
    y = a + x.sum(axis=0) + e * np.exp(0.4 * x[0] + 0.3 * a)
    return case(x, a, y, LINE, lambda d: d)


def heavy_tails(rng, n):
    x, u, _ = _normals(rng, n)
    a = 0.3 * x[0] + 0.3 * x[1] + u
    return case(x, a, a + x.sum(axis=0) + rng.standard_t(3, n), LINE, lambda d: d)


def skewed_noise(rng, n):
    x, u, _ = _normals(rng, n)
    a = 0.3 * x[0] + 0.3 * x[1] + u
    y = a + x.sum(axis=0) + (rng.exponential(size=n) - 1) * np.exp(0.3 * a)
    return case(x, a, y, LINE, lambda d: d)


def counts(rng, n):
    x, u, _ = _normals(rng, n)
    a = 0.3 * x[0] + 0.2 * x[1] + u
    y = rng.poisson(np.exp(0.3 * a + 0.3 * x[:3].sum(axis=0)))
    return case(x, a, y, LINE, lambda d: np.exp(0.3 * d + 0.135), family="poisson")


def randomized(rng, n):
    x, a, e = _normals(rng, n)
    return case(x, a, 0.5 * a + 0.2 * x[0] + e, LINE, lambda d: 0.5 * d)


def line_on_curved_truth(rng, n):
    """The target is the best line through a + 0.3a², when a is N(0, 1.25)."""
    x, u, e = _normals(rng, n)
    a = 0.4 * x[0] + 0.3 * x[1] + u
    return case(x, a, a + 0.3 * a**2 + x.sum(axis=0) + e, LINE, lambda d: d + 0.375)


def binary_treatment(rng, n):
    x, _, e = _normals(rng, n)
    a = rng.binomial(1, expit(0.6 * x[0] + 0.4 * x[1]))
    return case(x, a, a + x.sum(axis=0) + 0.5 * a * x[0] + e, LINE, lambda d: 1.0 * d)


def clustered(rng, n):
    """`mild` in clusters of 20, which share parts of a confounder, the dose and the noise."""
    x, u, e = _normals(rng, n)
    cluster = np.arange(n) // 20
    shared = rng.normal(size=(3, cluster[-1] + 1))[:, cluster]
    x[0], u, e = np.sqrt(0.7) * np.array([x[0], u, e]) + np.sqrt(0.3) * shared
    a = 0.3 * x[0] + 0.2 * x[1] + u
    y = a + x.sum(axis=0) + 0.3 * a * x[0] + e
    return case(x, a, y, LINE, lambda d: d, cluster=cluster)


def binary_outcome(rng, n):
    """The confounders shift each risk by a part with mean zero, so the curve is logistic."""
    x, u, _ = _normals(rng, n)
    a = 0.3 * x[0] + 0.2 * x[1] + u

    def curve(d):
        return expit(0.5 * d - 0.5)

    risk = curve(a) + curve(a) * (1 - curve(a)) * np.tanh(0.5 * x[:3].sum(axis=0))
    return case(x, a, rng.binomial(1, risk), LINE, curve, family="binomial")


def smooth(rng, n):
    """`mild` with a wave in the curve, for a local smoother."""
    x, u, e = _normals(rng, n)
    a = 0.3 * x[0] + 0.2 * x[1] + u
    y = a + 0.5 * np.sin(1.5 * a) + x.sum(axis=0) + 0.3 * a * x[0] + e
    return case(x, a, y, LINE, lambda d: d + 0.5 * np.sin(1.5 * d), smoother="local_linear")


def no_effect(rng, n):
    x, u, e = _normals(rng, n)
    a = 0.3 * x[0] + 0.2 * x[1] + u
    return case(x, a, x.sum(axis=0) + e, LINE, np.zeros_like)


def no_effect_curved(rng, n):
    """`curved` without the treatment's effect."""
    x, u, e = _normals(rng, n)
    a = 0.5 * x[0] + 0.3 * x[1] + 0.3 * (x[2] ** 2 - 1) + u
    y = x[0] + 0.8 * (x[2] ** 2 - 1) + np.sin(2 * x[1]) + e
    return case(x, a, y, QUADRATIC, np.zeros_like)


def draw(design, n, seed):
    """Return one data set of the design with this name. Benchmarks have their own n."""
    if design in ("linear", "nonlinear", "curved", "mild", "speed"):
        sim = datasets.simulate(design, n, seed)
        return Case(sim.data, sim.formula, sim.curve, params=sim.params)
    if design in real.DESIGNS:
        return real.DESIGNS[design](np.random.default_rng(seed))
    if benchmark := getattr(public, design, None):
        return benchmark(
            seed % 10 + 1 if benchmark in public.FIXED else np.random.default_rng(seed)
        )
    return (vars(surfaces) | globals())[design](np.random.default_rng(seed), n)
