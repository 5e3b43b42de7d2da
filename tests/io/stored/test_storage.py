import dataclasses
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from conftest import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from stored_results import assert_whole, describe

from e2bstats import DataError, E2BError, datasets, e2b, eb, ipw, load
from e2bstats.io.stored import schema
from e2bstats.results import results

DESCRIBE = """
import pickle, sys, warnings
import e2bstats
warnings.simplefilter("ignore", e2bstats.E2BWarning)
out = []
for path in sys.argv[2:]:
    res = e2bstats.load(path) if path.endswith(".e2b") else pickle.load(open(path, "rb"))
    out.append((str(res.summary()), res.curve(), res.balance(), res.weights))
    res.plot_curve().figure.clear()
assert not {"torch", "lightgbm"} & set(sys.modules)
pickle.dump(out, open(sys.argv[1], "wb"))
"""


@pytest.mark.slow
def test_results_come_back_whole_in_a_new_process(data, quick, tmp_path):
    def hinge(a):
        return np.maximum(a, 0.3)

    knots = np.array([-0.5, 0.5])  # noqa: F841
    data = data.assign(g=np.where(data.x5 > 0, "u", "v"), y=data.y.mask(data.index == 4))
    fits = [
        e2b("y ~ bs(a, knots=knots) | x1 + g", data, training=quick, ensemble=2),
        eb("y ~ a + hinge(a) | x1", data, cluster=np.arange(400) % 30),
        eb("I(y > 0) ~ a | x1", data, smoother="local_linear", family="binomial", by="g"),
        eb("y ~ g | x1", data, estimand="ATT", augment=True),
        ipw("y ~ cr(a, df=3) | x1", data, propensity="linear"),
    ]
    paths = []
    for i, res in enumerate(fits):
        paths += [tmp_path / f"{i}.e2b", tmp_path / f"{i}.pickle"]
        res.save(paths[-2])
        paths[-1].write_bytes(pickle.dumps(res))
    subprocess.run([sys.executable, "-c", DESCRIBE, tmp_path / "out", *paths], check=True)
    for i, (summary, curve, balance, weights) in enumerate(
        pickle.loads((tmp_path / "out").read_bytes())
    ):
        res = fits[i // 2]
        assert summary == str(res.summary())
        assert_frame_equal(curve, res.curve(), rtol=1e-10)
        assert_frame_equal(balance, res.balance())
        assert weights.equals(res.weights)


def reloaded(res):
    return pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))


@pytest.mark.parametrize(
    "own",
    [
        np.abs,
        lambda a: a > 0.25,
        lambda a: np.sqrt(a + 4),
        lambda a: np.floor(2 * a),
        lambda a: a**2 + (a == 0.25),
        lambda a: np.sin(40 * a),
        lambda a: np.exp(a.astype("float32")),
    ],
)
def test_a_curve_with_the_callers_function_loads_whole(data, own):
    res = eb("y ~ a + own(a) | x1", data)
    again, doses = reloaded(res), [-3.9, -1.234, 0, 1e-5, 0.25, 0.2501, 0.77, 7]
    assert_allclose(again.curve(doses), res.curve(doses), rtol=1e-5)
    assert_allclose(again.curve(doses[:2], True), res.curve(doses[:2], True), rtol=1e-3)
    assert again.test_curve().statistic == pytest.approx(res.test_curve().statistic)
    assert_allclose(again.outcome_model.predict(data), res.outcome_model.fittedvalues, atol=1e-6)
    with pytest.raises(E2BError, match="stored as a table"):
        again.curve([50])


@pytest.mark.parametrize(
    ("curve", "k"),
    [
        ("ns(a, knots=k - 0.1)", np.array([0, 0.5])),
        ("ns(a, knots=k * 2)", np.array([0, 0.5])),
        ("ns(a, knots=k + (1,))", (0, 0.5)),
        ("ns(a, knots=k['inner'])", {"inner": [0, 0.5]}),
        ("a + I(a > k.round(1))", np.float64(0.32)),
    ],
)
def test_the_callers_values_keep_their_types(data, curve, k):
    res = eb(f"y ~ {curve} | x1", data)
    assert_allclose(reloaded(res).curve([-1, 50]), res.curve([-1, 50]))


