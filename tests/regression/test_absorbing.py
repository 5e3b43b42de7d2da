"""Fixed effects and two-way clusters, against pyfixest, dummies and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pyfixest_cases import CASES, STORED, tables

from e2bstats import (
    BalanceError,
    BalanceWarning,
    DataWarning,
    E2BError,
    InferenceWarning,
    SupportWarning,
    e2b,
    eb,
    ipw,
    priors,
)
from e2bstats.cli import main
from e2bstats.design.sample import absorbed
from e2bstats.design.sample.absorbed import Absorbed, Projection

BOTH = {"absorb": ["id", "year"], "cluster": "id"}


def panel(units=200, years=6, seed=0, bend=0.0):
    """The dose's slope is 1. A unit's level u drives both, and the outcome's noise lingers."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"id": np.repeat(range(units), years), "year": np.tile(range(years), units)})
    u = rng.normal(size=units)[d.id]
    x, z, noise, e = rng.normal(size=(4, len(d)))
    a = 2 * u + 0.3 * x + 0.3 * bend * z**2 + 0.1 * d.year + noise
    y = a + 4 * u + x + bend * z**2 + 0.2 * d.year + e
    return d.assign(a=a, x=x, z=z, y=y, sex=d.id % 2)


def within(data, column):
    return smf.ols(f"{column} ~ C(id) + C(year)", data).fit().resid


@pytest.mark.parametrize(
    ("case", "wanted"), list(zip(CASES, json.loads(STORED.read_text())["fits"]))
)
def test_without_confounders_it_is_pyfixest(case, wanted):
    name, formula, absorb, cluster, weights = case
    res = eb(
        f"{formula} | 1",
        tables()[name],
        absorb=absorb,
        cluster=cluster or None,
        sampling_weights=weights,
    )
    assert res.nobs == wanted["nobs"]
    assert_allclose(res.params[1:], wanted["params"], 1e-8)
    assert_allclose(res.bse[1:], wanted["bse"], 1e-8)
    assert_allclose(res.pvalues[1:], wanted["pvalues"], 1e-5 if cluster else 0.01)


@pytest.mark.parametrize("most_dense", [0, 2000])
def test_the_projection_is_least_squares_on_dummies(most_dense, monkeypatch):
    monkeypatch.setattr(absorbed, "_MOST_DENSE", most_dense)
    rng = np.random.default_rng(0)
    codes = rng.integers([40, 15, 4], size=(300, 3))
    codes[:100] %= [10, 5, 4]
    codes[100:, :2] = codes[100:, :2] % [30, 10] + [10, 5]  # two parts that no row links
    s, values = rng.uniform(0.5, 2, 300), rng.normal(size=(300, 3))
    values[:, 2] = codes[:, 0] ** 2
    dummies = np.hstack([np.eye(40)[column] for column in codes.T])
    wanted = (
        values
        - dummies @ np.linalg.lstsq(dummies * s[:, None] ** 0.5, values * s[:, None] ** 0.5)[0]
    )
    assert_allclose(
        Projection(Absorbed(tuple("uvw"), codes, (40, 15, 4)), s)(values), wanted, atol=1e-8
    )


def test_eb_is_entropy_balancing_of_the_columns_within():
    data = panel().sample(frac=0.9, random_state=0)
    demeaned = data.assign(**{name: within(data, name) for name in "yaxz"})
    found, wanted = (
        eb("y ~ a | x + z + sex", data, **BOTH),
        eb("y ~ a | x + z", demeaned, cluster="id"),
    )
    assert_allclose(found.weights, wanted.weights, 1e-7)
    assert_allclose(found.params["a"], wanted.params["a"])
    assert_allclose(found.bse["a"], wanted.bse["a"], 0.005)
    assert_allclose(found.balance(), wanted.balance(), atol=1e-6)
    assert_allclose(
        found.overlap().select_dtypes("number"), wanted.overlap().select_dtypes("number"), atol=1e-3
    )
    assert_allclose(
        found.balance("I(z**2)").corr_before.iloc[-1], within(data, "I(z**2)").corr(demeaned.a)
    )
    assert "given the fixed effects: sex" in " ".join(str(found.summary()).split())


def test_the_curves_level_is_the_mean_outcome_with_its_error():
    data = panel(400)
    level = eb("y ~ a | x", data, **BOTH).curve([data.a.mean()]).iloc[0]
    assert level.estimate == pytest.approx(data.y.mean())
    assert level.se == pytest.approx((data.y - data.a).groupby(data.id).mean().sem(), rel=0.05)


