"""Rates, trials, hazards and risks by a horizon."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import DATA
from numpy.testing import assert_allclose

from e2bstats import (
    DataError,
    DataWarning,
    E2BError,
    FormulaError,
    InferenceWarning,
    SupportWarning,
    datasets,
    e2b,
    eb,
    ipw,
    load,
)
from e2bstats.cli import main

R = json.loads((DATA / "r_references.json").read_text())["outcomes"]
X = """sex + race + age + factor(education) + smokeintensity + smokeyrs + factor(exercise)
    + factor(active) + wt71"""
KINDS = {
    "rate": ("k ~ a + offset(log(t))", {}),
    "trials": ("cbind(k, m) ~ a", {}),
    "hazard": ("Surv(t, e) ~ a", {}),
    "risk": ("Surv(t, e) ~ a", {"horizon": 0.8}),
}


def cohort(seed=0, n=300, bend=0.0):
    """Times are tied, and censoring depends on x1."""
    rng = np.random.default_rng(seed)
    x1, x2, u = rng.normal(size=(3, n))
    z = 0.4 * x1 + bend * (x2**2 - 1).clip(None, 2)
    a = 0.7 * z + u
    time, lost = rng.exponential(size=(2, n)) * np.exp([-z, 0.7 - 0.5 * x1])
    t = np.ceil(10 * np.minimum(time, lost)) / 10
    columns = {"a": a, "x1": x1, "x2": x2, "t": t, "e": 1 * (time < lost), "b": 1 * (a > 0)}
    counts = {"k": rng.poisson(t * np.exp(z)), "m": rng.integers(1, 9, n)}
    return pd.DataFrame(columns | counts | {"g": np.arange(n) % 2, "s": rng.integers(1, 4, n)})


def fit(kind, data, method=eb, x="x1 + x2", **options):
    return method(f"{KINDS[kind][0]} | {x}", data, **KINDS[kind][1], **options)


def jackknife(values, data):
    """Return standard errors from numerical derivatives in each row's sampling weight."""
    steps = (1 + 1e-5 * np.eye(len(data))[i] for i in range(len(data)))
    moved = np.array([values(data.assign(s=s)) for s in steps]) - np.array(values(data.assign(s=1)))
    return np.linalg.norm(moved / 1e-5, axis=0)


@pytest.mark.parametrize("vcov", ["sandwich", "fixed"])
@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ("rate", f"death ~ smkintensity82_71 + offset(log(months)) | {X}"),
        ("rate_binary", f"death ~ offset(log(months)) + qsmk | {X}"),
        ("cox", f"Surv(months, death) ~ smkintensity82_71 | {X}"),
        ("trials", "cbind(NABOVE, NBELOW) ~ PERSPENK | LOWINC + PERASIAN + PERBLACK + PERHISP"),
    ],
    ids=range(4),
)
def test_against_r(case, formula, vcov):
    data = datasets.nhefs().join(datasets.nhefs_followup())
    res = eb(
        formula, sm.datasets.star98.load_pandas().data if case == "trials" else data, vcov=vcov
    )
    assert_allclose(res.params, R[case]["coef"], rtol=1e-8)
    assert_allclose(res.bse, R[case][f"se_{vcov}"], rtol=1e-6)


def test_risks_are_kaplan_and_meiers():
    data = datasets.nhefs().join(datasets.nhefs_followup())
    for j, time in enumerate(R["risk_binary"]["times"]):
        risks = eb(f"Surv(months, death) ~ qsmk | {X}", data, horizon=time).curve()["estimate"]
        assert_allclose(risks, [R["risk_binary"]["risk"][arm][j] for arm in "01"], rtol=1e-8)
    data = cohort()
    curve = eb("Surv(t, e) ~ b | 1", data, horizon=1.2, vcov="fixed").curve()
    for arm, rows in data.groupby("b"):
        theirs = sm.SurvfuncRight(rows.t, rows.e)
        at = np.searchsorted(theirs.surv_times, 1.2, "right") - 1
        assert curve.estimate[arm] == pytest.approx(1 - theirs.surv_prob[at], rel=1e-8)
        assert curve.se[arm] == pytest.approx(theirs.surv_prob_se[at], rel=1e-6)


@pytest.mark.parametrize("method", [eb, e2b])
def test_full_follow_up_is_the_binary_fit(method, quick):
    data, options = cohort().assign(e=1), {"training": quick} if method is e2b else {}
    ours = fit("risk", data, method, **options)
    plain = method("I(t <= 0.8) ~ a | x1 + x2", data, family="binomial", **options)
    assert_allclose(ours.tidy().iloc[:, 1:], plain.tidy().iloc[:, 1:], rtol=1e-6)


