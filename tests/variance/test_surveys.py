"""Strata and subsets: against R's survey, a replicate variance, and each other."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import DATA
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import (
    DataError,
    DataWarning,
    E2BError,
    InferenceWarning,
    e2b,
    eb,
    ipw,
    permutation_weighting,
)
from e2bstats.cli import main
from e2bstats.datasets import nhefs, nhefs_followup
from e2bstats.design.sample.sampling import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::e2bstats.E2BWarning")
R = json.loads((DATA / "r_survey.json").read_text())
MODELS = {
    "linear": ("wt82_71 ~ smkintensity82_71 | age", {}),
    "gappy": ("gappy ~ smkintensity82_71 | age", {}),
    "logistic": ("death ~ qsmk | age", {"family": "binomial"}),
    "cox": ("Surv(months, death) ~ qsmk | age", {"ties": "efron"}),
}
DESIGN = {"strata": "stratum", "cluster": "psu", "sampling_weights": "s"}


@pytest.fixture(scope="module")
def smokers():
    """The made-up design of survey.R."""
    d = nhefs().join(nhefs_followup())
    k, stratum = np.arange(1, len(d) + 1), d.wt71.rank(method="first") // 140
    psu = k % (2 + stratum % 3)
    domain = (d.age >= 40) & ~((psu == 0) & stratum.isin([0, 4])) & (stratum != 7)
    d = d.assign(w=0.5 + k % 7, stratum=stratum, psu=psu, lone=psu.where(stratum != 3, 0))
    return d.assign(domain=domain, gappy=d.wt82_71.where(domain), across=10 * stratum + psu)


def survey(seed=0, n=600):
    """Twelve strata of two or three units. The effect and the dose differ between strata."""
    rng = np.random.default_rng(seed)
    stratum, (x, u, noise) = rng.integers(12, size=n), rng.normal(size=(3, n))
    psu, a = rng.integers(2 + stratum % 2), 0.4 * x + u
    y = (stratum - 5) / 2 * a + x + noise + rng.normal(size=(12, 3))[stratum, psu] / 3
    data = pd.DataFrame({"stratum": stratum, "psu": psu, "x": x, "a": a, "y": y})
    more = {"s": rng.uniform(1, 3, n), "g": rng.choice(["u", "v"], n), "b": 1 * (a > 0)}
    return data.assign(**more, t=np.exp(-y / 5), e=1 * (rng.random(n) < 0.8))


def assert_as_r(res, wanted, df):
    count = np.size(wanted["coef"])
    assert_allclose(res.params[-count:], wanted["coef"], 1e-8)
    assert_allclose(res.bse[-count:], wanted["se"], 1e-8)
    limit, se = res.conf_int().iloc[-1, 1] - res.params.iloc[-1], res.bse.iloc[-1]
    assert df is None or limit / se == pytest.approx(stats.t.isf(0.025, df))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("subset", [None, "domain"])
@pytest.mark.parametrize("cluster", ["psu", "across", "lone", None])
def test_given_weights_match_r(smokers, cluster, subset, model):
    (formula, more), design = (
        MODELS[model],
        R[{"across": "psu", None: "rows"}.get(cluster, cluster)],
    )
    how = {"weights": "w", "vcov": "fixed", "strata": "stratum", "cluster": cluster}
    df = design["domain" if model == "gappy" else subset or "all"]["df"]
    assert_as_r(
        ipw(formula, smokers, subset=subset, **how, **more), design[subset or "all"][model], df
    )


def test_a_subset_of_clusters_without_strata_matches_r(smokers):
    how = {"weights": "w", "vcov": "fixed", "cluster": "across", "subset": smokers.domain}
    assert_as_r(ipw(MODELS["linear"][0], smokers, **how), R["unstratified"]["linear"], None)


@pytest.mark.parametrize("cluster", ["psu", None])
def test_subgroups_are_subsets_and_their_difference_is_an_interaction(smokers, cluster):
    how = {"weights": "w", "vcov": "fixed", "strata": "stratum", "cluster": cluster}
    res = ipw(MODELS["linear"][0], smokers, by="domain", **how)
    assert_as_r(res, R[cluster or "rows"]["domain"]["linear"], R[cluster or "rows"]["domain"]["df"])
    crossed = ipw("wt82_71 ~ smkintensity82_71 * domain | age + domain", smokers, **how)
    assert res.contrast(1, 0, versus=False).se[0] == pytest.approx(crossed.bse.iloc[-1], 1e-8)


def test_a_lone_unit_is_named(smokers):
    with pytest.warns(
        DataWarning, match=r"one sampling unit in 1 level of the strata 'stratum' \(3"
    ):
        eb(MODELS["linear"][0], smokers, strata="stratum", cluster="lone")


@pytest.mark.parametrize("clustered", [True, False])
def test_rao_wu_has_the_analytic_variance_of_a_total(clustered):
    """One stratum is lone, and two have draws with no row here."""
    rng, codes = np.random.default_rng(0), np.arange(16) // 2 if clustered else np.arange(8)
    strata, sizes = np.array([2, 0, 0, 1, 2, 2, 3, 1])[codes], np.array([2, 5, 4, 1])
    sampling = Sampling(len(codes), codes if clustered else None, strata, sizes)
    values = 1 + rng.normal(size=(len(codes), 1))
    totals = [np.multiply(*sampling.rao_wu(rng)) @ values for _ in range(6000)]
    assert np.var(totals) == pytest.approx(sampling.variances(values)[0], rel=0.06)
    assert np.mean(totals) == pytest.approx(values.sum(), rel=0.03)


@pytest.mark.parametrize("cluster", ["psu", None])
@pytest.mark.parametrize(
    ("function", "more"),
    [
        (eb, {"sampling_weights": "s"}),
        (eb, {"by": "g", "missing_outcome": "reweight"}),
        (eb, {"target": survey(1, 150)[["x"]]}),
        (ipw, {"weights": "s", "subset": survey().x > -1}),
    ],
)
def test_the_bootstrap_agrees_with_the_sandwich(function, more, cluster):
    data = survey().assign(y=lambda d: d.y.where(d.index % 9 > 0))
    how = {"strata": "stratum", "cluster": cluster} | more
    plain = function("y ~ a | x", data, vcov="sandwich" if function is eb else "fixed", **how)
    drawn = function("y ~ a | x", data, vcov="bootstrap", n_boot=300, **how)
    assert_allclose(drawn.bse, plain.bse, 0.2)


@pytest.mark.parametrize("function", [eb, e2b, ipw, permutation_weighting])
def test_strata_remove_their_own_variance_and_move_no_estimate(function):
    data = survey().assign(across=lambda d: 10 * d.stratum + d.psu)
    res = function("y ~ a | x", data, **DESIGN)
    flat = function("y ~ a | x", data, cluster="across", sampling_weights="s")
    assert_allclose(res.params, flat.params, 1e-6)
    assert res.bse["a"] < 0.75 * flat.bse["a"]


def test_derived_quantities_use_the_design():
    data = survey().assign(across=lambda d: 10 * d.stratum + d.psu, x=lambda d: d.x + d.stratum)

    def errors(**design):
        res, times = eb("y ~ a * x | x", data, **design), eb("Surv(t, e) ~ b | x", data, **design)
        tables = res.policy("a + 0.2"), res.average_slope(), times.survival([1], [0, 1])
        risk = eb("Surv(t, e) ~ b | x", data, horizon=1, **design).contrast(1, 0)
        return np.concatenate([*(table.se for table in tables), risk.se])

    assert (errors(strata="stratum", cluster="psu") < 0.8 * errors(cluster="across")).all()


@pytest.mark.parametrize("estimand", ["ATE", "ATO"])
def test_one_stratum_is_plain_clustering(estimand):
    data = survey().assign(one="all")
    how = {"cluster": "stratum", "vcov": "sandwich", "estimand": estimand}
    res, flat = eb("y ~ b | x", data, strata="one", **how), eb("y ~ b | x", data, **how)
    assert_allclose(res.bse, flat.bse, 1e-6)
    assert_allclose(res.weight_variance("full"), flat.weight_variance("full"), 1e-6)


def test_a_missing_stratum_is_a_missing_cluster():
    data = survey()
    found = [
        eb("y ~ a | x", data.assign(**{k: data[k].where(data.index > 9)}), **DESIGN)
        for k in ("stratum", "psu")
    ]
    assert_allclose(*(res.bse for res in found))
    assert "590 used, 10 dropped (stratum: 10)" in str(found[0].summary())
    with pytest.raises(DataError, match="stratum: 10"):
        eb(
            "y ~ a | x",
            data.assign(stratum=data.stratum.where(data.index > 9)),
            missing="raise",
            **DESIGN,
        )


def test_rows_outside_the_subset_may_hold_anything():
    data = survey()
    inside = data.g == "u"
    spoilt = data.assign(
        x=data.x.where(inside, np.inf), y=data.y.where(inside), s=data.s.where(inside, -9)
    )
    res = eb("y ~ a | x", spoilt, subset=inside, missing="raise", **DESIGN)
    assert_allclose(res.bse, eb("y ~ a | x", data, by="g", **DESIGN).bse[:2])
    assert res.weights.isna().equals(~inside)
    assert "were dropped" not in str(res.summary())


def test_a_target_shares_the_units_of_its_own_survey():
    data = survey().assign(across=lambda d: 10 * d.stratum + d.psu)
    how = {"strata": "stratum", "subset": data.x > -1, "target": data[data.x > -0.5]}
    assert_allclose(*(eb("y ~ a | x", data, cluster=k, **how).bse for k in ("psu", "across")))
    with pytest.raises(DataError, match="'psu' is numbered within 'stratum', which it lacks"):
        eb("y ~ a | x", data, target=data[["x", "psu"]], **DESIGN)


def test_a_long_table_is_a_survey_of_its_units():
    wide = survey().assign(id=lambda d: d.index, inside=lambda d: d.x > -1)
    long = pd.concat([wide.assign(period=1), wide.assign(period=2, a=survey(1).a)])
    how = {"unit": "id", "time": "period", "strata": "stratum"}
    res = eb("y ~ cumulative(a) | x", long, subset="inside", **how)
    gaps = long.assign(x=long.x.where(long.inside))
    assert_allclose(res.conf_int(), eb("y ~ cumulative(a) | x", gaps, **how).conf_int())
    summary = " ".join(str(res.summary()).split())
    assert f"(not in the subset: {np.sum(~wide.inside)})" in summary
    assert "600 sampling units (id) in 12 strata" in summary


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"subset": "x"}, r"subset \(column 'x'\) is neither true nor false"),
        ({"subset": np.zeros(600, bool)}, "true in no row"),
        ({"subset": [0, 1, 2]}, "one value for each"),
        ({"strata": "stratum", "cluster": "stratum"}, "Every stratum of 'stratum' has one"),
        ({"strata": "stratum", "unit": "psu"}, "A unit of 'psu' lies in several strata"),
    ],
)
def test_bad_designs_are_refused(how, words):
    with pytest.raises(DataError, match=words):
        eb("y ~ a | x", survey(), **how)


def test_few_degrees_of_freedom_warn():
    data = survey().assign(
        fine=lambda d: np.where(d.stratum < 2, d.stratum, 10 * d.stratum + d.psu)
    )
    with pytest.warns(InferenceWarning, match="outnumber the strata by only 3"):
        eb("y ~ a | x", data, strata="fine", cluster="psu")


def test_the_command_line_states_the_design(tmp_path, capsys):
    survey().assign(adult=lambda d: d.x > -1).to_csv(path := tmp_path / "survey.csv", index=False)
    flags = "--strata stratum --cluster psu --sampling-weights s --subset adult --method eb"
    main(["y ~ a | x", str(path), *flags.split()])
    printed = " ".join(capsys.readouterr().out.split())
    assert "Design: 30 sampling units (psu) in 12 strata (stratum), weights s; 18 df" in printed
    assert f"not in the subset: {np.sum(survey().x <= -1)}" in printed


def test_a_condition_on_a_confounder_leaves_it_in_the_dot():
    data = survey()[["y", "a", "x", "g"]]
    dotted, written = (eb(f"y ~ a | {x}", data, subset=data.x > -1) for x in (".", "x + g"))
    assert_allclose(dotted.params, written.params)


def test_a_target_keeps_the_strata_of_units_that_the_subset_lacks():
    data = survey().assign(x=lambda d: d.x + d.stratum, y=lambda d: d.y + 3 * d.stratum)
    inside, how = (data.psu > 0) | (data.stratum > 3), DESIGN | {"vcov": "sandwich"}
    aimed = eb("y ~ b | x", data, subset=inside, target=data, target_weights="s", **how)
    gaps = data.assign(y=data.y.where(inside))
    assert_allclose(aimed.bse, eb("y ~ b | x", gaps, missing_outcome="reweight", **how).bse, 0.15)


def test_joint_tests_hold_their_level_with_few_units():
    data, rng = survey().query("stratum < 4"), np.random.default_rng(0)
    data, how = (
        data.assign(k=data.index % 4),
        {"strata": "stratum", "cluster": "psu", "weights": "s"},
    )
    fits = (
        ipw("y ~ C(k) | 1", data.assign(y=rng.normal(size=len(data))), **how) for _ in range(150)
    )
    assert np.mean([fit.test_curve().pvalue < 0.05 for fit in fits]) < 0.1
    for design in (how, {"cluster": "psu", "weights": "s"}):
        few = ipw(
            "y ~ C(k) | 1", data.query("stratum % 2 == 0"), vcov="bootstrap", n_boot=20, **design
        )
        with pytest.raises(E2BError, match="too poor to test 3"):
            few.test_curve()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_outcome_models_f_tests_are_adjusted_too(smokers, family):
    design = {"strata": "stratum", "cluster": "psu", "family": family}
    fit = eb("death ~ ns(smkintensity82_71, 3) | age", smokers, **design)
    found, wanted = fit.outcome_model.f_test(np.eye(4)[1:]), fit.test_curve()
    assert (found.pvalue, found.df_denom) == pytest.approx((wanted.pvalue, wanted.df_denom))
    assert fit.outcome_model.f_test([0, 1, 0, 0]).pvalue == pytest.approx(fit.pvalues.iloc[1])
