"""Risks by a horizon that some kinds of row cannot reach, and what is said about them."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from e2bstats import DataError, InferenceWarning, SupportWarning, e2b, eb, ipw, pool
from e2bstats.regression.cause_specific import CauseSpecificHazards
from e2bstats.regression.robust_outcome import Until
from e2bstats.results.notes.follow_up import horizon_notes

FORMULA = "Surv(t, e) ~ b | age + year"


def hazard(dose, data):
    return 0.12 * np.exp(0.4 * data.age - 0.7 * dose - 0.05 * (data.year - 5))


def cohort(n=3000, seed=0, treatment="b"):
    """Ten years of recruitment, and five more of follow-up."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.normal(size=n), "year": rng.uniform(0, 10, n)})
    data["a"] = 0.1 * data.year + 0.2 * data.age + rng.normal(size=n)
    data["b"] = 1 * (data.a > 0.7)
    life = rng.exponential(1 / hazard(data[treatment], data))
    other, end = rng.exponential(20, n), np.minimum(15 - data.year, rng.exponential(50, n))
    status = np.argmin([end, life, other], axis=0)
    data = data.assign(life=life, t=np.minimum(life, end), e=1 * (life <= end), status=status)
    return data.assign(first=np.minimum(data.t, other), g=np.arange(n) % 2, pair=np.arange(n) // 2)


def heard(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in seen)


def assert_near(table, truth):
    assert np.abs((table.estimate - truth) / table.se).max() < 2.8


@pytest.mark.parametrize("method", [eb, e2b])
def test_risks_means_and_incidence_when_half_cannot_reach_the_horizon(method):
    data = cohort(6000)
    h = np.array([hazard(dose, data) for dose in (0, 1)])
    risk = method(FORMULA, data, horizon=10)
    assert_near(risk.curve(), np.mean(1 - np.exp(-10 * h), axis=1))
    assert risk.curve().se.max() < 0.018
    mean = method(FORMULA, data, horizon=10, measure="rmst")
    assert_near(mean.curve(), np.mean((1 - np.exp(-10 * h)) / h, axis=1))
    cause = method("Surv(first, status) ~ b | age + year", data, horizon=10, cause=1)
    assert_near(cause.curve(), np.mean(h / (h + 0.05) * (1 - np.exp(-10 * h - 0.5)), axis=1))


def test_policies_targets_and_subgroups_follow():
    data, formula = cohort(8000, treatment="a"), "Surv(t, e) ~ ns(a, 2) | age + year"
    res = eb(formula, data, horizon=10)
    before, after = (np.mean(1 - np.exp(-10 * hazard(data.a + step, data))) for step in (0, 0.3))
    found = res.policy("a + 0.3")
    assert_near(found, after - before)
    assert found["mean"][0] == pytest.approx(after, abs=0.02)
    late = data[data.year > 4]
    aimed = eb(formula, data, horizon=10, target=late[["age", "year"]], moments=2)
    assert_near(aimed.curve([0.5]), np.mean(1 - np.exp(-10 * hazard(0.5, late))))
    assert float(re.search(r"Follow-up: (\d+)%", str(aimed.summary()))[1]) > 70
    split, alone = eb(FORMULA, data, horizon=10, by="g"), eb(FORMULA, data[1::2], horizon=10)
    assert_allclose([split.params[2:], split.bse[2:]], [alone.params, alone.bse], 1e-6)


@pytest.mark.parametrize("in_time", [False, True])
def test_the_outcome_s_derivatives_in_each_hazard(in_time):
    data = cohort(300).assign(first=lambda d: np.ceil(2 * d["first"]) / 2)
    sample = eb("Surv(first, status) ~ a | age + year", data, cause=1)._fit.groups[0].sample
    level, rows = CauseSpecificHazards.of(sample, 10), slice(None)
    walk = Until(level, 7.2, in_time, 5).walk(rows)
    step = 1e-6 * np.random.default_rng(0).normal(size=level.censoring.rates.shape)
    for model, slopes in zip([level.censoring, *level.causes], walk.slopes(), strict=True):
        rates = model.rates
        vars(model)["rates"] = rates * np.exp(step)
        moved = Until(level, 7.2, in_time, 5).walk(rows).outcome() - walk.outcome()
        vars(model)["rates"] = rates
        assert np.abs(moved).max() > 1e-8
        assert_allclose(moved, np.sum(slopes * step[: len(slopes)], axis=0), atol=1e-10)


def test_a_wrong_model_of_the_events_is_mended_by_that_of_censoring():
    """The hazard follows a product, which the model lacks."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 40_000))
    life, lost = rng.exponential(np.exp([-x * z - x, 0.3 - 0.5 * x - 0.5 * z]))
    data = pd.DataFrame({"x": x, "z": z, "b": np.arange(len(x)) % 2, "y": life <= 1})
    data = data.assign(t=np.minimum(life, lost), e=life < lost)
    found = eb("Surv(t, e) ~ b | x + z", data, horizon=1).curve().estimate
    assert_allclose(found, eb("y ~ b | x + z", data).curve().estimate, atol=0.006)


def test_the_outcome_ignores_order_units_and_what_happens_after_the_horizon():
    data, formula = cohort(600), "Surv(t, e) ~ a | age + year"
    wanted = eb(formula, data, horizon=8)
    changed = data.assign(year=2020 - 12 * data.year, t=7 * data.t.clip(upper=8))
    changed = changed.assign(e=data.e * (data.t <= 8)).sample(frac=1, random_state=0)
    found = eb(formula, changed, horizon=56)
    assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], 1e-6)


def test_given_weights_without_confounders_give_the_weighted_kaplan_meier():
    data = cohort(400).assign(w=lambda d: 1 + np.arange(400) % 4 + 3 * (d.age > 0))
    curve = ipw("Surv(t, e) ~ b | 1", data, weights="w", horizon=9).curve()
    for arm, rows in data.groupby("b"):
        theirs = sm.SurvfuncRight(rows.t, rows.e, freq_weights=rows.w)
        at = np.searchsorted(theirs.surv_times, 9) - 1
        assert curve.estimate[arm] == pytest.approx(1 - theirs.surv_prob[at])


@pytest.mark.parametrize("year", ["year", "C(np.floor(year))"])
@pytest.mark.parametrize(("horizon", "share"), [(4, 0), (7, 20), (10, 50)])
def test_the_summary_says_who_could_not_be_followed(year, horizon, share):
    res = eb(f"Surv(t, e) ~ b | age + {year}", cohort(), horizon=horizon)
    text = " ".join(str(res.summary()).split())
    assert float(re.search(r"Follow-up: (\d+)%", text)[1]) == pytest.approx(share, abs=3)
    assert ("going by" in text) == bool(share)
    assert ("An earlier horizon needs less" in text) == (horizon == 10)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_the_share_out_of_reach_grows_with_the_horizon_and_is_the_target_s():
    def share(horizon, **options):
        res = eb("Surv(t, e) ~ a | age + year", data, horizon=horizon, **options)
        return float(re.search(r"Follow-up: (\d+)%", str(res.summary()))[1])

    data = cohort(1500)
    assert 70 < share(13) < min(share(14.3), share(data.t.max()))
    assert share(8, target=data[data.year > 7.2].iloc[:, :2]) == 100


def test_a_level_in_which_all_have_the_event():
    data = cohort(200).assign(t=lambda d: d.t / (1 + 9 * d.b))
    data.loc[data[data.b == 1].t.idxmax(), "e"] = 1
    with pytest.raises(DataError, match="choose another horizon"):
        eb(FORMULA, data, horizon=4)
    with pytest.warns(InferenceWarning, match=r"same in every row of b\[1\]"):
        eb(FORMULA, data, horizon=4, family="gaussian")


def test_those_who_all_die_are_not_out_of_reach():
    data = cohort().assign(t=lambda d: d.t * np.where(d.age > 1, 0.05, 1))
    data["e"] |= (data.age > 1) & (data.index % 5 > 0)
    assert "Follow-up: 0%" in str(eb(FORMULA, data, horizon=4).summary())


def test_extrapolation_is_a_warning_at_the_horizon_and_beyond_it():
    with pytest.warns(SupportWarning, match="going by year. So 1.% of the events"):
        eb(FORMULA, cohort(), horizon=11)
    with pytest.warns(InferenceWarning, match="followed to time 11"):
        eb(FORMULA, cohort(), horizon=4).survival([11], proportional=False)
    with pytest.warns(InferenceWarning, match=r"in b\[1\], only \d reached"):
        eb(FORMULA, cohort(400), horizon=13)


def test_a_result_with_censoring_weights_says_to_fit_again():
    fit = eb(FORMULA, cohort(), horizon=7)._fit
    sample = replace(fit.groups[0].sample, size=np.ones(3000), censoring=None)
    (note,) = horizon_notes(fit, replace(fit.groups[0], sample=sample))
    assert "earlier release" in note.text


def test_a_correct_kaplan_meier_is_seldom_called_biased():
    def alarm(seed):
        data = cohort(1500, seed)
        life = np.random.default_rng([seed, 1]).exponential(8 * np.exp(0.7 * data.b - data.age / 2))
        data = data.assign(t=np.minimum(life, 15 - data.year), e=life < 15 - data.year)
        said = heard(lambda: eb(FORMULA, data).survival([5, 10], proportional=False))
        return "Censoring depends" in said

    assert sum(map(alarm, range(12))) <= 1


@pytest.mark.parametrize(
    ("curve", "options", "proportional"),
    [("b", {"horizon": 6}, False), ("ns(a, 3)", {}, False), ("b", {}, False), ("a", {}, True)],
)
def test_survival_and_its_limits_never_rise(curve, options, proportional):
    res = eb(f"Surv(t, e) ~ {curve} | age + year", cohort(250, 1), **options)
    times = np.random.default_rng(0).permutation(np.linspace(0, 12, 30))
    table = res.survival(times, [0, 1], proportional=proportional).dropna()
    assert len(table) > 40
    for _, own in table.sort_values("time").groupby("dose"):
        assert np.diff(own[["estimate", "lower", "upper"]], axis=0).max() <= 0
    ordered = np.c_[0 * table.se, table[["lower", "estimate", "upper"]], 1 + 0 * table.se]
    assert np.diff(ordered).min() >= -1e-12


def test_the_plot_of_incidence_rises_from_zero_and_ends_with_each_level():
    data = cohort(400)
    data.loc[(data.b == 1) & (data.t > 6), ["t", "e"]] = 6, 0
    res = eb(FORMULA, data)
    falling, rising = (res.plot_survival(proportional=False, incidence=k) for k in (False, True))
    for one, other in zip(falling.lines, rising.lines, strict=True):
        assert_allclose(other.get_ydata(), 1 - one.get_ydata())
        assert other.get_ydata()[0] == 0
    assert rising.lines[1].get_xdata().max() == 6 < rising.lines[0].get_xdata().max()
    assert rising.get_ylabel().startswith("Share with e")


@pytest.mark.parametrize("options", [{}, {"learner": LogisticRegression()}, {"family": "poisson"}])
def test_small_clusters_some_wholly_censored(options):
    data = cohort(600)
    life = data.life * np.exp(np.random.default_rng(1).normal(size=300))[data.pair]
    data = data.assign(t=np.minimum(life, 12 - data.year), e=life < 12 - data.year)
    found, plain = (
        fit.contrast(1, 0).iloc[0]
        for fit in (
            e2b(FORMULA, data, horizon=6, cluster="pair", **options),
            eb(FORMULA, data, horizon=6, cluster="pair"),
        )
    )
    assert found.estimate == pytest.approx(plain.estimate, abs=plain.se)
    assert found.se == pytest.approx(plain.se, rel=0.3)


def test_an_arm_that_has_died_out_has_a_restricted_mean():
    data = pd.DataFrame({"b": np.repeat([0, 1], 40), "t": np.tile([2, 4, 7, 9], 20), "e": 1})
    data.loc[40:, ["t", "e"]] = np.tile([[1, 1], [2, 0], [3, 1], [4, 1]], (10, 1))
    found = eb("Surv(t, e) ~ b | 1", data, horizon=6, measure="rmst").curve().estimate
    assert_allclose(found, [4.5, 2.875])
    data["x"] = np.arange(80) // 4 % 10
    found = eb("Surv(t, e) ~ b | x", data, horizon=6, measure="rmst").curve().estimate
    assert_allclose(found, [4.5, 2.875], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"horizon": 6}])
def test_an_arm_without_events_gets_a_remedy_that_works(options):
    data = cohort(400).assign(e=lambda d: d.e * d.b)
    with pytest.raises(DataError, match=r"where b is 0.*You can [ct].*family='gaussian'"):
        eb(FORMULA, data, **options)
    with pytest.warns(InferenceWarning, match=r"same in every row of b\[0\]"):
        assert eb(FORMULA, data, horizon=6, family="gaussian").curve().estimate[0] == 0


def test_a_level_whose_rows_enter_late():
    data = cohort(600).assign(entry=lambda d: 1.0 * d.b).query("t > entry").reset_index(drop=True)
    with pytest.warns(InferenceWarning, match=r"only 0 at risk in b\[1\]"):
        eb("Surv(entry, t, e) ~ b | age", data).survival([4], proportional=False)
    data.loc[len(data), ["age", "b", "entry", "t", "e"]] = 0, 1, 0.1, 0.5, 1
    table = eb("Surv(entry, t, e) ~ b | age", data).survival([4], proportional=False)
    assert table.estimate.isna().tolist() == [False, True]


def test_pooled_survival_before_one_copy_s_first_event():
    data = cohort(600)
    first = data.t[data.e == 1].idxmin()
    fits = [eb(FORMULA, copy) for copy in (data, data.drop(first), data)]
    each = np.mean([fit.survival([data.t[first]]).estimate for fit in fits], axis=0)
    found = pool(fits).survival([data.t[first]])
    assert_allclose(found.estimate, each, atol=1e-5)
    assert found.lower.min() > 0.9
