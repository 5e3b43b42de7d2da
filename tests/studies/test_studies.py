"""The studies are run by hand. Here they run on a tiny scale, so that they keep working."""

import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

STUDIES = Path(__file__).parent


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


def test_interval_study(run):
    assert run("intervals.py", "other", "--runs", "2", "--jobs", "1").count("| `e") == 5


def test_outcomes_study(run):
    assert run("outcomes.py", "pooled", "--runs", "2", "--jobs", "1").count("| pooled |") == 1


def test_hard_designs_study(run):
    assert run("hard_designs.py", "surfaces", "--runs", "2", "--jobs", "1").count("| `") == 6


def test_real_designs_study(run):
    table = run("hard_designs.py", "real", "--runs", "2", "--jobs", "1").splitlines()[3:]
    errors = {line.split("`")[1]: float(line.split("|")[3]) for line in table}
    assert len(errors) == 7
    assert errors["card"] < 0.02  # the slope is about 0.07
    assert errors["panel"] < 0.5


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
