from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from e2bstats import Training, datasets, e2b, eb

DATA = Path(__file__).parent / "data"
SMOKING = (
    "wt82_71 ~ smkintensity82_71 | sex + race + age + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + wt71"
)
NASTY = r"<b>$\frac{$ & 100%_#~^}"
LEVELS = ["[é] µ ☃ <script>", "$x^$ \\input{none}\n\x1b"]

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """400 rows of y, a and x1 to x5, with a true slope of 1."""
    return datasets.simulate("mild", 400, 1).data


@pytest.fixture
def quick():
    return Training(steps=15, draws=20)


@pytest.fixture(scope="session")
def nhefs_eb():
    return eb(SMOKING, datasets.nhefs())


@pytest.fixture(scope="session")
def curved():
    return datasets.simulate("curved", 600, 2)


@pytest.fixture(scope="session")
def curved_e2b(curved):
    return e2b(curved.formula, curved.data, progress=False)


@pytest.fixture
def nasty(data):
    data = data.rename(columns={"a": NASTY}).assign(g=np.where(data.x5 > 0, *LEVELS))
    return eb(f"y ~ `{NASTY}` | x1 + x2", data, by="g")


@pytest.fixture(scope="session")
def wide():
    rng = np.random.default_rng(0)
    names = [f"a_very_long_name_{'x' * (i % 90)}_{i}" for i in range(100)]
    data = pd.DataFrame(rng.normal(size=(3000, 102)), columns=["y", "dose" * 30, *names])
    return eb(f"y ~ poly({'dose' * 30}, 2) | .", data.assign(y=data.y * 1e-12))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def cohort():
    """Return a maker of long tables. A low marker m brings the drug a, death (fate 1) and loss."""

    def table(n=500, periods=4, seed=0, loss=0.15):
        rng = np.random.default_rng(seed)
        x, m = rng.normal(size=(2, n))
        a, there, rows = np.zeros(n), np.ones(n, bool), []
        for t in range(periods):
            m = 0.6 * m + 0.4 * a + 0.7 * rng.normal(size=n)
            a = 1.0 * (rng.logistic(size=n) < 2 * a - 0.7 * m + 0.3 * x - 1)
            death = rng.logistic(size=n) < 0.3 * x - 0.6 * m - 0.4 * a - 2
            fate = np.where(death, 1, 2 * (rng.random(n) < 0.05))
            visit = pd.DataFrame({"id": range(n), "t": t, "x": x, "m": m, "a": a, "fate": fate})
            noise = rng.normal(size=(2, n))
            rows.append(visit.assign(y=m - 0.5 * a + noise[0], dose=0.3 * m + noise[1])[there])
            there = there & (fate == 0) & (rng.random(n) > loss * (m < 0))
        data = pd.concat(rows, ignore_index=True)
        return data.assign(event=1 * (data.fate > 0), s=1.0 + data.id % 3, g=data.id % 2)

    return table
