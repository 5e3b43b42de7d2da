"""What must not matter to E2B, the doubly robust curve or the sensitivity bounds.

The tables have rare levels, ties, a column that is mostly zero, and outliers.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import e2b, eb

X = "age + income + visits + site"
LEVELS = ["alpha", "beta", "gamma", "delta", "omega"]
ANALYSES = {
    "line": (e2b, "y ~ a", {}),
    "spline": (e2b, "y ~ ns(a, 3)", {"sampling_weights": "s"}),
    "att": (e2b, "y ~ arm", {"estimand": "ATT", "focal": "treated"}),
    "counts": (e2b, "events ~ a", {"family": "poisson"}),
    "hazard": (e2b, "Surv(time, ended) ~ a", {}),
    "augmented": (eb, "y ~ a", {"augment": True}),
}


def messy(seed, n=300):
    rng = np.random.default_rng(seed)
    site = np.array(LEVELS)[rng.choice([1, 2, 3], n)]
    site[:12] = np.repeat(["alpha", "omega"], 6)  # rare, equally so, and one is the first level
    age = rng.integers(4, 14, n) * 5.0
    income = np.where(rng.random(n) < 0.7, 0, rng.lognormal(0, 1, n))
    visits = rng.poisson(2, n).astype(float)
    income[20], visits[21] = 60, 40
    index = 0.03 * (age - 40) + 0.5 * (income > 0) + 0.4 * (site == "beta")
    a = np.round(0.6 * index + rng.normal(size=n), 1)
    a[:12] = np.tile([-1.2, -0.5, -0.1, 0.4, 0.8, 1.5], 2) + np.repeat([0, 0.1], 6)
    mean = 0.5 * a + index + 2 * (age > 45) * (income > 0)
    life = rng.exponential(np.exp(-0.4 * mean))
    data = {"a": a, "age": age, "income": income, "visits": visits, "site": site}
    return pd.DataFrame(data).assign(
        y=mean + 0.7 * rng.standard_t(5, n),
        arm=np.where(a > 0.6, "treated", "control"),
        events=rng.poisson(np.exp(0.4 * mean)),
        time=np.minimum(life, 2),
        ended=life < 2,
        s=rng.integers(1, 4, n),
        id=range(n),
    )


def effect(name, data, confounders=X, doses=(1, 0), **more):
    method, curve, options = ANALYSES[name]
    fit = method(f"{curve} | {confounders}", data, **options, **more)
    doses = ("treated", "control") if name == "att" else doses
    found = fit.contrast(*doses)[["estimate", "se"]].iloc[0].tolist()
    if name in ("line", "att"):
        found += fit.sensitivity(*doses, r2_outcome=0.1, r2_treatment=0.1).bias_bound.tolist()
    return np.array(found)


@cache
def usual(name, seed, **more):
    return effect(name, messy(seed), **more)


def assert_same(found, expected, errors=0.02):
    assert abs(found[0] - expected[0]) < errors * expected[1]
    assert_allclose(found[1:], expected[1:], rtol=errors)


@pytest.fixture(params=list(enumerate(ANALYSES)), ids=ANALYSES)
def case(request):
    return request.param[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("drop_first", [True, False])
def test_a_factor_or_its_dummies(case, drop_first):
    name, seed = case
    data = pd.get_dummies(messy(seed), columns=["site"], drop_first=drop_first, dtype=float)
    confounders = X.replace("site", " + ".join(data.filter(like="site_")))
    assert_same(effect(name, data, confounders), usual(name, seed))


@pytest.mark.slow
def test_level_names_and_contrasts(case):
    name, seed = case
    data = messy(seed).replace({"site": dict(zip(LEVELS, "edcba"))})
    data["arm"] = pd.Categorical(data.arm, ["treated", "control"])
    confounders = X.replace("site", "C(site, Sum)" if seed % 2 else "site")
    assert_same(effect(name, data, confounders), usual(name, seed))


def test_names_of_three_treatment_levels():
    data = messy(0).assign(dose=lambda d: pd.cut(d.a, [-9, -0.3, 0.6, 9], labels=False))
    found = [
        e2b(f"y ~ dose | {X}", data.assign(dose=np.array(list(names))[data.dose]))
        .contrast(names[2], names[0])
        .loc[0, ["estimate", "se"]]
        .to_numpy(float)
        for names in ("abc", "cab")
    ]
    assert_same(*found)


@pytest.mark.slow
def test_units(case):
    name, seed = case
    data = messy(seed).eval("age = 2020 - age\nincome = income * 1e6\na = 100 + 7 * a\ns = s / 9")
    unit = 1e-4 if name in ("line", "spline", "att", "augmented") else 1
    data = data.assign(y=unit * (data.y + 50), time=365 * data.time)
    assert_same(effect(name, data, doses=(107, 100)) / unit, usual(name, seed))


def test_row_and_column_order(case):
    name, seed = case
    data, confounders = messy(seed).sample(frac=1, random_state=0), "site + visits + income + age"
    assert_same(effect(name, data, confounders), usual(name, seed))


@pytest.mark.slow
def test_copies_of_rows_within_a_cluster(case):
    name, seed = case
    data = messy(seed)
    copied = effect(name, data.loc[data.index.repeat(4)], cluster="id")
    assert_same(copied, usual(name, seed, cluster="id"), 0.05)


@pytest.mark.slow
def test_the_seed(case):
    name, seed = case
    found = np.array([effect(name, messy(seed), seed=k)[:2] for k in range(6)])
    estimate, se = found.T
    assert estimate.std(ddof=1) < 0.15 * np.median(se)  # 300 rows, so above the usual tenth
    assert se.max() < 1.2 * se.min()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "att", "augmented"])
@pytest.mark.parametrize("rare", [2, 3, 5])
def test_a_rare_first_level_leaves_the_error_near_ebs(name, rare):
    data = messy(7)
    data = data.assign(site=data.site.mask(data.index.isin(data.index[data.a < 0.6][-rare:]), "A"))
    if name != "att":  # the level needs doses on both sides of the mean
        data.loc[data.site == "A", "a"] = np.linspace(-1, 1, rare) + data.a.mean()
    options = ANALYSES[name][2] | {"augment": False, "tol": 0.02}
    plain = eb(f"{ANALYSES[name][1]} | {X}", data, **options).bse.iloc[1]
    assert 0.5 < effect(name, data, tol=0.02)[1] / plain < 1.3
