"""Two ways of asking one question agree, over random combinations of outcome, method and options.

A new option belongs in `OPTIONS` of `analyses.py`, and what it cannot go with in `refusals`.
"""

import pickle
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from analyses import (
    CURVES,
    FAMILIES,
    METHODS,
    OUTCOMES,
    OUTCOMES_OF,
    OVER_TIME,
    SEVERAL,
    TIMED,
    N,
    assert_agree,
    draw,
    random_analysis,
    refusal,
    table,
    unless_the_data_cannot,
)
from numpy.testing import assert_allclose

from e2bstats import E2BError, ipw, pool

SEEDS = {
    "single": (2, 14),
    "joint": (1, 8),
    "time": (1, 8),
    "sequential": (1, 8),
    "panel": (1, 6),
}  # the quick ones, and all


def law(test, families=tuple(FAMILIES)):
    """Run a law on seeds of its own: a few with the quick tests, and more with the slow ones."""
    cases = [
        pytest.param(
            [family, k, *f"{family}{test.__name__}".encode()],
            id=f"{family}{k}",
            marks=[] if k < SEEDS[family][0] else [pytest.mark.slow],
        )
        for family in families
        for k in range(SEEDS[family][1])
    ]
    return pytest.mark.parametrize("seed", cases)(test)


law_of_one_period = partial(law, families=["single", "joint"])
SPLINES = {curve for curve in CURVES if "ns(" in curve}


@law
def test_only_the_known_combinations_are_refused(seed):
    family, *numbers = seed
    rng = np.random.default_rng(numbers)
    for _ in range(6):
        analysis = random_analysis(rng, (), OUTCOMES_OF[family], FAMILIES[family], METHODS, family)
        print(analysis.outcome, analysis.curve, analysis.method, list(analysis.options))
        if reasons := analysis.refusals():
            refusal(analysis.fit, reasons)
        else:
            with unless_the_data_cannot():
                assert np.isfinite(analysis.tables()["contrast"].se).all()


@law_of_one_period
@pytest.mark.parametrize("method", METHODS)
def test_one_period_is_the_ordinary_fit(seed, method):
    analysis, res = draw(
        seed, ["absorb"], curves=sorted(set(CURVES) - set(SEVERAL)), methods=[method]
    )
    name = CURVES[analysis.curve][0]
    function = "history" if name == "arm" else ["history", "cumulative", "latest"][seed[1] % 3]
    visited = replace(
        analysis, written=re.sub(rf"\b{name}\b", f"{function}({name})", analysis.curve)
    )
    visited = visited.using(analysis.data.assign(visit=7), unit="id", time="visit")
    found = visited.fit()
    assert_allclose(found.weights, res.weights, 1e-7)
    assert_agree(visited.tables(found), analysis.tables(res), rtol=1e-7)


@law
def test_row_order_and_index(seed):
    analysis, res = draw(seed)
    data = analysis.data.sample(frac=1, random_state=0)
    other = analysis.using(data.set_axis([f"r{k % 50}" for k in range(N)]))
    found = other.fit()
    assert_agree(other.tables(found), analysis.tables(res))
    assert_allclose(other.weights(found), analysis.weights(res)[data.index], 1e-5, 1e-12)


@law
def test_units_of_the_confounders(seed):
    def converted(data):
        return data.assign(x=2020 + 12 * data.x, z=data.z / 1000, next_z=data.next_z / 1000)

    analysis, res = draw(seed, curves=[curve for curve in CURVES if "x" not in curve])
    target = converted(analysis.options["target"]) if "target" in analysis.options else None
    assert_agree(
        analysis.using(converted(analysis.data), target=target).tables(), analysis.tables(res)
    )


def strangers():
    """Rows unlike the others, with a level, a subgroup, a cluster and a stratum of their own."""
    data = table(np.random.default_rng(1), 30).assign(region=9, stays=True)
    return data.assign(x=data.x + 9, a=3 * data.a, t=data.t / 9, kind="east", g="w", site=99, id=-1)


@law
def test_extra_incomplete_rows(seed):
    """A subset counts their cluster in the design."""
    analysis, res = draw(seed, ["subset"])
    more = strangers().assign(**{CURVES[analysis.curve][0]: np.nan}, id=N + np.arange(30))
    other = analysis.using(pd.concat([more[:10], analysis.data, more[10:]], ignore_index=True))
    assert_agree(other.tables(), analysis.tables(res))


