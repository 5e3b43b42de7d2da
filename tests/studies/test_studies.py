"""The studies are run by hand. Here they run on a few data sets, and must give sane figures."""

import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

STUDIES = Path(__file__).parent
pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script in this process, which has imported torch already, and return what it prints."""
    monkeypatch.syspath_prepend(STUDIES)

    def printed(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with joblib.parallel_config(backend="sequential"):
            runpy.run_path(str(STUDIES / script), run_name="__main__")
        return capsys.readouterr().out

    return printed


def figures(table):
    """Return each row's cells, by its first one."""
    rows = (line.strip("| ").split(" | ") for line in table.splitlines()[3:])
    return [(name.strip("`"), cells) for name, *cells in rows]


def test_interval_study(run):
    rows = dict(figures(run("intervals.py", "other", "--runs", "6", "--jobs", "1")))
    # The plain sandwich is too narrow on the paper's linear design.
    assert float(rows.pop("eb, sandwich")[1]) < 90
    assert [name for name, cells in rows.items() if float(cells[1]) < 80] == []
    assert set(rows) == {"eb, augmented", "eb, penalty 0.01", "eb", "e2b"}


def test_outcomes_study(run):
    cells = dict(figures(run("outcomes.py", "pooled", "--runs", "4", "--jobs", "1")))["pooled"]
    for error, _, ratio in (cells[:3], cells[3:]):
        assert float(error.split()[0]) < 0.15
        assert 0.5 < float(ratio) < 2


def test_hard_designs_study(run):
    rows = figures(run("hard_designs.py", "surfaces", "--runs", "2", "--jobs", "1"))
    ratios = {name: float(cells[1].split()[0]) / float(cells[0].split()[0]) for name, cells in rows}
    assert max(ratios.values()) < 1
    assert ratios["tree_surface"] < 0.3


def test_real_designs_study(run):
    table = run("hard_designs.py", "real", "--runs", "2", "--jobs", "1").splitlines()[3:]
    errors = {line.split("`")[1]: float(line.split("|")[3]) for line in table}
    assert len(errors) == 8
    assert errors["card"] < 0.02  # the slope is about 0.07
    assert errors["panel"] < 0.5


def test_real_outcomes_study(run):
    table = run("real_outcomes.py", "meap00_01", "--runs", "20", "--jobs", "1")
    *_, ratio, _, covered, width = dict(figures(table))["meap00_01"]
    assert float(ratio) < 1.1
    assert float(covered.rstrip("%")) >= 80
    assert 0.7 < float(width) < 1.5


def test_ebs_errors_fit_the_spread_when_sampling_depends_on_the_outcome(run):
    rows = figures(run("case_control.py", "--runs", "150", "--jobs", "1", "--methods", "eb"))
    assert len(rows) == 4
    assert [name for name, cells in rows if not 0.85 < float(cells[-1]) < 1.25] == []


def test_cohorts_study(run):
    how = "--runs", "20", "--jobs", "1", "--methods", "eb", "ipw"
    rows = figures(run("cohorts.py", "half_cannot", "crossing", "yearly_competing", *how))
    assert len(rows) == 6
    assert max(float(cells[2]) for _, cells in rows) < 0.03
    assert min(float(cells[3]) for _, cells in rows) >= 85


def test_strategies_study(run):
    how = "--runs", "30", "--jobs", "1", "--designs", "useless_drug"
    for part, most in (("risks", 0.03), ("hazards", 0.14)):
        cells = dict(figures(run("strategies.py", part, *how)))["useless_drug"]
        rmse, covered = cells[1].rstrip("%").split(", ")
        assert float(rmse) < most
        assert float(covered) >= 85


def test_panels_study(run):
    how = (
        "--runs",
        "20",
        "--jobs",
        "1",
        "--designs",
        "threshold",
        "binary",
        "--methods",
        "e2b",
        "regression",
    )
    for _, cells in figures(run("panels.py", "effects", *how)):
        (ours, covered), (theirs, _) = (cell.rstrip("%").split(", ") for cell in cells)
        assert float(ours) < 0.6 * float(theirs)
        assert float(covered) >= 80


def test_steadiness_study(run):
    table = run("steadiness.py", "mroz", "--runs", "10", "--seed-runs", "3", "--jobs", "1")
    spread, widths, *_, ours, _, theirs = map(float, dict(figures(table))["mroz"])
    assert spread < 0.1
    assert widths < 1.2
    assert ours < 1.2 * theirs


def test_pm25_study_on_made_up_counties(run, tmp_path):
    names = (
        "healthfac population ses unemploy hh_inc female_hh vacant owner_occ eduattain pctfam_pover"
    )
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 10)), columns=names.split())
    data["pm25"] = rng.uniform(2, 9, 300)
    data["cmr"] = 200 + 10 * data.pm25 + 20 * data.ses + rng.normal(size=300)
    data["fips"] = 1000 * (1 + data.index % 30) + data.index
    data.to_csv(tmp_path / "counties.csv", index=False)
    output = run(
        "pm25.py", tmp_path / "counties.csv", "--members", "2", "--plot", tmp_path / "p.png"
    )
    slope = float(output.split("| 5.3 to 6.4 | ")[1].split()[0])
    assert 5 < slope < 15
    assert (tmp_path / "p.png").stat().st_size > 0


def test_advised_remedies_find_the_truth_and_the_others_do_not(run):
    rows = figures(run("remedies.py", "--runs", "8", "--jobs", "1"))
    assert len(rows) > 30
    for name, (advised, bias, rmse, coverage, _) in rows:
        if advised == "yes":
            assert float(coverage[:-1]) > 60, name
        else:
            assert abs(float(bias)) > 0.85 * float(rmse), name