@pytest.mark.slow
def test_what_would_not_load_whole_is_refused(data, tmp_path):
    def rough(a):
        return np.sin(1e7 * a)

    with pytest.raises(E2BError, match="too rough"):
        eb("y ~ a + rough(a) | x1", data).save(tmp_path / "f")
    with pytest.raises(E2BError, match="reset_index"):
        eb("y ~ a | x1", data.set_axis([object() for _ in range(400)])).save(tmp_path / "f")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from([eb, ipw]),
    st.sampled_from(["y", "I(y > 0)", "word"]),
    st.sampled_from(["a", "ns(a, 3)", "cr(a, df=3)", "I(a > 0)", "pd.qcut(a, 3)", "a + hinge(a)"]),
    st.sampled_from(["x1", "x1 + g", "C(g, Sum) * x2"]),
    st.fixed_dictionaries(
        {},
        optional={
            "by": st.just("half"),
            "cluster": st.just("id"),
            "sampling_weights": st.just("s"),
            "augment": st.just(True),
            "vcov": st.just("bootstrap"),
        },
    ),
    st.integers(0, 1000),
)
def test_any_fit_survives_saving(method, outcome, curve, confounders, options, seed):
    def hinge(a):
        return np.maximum(a - seed / 2000, 0)

    data = datasets.simulate("mild", 300, seed).data
    data = data.assign(
        word=np.where(data.y > 0, "up", "down"),
        g=np.resize(["p", "q", "r"], 300),
        half=np.where(data.x4 > 0, "1.1", "1.10"),
        id=2**60 + data.index % 40,
        s=np.exp(data.x5 / 3),
    )
    own = {"tol": 0.1} if method is eb else {"propensity": "linear"}
    res = method(f"{outcome} ~ {curve} | {confounders}", data, n_boot=8, **own, **options)
    again = reloaded(res)
    assert_whole(again, describe(res))
    assert str(again.summary()) == str(res.summary())
    assert_allclose(again.outcome_model.predict(data), res.outcome_model.fittedvalues, atol=1e-8)


def test_the_schema_stores_every_field():
    rebuilt = {"CurveBasis": {"part", "terms", "observed"}, "Weighting": {"baseline"}}
    rebuilt["Factored"] = {"b"}  # stored as its entries
    rebuilt["Sample"] = {"censoring", "later_pasts"}
    rebuilt["Group"] = {"pooled"}
    rebuilt["Note"] = {"category"}  # stored by its name
    rebuilt["Phi"] = {"names", "modified", "slopes", "kept", "scale"}
    records = [schema.FIT]
    for record in records:
        pairs = [(f, schema.FIT) if isinstance(f, str) else f for f in record.fields.values()]
        records += [part for _, part in pairs if not any(part is seen for seen in records)]
        built = getattr(record.build, "__self__", record.build)
        built = getattr(built, "__annotations__", {}).get("return", built)
        if dataclasses.is_dataclass(built):  # a kind of outcome stores all its fields by itself
            fields = {field.name for field in dataclasses.fields(built)}
            assert fields - set(dict(pairs)) == rebuilt.get(built.__name__, set())


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(400)], name="id"),
        pd.Index([1, "a", (2, 3), None] * 100),
        pd.date_range("2020-03-01", periods=400, tz="Europe/Paris"),
        pd.Index(pd.date_range("2020", periods=400).date),
        pd.period_range("2020", periods=400, freq="M"),
        pd.interval_range(0, 400),
        pd.date_range("2020", periods=400, tz="+05:30"),
        pd.Index([UUID(int=5), Decimal("1.10"), b"\xff", pd.Timedelta(3, "ns")] * 100),
        pd.CategoricalIndex(["b", "a"] * 200, ["b", "a"], ordered=True),
        pd.MultiIndex.from_product([range(200), ["u", "v"]], names=["i", None]),
        pd.Index(pd.array([1, None] * 200)),
    ],
)
def test_the_index_survives(data, index):
    res = pickle.loads(pickle.dumps(eb("y ~ a | x1", data.set_axis(index))))
    assert_series_equal(res.weights * 0, pd.Series(0.0, index, name="weight"))


def test_version_1_file_still_opens():
    res, expected = load(DATA / "version1.e2b"), json.loads((DATA / "version1.json").read_text())
    curve = res.curve([-1, 0.25, 1])
    assert_allclose(curve[["estimate", "se", "ensemble_sd"]], expected["curve"], rtol=1e-9)
    assert_allclose(res.weight_table().iloc[:3], expected["weights"], rtol=1e-9)
    assert "End-to-end" in str(res.summary())
    assert res.plot_training().lines
    smooth = pickle.loads((DATA / "version1.pickle").read_bytes())
    assert_allclose(smooth.curve([0.25]).estimate, expected["smoother"], rtol=1e-9)


def test_damaged_and_newer_files(tmp_path):
    content, path = (DATA / "version1.e2b").read_bytes(), tmp_path / "f"
    middle = content.index(b"\x93NUMPY", len(content) // 2) + 130
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged in (b"", content[:-100], flipped, pickle.dumps(1)):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match="damaged"):
            load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "e2bstats", "version": 99}))
    with pytest.raises(DataError, match="Upgrade"):
        load(path)
    with pytest.raises(DataError, match="Cannot read"):
        load(tmp_path / "absent")


def test_failed_save_leaves_the_old_file(nhefs_eb, tmp_path, monkeypatch):
    def disk_full(fit, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "old"
    path.write_text("precious")
    monkeypatch.setattr(results, "write_fit", disk_full)
    with pytest.raises(E2BError, match="No space"):
        nhefs_eb.save(path)
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]
