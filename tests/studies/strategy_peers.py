"""Always against never treating in `when_to_start`, beside R's lmtp and pygformula.

python tests/studies/strategy_peers.py e2b lmtp_glm lmtp_earth pygformula

lmtp needs `Rscript` with conda-forge's r-lmtp and r-earth. pygformula is release 1.1.6.
"""

import contextlib
import io
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from harness import arguments, header, repeat, row
from strategies import DESIGNS, LONG, truth

from e2bstats import e2b

# Nobody is lost, as the three differ in whether loss comes before a period's outcome or after it.
COHORT = replace(DESIGNS["when_to_start"], loss=0)


def ours(data, seed):
    found = e2b(COHORT.formula, data, **LONG, progress=False).policy("1", reference="0")
    return found.estimate[0], found.se[0]


def lmtp(data, seed, *learners):
    wide = data.pivot(index="id", columns="period", values=["a", "l1", "l2", "event"])
    table = data.groupby("id")[["x"]].first()
    ended = wide["event"].fillna(0).cummax(axis=1)
    for t in ended:
        for name in ("l1", "l2", "a"):
            table[f"{name}_{t}"] = wide[name, t]
        table[f"y_{t}"] = ended[t]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        command = ["Rscript", Path(__file__).with_name("lmtp_over_time.R"), file.name, str(seed)]
        printed = subprocess.check_output(
            [*command, *learners], text=True, stderr=subprocess.DEVNULL
        )
    return tuple(map(float, printed.split()[-2:]))


def pygformula(data, seed):
    """Its models are linear, which is right for all but the step in l2. Errors need a bootstrap."""
    with mock.patch("matplotlib.use"):  # it asks for a screen
        from pygformula import ParametricGformula
        from pygformula.interventions import static

    held = {f"Intervention{k + 1}_a": [static, np.full(COHORT.periods, k)] for k in (0, 1)}
    model = ParametricGformula(
        obs_data=data.assign(period=data.period - 1),
        id="id",
        time_name="period",
        time_points=COHORT.periods,
        outcome_name="event",
        outcome_type="survival",
        ymodel="event ~ a + l1 + l2 + x + period",
        covnames=["l1", "l2", "a"],
        covtypes=["normal", "normal", "absorbing"],
        covmodels=["l1 ~ lag1_l1 + lag1_a + x", "l2 ~ x", "a ~ lag1_a + l1 + l2 + x + period"],
        basecovs=["x"],
        int_descript=["never", "always"],
        **held,
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model.fit()
    never, always = (risks[-1] for risks in model.g_results[1:])
    return always - never, np.nan


PEERS = {
    "e2b": ours,
    "lmtp_glm": lambda data, seed: lmtp(data, seed, "SL.glm"),
    "lmtp_earth": lambda data, seed: lmtp(data, seed, "SL.glm", "SL.earth"),
    "pygformula": pygformula,
}


def one(seed, name):
    data, start = COHORT.table(seed), time.perf_counter()
    return *PEERS[name](data, seed), time.perf_counter() - start


if __name__ == "__main__":
    args = arguments(__doc__, 20, PEERS)
    wanted = truth(COHORT, "1") - truth(COHORT, "0")
    header("Method", "Sets", "Bias", "RMSE", "Mean SE", "Seconds")
    for name in args.parts:
        estimate, se, seconds = np.transpose(repeat(args, one, name))
        figures = estimate.mean() - wanted, np.sqrt(np.mean((estimate - wanted) ** 2)), se.mean()
        row(name, args.runs, *(f"{value:.3f}" for value in figures), f"{np.median(seconds):.1f}")