@pytest.mark.slow
def test_errors_of_censored_risks_and_survival_match_numerical_derivatives():
    data, options = cohort(n=70), {"sampling_weights": "s", "vcov": "sandwich"}

    def risk(data):
        return fit("risk", data, x="x1", **options).params

    def survival(data):
        return fit("hazard", data, x="x1", **options).survival([0.3, 1], [-1, 1])

    found = fit("risk", data, x="x1", vcov="sandwich").bse
    assert_allclose(found, jackknife(risk, data), rtol=0.01)  # the ridge does not scale with s
    found = survival(data.assign(s=1))["se"]
    assert_allclose(found, jackknife(lambda d: survival(d)["estimate"], data), rtol=1e-4)


def test_an_unweighted_cox_fit_is_statsmodels():
    data = cohort()
    res = eb("Surv(time=t, event=e + 1) ~ a + I(a**2) | 1", data)
    theirs = sm.PHReg(data.t, np.c_[data.a, data.a**2], data.e, ties="breslow").fit()
    assert_allclose(res.params, theirs.params, rtol=1e-7)
    assert_allclose(res.contrast(1, 0)["estimate"], np.exp(theirs.params.sum()), rtol=1e-7)
    curve = res.curve([2.0]).iloc[0]
    assert curve.estimate == pytest.approx(res.contrast(2, curve.reference).estimate[0])
    times, hazard, _ = theirs.baseline_cumulative_hazard[0]  # just before each time
    assert_allclose(res.survival(times[:5], [0])["estimate"], np.exp(-hazard[1:6]), rtol=1e-6)


def test_censoring_on_a_confounder_is_undone():
    data = cohort(n=20_000).assign(x1=lambda d: d.x1.clip(-2, 2))
    rng = np.random.default_rng(1)
    time, lost = rng.exponential(size=(2, len(data))) * np.exp([-data.x1, -0.7 * data.x1])
    data = data.assign(t=np.minimum(time, lost), e=time < lost, y=time <= 0.8)
    truth = eb("y ~ a | x1 + x2", data, family="binomial").curve([0]).estimate[0]
    assert abs(fit("risk", data).curve([0]).estimate[0] - truth) < 0.012
    assert abs(fit("risk", data, x="1").curve([0]).estimate[0] - truth) > 0.03


@pytest.mark.slow
def test_the_test_of_proportional_hazards():
    fits = (eb("Surv(t, e) ~ x2 | x1", cohort(seed, 200)) for seed in range(60))
    assert 0.4 < np.mean([res.test_curve("proportional").pvalue for res in fits]) < 0.6
    data = cohort(n=600)
    with pytest.warns(InferenceWarning, match="change over time"):
        res = eb("Surv(t ** (1 + 2 * g), e) ~ h | x1", data.assign(h=data.g))
    assert "Test of proportional hazards: Wald" in str(res.summary())


