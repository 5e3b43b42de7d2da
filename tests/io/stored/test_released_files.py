"""What earlier releases saved or pickled opens whole. The scripts here made the fixtures."""

import json
import pickle
import subprocess
import sys
import zipfile
from itertools import product

import pandas as pd
import pytest
import stored_models
from conftest import DATA
from stored_results import assert_whole

import e2bstats
from e2bstats import e2b, load

ARCHIVES = sorted(DATA.glob("format*.zip"))
# These left out the error of a regression on which each row's own weight depends.
UNDERSTATED_WEIGHT_ERRORS = [
    ("format3", "overlap"),
    *(("format4", kind) for kind in ("modified", "history", "joint_hazard")),
]


def kinds():
    """The quick tests take each kind from the first format that had it."""
    seen = set()
    for path in ARCHIVES:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-5] for name in archive.namelist() if name.endswith(".json")]
        for name in names:
            marks = [pytest.mark.slow] * (name in seen)
            yield pytest.param(path, name, id=f"{path.stem}-{name}", marks=marks)
        seen.update(names)


@pytest.mark.parametrize(("path", "kind"), list(kinds()))
def test_results_open_whole_and_can_be_saved_again(path, kind, tmp_path):
    with zipfile.ZipFile(path) as archive:
        expected = json.loads(archive.read(f"{kind}.json"))
        if (path.stem, kind) == ("format1", "discrete"):
            # That release left the first of three levels out of the largest correlation.
            for cells in expected["tables"]["balance"].values():
                for column in [c for c in cells if c.startswith(("corr_", "spearman_"))]:
                    del cells[column]
        if (path.stem, kind) in UNDERSTATED_WEIGHT_ERRORS:
            for cells in expected["tables"]["weight_table"].values():
                del cells["se"], cells["lower"], cells["upper"]
        res = load(archive.extract(f"{kind}.e2b", tmp_path))
        if path.stem == "format3" and kind in ("hazard", "risk", "restricted_mean", "cause"):
            # These curves are worked out on demand, and that release weighted for censoring alone.
            then = pd.DataFrame(expected["tables"].pop("incidence")).T
            now = res.survival([1], proportional=False)
            assert (abs(now.estimate.to_numpy() - then.estimate) < 0.5 * then.se).all()
        assert_whole(res, expected)
        pickle.loads(archive.read(f"{kind}.pickle")).save(tmp_path / "again")
    assert_whole(load(tmp_path / "again"), expected)


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.stem)
def test_other_pickled_objects_still_work(path, data):
    with zipfile.ZipFile(path) as archive:
        objects = pickle.loads(archive.read("other_objects"))
    summary, text = objects["summary"]
    assert summary.as_text() == text
    assert (objects["test"].df, objects["test"].hypothesis) == (1, "flat")
    assert "pvalue" in repr(objects["test"])
    for prior in objects["priors"]:
        res = e2b("y ~ a | x1 + x2", data, prior=prior, training=objects["training"])
        assert res.params["a"] == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(("release", "count"), [("models1", 4), ("models2", 6)])
def test_outcome_models_open_whole(release, count):
    with zipfile.ZipFile(DATA / f"{release}.zip") as archive:
        names = [name[:-5] for name in archive.namelist() if name.endswith(".json")]
        assert len(names) == count
        for name, form in product(names, ("pickle", "saved")):
            found = stored_models.describe(pickle.loads(archive.read(f"{name}.{form}")))
            for key, values in json.loads(archive.read(f"{name}.json")).items():
                assert found[key] == pytest.approx(values, rel=1e-9), (name, key)
        public = pickle.loads(archive.read("names"))
    assert public == [getattr(e2bstats, item.__name__) for item in public]


@pytest.mark.slow
def test_a_pickle_may_be_what_first_imports_the_package():
    code = (
        "import pickle, sys, zipfile;"
        "print(pickle.loads(zipfile.ZipFile(sys.argv[1]).read('other_objects'))['priors'][0])"
    )
    run = subprocess.run([sys.executable, "-c", code, ARCHIVES[0]], capture_output=True, text=True)
    assert run.stdout == "<e2bstats prior: Hermite>\n", run.stderr


def test_a_result_that_leaned_on_comparisons_within_clusters_says_to_refit(tmp_path):
    def advised(archive, kind):
        res = load(zipfile.ZipFile(DATA / archive).extract(f"{kind}.e2b", tmp_path))
        return "within clusters. That is biased" in " ".join(str(res.summary()).split())

    assert advised("format4.zip", "shared_noise")
    assert not advised("format4.zip", "e2b")
    assert not advised("format5.zip", "shared_noise")
