"""Forming units from start-stop rows, and what a target or a policy reads of a table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, E2BError, SupportWarning, e2b, eb, ipw
from e2bstats.cli import main

WHOLE, SPLIT = "Surv(t, e) ~ b | x + z", "Surv(start, stop, e) ~ b | x + z"
DOSE, RULE = "y ~ a | x + z", "ifelse(x > 0, a + 0.5, a)"


def people(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, z, u, noise = rng.normal(size=(4, n))
    a = 5 + 0.5 * x + u
    life, lost = rng.exponential(8 * np.exp(-0.4 * x)), rng.uniform(2, 12, n)
    data = pd.DataFrame({"x": x, "z": z, "a": a, "b": 1 * (a > 5), "y": a * (1 + x) + noise})
    data = data.assign(t=np.minimum(life, lost), e=1 * (life < lost))
    return data.assign(id=data.index, site=data.index % 30)


def split(data):
    rows = data.merge(pd.DataFrame({"start": [0, 3, 6, 9]}), how="cross").query("t > start")
    rows = rows.assign(stop=np.minimum(rows.t, rows.start + 3)).reset_index(drop=True)
    return rows.assign(e=rows.e * (rows.stop == rows.t))


def assert_same(found, wanted):
    assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], 1e-7)


def test_people_within_sites(tmp_path, capsys):
    data, rows = people(), split(people())
    assert_same(eb(SPLIT, rows, unit="id", cluster="site"), eb(WHOLE, data, cluster="site"))
    with pytest.raises(DataError, match=r"Times overlap between the rows .* 'site' is 0"):
        eb(SPLIT, rows, unit="site")
    with pytest.raises(DataError, match="cluster changes between the rows"):
        eb(SPLIT, rows, unit="id", cluster="start")
    rows.to_csv(tmp_path / "d.csv", index=False)
    flags = ["--unit", "id", "--cluster", "site", "--method", "eb"]
    assert main([SPLIT, str(tmp_path / "d.csv"), *flags]) == 0
    assert "600 used" in capsys.readouterr().out


def test_a_unit_whose_rows_stay_apart_is_a_cluster():
    data = people().assign(pair=lambda d: d.id // 2)
    assert_same(eb(DOSE, data, unit="pair"), eb(DOSE, data, cluster="pair"))
    with pytest.raises(DataError, match="A unit of 'pair' lies in several clusters"):
        eb(DOSE, data, unit="pair", cluster="site")
    with pytest.warns(DataWarning, match=r"write Surv\(start, stop, event\)"):
        eb("Surv(stop - start, e) ~ b | x", split(data), unit="id")


@pytest.mark.parametrize("key", ["unit", "cluster"])
def test_a_unit_is_kept_or_dropped_with_all_its_rows(key):
    data, rows = people(), split(people())
    rows.loc[(rows.start > 0) & (rows.e == 1), "z"] = np.nan  # of no consequence
    rows.loc[(rows.start == 0) & (rows.id < 20), "x"] = np.nan
    unknown = rows[(rows.start == 3) & (rows.id > 500)]
    rows.loc[unknown.index, "stop"] = np.nan
    kept = data[(data.id >= 20) & ~data.id.isin(unknown.id)]
    found = eb(SPLIT, rows, horizon=8, **{key: "id"})
    assert_same(found, eb(WHOLE, kept, horizon=8, **{key: "id"}))
    assert (found.weights.notna() == rows.id.isin(kept.id)).all()


def test_one_break_in_follow_up_parts_one_unit():
    rows = split(people())
    rows = rows.drop(((rows.start == 3) & (rows.t > 6)).idxmax())
    with pytest.warns(DataWarning, match="1 unit of 'id' had repeated events, or breaks"):
        res = eb(SPLIT, rows, unit="id")
    assert res.nobs == 601 and "600 clusters of id" in " ".join(str(res.summary()).split())


def test_every_stretch_has_its_unit_s_first_values():
    rows = split(people()).assign(e=lambda r: r.e | (r.id % 4 == 0) & (r.start == 0))
    wanted = eb(SPLIT, rows[rows.id >= 20], unit="id")
    rows["x"] = rows.x.mask((rows.start > 0) | (rows.id < 20))
    assert wanted.nobs > 600
    assert_same(eb(SPLIT, rows, unit="id"), wanted)


def test_rows_that_could_not_be_joined_are_pointed_out():
    data = people().assign(t=lambda d: np.round(d.t, 1) + 0.1)
    rows = split(data).assign(z=lambda r: r.z + r.start)
    for options in ({}, {"cluster": "site"}):
        with pytest.warns(DataWarning, match="Pass the unit's column as unit="):
            eb(SPLIT, rows, **options)
    with pytest.warns(DataWarning, match="'id' is missing in 1 row"):
        eb(SPLIT, rows.assign(id=rows.id.mask(rows.index == 1)), unit="id")


def test_a_target_of_start_stop_rows():
    data, target = people(), people(200, 1)
    wanted = eb(WHOLE, data, target=target).params
    with pytest.warns(DataWarning, match="the first in the table was taken"):
        assert_allclose(eb(WHOLE, data, unit="id", target=split(target)).params, wanted)
    with pytest.warns(DataWarning, match="lacks the units' column"):
        eb(SPLIT, split(data), unit="id", target=split(target).drop(columns="id"))


def test_common_support_drops_whole_units():
    data = people(1500).assign(b=lambda d: d.b | (d.x > 1))
    found = eb(SPLIT, split(data), unit="id", common_support=True)
    assert found.nobs < 1400
    assert_same(found, eb(WHOLE, data, common_support=True))


def test_the_advice_to_count_from_entry_works_on_start_stop_rows():
    rows = split(people())
    rows = rows.assign(start=rows.start + rows.id % 9, stop=rows.stop + rows.id % 9)
    with pytest.raises(E2BError, match="subtract each unit's first entry"):
        eb(SPLIT, rows, unit="id", horizon=5)
    rows["first"] = rows.groupby("id").start.transform("min")
    found = eb("Surv(start - first, stop - first, e) ~ b | x + z", rows, unit="id", horizon=5)
    assert_same(found, eb(WHOLE, people(), horizon=5))


def test_parents_and_children_are_not_one_person():
    data = people().assign(home=lambda d: d.id // 2, age=lambda d: 25 + 30 * (d.id % 2) + d.id % 7)
    formula = "Surv(age, age + t, e) ~ b | x"
    assert_allclose(eb(formula, data, cluster="home").params, eb(formula, data).params)


def test_a_small_stay_is_not_rounding():
    data = people().assign(entry=lambda d: 5 * d.id, days=lambda d: np.floor(10 * d.t))
    found, wanted = (
        eb("Surv(entry, stop, e) ~ b | 1", data.assign(stop=data.entry + data.days.clip(lower=eps)))
        for eps in (1e-5, 0.5)
    )
    assert (data.days == 0).any()
    assert_same(found, wanted)


def test_a_target_takes_arguments_only_from_columns_of_the_same_meaning():
    data = people().assign(g=lambda d: d.id % 2, w=lambda d: np.exp(0.5 * d.x))
    for by in (data.g == 0, data.z > 0, data.g.to_numpy()):
        with pytest.raises(DataError, match="by needs a column that both tables have"):
            eb(DOSE, data, by=by, target=data)
    assert_allclose(eb(DOSE, data, by=data.g, target=data).params, eb(DOSE, data, by="g").params)
    with pytest.warns(DataWarning, match="'w' was taken for its target_weights"):
        found = eb(DOSE, data, sampling_weights="w", target=data)
    assert_allclose(found.params, eb(DOSE, data, sampling_weights="w").params)


def test_a_target_in_one_cluster_has_the_error_of_its_rows():
    target = people(40, 1).assign(site=99)
    with pytest.warns(DataWarning, match="lies in one cluster of 'site'"):
        found = eb(DOSE, people(), cluster="site", target=target)
    assert_same(found, eb(DOSE, people(), cluster="site", target=target[["x", "z"]]))


def test_a_third_code_in_an_indicator_of_the_target_population():
    data = people().assign(z=lambda d: 1 * (d.z > 0.8))
    odd = data.assign(z=data.z.mask(data.id < 6, 9), y=data.y.mask(data.id < 6))
    with pytest.raises(DataError, match="'z' is 0 or 1 in the data, but runs from 0 to 9"):
        eb(DOSE, data, target=odd)
    with pytest.raises(DataError, match="'z' is 0 or 1 in the data"):
        eb(DOSE, odd, missing_outcome="reweight")


def test_quartiles_are_those_of_the_whole_population():
    data = people().assign(y=lambda d: d.y.mask(d.id % 3 == 0), q=lambda d: pd.qcut(d.a, 4))
    found, wanted = (
        eb(f"y ~ {curve} | z", data, missing_outcome="reweight") for curve in ("pd.qcut(a, 4)", "q")
    )
    assert_same(found, wanted)


def test_rows_without_an_outcome_need_no_given_weight():
    data = people().assign(y=lambda d: d.y.mask((d.x > 0) & (d.id % 2 == 0)))
    options = {"missing_outcome": "reweight"}
    weights = eb(DOSE, data, **options).weights
    fits = [
        ipw(DOSE, data, weights=weights.fillna(v), augment=True, **options) for v in (np.nan, 1)
    ]
    assert_same(*fits)


def test_a_policy_may_name_a_level_that_was_cut_from_the_dose():
    halves = eb("y ~ I(a > 5) | x + z", people())
    assert halves.policy("TRUE").estimate[0] == halves.policy("6").estimate[0] > 0
    named = eb("y ~ cut(a, c(0, 5, 10), labels=c('low', 'high')) | x + z", people())
    assert named.policy("'high'").estimate[0] == pytest.approx(halves.policy("6").estimate[0])
    with pytest.raises(DataError, match="The levels are low, high"):
        named.policy("TRUE")


def test_a_function_gets_the_target_s_index_and_the_levels_order():
    data = people().assign(
        k=lambda d: pd.cut(d.a, [0, 4.5, 5.5, 20], labels=["low", "mid", "high"])
    )
    target = data[data.z > 0]
    aimed, ordered = eb(DOSE, data, target=target), eb("y ~ relevel(k, 'mid') | x + z", data)
    for res, function, rule in [
        (aimed, lambda a: a.mask(target.x > 0, a + 0.5), RULE),
        (ordered, lambda k: k.where(k <= "mid", "mid"), "ifelse(k == 'high', 'mid', k)"),
    ]:
        for one in (res, pickle.loads(pickle.dumps(res))):
            assert one.policy(function).estimate[0] == pytest.approx(res.policy(rule).estimate[0])


def test_a_policy_may_name_a_label_that_the_target_lacks():
    data = people().assign(z=lambda d: np.array(["north", "south", "west"])[d.id % 3])
    res = eb(DOSE, data, target=data[data.z != "north"])
    found = res.policy("ifelse(z == 'north', a, a + 0.3)")
    assert found.estimate[0] == res.policy("a + 0.3").estimate[0]
    with pytest.raises(DataError, match="Check the spelling"):
        res.policy("ifelse(z == 'nort', a, a + 0.3)")


def test_an_edit_to_a_table_too_large_to_copy_is_noticed(monkeypatch):
    monkeypatch.setattr("e2bstats.reading.taking.table._COPIED_CELLS", 1000)
    data = people()
    res = eb(DOSE, data)
    before = res.policy(RULE).estimate[0]
    data["x"] -= 1
    if pd.__version__ >= "3":  # which never writes to a shared column
        assert res.policy(RULE).estimate[0] == before
    else:
        with pytest.raises(DataError, match="'x' was edited after the fit"):
            res.policy(RULE)
    assert res.policy(RULE, data=people()).estimate[0] == before


@pytest.mark.parametrize("method", [eb, e2b])
def test_a_policy_that_changes_no_term_has_no_effect_and_says_why(method):
    res = method("y ~ pmin(a, 6) | x", people())
    with pytest.warns(SupportWarning, match="zero by assumption"):
        found = res.policy("pmin(a, 6)").iloc[0]
    assert (found.estimate, found.pvalue) == (0, 1)