@pytest.mark.parametrize("method", [eb, e2b])
def test_splines_modifiers_and_several_treatments(method):
    data = panel(600).assign(b=lambda d: 1 * (d.z + d.id % 3 > 1))
    data["y"] += 0.5 * data.a * data.sex + 2 * data.b - 0.05 * data.a**2
    res = method("y ~ a * sex + I(a**2) + b | x + sex", data, **BOTH)
    wanted = pd.Series({"a": 1, "a:sex": 0.5, "I(a ** 2)": -0.05, "b": 2})
    assert (abs(res.params[wanted.index] - wanted) < 3 * res.bse[wanted.index]).all()
    assert res.bse["a"] < 0.04
    assert_allclose(res.outcome_model.params, res.params)


def test_e2b_removes_what_biases_fixed_effects_and_says_so():
    res = e2b("y ~ a | x + z", panel(400, bend=1), **BOTH)
    summary = " ".join(str(res.summary()).split())
    assert abs(res.params["a"] - 1) < 2.5 * res.bse["a"] < 0.08
    assert "beyond chance" in summary
    assert "nonlinear confounding by z" in summary
    for found in (res.policy("a + 1").iloc[0], res.average_slope(local=True).iloc[0]):
        assert abs(found.estimate - 1) < 2.5 * found.se < 0.08


@pytest.mark.parametrize("method", [eb, e2b])
@pytest.mark.parametrize("time", ["C(year)", "year", "I(year > 2)"])
@pytest.mark.parametrize("treated", [15, 100])
def test_a_difference_in_differences_with_the_date_as_a_confounder(method, time, treated):
    data = panel().assign(b=lambda d: 1 * ((d.id < treated) & (d.year > 2)))
    data["y"] += data.b - data.a - data.x
    res = method(f"y ~ b | {time}", data, absorb="id", cluster="id")
    model = smf.ols(f"y ~ b + {time} + C(id)", data)
    wanted = model.fit(cov_type="cluster", cov_kwds={"groups": data.id})
    assert method is e2b or res.params["b"] == pytest.approx(wanted.params["b"])
    assert abs(res.params["b"] - 1) < 2.5 * res.bse["b"]
    assert 0.6 < res.bse["b"] / wanted.bse["b"] < 1.5


def test_the_effect_may_vary_with_a_confounder_that_is_constant_within_units():
    data = panel(400).assign(c=lambda d: np.random.default_rng(1).normal(size=400)[d.id])
    data = data.assign(b=data.z * np.exp(0.4 * data.c)).assign(
        y=lambda d: d.y - d.a - d.x + d.b * (1 + d.c)
    )
    res = e2b("y ~ b | c", data, **BOTH)
    assert abs(res.params["b"] - 1) < 2.5 * res.bse["b"] < 0.2


def test_the_summary_counts_what_was_absorbed_and_dropped():
    data = panel()
    data = data[(data.id > 2) | (data.year == 0)]
    summary = " ".join(str(eb("y ~ a | x", data, **BOTH).summary()).split())
    kept = data[data.id > 2]
    assert "3 dropped (singleton: 3)" in summary
    assert (
        f"id (197 levels), year (6 levels); {100 * within(kept, 'a').var() / kept.a.var():.0f}% of"
        in summary
    )


def test_two_way_clusters_without_fixed_effects():
    data = panel(60, 40)
    shocks = np.random.default_rng(0).normal(size=(2, 40))[:, data.year]
    data = data.assign(a=data.a + shocks[0], y=data.y + 5 * shocks[1])
    groups = {"groups": data[["id", "year"]].to_numpy()}
    wanted = smf.ols("y ~ a", data).fit(cov_type="cluster", cov_kwds=groups)
    res = eb("y ~ a | 1", data, cluster=["year", "id"])
    assert_allclose(res.bse, wanted.bse, 0.01)
    assert res.bse["a"] > 1.2 * eb("y ~ a | 1", data, cluster="id").bse["a"]
    assert "60 clusters of id, and 40 of year" in " ".join(str(res.summary()).split())


