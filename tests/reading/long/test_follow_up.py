"""The three forms of Surv over time, and outcomes in every period."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from e2bstats import DataError, DataWarning, e2b, eb, ipw

LONG = {"unit": "id", "time": "t"}
RIGHT = "~ latest(a) | x + m"


def with_exits(data):
    by_unit = data.groupby("id")
    return data.assign(
        stop=data.t + 1, exit=by_unit.t.transform("max") + 1, status=by_unit.fate.transform("max")
    )


@pytest.mark.parametrize("left", ["Surv(exit, status)", "Surv(t, stop, fate)"])
def test_the_three_forms_agree(cohort, left):
    data = with_exits(cohort())
    wanted = eb(f"Surv(fate) {RIGHT}", data, **LONG, cause=1)
    found = eb(f"{left} {RIGHT}", data, **LONG, cause=1, periods=range(5))
    assert_allclose(found.weights, wanted.weights, 1e-7)
    for ask in (lambda r: r.contrast(1, 0), lambda r: r.policy("1")):
        assert_allclose(ask(found)[["estimate", "se"]], ask(wanted)[["estimate", "se"]], 1e-7)


def test_a_start_stop_row_may_span_periods(cohort):
    data = with_exits(cohort())
    spell = (data.a != data.groupby("id").a.shift()).groupby(data.id).cumsum()
    how = {"t": "first", "stop": "last", "a": "first", "x": "first", "event": "last"}
    spells = data.groupby(["id", spell.rename("spell")]).agg(how).reset_index()
    formula = "Surv(t, stop, event) ~ latest(a) | x"
    found, wanted = (eb(formula, rows, **LONG, periods=range(5)) for rows in (spells, data))
    assert len(spells) < 0.7 * len(data)
    assert_allclose(
        found.tidy()[["estimate", "std.error"]], wanted.tidy()[["estimate", "std.error"]]
    )


@pytest.mark.parametrize("cause", [None, 1])
def test_censoring_within_periods_gives_kaplan_meier_and_aalen_johansen(cause):
    rng = np.random.default_rng(0)
    ends = rng.exponential([[3], [4], [8]], (3, 3000))
    units = pd.DataFrame({"t": 0, "stop": ends.min(axis=0), "status": ends.argmin(axis=0)})
    units = units.assign(id=units.index, a=rng.integers(2, size=3000))
    units["status"] = units.status if cause else np.sign(units.status)
    formula = "Surv(t, stop, status) ~ latest(a) | 1"
    found = eb(formula, units, **LONG, periods=range(4), cause=cause).policy("a", time=[1, 2, 3])
    if cause:
        curve = CumIncidenceRight(units.stop, units.status)
        risks = curve.cinc[0][curve.times.searchsorted([1, 2, 3]) - 1]
    else:
        curve = SurvfuncRight(units.stop, units.status)
        risks = 1 - curve.surv_prob[curve.surv_times.searchsorted([1, 2, 3]) - 1]
    # Censoring is balanced within the levels of a, and so differs by chance.
    assert_allclose(found["mean"], risks, atol=1e-3)


@pytest.mark.parametrize("left", ["Surv(event)", "Surv(exit, status > 0)", "Surv(t, stop, event)"])
def test_rows_after_an_event_are_refused(cohort, left):
    data = with_exits(cohort())
    dead = data[(data.event == 1) & (data.t == 0)].head(1)
    data = pd.concat([data, dead.assign(t=2, stop=3, event=0, m=0.5)])
    with pytest.raises(DataError, match=f"Rows follow the event.*'id' is {dead.id.item()}"):
        eb(f"{left} {RIGHT}", data, **LONG, periods=range(5))


def test_blank_rows_after_an_event_are_ignored(cohort):
    data = cohort()
    grid = pd.MultiIndex.from_product([range(500), range(4)], names=["id", "t"])
    panel = data.set_index(["id", "t"]).reindex(grid).reset_index()
    found, wanted = (eb(f"Surv(event) {RIGHT}", rows, **LONG) for rows in (panel, data))
    assert_allclose(found.params, wanted.params)


def test_a_break_in_follow_up_ends_it(cohort):
    data = with_exits(cohort())
    gap = (data.t == 1) & (data.id % 10 == 0) & (data.exit > 2)
    cut = data.id.isin(data.id[gap]) & (data.t >= 1)
    formula = f"Surv(t, stop, event) {RIGHT}"
    with pytest.warns(DataWarning, match="break in follow-up"):
        found = eb(formula, data[~gap], **LONG, periods=range(5))
    assert_allclose(found.params, eb(formula, data[~cut], **LONG, periods=range(5)).params)


def test_slips_get_their_remedy(cohort):
    data = with_exits(cohort())
    slips = {
        "event": r"Write the outcome as Surv\(event\)",
        "Surv(status > 0)": r"write Surv\(time, event\)",
        "Surv(exit, status > 0)": "as periods=",
        "Surv(stop, event)": r"write Surv\(event\)",
    }
    for left, remedy in slips.items():
        with pytest.raises(DataError, match=remedy):
            eb(f"{left} {RIGHT}", data, **LONG)


def test_follow_up_without_events_or_survivors(cohort):
    data = with_exits(cohort())
    with pytest.raises(DataError, match="on one scale"):
        eb(f"Surv(30 * exit, status > 0) {RIGHT}", data, **LONG, periods=range(5))
    with pytest.raises(DataError, match="write 0 where"):
        eb(f"Surv(event) {RIGHT}", data.assign(event=data.event.replace(0, np.nan)), **LONG)


@pytest.mark.parametrize("method", [eb, e2b, ipw])
def test_loss_within_periods_may_depend_on_the_dose_and_the_past(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    a = 1 * (rng.logistic(size=20_000) < 0.5 * x)
    event, loss = rng.exponential(np.exp([1.2 - 0.4 * x, 2.3 - 1.8 * a - 0.4 * x]))
    units = pd.DataFrame({"id": range(20_000), "t": 0, "x": x, "a": a, "event": event < loss})
    formula = "Surv(t, stop, event) ~ latest(a) | x"
    res = method(formula, units.assign(stop=np.minimum(event, loss)), **LONG, periods=range(4))
    assert abs(res.params.item()) < 2.5 * res.bse.item() < 0.08
    assert_allclose(res.curve().estimate, np.mean(event < 3), atol=0.02)
    if method is not ipw:
        assert_allclose(res.policy({"on": "1", "off": "0"})["mean"], np.mean(event < 3), atol=0.02)


def test_a_measurement_is_a_confounder_of_the_next_dose():
    rng = np.random.default_rng(0)
    y, rows = np.zeros(3000), []
    for t in range(4):
        a = 0.4 * y + rng.normal(size=3000)
        y = 0.7 * y + rng.normal(size=3000)
        rows.append(pd.DataFrame({"id": range(3000), "t": t, "a": a, "y": y}))
    data = pd.concat(rows).assign(x=lambda d: d.id % 2)
    res = eb("y ~ latest(a) | x", data, **LONG)
    assert data.y.corr(data.a) > 0.2
    assert abs(res.params["latest(a)"]) < 2.5 * res.bse["latest(a)"] < 0.05


@pytest.mark.slow
def test_a_heart_transplant_has_about_no_effect():
    heart = pytest.importorskip("lifelines.datasets").load_stanford_heart_transplants()
    formula = "Surv(start, stop, event) ~ latest(transplant) | age + year + surgery"
    for days in (7, 15, 30):
        res = e2b(formula, heart, unit="id", time="start", periods=range(0, 400, days))
        # A Cox model with a time-dependent transplant gives −0.01 (0.31).
        assert abs(res.params.item() + 0.01) < 0.2
        assert 0.2 < res.bse.item() < 0.4
