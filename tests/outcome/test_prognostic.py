"""The learned outcome model: what it may see, what it gains, and what the summary says of it."""

import pickle
import re
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from e2bstats import DataError, E2BError, InferenceWarning, Training, datasets, e2b, eb, ipw, priors
from e2bstats.design.family import Family
from e2bstats.outcome.working import WorkingModels
from e2bstats.reading.path import build_design
from e2bstats.reading.request import Request
from e2bstats.reading.taking.table import Table
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.e2b.descent import Descent

F = "y ~ a | x1 + x2 + x3"


def boxed(seed, n=1200):
    """Three columns together define the confounder. The true slope is 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (3, n))
    member = (x > 0).all(axis=0)
    a = 1.5 * member + rng.normal(size=n)
    y = 0.5 * a + 4 * member + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "x1": x[0], "x2": x[1], "x3": x[2]})


def text(res):
    return " ".join(str(res.summary(details=True)).split())


@pytest.mark.parametrize(("method", "options"), [(e2b, {}), (eb, {"augment": True})])
def test_a_subgroup_that_confounds_is_learned(method, options):
    data = boxed(0)
    res = method(F, data, **options)
    assert abs(res.params["a"] - 0.5) < 0.07 < 0.3 < eb(F, data).params["a"] - 0.5
    assert abs(res.params["a"] - 0.5) < 2 * res.bse["a"] < 0.25
    assert "using boosted trees" in text(res)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_intervals_hold_when_confounders_multiply(quick, family):
    scores, errors = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x1, x2, x3, u = rng.normal(size=(4, 1000))
        a = 0.5 * x1 + 0.7 * abs(x2) + u
        mean = np.exp(0.2 * a + 0.7 * x1 + 0.6 * abs(x2))
        y = rng.poisson(mean) if family == "poisson" else rng.gamma(4, mean / 4)
        data = {"y": y, "a": a, "x1": x1, "x2": x2, "x3": x3}
        res = e2b(F, data, family=family, training=quick)
        scores.append((res.params["a"] - 0.2) / res.bse["a"])
        errors.append([fit.params["a"] - 0.2 for fit in (res, eb(F, data, family=family))])
    ours, theirs = np.abs(errors).mean(axis=0)
    assert np.sqrt(np.mean(np.square(scores))) < 1.6
    assert ours < theirs / 2


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "farthest"), [(0, 20), (1, 400), (2, 800)])
def test_a_long_tailed_dose_does_not_widen_the_intervals(seed, farthest):
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=(2, 1000))
    rate = x.sum(axis=0)
    a = rng.exponential(1 / rate)
    a[rate.argmin()] = farthest
    data = {"y": a + rate * np.exp(-rate * a) + rng.normal(size=1000), "a": a, "u": x[0], "v": x[1]}
    curve = e2b("y ~ ns(a, 4) | u + v", data).curve([0.1, 0.5, 1, 2])
    assert (abs(curve.estimate - curve.dose - 2 / (1 + curve.dose) ** 3) < 2.5 * curve.se).all()
    assert curve.se.max() < 0.35


@pytest.mark.slow
def test_a_pilot_only_starts_the_descent_on_all_rows(monkeypatch):
    sim = datasets.simulate("curved", 21_000, 0)
    res = e2b(sim.formula, sim.data)
    monkeypatch.setattr(Descent, "_from_pilot", lambda *_: None)
    direct = e2b(sim.formula, sim.data)
    assert not direct.weights.equals(res.weights)
    assert_allclose((res.params - direct.params) / res.bse, 0, atol=0.02)
    assert_allclose(res.params, sim.params, atol=0.035)
    raw = np.exp(res.log_base_weights - res.basis @ res.duals)
    assert_allclose(res.weights, raw / raw.mean())
    assert list(res.basis) == list(eb(sim.formula, sim.data).basis)
    assert res.balance().corr_after.abs().max() < 1e-8


class Spy(LinearRegression):
    """Records the outcomes of each training set."""

    seen: ClassVar[list] = []

    def fit(self, x, y):
        self.seen.append(set(y))
        return super().fit(x, y)


def test_folds_hold_whole_clusters_out(data):
    Spy.seen.clear()
    cluster = np.arange(400) % 23
    eb(F, data, augment=True, cluster=cluster, learner=Spy())
    inside = np.array([data.y.isin(seen).groupby(cluster).mean() for seen in Spy.seen])
    assert set(inside.ravel()) == {0, 1}
    deals = inside.reshape(-1, 5, 23)
    assert (deals.sum(axis=1) == 4).all()
    assert len(np.unique(deals, axis=0)) == len(deals) > 1


def test_a_learner_that_memorizes_gains_nothing_from_noise(data):
    data["y"] = np.random.default_rng(0).normal(size=400)
    res = eb(F, data, augment=True, learner=DecisionTreeRegressor())
    assert "no clear gain from DecisionTreeRegressor" in text(res)
    assert_allclose(res.params, eb(F, data, augment=True).params)


def test_the_users_learner_serves_and_is_left_unfitted(quick):
    learner = DecisionTreeRegressor(max_leaf_nodes=12)
    res = e2b(F, boxed(1), learner=learner, training=quick)
    assert "using DecisionTreeRegressor" in text(res)
    assert res.params["a"] == pytest.approx(0.5, abs=0.07)
    assert (learner.random_state, hasattr(learner, "tree_")) == (None, False)
    risks = ipw("I(y > 1) ~ a | x1", boxed(1), augment=True, learner=LogisticRegression())
    assert "on the logit scale" in text(risks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": LinearRegression()}, "only with augment=True"),
        ({"learner": "trees", "augment": True}, "scikit-learn regressor"),
        ({"learner": LinearRegression, "augment": True}, "scikit-learn regressor"),
        ({"learner": LinearSVC(), "augment": True}, "Use a regressor"),
        ({"learner": DecisionTreeRegressor(max_depth=-1), "augment": True}, "learner raised"),
    ],
)
def test_a_learner_that_cannot_serve_is_explained(data, options, message):
    with pytest.raises(E2BError, match=message):
        eb(F, data, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (e2b, F, {}),
        (e2b, "I(y > 1) ~ I(a > 0) | I(x1 > 0) + np.round(x2)", {"family": "binomial"}),
        (e2b, F, {"seed": 3, "sampling_weights": "s", "cluster": "c"}),
        (eb, F, {"augment": True, "by": "g"}),
    ],
)
def test_row_order_does_not_matter(method, formula, options):
    data = boxed(2, 800)
    data = data.assign(s=np.exp(data.x1), c=data.index % 50, g=data.index % 2)
    first, second = (
        method(formula, t, **options) for t in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose((first.params - second.params) / first.bse, 0, atol=1e-3)
    assert_allclose(first.bse, second.bse, rtol=1e-3)


def test_the_users_functions_see_the_rows_in_the_users_order(data):
    def features(a, x):
        assert_allclose(a, data.a)
        return data.x4 > 0

    res = e2b(F, data, training=Training(steps=5, features=features))
    assert res.log_base_weights.round(10).groupby(data.x4 > 0).nunique().tolist() == [1, 1]


def test_the_blind_prior_stays_blind_when_there_is_much_to_learn(quick):
    data, options = boxed(4).round(1), {"prior": priors.wide(empirical=False), "training": quick}
    other = data.assign(y=data.y.to_numpy()[::-1])
    assert_allclose(e2b(F, data, **options).weights, e2b(F, other, **options).weights, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (F, {"vcov": "bootstrap", "n_boot": 12, "augment": True}),
        (F, {"vcov": "sandwich", "ensemble": 2, "tol": 0.05}),
        (F, {"smoother": "local_linear", "cluster": np.arange(1200) % 30}),
        ("y ~ pd.qcut(a, 3) | x1 + x2 + x3", {"estimand": "ATT"}),
    ],
)
@pytest.mark.slow
def test_scores_work_with_the_other_options(quick, formula, options):
    data = boxed(0)
    if "estimand" in options:
        options = options | {"focal": str(pd.qcut(data.a, 3).max())}
    res = e2b(formula, data, training=quick, **options)
    assert "using boosted trees" in text(res)
    assert text(pickle.loads(pickle.dumps(res))) == text(res)
    low, high = res.curve().dose.iloc[[0, -1]] if "estimand" in options else (0, 1)
    doses = data.a.groupby(pd.qcut(data.a, 3), observed=True).mean().to_numpy()
    truth = 0.5 * (doses[-1] - doses[0] if "estimand" in options else 1)
    found = res.contrast(high, low).iloc[0]
    assert found.estimate == pytest.approx(truth, rel=0.2)
    # No estimator beats noise of SD 0.5 over 1,200 rows; EB's error is that of noise of SD 1.4.
    assert 0.5 / 1200**0.5 / 2 < found.se / (2 * truth) < 0.12


def test_the_summary_reports_the_fit_and_the_disagreement(curved, curved_e2b):
    words = text(curved_e2b)
    explained = 1 - 1 / curved.data.y.var()  # the noise has variance 1
    assert float(words.split("R² ")[1][:5]) == pytest.approx(explained, abs=0.03)
    assert 0 <= int(words.split("estimated bias is ")[1].split("%")[0]) < 50
    assert "depends on: nonlinear terms in x3" in words
    found = re.search(r"difference, (\S+) vs (\S+), is (\S+) by E2B and (\S+) by EB", words)
    a1, a0, ours, theirs = map(float, found.groups())
    assert ours == pytest.approx(curved_e2b.contrast(a1, a0).estimate[0], rel=0.01)
    plain = eb(curved.formula, curved.data)
    assert theirs == pytest.approx(plain.contrast(a1, a0).estimate[0], rel=0.01)
    advised = eb(curved.formula, curved.data, moments=2).contrast(a1, a0).estimate[0]
    quoted = re.search(r"eb with moments=2 gives (-?\d+\.\d+)", words)[1]
    assert float(quoted) == pytest.approx(advised, rel=0.01)
    assert words.index("Effects of") < found.start() < words.index("Coefficients:")


@pytest.mark.slow
def test_methods_that_agree_are_rarely_said_to_differ(quick):
    sims = (datasets.simulate("mild", 400, seed) for seed in range(12))
    said = ["differ by more" in text(e2b(sim.formula, sim.data, training=quick)) for sim in sims]
    assert sum(said) <= 1


def test_sampling_weights_that_depend_on_the_outcome_are_not_undone():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(4000, 8))).add_prefix("x")
    data["t"] = rng.binomial(1, 0.5, 4000)
    data["y"] = data.t + rng.normal(size=4000)
    data["w"] = np.where(data.y > 1.5, 10, 1 / 0.6)
    data = data[rng.random(4000) < 1 / data.w]
    ours, theirs = (method("y ~ t | .", data, sampling_weights="w") for method in (e2b, eb))
    assert (abs(ours.params - [0, 1]) < 2 * theirs.bse).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_handful_of_events_keep_their_weight(seed):
    data = datasets.nhefs()
    data["rare"] = data.index.isin(np.random.default_rng(seed).choice(1566, 4, replace=False))
    formula = "rare ~ smkintensity82_71 | sex + age + wt71 + smokeintensity"
    with pytest.warns(InferenceWarning, match="Only 4 rows"):
        res = e2b(formula, data, family="binomial")
    assert res.weights[data.rare].mean() > 0.5


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_augmenting_finds_no_effect_where_an_arm_has_no_events(data, family):
    data["y"] = (data.a < 0) & (data.x1 > 1)
    with pytest.raises(DataError, match="no finite fit"):
        eb("y ~ I(a > 0) | x1 + x2", data, family=family, augment=True)


def test_one_huge_count_does_not_hide_the_gain_from_the_link(quick):
    rng = np.random.default_rng(0)
    x1, x2, x3, a = rng.normal(size=(4, 1000))
    x1[0] = x2[0] = 3.5
    data = {"y": rng.poisson(np.exp(x1 + x2)), "a": a, "x1": x1, "x2": x2, "x3": x3}
    assert "using" in text(e2b(F, data, family="poisson", training=quick)).split("R²")[1][:15]


@pytest.mark.parametrize(("strength", "kept"), [(0, False), (0.8, True), (5, False)])
def test_a_propensity_score_is_kept_only_where_it_is_cheap(strength, kept):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 1000))
    a = strength * np.abs(x[0]) + rng.normal(size=1000)
    y = a + x[1] + 4 * (x > 0).all(axis=0) + rng.normal(size=1000)  # for the trees to find
    data = {"y": y, "a": a, "x1": x[0], "x2": x[1], "x3": x[2]}
    sample = build_design(F, Table(data), {}, Request({}))[1]
    models = WorkingModels(sample, Regression(Family.of("gaussian")))
    assert (models.scores.has_propensity and models.scores.shrinkage_weights[-1] > 0.5) == kept
    if kept:
        assert np.corrcoef(models.scores.values[:, -1], np.abs(x[0])[models.order])[0, 1] > 0.8