@pytest.mark.parametrize("kind", ["rate", "hazard", "risk"])
def test_e2b_removes_nonlinear_confounding(kind):
    data = cohort(3, 1500, bend=0.8)
    ours, theirs = (fit(kind, data, method).tidy().iloc[-1] for method in (e2b, eb))
    assert abs(ours.estimate) < min(2.5 * ours["std.error"], 0.5 * abs(theirs.estimate))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_option_works_or_says_why(kind, quick, tmp_path):
    data = cohort().assign(cl=np.arange(300) // 6)
    before, plain = data.copy(), fit(kind, data)
    boot = fit(kind, data, vcov="bootstrap", n_boot=60)
    assert_allclose(boot.bse, plain.bse, rtol=0.35)
    weighted = fit(kind, data, sampling_weights="s")
    repeated = fit(kind, data.loc[data.index.repeat(data.s)])
    assert_allclose(weighted.params, repeated.params, atol=0.02 if kind == "risk" else 1e-8)
    split = fit(kind, data, by="g", cluster="cl")
    assert split.params.iloc[-1] == pytest.approx(fit(kind, data[data.g == 1]).params["a"])
    others = [fit(kind, data, e2b, training=quick), fit(kind, data, ipw, propensity="linear")]
    shuffled = fit(kind, data.sample(frac=1, random_state=0), e2b, training=quick)
    assert_allclose(shuffled.params, others[0].params, atol=1e-4)
    for option in ({"augment": True}, {"smoother": "local_linear"}):
        if kind == "hazard":
            with pytest.raises(E2BError, match="horizon="):
                fit(kind, data, **option)
        else:
            others.append(fit(kind, data, **option))
    wanted = plain.contrast(1, -1).iloc[0]
    for res in others:
        found = res.contrast(1, -1).iloc[0]
        assert abs(found.estimate - wanted.estimate) < 1.5 * found.se < 3 * wanted.se
    for res in (split, others[0], others[-1]):
        res.save(tmp_path / "fit")
        assert str(load(tmp_path / "fit").summary()) == str(res.summary())
    for res in (split, *others[2:3]):  # the statsmodels model solves the same equations
        model = res.outcome_model
        assert_allclose(model.model.score(model.params, scale=1), 0, atol=1e-6)
    new = plain.outcome_model.predict(pd.DataFrame({"a": [1, 0]}))
    assert new[0] / new[1] == pytest.approx(plain.contrast(1, 0, scale="ratio").estimate[0])
    word = pickle.loads(pickle.dumps(plain)).plot_curve().get_ylabel().split()[0]
    assert word == ("Probability" if kind == "trials" else kind.capitalize())
    pd.testing.assert_frame_equal(data, before)


def test_a_rate_is_per_unit_of_exposure_and_the_dot_skips_it():
    data = cohort()[["k", "t", "b", "x1"]]
    res = eb("k ~ b + offset(log(t)) | .", data)
    totals = data[["k", "t"]].mul(res.weights, axis=0).groupby(data.b).sum()
    assert_allclose(res.curve()["estimate"], totals.k / totals.t)
    assert list(res.balance().index) == ["x1"]
    thousands = eb("k ~ b + offset(log(t / 1000)) | x1", data)
    assert_allclose(thousands.curve()["estimate"], 1000 * res.curve()["estimate"])
    ours, theirs = (r.sensitivity(1, 0, benchmark="x1") for r in (res, thousands))
    assert_allclose(1000 * ours["bias_bound"], theirs["bias_bound"], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("k ~ a + offset(log(z)) | x1", {}, DataError, "exposure 'z' is not positive"),
        ("k ~ a + offset(big) | x1", {}, DataError, r"offset\(log\(big"),
        ("k ~ a | x1 + offset(log(t))", {}, FormulaError, r"before '\|'"),
        ("k ~ a * offset(log(t)) | x1", {}, FormulaError, "a term of its own"),
        ("k ~ a + offset(log(t)) | x1", {"family": "gamma"}, E2BError, "goes with a rate"),
        ("zero ~ a + offset(log(t)) | x1", {}, DataError, "no events: 'zero'"),
        ("cbind(k, m - 2) ~ a | x1", {}, DataError, "'m - 2', is negative"),
        ("cbind(k, z) ~ a | x1", {}, DataError, "no trials"),
        ("cbind(k) ~ a | x1", {}, FormulaError, "successes, failures"),
        ("Surv(x2, e) ~ a | x1", {}, DataError, "time 'x2' is negative"),
        ("Surv(t, s) ~ a | x1", {}, DataError, "'s' must be two-valued"),
        ("Surv(t, ifelse(e, 'died', 'lived')) ~ a | x1", {}, DataError, "holds words"),
        (
            "Surv(t, e & a > 0) ~ b | x1",
            {},
            DataError,
            "Cox model: there are no events where b is 0",
        ),
        ("Surv(t, zero) ~ a | x1", {}, DataError, "no events"),
        ("Surv(z, t, e, m) ~ a | x1", {}, FormulaError, "late entry"),
        ("Surv(t, e) ~ a | x1 + t", {}, FormulaError, "'t' is among the confounders"),
        ("Surv(t, e) ~ 0 + a | x1", {}, E2BError, "no intercept"),
        ("Surv(t, e) ~ a | x1", {"horizon": 99}, DataError, "beyond follow-up.*'t'"),
        ("Surv(t, e) ~ a | x1", {"horizon": 0.01}, DataError, "no events"),
        ("k ~ a | x1", {"horizon": 1}, E2BError, "Surv"),
    ],
)
def test_refusals(formula, options, error, message):
    data = cohort().assign(z=lambda d: d.k, zero=0, big=1000 + np.arange(300))
    with pytest.raises(error, match=message):
        eb(formula, data, **options)


def test_warnings():
    data = cohort(n=600)
    with pytest.warns(DataWarning, match="natural log"):
        eb("k ~ a + offset(t) | x1", data)
    with pytest.warns(DataWarning, match="natural log"):
        eb("k ~ a + offset(log10(t)) + offset(log(m)) | x1", data)
    with pytest.warns(DataWarning, match="also a confounder"):
        eb("k ~ a + offset(log(t)) | x1 + t", data)
    with pytest.warns(SupportWarning, match=r"Follow-up of b\[1\]"):
        eb("Surv(t, e, type='right') ~ b | x1", data[(data.b == 0) | (data.t < 1)]).survival(1.5)
    early = (data.a > 0.3) & (data.t > 0.3)
    with pytest.warns(SupportWarning, match="followed to the horizon"):
        fit("risk", data.assign(t=data.t.mask(early, 0.3), e=data.e.mask(early, 0)))


def test_the_command_line(tmp_path, capsys):
    cohort().to_csv(tmp_path / "d.csv", index=False)
    call = ["Surv(t, e) ~ b | x1", str(tmp_path / "d.csv"), "--method", "eb"]
    assert main([*call, "--horizon", "0.8"]) == main([*call, "--plots", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "risk of e by t = 0.8" in printed and "Hazard ratio, 1 vs 0" in printed
    assert (tmp_path / "survival.png").exists()
