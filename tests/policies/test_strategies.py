"""Strategies over time, against the g-formula by hand; and what their rules may read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, E2BError, SupportWarning, e2b, eb, ipw

LONG = {"unit": "id", "time": "t"}
RISK = "Surv(event) ~ latest(a) | x + m"


@pytest.fixture(scope="module")
def fit(cohort):
    data = cohort(800).sort_values(["id", "t"])
    by_unit = data.groupby("id")
    data = data.assign(before=by_unit.m.shift().fillna(data.m), after=by_unit.m.shift(-1))
    return e2b(RISK, data.assign(ever=by_unit.event.transform("max")), **LONG)


def two_periods(n=60_000):
    """A binary marker moves with the dose, and sets the next dose, death and loss."""
    rng = np.random.default_rng(0)
    a, there, rows = np.zeros(n), np.ones(n, bool), []
    for t in range(2):
        m = 1 * (rng.random(n) < 0.5 - 0.3 * a)
        a = 1 * (rng.random(n) < 0.2 + 0.4 * m + 0.2 * a)
        event = 1 * (rng.random(n) < 0.1 + 0.25 * m - 0.15 * a * m)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "m": m, "a": a, "event": event})[there])
        there = there & (event == 0) & (rng.random(n) > 0.3 * m)
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize(
    ("rule", "dose"),
    [
        ("1", lambda last, m: 1 + 0 * m),
        ("m", lambda last, m: m),
        ("(lag(a) == 1) | (m == 1)", np.maximum),
    ],
)
def test_the_g_formula_in_every_stratum(rule, dose):
    data = two_periods()
    first, second = (data[data.t == t].set_index("id") for t in (0, 1))
    second = second.join(first[["m", "a"]].add_suffix("0"))
    follows = second[second.a == dose(second.a0, second.m)]
    hazard = follows.groupby(["m0", "a0", "m"]).event.mean().rename("hazard")
    later = second.join(hazard, on=["m0", "a0", "m"]).groupby(["m0", "a0"]).hazard.mean()
    first = first.join(later, on=["m", "a"]).assign(risk=lambda d: d.hazard.where(d.event == 0, 1))
    by_marker = first[first.a == dose(0, first.m)].groupby("m")[["event", "risk"]].mean()
    found = eb("Surv(event) ~ latest(a) | m", data, **LONG).policy(rule, time=[0, 1])
    wanted = by_marker.loc[first.m].mean().to_numpy()
    assert_allclose(found["mean"][0], wanted[0], atol=1e-5)
    # The second period is not saturated, so the two differ by chance.
    assert_allclose(found["mean"][1], wanted[1], atol=found.se[1])


@pytest.mark.parametrize("method", [eb, e2b])
def test_without_loss_the_doses_as_they_were_give_the_share_of_events(cohort, method):
    data = cohort(loss=0)
    found = method(RISK, data, **LONG).policy("a", time=range(4))
    assert_allclose(found["mean"], data.groupby("t").event.sum().cumsum() / 500)
    assert_allclose(found[["estimate", "se", "changed"]], 0, atol=1e-12)


def test_a_final_outcome_and_a_shift_of_known_effect():
    rng = np.random.default_rng(0)
    m, a, y, rows = 0, 0, rng.normal(size=4000), []
    for t in range(3):
        m = 0.5 * m - 0.4 * a + rng.normal(size=4000)
        a = 0.4 * m + rng.normal(size=4000)
        y = y + 0.5 * a + 0.6 * m
        rows.append(pd.DataFrame({"id": range(4000), "t": t, "m": m, "a": a}))
    res = eb("y ~ history(a) | m", pd.concat(rows).assign(y=np.tile(y, 3)), **LONG)
    # A shift of 0.5 moves the markers by 0, −0.2 and −0.268, and the doses by 0.4 times that too.
    markers = -0.468
    found = res.policy("a + 0.5").iloc[0]
    assert (
        abs(found.estimate - (0.5 * (1.5 + 0.4 * markers) + 0.6 * markers)) < 2.5 * found.se < 0.1
    )


def test_references_and_scales_are_consistent(fit):
    always, never = (fit.policy(rule).iloc[0] for rule in "10")
    difference, ratio, fraction = (
        fit.policy("1", reference="0", scale=scale).iloc[0]
        for scale in ("difference", "ratio", "fraction")
    )
    assert difference.estimate == pytest.approx(always["mean"] - never["mean"])
    assert ratio.estimate == pytest.approx(always["mean"] / never["mean"])
    assert_allclose(
        [fraction.estimate, fraction.lower, fraction.upper],
        [1 - ratio.estimate, 1 - ratio.upper, 1 - ratio.lower],
    )
    assert fit.policy("0", reference="1").se[0] == pytest.approx(difference.se)


@pytest.mark.parametrize("seed", range(5))
def test_risks_stay_within_0_and_1_and_never_fall(cohort, seed):
    res = e2b("Surv(event) ~ latest(dose) | x + m", cohort(60, 8, seed), **LONG)
    for rule in ("dose + 2", "-2"):
        risks = res.policy(rule, time=range(6))["mean"]
        assert risks.between(0, 1).all() and risks.is_monotonic_increasing


def test_one_rule_in_several_ways(fit):
    rules = {
        "lag": "lag(m) < 0",
        "by name": "lag(m, k=1) < 0",
        "choice": "ifelse(lag(m) < 0, 1, 0)",
        "column": "before < 0",
    }
    assert np.ptp(fit.policy(rules).estimate) < 1e-12
    assert fit.policy(lambda a: 0 * a).estimate[0] == fit.policy("0").estimate[0]


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("event", "outcome"),
        ("lag(event)", "outcome"),
        ("ever", "which is the outcome"),
        ("after < 0", "the next period's 'm'"),
        ("lead(m) < 0", "future"),
        ("lag(m, -1) < 0", "future"),
        ("m < np.mean(m)", "other rows"),
        (lambda a: a.shift(-1, fill_value=0), "other rows"),
    ],
)
def test_a_rule_may_not_read_the_outcome_or_the_future(fit, rule, reason):
    with pytest.raises(E2BError, match=reason):
        fit.policy(rule)


def test_a_rule_reads_the_last_measurement_as_the_refusal_advises():
    rng = np.random.default_rng(0)
    y, rows = rng.normal(size=4000), []
    for t in range(2):
        a = 1 * (rng.logistic(size=4000) < y)
        rows.append(pd.DataFrame({"id": range(4000), "t": t, "a": a, "last": y}))
        rows[-1]["y"] = y = 0.5 * y - a + rng.normal(size=4000)
    res = e2b("y ~ latest(a) | last", pd.concat(rows), **LONG)
    with pytest.raises(DataError, match="Make it a column of its own"):
        res.policy("lag(y) > 0")
    y = rng.normal(size=10**6)
    for _ in range(2):
        y = 0.5 * y - (y > 0) + rng.normal(size=10**6)
    found = res.policy("last > 0").iloc[0]
    assert abs(found["mean"] - y.mean()) < 0.05


def test_followers_are_counted_by_period(cohort):
    data = cohort()
    kept = (data.a == (data.m < 0)).groupby(data.id).cummin()
    table = eb(RISK, data, **LONG).overlap("m < 0")
    assert table.followers.tolist() == kept.groupby(data.t).sum().tolist()
    assert_allclose(table.followed, kept.groupby(data.t).mean())


def test_overlap_holds_a_plain_dose_as_the_curve_does(cohort):
    data = cohort().assign(a=lambda d: d.a * (d.t > 0))
    res = eb(RISK, data, **LONG)
    kept = (data.a == (data.t > 0)).groupby(data.id).cummin()
    assert res.overlap([1]).followers.tolist() == kept.groupby(data.t).sum().tolist()
    assert not res.overlap("1 + 0 * m").followers.any()


def test_a_strategy_that_nobody_followed_names_its_period(cohort):
    data = cohort(1000).sort_values("t")
    res = eb(RISK, data.assign(a=data.groupby("id").a.cummax()), **LONG)
    with pytest.warns(SupportWarning, match="extrapolated from t 2 on"):
        res.policy("t < 2")
    hollow = res.plot_policy({"stop": "t < 2"}).lines[1]
    assert hollow.get_xdata().tolist() == [2, 3]
    assert res.plot_overlap({"stop": "t < 2"}).lines[0].get_ydata()[2] == 0


def test_levels_keep_their_names(cohort):
    data = cohort().assign(arm=lambda d: np.where(d.a, "on", "off"))
    named = eb("Surv(event) ~ latest(arm) | x + m", data, **LONG)
    found = named.policy("ifelse((lag(arm) == 'on') | (m < 0), 'on', 'off')")
    wanted = eb(RISK, data, **LONG).policy("(lag(a) == 1) | (m < 0)")
    assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], 1e-6)
    with pytest.raises(DataError, match="'of'"):
        named.policy("'of'")


def test_ipw_has_no_strategies(cohort):
    with pytest.raises(E2BError, match="needs weights that are balanced"):
        ipw(RISK, cohort(), **LONG).policy("1")


@pytest.mark.slow
def test_a_final_outcome_that_adds_up_effects_which_vary_with_the_marker():
    def table(rng, n, held=None):
        m, a, y, rows = 0, 0, rng.normal(size=n), []
        for t in range(8):
            new = rng.normal(size=n)
            m = 0.5 * m - 0.4 * a + new
            a = 0.35 * m + 0.2 * a + rng.normal(size=n) if held is None else held
            y = y + 0.5 * a + 0.6 * m + 0.2 * a * new
            rows.append(pd.DataFrame({"id": range(n), "t": t, "m": m, "a": a}))
        return pd.concat(rows).assign(y=np.tile(y, 8))

    high, low = (table(np.random.default_rng(0), 1000, held).y.mean() for held in (1, 0))
    res = eb("y ~ cumulative(a) | m", table(np.random.default_rng(1), 30_000), **LONG)
    found = res.policy("1", reference="0").iloc[0]
    assert abs(found.estimate - (high - low)) < 2.5 * found.se < 0.25
