"""Designs that test whether the learned outcome model helps in general, and invents no effects."""

import numpy as np
from case import LINE, QUADRATIC, case, population_mean
from scipy.special import expit

from e2bstats import datasets


def _standardized(surface):
    mean = population_mean(surface)
    spread = population_mean(lambda x: (surface(x) - mean) ** 2) ** 0.5
    return lambda x: (surface(x) - mean) / spread


def _confounded_by(surface, rng, n):
    """One random surface moves the dose, the outcome and the effect."""
    x, (u, e) = rng.normal(size=(5, n)), rng.normal(size=(2, n))
    z = _standardized(surface)(x)
    a = 0.5 * z + u
    return case(x, a, a + 2 * z + 0.2 * a * z + e, LINE, lambda d: d)


def tree_surface(rng, n):
    """The sum of eight random boxes, each in three confounders."""
    columns = [rng.choice(5, 3, replace=False) for _ in range(8)]
    sides, cuts = rng.choice([-1, 1], (8, 3, 1)), rng.uniform(-0.8, 0.3, (8, 3, 1))
    heights = rng.normal(size=8)
    return _confounded_by(
        lambda x: heights @ np.all(sides * x[np.array(columns)] > cuts, axis=1), rng, n
    )


def network_surface(rng, n):
    """A random ReLU network with two hidden layers of 16."""
    first, second, third = (rng.normal(size=shape) for shape in ((16, 5), (16, 16), 16))
    bias = rng.normal(size=(16, 1))
    return _confounded_by(
        lambda x: third @ np.maximum(second @ np.maximum(first @ x + bias, 0), 0), rng, n
    )


def _index(x):
    return 0.5 * x[0] + 0.5 * np.abs(x[1]) + 0.6 * (x[2] > 0) * (x[3] > 0)


def _on_the_link_scale(rng, n, family, slope, terms):
    x = rng.normal(size=(5, n))
    a = 0.8 * _index(x) + rng.normal(size=n)
    if family == "binomial":  # only used with no effect, so the curve is flat
        y = rng.binomial(1, expit(1.5 * _index(x) - 2))
        level = population_mean(lambda x: expit(1.5 * _index(x) - 2))
    else:
        mean = np.exp(slope * a + _index(x))
        y = rng.poisson(mean) if family == "poisson" else rng.gamma(2, mean / 2)
        level = population_mean(lambda x: np.exp(_index(x)))
    return case(x, a, y, terms, lambda d: level * np.exp(slope * d), family=family)


def gamma_costs(rng, n):
    return _on_the_link_scale(rng, n, "gamma", 0.2, LINE)


def no_effect_binary(rng, n):
    return _on_the_link_scale(rng, n, "binomial", 0, LINE)


def no_effect_counts(rng, n):
    return _on_the_link_scale(rng, n, "poisson", 0, LINE)


def no_effect_gamma(rng, n):
    return _on_the_link_scale(rng, n, "gamma", 0, LINE)


def informative_sampling(rng, n):
    """The chance of being sampled depends on the outcome itself, and on a confounder."""
    x, (u, e) = rng.normal(size=(5, 6 * n)), rng.normal(size=(2, 6 * n))
    z = _standardized(_index)(x)
    a = 0.5 * z + u
    y = a + 2 * z + e
    chance = 0.15 + 0.6 * expit(0.5 * y + x[4])
    kept = np.flatnonzero(rng.random(6 * n) < chance)[:n]
    return case(x[:, kept], a[kept], y[kept], LINE, lambda d: d, sampling_weights=1 / chance[kept])


def clustered_surface(rng, n):
    """Clusters of 20 share two confounders wholly, and 30% of the noise in dose and outcome."""
    cluster = np.arange(n) // 20
    x, shared = rng.normal(size=(5, n)), rng.normal(size=(4, cluster[-1] + 1))[:, cluster]
    x[1:3] = shared[:2]
    u, e = 0.7**0.5 * rng.normal(size=(2, n)) + 0.3**0.5 * shared[2:]
    z = _standardized(_index)(x)
    a = 0.5 * z + u
    return case(x, a, a + 2 * z + e, LINE, lambda d: d, cluster=cluster)


def real_smokers(rng, n):
    """Smokers drawn from NHEFS, with their real confounders and doses and a simulated outcome."""
    people = datasets.nhefs()
    columns = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "wt71"]
    x, a = people[columns].to_numpy(float).T, people["smkintensity82_71"].to_numpy(float)
    sex, _, age, _, habit, _, weight = x
    rest = 4 * (habit >= 30) * (age > 40) + 0.004 * (age - 45) ** 2 + 3 * np.log(habit)
    rest += 0.05 * sex * (weight - 70)
    rows = rng.integers(len(a), size=n)
    y = (rest - 0.1 * a + 0.001 * a**2)[rows] + 3 * rng.normal(size=n)
    return case(x[:, rows], a[rows], y, QUADRATIC, lambda d: rest.mean() - 0.1 * d + 0.001 * d**2)