@law
def test_rows_of_weight_zero(seed):
    analysis, _ = draw(seed, ["subset"])
    analysis = analysis if analysis.method == "given" else analysis.using(sampling_weights="s")
    more = strangers().assign(**{"w" if analysis.method == "given" else "s": 0})
    with_them = analysis.using(pd.concat([more, analysis.data], ignore_index=True))
    assert_agree(with_them.tables(), analysis.tables())


@law
def test_a_subset_as_incomplete_rows(seed):
    analysis, _ = draw(seed, ["subset"])
    if isinstance(analysis.options.get("cluster"), list):
        analysis = analysis.using(cluster="site")
    analysis, name = analysis.using(strata="region"), CURVES[analysis.curve][0]
    inside = analysis.data.site > 2
    gaps = analysis.data.assign(**{name: analysis.data[name].where(inside)})
    assert_agree(analysis.using(subset=inside).tables(), analysis.using(gaps).tables())


@partial(law, families=["single", "joint", "time"])
def test_whole_weights_as_repeats(seed):
    """Knots, priors, penalties and trimming count rows, so analyses with those are left out."""
    outcomes, curves = ["mean", "binary", "rate", "trials"], set(CURVES) - SPLINES
    without = "sampling_weights", "unit", "augment", "common_support", "tol", "target", "smoother"
    without += ("absorb",)  # a singleton that is repeated is none
    analysis, _ = draw(seed, without, outcomes, sorted(curves), ["eb", "ipw"])
    repeated = analysis.using(analysis.data.loc[analysis.data.index.repeat(analysis.data.s)])
    names = ["contrast", "survival", *([] if analysis.curve in OVER_TIME else ["policy"])]
    weighted = analysis.using(sampling_weights="s")
    assert_agree(weighted.tables(), repeated.tables(), names, ["estimate"])


@law
def test_subgroups_as_separate_fits(seed):
    """Subgroups share a spline's knots, the values that fill gaps, and the centres of squares."""
    without = ["by", "missing", "smoother", *(["moments"] if seed[0] == "sequential" else [])]
    analysis, _ = draw(seed, without, curves=sorted(set(CURVES) - SPLINES))
    surveyed = {"strata", "subset"} & set(analysis.options)
    parts = []
    for level in "uv":
        target = (
            analysis.options["target"].query(f"g == {level!r}")
            if "target" in analysis.options
            else None
        )
        rows = analysis.data.g == level
        how = {"subset": rows & (analysis.data.chosen | ("subset" not in surveyed))}
        parts.append(
            analysis.using(**how if surveyed else {"data": analysis.data[rows]}, target=target)
        )
    try:
        alone = [part.tables() for part in parts]
    except E2BError as error:
        with pytest.raises(type(error), match=re.escape(str(error)[:20])):
            analysis.using(by="g").fit()
        return
    names = ["contrast", "policy", "survival", "slope", "local", "compared", "risks"]
    wanted = {
        name: first if isinstance(first, str) else pd.concat([first, alone[1][name]])
        for name, first in alone[0].items()
    }
    # Squares are centred on all rows, which exact balance cannot see but a tol or a model can.
    asked = set(analysis.options)
    modelled = analysis.method == "e2b" or "augment" in asked
    other_squares = "moments" in asked and (modelled or "tol" in asked)
    rtol = 1e-2 if other_squares else 1e-4
    assert_agree(analysis.using(by="g").tables(), wanted, names, ["estimate", "se", "lower"], rtol)


@law_of_one_period
def test_a_table_as_its_own_target(seed):
    without = "target", "estimand", "missing_outcome", "common_support", "augment", "subset"
    analysis, res = draw(seed, [*without, "absorb"], methods=["eb"])
    if isinstance(analysis.options.get("cluster"), list):  # two kinds are refused with a target
        analysis = analysis.using(cluster="site")
        res = analysis.fit()
    aimed = analysis.using(target=analysis.data).fit()
    assert_agree(
        analysis.tables(aimed), analysis.tables(res), ["contrast", "survival"], ["estimate"]
    )
    if analysis.outcome != "hazard":
        # The data's own rows stand for themselves if they keep their level, so none may keep it.
        name, _, policy, _ = CURVES[analysis.curve]
        turns = {
            "b": "b = 1 - b",
            "arm": "ifelse(arm == 'hi', 'mid', ifelse(arm == 'lo', 'hi', 'lo'))",
        }
        found, wanted = (fit.policy(turns.get(name, policy)) for fit in (aimed, res))
        assert (abs(found.estimate - wanted.estimate) < 1e-4 * wanted.se).all()
        assert_allclose(found.unsupported, wanted.unsupported, atol=1e-9)


