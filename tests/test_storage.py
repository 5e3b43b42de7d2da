import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from e2bstats import DataError, E2BError, e2b, eb, ipw, load, results

DATA = Path(__file__).parent / "data"
DESCRIBE = """
import pickle, sys, warnings
import e2bstats
warnings.simplefilter("ignore", e2bstats.E2BWarning)
out = []
for path in sys.argv[2:]:
    res = e2bstats.load(path) if path.endswith(".e2b") else pickle.load(open(path, "rb"))
    out.append((str(res.summary()), res.curve(), res.balance(), res.weights))
    res.plot_curve().figure.clear()
assert "torch" not in sys.modules
pickle.dump(out, open(sys.argv[1], "wb"))
"""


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


def test_a_curve_stored_as_a_table_is_accurate_or_says_so(data):
    def kink(a):
        return np.abs(a)

    res = eb("y ~ a + kink(a) | x1", data)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert_allclose(again.curve([-1.234, 0.77], True), res.curve([-1.234, 0.77], True), rtol=1e-7)
    for dose in (1e-5, 50):
        with pytest.raises(E2BError, match="stored as a table"):
            again.curve([dose])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(400)], name="id"),
        pd.Index([1, "a", (2, 3), None] * 100),
        pd.date_range("2020-03-01", periods=400, tz="Europe/Paris"),
        pd.Index(pd.date_range("2020", periods=400).date),
        pd.period_range("2020", periods=400, freq="M"),
        pd.interval_range(0, 400),
        pd.CategoricalIndex(["b", "a"] * 200, ["b", "a"], ordered=True),
        pd.MultiIndex.from_product([range(200), ["u", "v"]], names=["i", None]),
        pd.Index(pd.array([1, None] * 200)),
    ],
)
def test_the_index_survives(data, index):
    res = pickle.loads(pickle.dumps(eb("y ~ a | x1", data.set_axis(index))))
    assert_series_equal(res.weights * 0, pd.Series(0.0, index, name="weight"), check_freq=False)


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
