"""Factors of many levels are held sparsely, with the results of dense arithmetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, E2BError, e2b, eb, ipw
from e2bstats.design.confounders.factored import Factored
from e2bstats.reading.coding import many_levels


def sites(n=1400, levels=35):
    rng = np.random.default_rng(0)
    g, u, (x, noise, e) = np.arange(n) % levels, rng.normal(size=levels), rng.normal(size=(3, n))
    a = 0.2 * u[g] + 0.3 * x + noise
    data = {"y": 2 * a + u[g] + x + e, "a": a, "x": x, "g": g, "u": u[g], "region": g // 12}
    more = {"s": rng.uniform(1, 2, n), "cl": np.arange(n) // 20, "half": np.arange(n) < n / 2}
    return pd.DataFrame(data | more | {"gaps": np.where(np.arange(n) % 17, g, np.nan)})


def report(res):
    tables = [res.tidy(), res.weight_table(), res.basis, res.overlap()]
    tables += [res.balance(table=kind) for kind in ("curve", "overall", "describe")]
    return [*tables, res.balance("I(x**3)", data=sites())]


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("a | x + C(g)", {}),
        ("ns(a, 2) | C(g) + x", {"cluster": "cl", "sampling_weights": "s", "moments": 2}),
        ("I(a > 0) | x + C(g, Sum)", {"estimand": "ATT", "vcov": "sandwich"}),
        ("a | C(region) + C(g) + u + x", {"penalty": 0.01}),
        ("a | x + C(gaps)", {"missing": "indicator", "by": "half", "tol": 0.03}),
        ("a | C(g):half", {"vcov": "bootstrap", "n_boot": 3, "penalty": 0.1}),
        ("a | C(g):x", {"marginal_moments": 2, "penalty": 0.1}),
    ],
)
@pytest.mark.slow
def test_sparse_and_dense_agree(right, options, monkeypatch):
    data = sites()
    res = eb(f"y ~ {right}", data, **options)
    assert all(isinstance(group.sample.x, Factored) for group in res._fit.groups)
    monkeypatch.setattr(many_levels, "MANY_COLUMNS", 10**6)
    dense = eb(f"y ~ {right}", data, **options)
    for ours, theirs in zip(report(pickle.loads(pickle.dumps(res))), report(dense)):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-8)
    assert [note.text for note in res._notes] == [note.text for note in dense._notes]


@pytest.mark.slow
def test_other_methods_and_nearly_redundant_columns(quick):
    data = sites()
    for res in (
        e2b("y ~ a | x + C(g)", data, training=quick),
        eb("y ~ a | x + C(g)", data, augment=True, smoother="local_linear"),
        ipw("y ~ a | x + C(g)", data, propensity="linear", trim=0),
    ):
        assert res.average_slope()["estimate"][0] == pytest.approx(2, abs=0.15)
        worst = res.balance().corr_before.abs().idxmax()
        assert worst in [label.get_text() for label in res.plot_balance().get_yticklabels()]
    nearly = eb("y ~ a | C(g) + I(u + 1e-5 * x)", data)
    assert_allclose(nearly.weights, eb("y ~ a | C(g) + x", data).weights, rtol=1e-6)


def test_long_stages_show_their_progress(quick, capsys):
    data = sites(400, 40)
    e2b("y ~ a | x + C(g)", data, training=quick, penalty="auto", progress=True)
    shown = capsys.readouterr().err
    stages = "Reading", "Learning", "Solving", "Choosing", "Improving", "Checking"
    assert [stage for stage in stages if stage not in shown] == []
    eb("y ~ a | x", data, progress=False)
    assert capsys.readouterr().err == ""


def test_a_factor_that_repeats_the_treatment_is_refused():
    with pytest.raises(DataError, match="determine the treatment"):
        eb("y ~ u | x + C(g)", sites())


def test_too_many_constraints_are_refused_before_the_costly_work(monkeypatch):
    monkeypatch.setattr("e2bstats.reading.coding.confounders.wide_terms", None)
    rows = np.arange(40_000)
    table = {"y": np.sin(rows), "a": rows % 7 > 2, "f": rows % 3100, "g": rows % 3101}
    with pytest.raises(E2BError, match="12,000"):
        eb("y ~ a | C(f) + C(g)", table)
