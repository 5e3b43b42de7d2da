"""Survival without proportional hazards, restricted means, competing causes and late entry."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import DATA
from numpy.testing import assert_allclose

from e2bstats import (
    DataError,
    DataWarning,
    E2BError,
    InferenceWarning,
    SupportWarning,
    datasets,
    e2b,
    eb,
    ipw,
    pool,
)
from e2bstats.cli import main
from e2bstats.regression.hazards import PiecewiseModel

R = json.loads((DATA / "r_survival.json").read_text())
TIMES = [12, 60, 100]


@pytest.fixture(scope="module")
def nhefs():
    """The table of `survival.R`."""
    d = datasets.nhefs().join(datasets.nhefs_followup())
    k = np.arange(1, len(d) + 1)
    d = d.assign(w=0.5 + k % 7, t=np.minimum(d.months, 30 + k * 37 % 150))
    d = d.assign(e=d.death * (d.t == d.months), entry=np.minimum(k * 11 % 40, d.t - 1))
    return d.assign(status=d.e * (1 + (k % 3 == 0)))


def cohort(n=400, seed=0, dependence=0.4):
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=(3, n))
    a = 0.4 * x + u
    ends = rng.exponential(size=(3, n)) * np.exp(
        [1 - dependence * x, -0.3 * a - 0.8 * x, 1 - z / 3]
    )
    t, status = np.ceil(20 * ends.min(axis=0)) / 20, ends.argmin(axis=0)
    table = pd.DataFrame({"x": x, "z": z, "a": a, "b": 1 * (a > 0), "t": t, "status": status})
    return table.assign(e=1 * (status > 0), entry=t * (np.arange(n) % 3) / 4, g=np.arange(n) % 2)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("efron", "Surv(t, e) ~ qsmk", {"ties": "efron"}),
        ("late_breslow", "Surv(entry, t, e) ~ smkintensity82_71", {}),
        ("late_efron", "Surv(time=entry, time2=t, event=e) ~ smkintensity82_71", {"ties": "efron"}),
        ("cause", "Surv(t, status) ~ qsmk", {"ties": "efron", "cause": 2}),
    ],
)
def test_cox_fits_match_r(nhefs, case, formula, options):
    res = ipw(f"{formula} | age", nhefs, weights="w", vcov="fixed", **options)
    assert_allclose([res.params.iloc[0], res.bse.iloc[0]], [R[case]["coef"], R[case]["se"]], 1e-8)
    assert_allclose(res.outcome_model.params, res.params)
    if case != "cause":
        assert_allclose(res.survival(TIMES, [0, 1]).estimate, R[case]["survival"], 1e-8)


@pytest.mark.parametrize(("case", "left"), [("km", "Surv(t, e)"), ("late_km", "Surv(entry, t, e)")])
def test_kaplan_meier_matches_r(nhefs, case, left):
    table = ipw(f"{left} ~ qsmk | age", nhefs, weights="w").survival(TIMES, proportional=False)
    for column, wanted in R[case].items():
        assert_allclose(table[column], wanted, 1e-8)
    entry = nhefs.entry * (case == "late_km")
    counts = [
        np.sum((nhefs.qsmk == k) & (entry < t) & (t <= nhefs.t)) for k in (0, 1) for t in TIMES
    ]
    assert table.at_risk.tolist() == counts


def test_cumulative_incidence_and_restricted_means_match_r(nhefs):
    formula = "Surv(t, status) ~ qsmk | 1"
    table = ipw(formula, nhefs, weights="w", cause=1).survival(TIMES, proportional=False)
    assert_allclose([1 - table.estimate, table.se], [*R["incidence"].values()], 1e-8)
    risk = eb(formula, nhefs, cause=1, horizon=60)
    assert_allclose(
        1 - risk.survival(TIMES, proportional=False).estimate, R["plain_incidence"], 1e-8
    )
    assert_allclose(risk.curve().estimate, R["plain_incidence"][1::3], 1e-8)
    options = {"horizon": 100, "measure": "rmst"}
    assert_allclose(eb("Surv(t, e) ~ qsmk | 1", nhefs, **options).curve().estimate, R["rmst"], 1e-8)
    weighted = ipw("Surv(months, death) ~ qsmk | 1", nhefs, weights="w", **options)
    assert_allclose(weighted.curve().estimate, R["weighted_rmst"], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(entry, t, status) ~ b", {"cause": 1, "ties": "efron"}),
        ("Surv(t, status) ~ b", {"cause": 1, "horizon": 0.5}),
        ("Surv(t, e) ~ a", {"horizon": 0.5, "measure": "rmst"}),
    ],
)
def test_errors_match_numerical_derivatives(formula, options):
    data = cohort(90)

    def found(s):
        res = eb(f"{formula} | x", data, sampling_weights=s, vcov="sandwich", **options)
        table = res.survival([0.3, 0.8], [0, 1], proportional=False)
        return np.r_[res.params, table.estimate], np.r_[res.bse, table.se]

    values, errors = found(np.ones(90))
    slopes = [(found(1 + step)[0] - values) / 1e-5 for step in 1e-5 * np.eye(90)]
    assert_allclose(errors, np.linalg.norm(slopes, axis=0), rtol=0.01)


@pytest.mark.parametrize("curve", ["b", "ns(a, 2)"])
def test_one_fit_gives_the_risk_at_several_horizons(curve):
    data, formula = cohort(), f"Surv(t, status) ~ {curve} | x + z"
    res = eb(formula, data, horizon=0.8, cause=1, vcov="sandwich", by="g", cluster=data.index // 2)
    table, own = res.survival([0, 0.4, 0.8], [0, 1], proportional=False), res.curve([0, 1])
    assert_allclose(table[table.time == 0.8][["estimate", "se"]], np.c_[1 - own.estimate, own.se])
    earlier = eb(formula, data, horizon=0.4, cause=1, by="g").curve([0, 1])
    assert_allclose(table[table.time == 0.4].estimate, 1 - earlier.estimate, atol=0.01)
    assert (table[table.time == 0][["estimate", "lower", "upper"]] == 1).all(axis=None)
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(loaded.survival([0, 0.4, 0.8], [0, 1], proportional=False), table)


def test_the_plot_has_the_table_s_values_and_numbers_at_risk():
    data = cohort()
    res = eb("Surv(t, e) ~ b | x", data)
    ax = res.plot_survival(proportional=False)
    times, drawn = ax.lines[0].get_data()
    assert_allclose(drawn, res.survival(times, [0], proportional=False).estimate)
    assert ax.texts[1].get_text() == str(np.sum(data.b == 0))


def test_survival_beyond_a_level_s_follow_up_is_unknown():
    data = cohort()
    data.loc[(data.b == 1) & (data.t > 1), ["t", "e"]] = 1, 0
    with pytest.warns(SupportWarning, match="Later survival is unknown"):
        table = eb("Surv(t, e) ~ b | x", data).survival([1.5], proportional=False)
    assert table.estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize("proportional", [True, False])
def test_censoring_that_depends_on_a_confounder_is_pointed_out(proportional):
    res = eb("Surv(t, e) ~ b | x", cohort(3000, dependence=1.5))
    with pytest.warns(InferenceWarning, match="seems too high"):
        res.survival([1], proportional=proportional)


def test_hazard_ratios_that_censoring_biases_are_pointed_out():
    data = cohort(2000, dependence=0)
    assert "Censoring depends" not in " ".join(
        str(eb("Surv(t, e) ~ b | x", data).summary()).split()
    )
    lost = np.random.default_rng(1).exponential(np.exp(-1.5 * data.x * data.b))
    data = data.assign(e=data.e * (data.t < lost), t=np.minimum(data.t, lost))
    with pytest.warns(InferenceWarning, match="seems to bias the hazard ratios"):
        eb("Surv(t, e) ~ b | x", data)


@pytest.mark.parametrize(
    ("method", "options"), [(e2b, {}), (eb, {"augment": True}), (eb, {"smoother": "local_linear"})]
)
def test_a_restricted_mean_is_an_ordinary_curve(method, options):
    data = cohort(800)
    res = method("Surv(t, e) ~ a | x + z", data, horizon=1, measure="rmst", **options)
    line = eb("Surv(t, e) ~ a | x + z", data, horizon=1, measure="rmst").contrast(0.5, -0.5)
    effect = res.contrast(0.5, -0.5).iloc[0]
    assert effect.estimate == pytest.approx(line.estimate[0], abs=1.5 * effect.se)
    assert 0.7 < effect.se / line.se[0] < 3
    assert res.policy("a + 0.3").estimate[0] == pytest.approx(0.3 * line.estimate[0], rel=0.4)
    share = res.sensitivity(0.5, -0.5).robustness_value[0]
    bound = res.sensitivity(0.5, -0.5, r2_outcome=share, r2_treatment=share).bias_bound[0]
    assert bound == pytest.approx(abs(effect.estimate))
    assert f"{np.sum(data.e * (data.t <= 1))} by the horizon" in str(res.summary())


def test_causes_as_people_code_them():
    data, formula = cohort(), "Surv(t, status) ~ b | x"
    wanted, words = eb(formula, data, cause=1, horizon=1), np.array(["lost", "heart", "cancer"])
    for status, cause in [
        (pd.Categorical.from_codes(data.status, words), "heart"),
        (pd.Categorical(data.status.astype(str), ["2", "0", "1"]), 1),
        (data.status, "1"),
    ]:
        assert_allclose(
            eb(formula, data.assign(status=status), cause=cause, horizon=1).params, wanted.params
        )
    uncensored = data[data.status > 0]
    factor = uncensored.assign(status=pd.Categorical.from_codes(uncensored.status, words))
    with pytest.warns(DataWarning, match="never 0"):
        assert_allclose(
            eb(formula, factor, cause="heart").params, eb(formula, uncensored, cause=1).params
        )
    with pytest.raises(DataError, match="ref='censored'"):
        eb(
            formula,
            data.assign(status=np.array(["censored", "heart", "cancer"])[data.status]),
            cause="heart",
        )
    unused = pd.Categorical(
        np.array(["censored", "heart", "cancer"])[data.status],
        ["unknown", "censored", "heart", "cancer"],
    )
    with pytest.raises(DataError, match="ref='censored'"):
        eb(formula, data.assign(status=unused), cause="heart")
    with pytest.warns(DataWarning, match="'lost' was taken as a competing event"):
        eb(
            formula,
            data.assign(status=np.array(["alive", "heart", "lost"])[data.status]),
            cause="heart",
        )
    with pytest.warns(DataWarning, match="status 0, 2 all .* world in which they cannot happen"):
        net = eb("Surv(t, status == 1) ~ b | x", data, horizon=1)
    assert (net.curve().estimate > wanted.curve().estimate + 0.02).all()


def split(data):
    data = data.assign(id=range(len(data)), entry=0.0)
    early = data.assign(t=np.minimum(data.t, 0.3), e=data.e * (data.t <= 0.3))
    return pd.concat([data[data.t > 0.3].assign(entry=0.3), early], ignore_index=True)


def test_a_unit_s_rows_are_joined():
    data = cohort()
    rows = split(data)
    res = eb("Surv(entry, t, e) ~ a | x", rows, cluster="id")
    whole = eb("Surv(t, e) ~ a | x", data, cluster=data.index)
    assert_allclose([res.params, res.bse], [whole.params, whole.bse])
    assert_allclose(res.weights, whole.weights[rows.id])
    with pytest.raises(DataError, match="'a' changes between the rows"):
        eb("Surv(entry, t, e) ~ a | x", rows.assign(a=rows.a + rows.entry), cluster="id")
    with pytest.raises(DataError, match="sampling_weights changes between the rows"):
        eb("Surv(entry, t, e) ~ a | x", rows, cluster="id", sampling_weights=1 + rows.entry)
    for cluster in (None, rows.id // 8):
        with pytest.warns(DataWarning, match="as if they were one unit's"):
            eb("Surv(entry, t, e) ~ a | x", rows, cluster=cluster)
    late = eb("Surv(entry, t, e) ~ a | x", data, cluster=data.index // 8)
    assert late.nobs == 400 and not late._fit.design.notes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t, status) ~ a", {}, "'status' .* cause=1"),
        ("Surv(t, status) ~ a", {"cause": 0}, "Its causes are 1, 2"),
        ("Surv(t, t + g, e) ~ a", {}, "entry 't' is at or after the exit .* 200 rows"),
        ("Surv(entry, t, e) ~ a", {"horizon": 1}, "late entry"),
        ("Surv(t, e) ~ a", {"measure": "rmst"}, "Give horizon"),
        ("Surv(t, e) ~ a", {"horizon": 1, "ties": "efron"}, "Cox fit"),
        ("t ~ a", {"cause": 1}, "needs a time"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(E2BError, match=message):
        eb(f"{formula} | x", cohort(), **options)


def test_one_cause_s_hazard_gives_no_survival():
    with pytest.raises(E2BError, match="proportional=False"):
        eb("Surv(t, status) ~ b | x", cohort(), cause=1).survival([1])


@pytest.mark.parametrize("options", [{}, {"smoother": "local_linear"}, {"augment": True}])
def test_each_model_of_follow_up_is_fitted_once(options, monkeypatch):
    calls, fit = [], PiecewiseModel.fit
    monkeypatch.setattr(PiecewiseModel, "fit", lambda *given: calls.append(1) or fit(*given))
    res = eb("Surv(t, e) ~ a | x", cohort(), horizon=1, **options)
    res.survival([0.5, 1], proportional=False), res.policy("a + 0.1")
    assert len(calls) == 2


def test_e_values_of_hazard_ratios():
    data = cohort(1500)
    for events, rare in ((data.e, False), (data.e * (data.index % 8 == 0), True)):
        res = eb("Surv(t, e) ~ b | x", data.assign(e=events))
        found, hazard = res.sensitivity(1, 0).iloc[0], np.exp(res.params["b"])
        ratio = hazard if rare else (1 - 0.5**hazard**0.5) / (1 - 0.5**hazard**-0.5)
        assert found.e_value == pytest.approx(ratio + np.sqrt(ratio**2 - ratio))
        assert 1 <= found.e_value_alpha < found.e_value


def test_an_event_is_rare_or_not_in_the_target_population():
    data = cohort(1500)
    data["e"] *= (data.x > 0.3) | (data.index % 10 == 0)
    found = eb("Surv(t, e) ~ b | x", data, target=data[data.x < -0.3], moments=2).sensitivity(1, 0)
    assert data.e.mean() > 0.3 and found.risk_ratio[0] == found.estimate[0]


@pytest.mark.parametrize("options", [{}, {"horizon": 0.5}])
def test_a_continuous_dose_has_no_survival_once_hardly_anyone_is_followed(options):
    data = cohort()
    with pytest.warns(SupportWarning, match="too few rows are still followed"):
        table = eb("Surv(t, e) ~ a | x", data, **options).survival(
            [1, data.t.nlargest(3).min()], [0], proportional=False
        )
    assert table.estimate.isna().tolist() == [False, True]


def test_pooled_survival_and_sensitivity():
    fits = [eb("Surv(t, e) ~ b | x + z", cohort(seed=seed), horizon=1) for seed in range(3)]
    res, shares = pool(fits), {"r2_outcome": 0.1, "r2_treatment": 0.1}
    each = [fit.survival([0.5], proportional=False).estimate for fit in fits]
    assert_allclose(res.survival([0.5], proportional=False).estimate, np.mean(each, axis=0))
    bounds = [fit.sensitivity(1, 0, **shares).bias_bound[0] for fit in fits]
    found = res.sensitivity(1, 0, **shares).iloc[0]
    assert found.bias_bound == pytest.approx(np.sqrt(np.mean(np.square(bounds))))
    assert found.upper == pytest.approx(res.contrast(1, 0).upper[0] + found.bias_bound)


def test_the_command_line(tmp_path, capsys):
    cohort().to_csv(tmp_path / "d.csv", index=False)
    for flags, words in [
        (["--ties", "efron"], "with Efron's ties"),
        (["--horizon", "1", "--measure", "rmst"], "Restricted mean at"),
    ]:
        common = ["--cause", "1", "--method", "eb", "--report", str(tmp_path / "r.html")]
        assert main(["Surv(t, status) ~ b | x", str(tmp_path / "d.csv"), *common, *flags]) == 0
        assert words in " ".join(capsys.readouterr().out.split())
        assert "no assumption of proportional" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("curve", ["a * sex", "a * b"])
@pytest.mark.parametrize("horizon", [None, 10])
def test_survival_is_known_while_a_cell_has_had_no_event_or_after_it_has_had_all(curve, horizon):
    rng = np.random.default_rng(0)
    a, sex = np.arange(800) % 2, np.arange(800) // 2 % 2
    t = np.where(a + sex, rng.exponential(10, 800) + 3 * a * sex, rng.uniform(0, 6, 800))
    data = pd.DataFrame({"a": a, "sex": sex, "b": sex, "t": np.minimum(t, 12), "e": t < 12})
    other = curve.split()[-1]
    fit = eb(
        f"Surv(t, e) ~ {curve} | {'sex' if other == 'sex' else 1}", data, horizon=horizon and 4
    )
    points = {"a": [0, 0, 1, 1], other: [0, 1, 0, 1]}
    for time in (2, 8):
        found = fit.survival([time], points, proportional=False)
        assert_allclose(found.estimate, (data.t > time).groupby([a, sex]).mean(), atol=1e-5)
        assert found.estimate.isin([0, 1]).sum() == 1


@pytest.mark.parametrize("proportional", [True, False])
def test_pooled_limits_stay_sane_where_only_some_copies_have_had_an_event(proportional):
    rng = np.random.default_rng(0)
    t, x = rng.exponential(size=700), rng.normal(size=700)
    data = pd.DataFrame(
        {"t": t, "e": 1, "a": np.arange(700) // 2 % 2, "x": x, "sex": np.arange(700) % 2}
    )
    moved = data.assign(sex=data.sex.mask(t == t.min(), 1 - data.sex))
    fits = [eb("Surv(t, e) ~ a | x", copy, by="sex") for copy in (data, moved, data)]
    found = pool(fits).survival([t.min()], proportional=proportional)
    # Were the death in any one arm of 175, the exact lower limit would be 0.969.
    assert found.lower.min() > 0.93
    assert found.lower.min() < 0.98
