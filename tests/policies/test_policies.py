"""Policies: their weights, their errors, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from e2bstats import (
    BalanceWarning,
    DataError,
    E2BError,
    SupportWarning,
    e2b,
    eb,
    ipw,
    pool,
)
from e2bstats.cli import main
from e2bstats.policies.changes import shifted_units

F = "y ~ a | x + z"
COLUMNS = [
    "policy",
    "mean",
    "estimate",
    "se",
    "lower",
    "upper",
    "pvalue",
    "changed",
    "unsupported",
    "ess",
]


def units(n=600, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    x, z, u, e = rng.normal(size=(4, n))
    table = pd.DataFrame({"x": x, "z": z, "a": 5 + 0.7 * x + u, "t": rng.uniform(1, 3, n)})
    table["y"] = table.a * (1 + x) + z + noise * e
    return table.assign(g=np.arange(n) % 2, b=1 * (table.a > 5), other=z > 0)


@pytest.mark.parametrize("method", [eb, e2b])
def test_without_noise_a_policy_is_exact_where_the_curve_is_not(method):
    data = units(noise=0)
    found = method(F, data, sampling_weights="t").policy("pmin(a, 6)")
    assert list(found) == COLUMNS
    cut = np.minimum(data.a, 6) - data.a
    assert found.estimate[0] == pytest.approx(
        np.average(cut * (1 + data.x), weights=data.t), abs=1e-3
    )
    assert found["mean"][0] - found.estimate[0] == pytest.approx(np.average(data.y, weights=data.t))
    assert found.changed[0] == pytest.approx(np.average(data.a > 6, weights=data.t))
    assert abs(found.estimate[0] - cut.mean()) > 0.05


def test_e2b_s_weights_balance_g_and_give_the_mean():
    data = units()
    res = e2b(F, data)
    (evaluator,), (moved,) = (
        res._policies._evaluators[0],
        shifted_units(res._fit, "a - 0.3", None, {}, set()),
    )
    w, new = evaluator._mean(moved, np.ones(len(moved))).weights, data.a - 0.3
    for seen, wanted in [(data.x, data.x), (data.a, new), (data.a * data.z, new * data.z)]:
        assert np.mean(w * seen) == pytest.approx(wanted.mean(), abs=1e-6)
    assert res.policy("a - 0.3")["mean"][0] == pytest.approx(np.mean(w * data.y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "change", "options"),
    [
        ("y ~ a", "a - 0.3", {}),
        ("y ~ b", "1", {}),
        ("k ~ a + offset(log(t))", "a - 0.3", {}),
        ("Surv(life, other) ~ a", "a - 0.3", {"horizon": 1}),
        ("gappy ~ a", "a - 0.3", {"missing_outcome": "reweight"}),
    ],
)
def test_errors_match_numerical_derivatives(left, change, options, monkeypatch):
    monkeypatch.setattr("e2bstats.policies.weights.leave_out", lambda u, k, e, c: (e, None))
    data = units(80).assign(k=np.arange(80) % 5, life=lambda t: np.exp(t.z * t.x + 0.3))
    data["gappy"] = data.y.mask(data.index % 5 == 0)

    def found(s):
        return eb(f"{left} | x", data, sampling_weights=s, **options).policy(change).iloc[0]

    base = found(np.ones(80))
    slopes = [(found(1 + step).estimate - base.estimate) / 1e-5 for step in 1e-5 * np.eye(80)]
    assert base.se == pytest.approx(np.linalg.norm(slopes), rel=0.03)


@pytest.mark.parametrize("method", [eb, e2b])
def test_treating_everyone_is_the_curve(method):
    data = units().assign(k=lambda t: np.where(t.b, "high", "low"))
    res = method("y ~ k | x + z", data)
    curve, table = res.curve(), res.policy({"high": "'high'", "low": lambda k: "low", "as is": "k"})
    assert_allclose(table["mean"][:2], curve.estimate, atol=0.5 * curve.se.min())
    assert_allclose(table.changed, [1 - data.b.mean(), data.b.mean(), 0])
    assert table.iloc[2][["estimate", "se", "pvalue"]].tolist() == [0, 0, 1]


def test_a_cut_dose_is_changed_in_its_own_units():
    data = units()
    direct = eb("y ~ b | x + z", data).policy("ifelse(a > 5.5, 1, 0)")
    assert_allclose(eb("y ~ I(a > 5) | x + z", data).policy("a - 0.5").estimate, direct.estimate)


@pytest.mark.parametrize("method", [eb, e2b])
def test_subgroups_saving_and_pooling(method):
    data, rule = units(), "ifelse(other, a - 0.3, a)"
    res = method(F, data, by="g")
    table = res.policy({1: rule, 2: lambda a: a.clip(upper=6)})
    assert table[["group", "policy"]].to_numpy().tolist() == [[0, 1], [1, 1], [0, 2], [1, 2]]
    alone = method(F, data[data.g == 1]).policy(rule)
    assert table.estimate[1] == pytest.approx(alone.estimate[0], abs=0.2 * alone.se[0])
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.policy(rule, data=data).se, table.se[:2])
    with pytest.raises(E2BError, match="data="):
        loaded.policy(rule)
    fits = [method(F, units(300, seed)) for seed in range(2)]
    each, pooled = pd.concat([fit.policy(rule) for fit in fits]), pool(fits).policy(rule)
    assert pooled.se[0] ** 2 == pytest.approx(np.mean(each.se**2) + 1.5 * each.estimate.var())


def test_copies_within_a_cluster_change_nothing():
    data = units().assign(id=range(600))
    once, thrice = (eb(F, t, cluster="id").policy("a - 0.3") for t in (data, pd.concat([data] * 3)))
    assert_allclose(thrice[["estimate", "se"]], once[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize("method", [eb, e2b])
def test_in_another_population(method):
    data, target = units(noise=0), units(400, 1).query("x > -0.5")
    found = method(F, data, target=target).policy("a - 0.3").iloc[0]
    assert found.estimate == pytest.approx(-0.3 * (1 + target.x.mean()), abs=1e-3)
    assert found.se == pytest.approx(0.3 * target.x.sem(), rel=0.05)
    with pytest.raises(E2BError, match="column 'a' in the target"):
        eb(F, data, target=target[["x", "z"]]).policy("a - 0.3")


def test_a_target_s_own_columns_serve_its_policy():
    data, target = units(noise=0), units(400, 1).query("x > -0.5")
    target.loc[target.index[:3], "z"] = np.nan
    res, rule, kept = eb(F, data, target=target, by="g"), "a - 0.3 * (z > 0)", target.dropna()
    wanted = (-0.3 * (1 + kept.x) * (kept.z > 0)).groupby(kept.g).mean()
    assert_allclose(res.policy(rule).estimate, wanted)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.policy(rule, data=target).estimate, wanted)
    for table, message in ((None, "target table as data="), (data, "the target table's")):
        with pytest.raises(E2BError, match=message):
            loaded.policy(rule, data=table)


@pytest.mark.parametrize(("formula", "order"), [(F, "x"), ("y ~ b | x + z", ["b", "x"])])
def test_reordered_rows_are_refused(formula, order):
    data = units().sort_values("b", ignore_index=True)
    res, shuffled = eb(formula, data), data.sort_values(order, ignore_index=True)
    with pytest.raises(DataError, match="same order"):
        res.policy("ifelse(z > 0, 1, 0)", data=shuffled)
    with pytest.raises(DataError, match="same order"):
        res.balance("t", data=shuffled)


def test_columns_that_the_fit_does_not_adjust_for():
    res = eb(F, units())
    with pytest.warns(BalanceWarning, match="uses 'other', which the formula lacks"):
        res.policy("a - 0.3 * other")
    with pytest.raises(DataError, match="uses the outcome 'y'"):
        res.policy("a - 0.3 * (y > 5)")


@pytest.mark.parametrize("shape", [np.log, lambda a: 2.0 * (a > 0)])
def test_eb_points_out_a_shape_that_it_did_not_balance(shape):
    data = units(2000, noise=0.3)
    dose = np.exp(data.a - 5) * (1 if shape is np.log else data.t > 1.6)
    data = data.assign(a=dose, y=shape(dose) + data.z + 0.3 * data.t * (-1) ** data.g)
    with pytest.warns(BalanceWarning, match="jump or bend in the effect of a"):
        eb(F, data).policy("0.7 * a")


def test_warnings():
    data = units(1500).assign(a=lambda t: t.a + 4 * t.other)
    res = eb("y ~ a | x + other", data)
    with pytest.warns(SupportWarning, match="differ in other"):
        assert res.policy("pmin(a, 5)").unsupported[0] > 0.3
    assert res.policy("a - 0.3").unsupported[0] < 0.02
    with pytest.warns(SupportWarning, match="sends 100.0%"):
        far = res.policy("a + 50")
    line = smf.ols("y ~ a * (x + other) + I(a**2)", data).fit()
    assert far["mean"][0] == pytest.approx(line.predict(data.assign(a=data.a + 50)).mean())
    bent = units(1500).assign(a=lambda t: t.a + t.z**2, y=lambda t: t.y + 2 * t.z**2)
    with pytest.warns(BalanceWarning, match="Use e2b"):
        eb(F, bent).policy("a - 0.3")


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (F, lambda a: a.where(a < 6), "leaves 'a' missing"),
        (F, "log(a - 5)", "missing or impossible"),
        (F, lambda a: a / 0, "infinite"),
        (F, lambda a: a.to_numpy()[:5], "one dose for each"),
        (F, "a > 5", "True and False"),
        (F, "a - gappy", "'gappy', which the policy uses"),
        ("y ~ log(a) | x", "a - 4", "not defined at dose"),
        ("y ~ b | x", "b / 2", "impossible dose"),
        ("y ~ count | x", "count - 1", "negative"),
    ],
)
def test_missing_or_impossible_doses(formula, change, message):
    data = units(200).assign(count=np.arange(200) % 4, gappy=lambda t: t.z.mask(t.other))
    with pytest.raises(DataError, match=message):
        eb(formula, data).policy(change)


def test_fits_that_have_no_policy():
    data = units(200)
    for res, message in [
        (eb("Surv(t, other) ~ a | x", data), "horizon="),
        (ipw(F, data, propensity="linear"), "eb or e2b"),
        (eb("y ~ b | x", data, estimand="ATO"), "overlap population"),
    ]:
        with pytest.raises(E2BError, match=message):
            res.policy("a")


def test_the_plot_shows_the_table():
    res, caps = eb(F, units()), {cap: f"pmin(a, {cap})" for cap in (7, 6, 6.5)}
    table = res.policy(caps)
    wanted = table.sort_values("policy")[["policy", "estimate"]]
    assert_allclose(res.plot_policy(caps).lines[0].get_xydata(), wanted)
    ax = res.plot_policy({text: text for text in caps.values()})
    assert_allclose(ax.lines[0].get_xdata(), table.estimate)


def test_the_command_line(tmp_path, capsys):
    data, target = units(), units(200, 1)
    paths = [str(tmp_path / name) for name in ("data.csv", "target.csv", "report.html")]
    data.to_csv(paths[0], index=False)
    target.to_csv(paths[1], index=False)
    flags = ["--method", "eb", "--policy", "a - 0.3", "--target", paths[1], "--report", paths[2]]
    assert main([F, paths[0], *flags]) == 0
    wanted = eb(F, data, target=target).policy("a - 0.3").estimate[0]
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert "Policies on a" in text and f"{wanted:.4f}" in text


def test_limits_widen_when_a_few_rows_hold_the_variance():
    rng = np.random.default_rng(0)
    x, a, e = rng.normal(size=(3, 1000))

    def multiple(y):
        found = eb("y ~ a | x", {"y": y, "a": a, "x": x}).policy("pmin(a, 1)").iloc[0]
        return (found.upper - found.estimate) / found.se

    even, skewed = multiple(a + x + e), multiple(rng.poisson(np.exp(a + x)))
    assert 1.96 < even < 2.05 < 2.2 < skewed


@pytest.mark.parametrize(
    ("options", "term"),
    [
        ({"balance_curve": True}, lambda a, x: 0.3 * x * a**2),
        ({"marginal_moments": 3}, lambda a, x: 0.1 * a**3 + 0.2 * x**3),
    ],
)
def test_a_policy_balances_what_the_fit_did(options, term):
    x, u = np.random.default_rng(0).normal(size=(2, 3000))
    a = 0.3 * x + u
    res = eb("y ~ a + I(a**2) | x", {"y": a + x + term(a, x), "a": a, "x": x}, **options)
    new = a - 0.1 * x * a
    wanted = np.mean(new - a + term(new, x) - term(a, x))
    assert res.policy("a - 0.1 * x * a").estimate[0] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("written", [str, pd.CategoricalDtype(["large", "medium", "small"], True)])
def test_a_policy_compares_levels_in_the_order_that_the_data_gave_them(written):
    rng = np.random.default_rng(0)
    size = pd.Categorical.from_codes(rng.integers(0, 3, 300), ["small", "medium", "large"], True)
    data = pd.DataFrame({"y": rng.normal(size=300), "a": rng.normal(size=300), "size": size})
    other = data.assign(size=data["size"].astype(str).astype(written))
    aimed, stored = (
        eb("y ~ a | size", data, target=other),
        pickle.loads(pickle.dumps(eb("y ~ a | size", data))),
    )
    for found in (
        aimed.policy("a + (size > 'medium')"),
        stored.policy("a + (size > 'medium')", data=other),
    ):
        assert found.changed[0] == pytest.approx(np.mean(size == "large"))


def test_a_policys_error_does_not_follow_the_bends_that_chance_shows():
    """Halving a centred dose moves no line, so all of the error lies in the curve's bends."""
    x, u, *noises = np.random.default_rng(0).normal(size=(8, 600))
    fits = (e2b("y ~ a | x", {"x": x, "a": 0.3 * x + u, "y": x + noise}) for noise in noises)
    errors = [fit.policy("a / 2").se[0] for fit in fits]
    assert max(errors) < 1.3 * min(errors)