def episodes(data):
    """Split the follow-up. Only each unit's first row holds its confounders and treatment."""
    parts = []
    for start, stop in [(1, np.inf), (0, 0.3), (0.3, 1)]:
        rows = data[data.t > start].assign(start=start)
        ends = rows.t <= stop
        rows = rows.assign(t=rows.t.clip(upper=stop), e=rows.e * ends, status=rows.status * ends)
        if start:
            rows.loc[rows.id % 3 == 0, ["x", "kind", "a", "b", "arm", "c", "d"]] = np.nan
        parts.append(rows)
    return pd.concat(parts, ignore_index=True)


@law_of_one_period
def test_start_stop_rows(seed):
    analysis, res = draw(seed, outcomes=TIMED)
    target = episodes(analysis.options["target"]) if "target" in analysis.options else None
    split = replace(analysis, left="Surv(start, t,").using(
        episodes(analysis.data), unit="id", target=target
    )
    found = split.fit()
    assert_agree(split.tables(found), analysis.tables(res))
    assert_allclose(found.weights, res.weights[split.data.id], 1e-5)


@law
def test_a_fit_s_weights_given_to_ipw(seed):
    analysis, res = draw(seed, ["augment", "common_support"], methods=["eb", "e2b", "ipw"])
    shared = {key: value for key, value in analysis.options.items() if key in ipw.__kwdefaults__}
    given = replace(analysis, method="given", options=shared, data=analysis.with_weights(res))
    names = ["contrast", "curve", "survival", "slope"]
    assert_agree(given.tables(), analysis.tables(res), names, ["estimate"])


@law_of_one_period
def test_a_policy_as_an_expression_and_as_a_function(seed):
    outcomes = sorted(set(OUTCOMES) - {"hazard"})
    analysis, res = draw(seed, ["estimand"], outcomes, methods=["eb", "e2b"])
    if "absorb" in analysis.options:  # only e2b has policies then
        res = replace(analysis, method="e2b").fit()
    table = res.policy(dict(zip("ef", CURVES[analysis.curve][2:]))).drop(columns="policy")
    assert (table.changed > 0).all()
    assert_allclose(*np.split(table.select_dtypes("number").to_numpy(), 2), 1e-9)


@partial(law, families=["panel"])
def test_any_fixed_effects_leave_the_effects_as_they_are(seed):
    analysis, res = draw(seed)
    data = analysis.data
    other = analysis.using(data.assign(y=data.y + 5 * np.sin(data.site) + data["shift"]))
    names = ["contrast", "slope", "local", "policy", "test"]
    assert_agree(other.tables(), analysis.tables(res), names, ["estimate", "se", "pvalue"], 1e-4)


@law
def test_saving_and_loading(seed):
    analysis, res = draw(seed)
    loaded = pickle.loads(pickle.dumps(res))
    assert_agree(analysis.tables(loaded), analysis.tables(res), rtol=1e-9)
    assert str(loaded.summary()) == str(res.summary())


@law
def test_pooling_copies_that_are_the_same(seed):
    analysis, res = draw(seed)
    names = ["contrast", "curve", "policy", "survival", "slope", "compared", "risks"]
    assert_agree(
        analysis.tables(pool([res, res]), names),
        analysis.tables(res),
        names,
        ["estimate", "se"],
        1e-3,
    )


@law_of_one_period
def test_editing_the_table_afterwards(seed):
    def asked(res):
        name, (dose, _) = CURVES[analysis.curve][:2]
        rule = f"{name} = ifelse(m > 2, {dose[name] if isinstance(dose, dict) else dose!r}, {name})"
        found = {"extra": res.balance("m").select_dtypes("number"), "rule": ""}
        with suppress(E2BError):
            found["rule"] = res.policy(rule).select_dtypes("number")
        return found | analysis.tables(res)

    analysis, res = draw(seed)
    wanted = asked(analysis.fit())
    for data in (analysis.data, analysis.options.get("target", analysis.data)):
        data.loc[:, ["x", "a", "m", "y", "t", "w"]] *= 2
    assert_agree(asked(res), wanted)
