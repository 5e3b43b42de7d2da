"""Rubin's rules over imputed copies."""

import json
import pickle

import numpy as np
import pytest
from conftest import DATA
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import DataWarning, E2BError, InferenceWarning, compare, eb, load, pool
from e2bstats.variance.rubin import pooled

MICE = json.loads((DATA / "r_references.json").read_text())["pooling"]


def copies(data, column="x1"):
    for seed in range(4):
        draws = np.random.default_rng(seed).normal(size=len(data))
        yield data.assign(**{column: data[column].mask(data.index % 4 == 0, draws)})


@pytest.mark.parametrize(("case", "complete"), [("n_1566", 1564), ("n_inf", np.inf)])
def test_against_mice(case, complete):
    found = pooled(np.c_[MICE["estimates"]], np.c_[MICE["variances"]], complete)
    wanted = [MICE["cases"][case][key] for key in ("total_variance", "df", "fmi")]
    assert_allclose(np.ravel(found), wanted, rtol=1e-10)


def test_every_table_follows_the_rules(data):
    fits = [eb("y ~ a | x1 + x2", copy) for copy in copies(data)]
    res = pool(fits)
    params = np.array([fit.params for fit in fits])
    total = np.mean([fit.cov_params() for fit in fits], axis=0) + 1.25 * np.cov(params.T)
    assert_allclose(res.params, params.mean(axis=0))
    assert_allclose(res.cov_params(), total)
    row = res.tidy().iloc[1]
    assert 3 < row.df < 398 and 0 < row.fmi < 1
    assert row["conf.high"] == pytest.approx(row.estimate + stats.t.isf(0.025, row.df) * res.bse.a)
    for table in (res.contrast(1, 0), res.average_slope(), res.curve([0], derivative=True)):
        assert_allclose(table[["se", "df", "fmi"]].iloc[0], [res.bse.a, row.df, row.fmi], rtol=1e-6)
    assert res.test_curve().pvalue == pytest.approx(row["p.value"], rel=1e-6, abs=0)
    worst = max((fit.balance().loc["x1", "square_after"] for fit in fits), key=abs)
    assert res.balance().loc["x1", "square_after"] == worst
    assert "4 imputations" in str(res.summary())
    assert compare({"pooled": res}).loc[("a", "se"), "pooled"] == res.bse.a
    assert_allclose(res.plot_curve().lines[0].get_ydata(), res.curve()["estimate"])
    assert "4 imputations" in res.plot_balance().get_title()


@pytest.mark.parametrize("outcome", ["y", "Surv(exp(y), x3 < 1)"])
def test_copies_with_different_knots_pool_as_curves_and_are_saved(data, outcome, tmp_path):
    data = data.assign(g=data.index % 2)
    fits = [eb(f"{outcome} ~ ns(a, 3) | x1", copy, by="g") for copy in copies(data, "a")]
    res, scale = pool(fits), np.log if "Surv" in outcome else np.positive
    each = [scale(fit.contrast(1, -1)["estimate"]) for fit in fits]
    assert_allclose(scale(res.contrast(1, -1)["estimate"]), np.mean(each, axis=0))
    assert all(":a=" in name for name in res.params.index)
    if outcome == "y":
        within = np.mean([fit.contrast(1, -1).se ** 2 for fit in fits], axis=0)
        total = within + (1 + 1 / len(fits)) * np.var(each, axis=0, ddof=1)
        assert_allclose(res.contrast(1, -1).se ** 2, total)
    assert res.test_curve("flat").pvalue < 0.05 < res.test_curve("parallel").pvalue
    res.save(tmp_path / "pooled")
    for again in (load(tmp_path / "pooled"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
    if "Surv" in outcome:
        each = [np.log(-np.log(fit.survival([1], [0])["estimate"])) for fit in fits]
        assert_allclose(np.log(-np.log(res.survival([1], [0])["estimate"])), np.mean(each, axis=0))


def test_copies_may_keep_different_rows(data):
    fits = [eb("y ~ a | x1", copy[copy.x1 > -1]) for copy in copies(data)]
    assert len({fit.nobs for fit in fits}) > 1
    assert_allclose(pool(fits).params, np.mean([fit.params for fit in fits], axis=0))
    with pytest.warns(DataWarning, match="from 100 to 400 rows"):
        pool([eb("y ~ a | x1", data[:100]), eb("y ~ a | x1", data)])


def test_refusals(data):
    one, two = (eb("y ~ a | x1", copy) for copy in list(copies(data))[:2])
    res = pool([one, eb("y~a|x1", data)])
    for others, message in [
        ([], "two or more"),
        ([eb("y ~ a | x2", data)], "formula"),
        ([eb("y ~ a | x1", data, moments=2)], "keywords: none against moments=2"),
        ([res], "pooled already"),
    ]:
        with pytest.raises(E2BError, match=message):
            pool([one, *others])
    for name in ("weights", "outcome_model", "weight_variance", "overlap"):
        with pytest.raises(E2BError, match="each imputed data set"):
            getattr(res, name)()
    with pytest.warns(InferenceWarning, match="same estimate"):
        pool([two, two])


@pytest.mark.parametrize(("smoother", "last"), [(None, "p"), ("local_linear", "FMI")])
def test_a_pooled_smoother_is_not_tested_against_zero(data, smoother, last):
    res = pool(eb("y ~ a | x1", copy, smoother=smoother) for copy in copies(data))
    assert str(res.summary()).split("Coefficients:\n")[1].splitlines()[0].split()[-1] == last