def test_a_two_way_covariance_that_is_not_positive_is_replaced_and_named():
    data = panel(30, 4).assign(y=lambda d: (-1) ** (d.id + d.year) + 0.01 * d.z)
    res = eb("y ~ x | 1", data, cluster=["id", "year"])
    assert (res.bse > 0).all()
    assert "not positive" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("method", "formula", "options", "reason"),
    [
        (eb, "y ~ sex | x", {}, "does not vary within 'id'"),
        (e2b, "y ~ I(year + id / 7) | x", {}, "vary within"),
        (eb, "I(y > 0) ~ a | x", {"family": "binomial"}, "a 0/1 indicator"),
        (eb, "y ~ a | x", {"absorb": "x"}, "Every row is alone"),
        (eb, "y ~ a | x", {"absorb": ["id", "yaer"]}, "Did you mean 'year'"),
        (eb, "y ~ a | x", {"cluster": ["id", "year", "sex"]}, "one column or two"),
        (eb, "y ~ a | x", {"cluster": ["id", "year"], "vcov": "bootstrap"}, "one kind of cluster"),
        (eb, "y ~ a | x", {"cluster": None, "vcov": "bootstrap"}, "cluster='id'"),
        (e2b, "y ~ a | x", {"prior": priors.piecewise()}, "no whole units"),
        (e2b, "y ~ a | x + C(id)", {}, "absorbed already"),
        (eb, "y ~ a | x", {"absorb": "id + year"}, r"absorb=\['id', 'year'\]"),
        (ipw, "y ~ a | x", {}, "use eb or e2b"),
    ],
)
def test_refusals(method, formula, options, reason):
    with pytest.raises(E2BError, match=reason):
        method(formula, panel(), **BOTH | options)


def test_warnings_of_what_the_estimate_rests_on():
    data = panel()
    with pytest.warns(InferenceWarning, match="lies in about 3 clusters"):
        eb("y ~ b | x", data.assign(b=(data.id < 3) & (data.year > 2)), **BOTH)
    trends = data.year.to_numpy() * np.random.default_rng(0).normal(size=(2, 200))[:, data.id]
    with pytest.warns(InferenceWarning, match="Pass cluster='id'"):
        eb("y ~ a | x", data.assign(a=data.a + trends[0], y=data.y + trends.sum(0)), absorb="id")
    with pytest.warns(SupportWarning, match="span only"):
        eb("y ~ a | x", data.assign(a=data.a + data.id), **BOTH).contrast(150, 50)


@pytest.mark.filterwarnings("error::e2bstats.E2BWarning")
@pytest.mark.parametrize("method", [eb, e2b])
def test_doses_that_differ_between_units_are_no_lack_of_overlap(method):
    method(
        "y ~ a | x", panel().assign(x=lambda d: d.x + d.id / 20, a=lambda d: d.a + d.id / 5), **BOTH
    ).contrast(21, 20)


@pytest.mark.parametrize(
    ("name", "options"), [("state", {"cluster": "state"}), ("firm_id", {}), ("state", {})]
)
def test_an_identifier_that_is_typed_as_a_number(name, options):
    data = panel().sample(frac=0.8, random_state=0).rename(columns={"id": name})
    with pytest.warns(DataWarning, match=rf"absorb='{name}'.*C\({name}\)"):
        eb(f"y ~ z | {name} + year", data, **options)


@pytest.mark.filterwarnings("error::e2bstats.DataWarning")
def test_a_calendar_year_or_an_age_is_no_identifier():
    data = panel(30, 25).assign(
        year=lambda d: d.year + 1990, age=lambda d: d.year - 1970 + d.id % 9
    )
    eb("y ~ z | year + age", data)


def test_a_factor_that_cannot_be_balanced_is_absorbed_or_named():
    data = panel(30, 20).assign(a=lambda d: d.a + d.id / 4)
    with pytest.warns(BalanceWarning, match="absorbed instead.*absorb='id'"):
        res = e2b("y ~ a | x + C(id)", data, cluster="id")
    assert_allclose(res.params, e2b("y ~ a | x", data, cluster="id", absorb="id").params)
    with pytest.raises(BalanceError, match="absorb='id'"):
        eb("y ~ a | x + C(id)", data)


@pytest.mark.slow
@pytest.mark.parametrize("method", [eb, e2b])
def test_the_bootstrap_agrees(method):
    data = panel(100)
    resampled = method("y ~ a | x", data, **BOTH, vcov="bootstrap", n_boot=200)
    assert_allclose(resampled.bse, method("y ~ a | x", data, **BOTH).bse, 0.2)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    panel().to_csv("panel.csv", index=False)
    flags = [
        "--absorb",
        "id",
        "--absorb",
        "year",
        "--cluster",
        "id,year",
        "--report",
        "report.html",
    ]
    assert not main(["y ~ a | x", "panel.csv", *flags])
    res = e2b("y ~ a | x", panel(), absorb=["id", "year"], cluster=["id", "year"])
    assert f"{res.params['a']:.4f}" in capsys.readouterr().out
