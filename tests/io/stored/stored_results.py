"""One result of every kind, and the values by which to tell that it came back whole.

To add the fixture of a new format, run this with the release that writes that format:

    python tests/io/stored/stored_results.py tests/data/format3.zip
"""

import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

from e2bstats import E2BError, Training, datasets, e2b, eb, ipw, permutation_weighting, pool, priors


def every_kind():
    """Return a named fit for each method and for each feature that adds to the stored state."""

    def hinge(a):
        return np.maximum(a, 0.3)

    knots = np.array([-0.4, 0.5])  # noqa: F841, used by a formula
    data = datasets.simulate("mild", 140, 3).data
    data = data.assign(
        y=data.y.mask(data.index == 4),
        gaps=data.x3.mask(data.index % 9 == 0),
        g=np.where(data.x5 > 0, "u", "v"),
        site=np.resize(["north", "east", "south", "west"], 140),
        arm=pd.cut(data.a, [-9, -0.4, 0.4, 9], labels=["low", "mid", "high"]),
        event=np.where(data.y > 0, "yes", "no"),
        count=np.random.default_rng(0).poisson(np.exp(0.3 * data.a)),
        s=1.0 + data.index % 3,
        cl=data.index % 28,
        site35=data.index % 35,
    ).set_axis([f"r{i}" for i in range(140)])
    f, quick = "y ~ a | x1 + x2", {"training": Training(steps=8, draws=20), "progress": False}
    later = data.assign(a=data.x2, x1=data.x3, t=2)[10:]
    long = pd.concat([data.assign(y=np.nan, t=1), later]).rename_axis("id").reset_index()
    entry = long[long.t == 1].assign(a=0.0, t=0, x1=lambda d: d.x4)
    new_users = pd.concat([entry, long.drop(index=20)]).assign(
        t=lambda d: "Week " + d.t.astype(str)
    )
    repeated = long.assign(x4=long.x4 + long.a * long.t)
    followed = long.assign(ended=np.where(long.y.isna(), 0, long.s - 1).astype(int))
    tweedie = sm.families.Tweedie(var_power=1.5)
    return {
        "eb": eb("y ~ ns(a, knots=knots) | x1 + site", data, moments=2),
        "e2b": e2b("y ~ poly(a, 2) | x1 + x2", data, **quick),
        "paper": e2b(f, data, algorithm="paper", penalty=0.1, **quick),
        "ipw": ipw("y ~ cr(a, df=3) | x1", data, propensity="linear"),
        "permutation": permutation_weighting(f, data),
        "smoother": eb("event ~ a | x1", data, smoother="local_linear", family="binomial"),
        "by": e2b(f, data, by="g", cluster="cl", **quick),
        "discrete": eb("y ~ arm | x1 + site", data, estimand="ATT", focal="mid"),
        "boolean": e2b("y ~ I(a > 0) | x1", data, **quick),
        "augmented": eb(f, data, augment=True, sampling_weights="s"),
        "ensemble": e2b(f, data, ensemble=3, **quick),
        "bootstrap": eb(f, data, vcov="bootstrap", n_boot=20, cluster="cl"),
        "tol": eb("y ~ a | x1 + site + gaps", data, tol=0.05, missing="indicator"),
        "penalty": eb("y ~ a | x1 + site", data, penalty=0.1, base_weights="s", vcov="sandwich"),
        "moments": eb("y ~ a + I(a**2) | x1", data, marginal_moments=2, balance_curve=True),
        "family": eb("count ~ a | x1", data, family=tweedie, vcov="fixed"),
        "rate": e2b("count ~ a + offset(log(s)) | x1", data, **quick),
        "trials": eb("cbind(count, s) ~ arm | x1", data, common_support=True),
        "hazard": eb("Surv(exp(y), x4 < 1) ~ ns(a, 2) | x1", data, by="g"),
        "risk": eb("Surv(exp(y), x4 < 1) ~ cut(a, 2) | x1", data, horizon=1, augment=True),
        "pooled": pool(eb("y ~ a | gaps", data.fillna({"gaps": fill})) for fill in (-1, 0, 1)),
        "many_levels": eb("y ~ a | x1 + C(site35)", data, penalty=0.1),
        "unadjusted": eb("y ~ a | 1", data),
        "own_function": eb("y ~ a + hinge(a) | x1", data),
        "target": e2b(f, data, target=data[::2], target_weights="s", by="g", **quick),
        "missing_outcome": eb("gaps ~ a | x1 + site", data, missing_outcome="reweight"),
        "overlap": eb("y ~ arm | x1", data, estimand="ATO"),
        "given": ipw(f, data, weights="s"),
        "restricted_mean": eb("Surv(exp(y), x4 < 1) ~ a | x1", data, horizon=1, measure="rmst"),
        "cause": eb("Surv(exp(y), s - 1) ~ g | x1", data, horizon=1, cause=2),
        "shared_noise": e2b("I(y + cl % 4) ~ a | x1 + x2", data, cluster="cl", seed=7),
        "weightless": ipw(f, data, weights=data.s - 1, unit="cl"),
        "ordered": eb("y ~ arm | x1", data, target=data[5::2]),
        "several": e2b("y ~ ns(a, knots=knots) * g + I(a * x4) | x1 + x2", data, **quick),
        "modified": eb("event ~ arm * hinge(x1) + site | x1 + site", data, target=data[::3]),
        "joint_hazard": eb("Surv(exp(y), x4 < 1) ~ (a + cut(x3, 2)) * x1 | x1", data, by="g"),
        "history": e2b("y ~ ns(cumulative(a), 2) + latest(a) | x1", long, unit="id", time="t"),
        "new_users": eb("y ~ history(a) | x1", new_users, unit="id", time="t", carry_forward=1),
        "events": e2b("Surv(ended) ~ latest(g) | x1", followed, unit="id", time="t", cause=1),
        "repeated": eb(
            "x4 ~ ns(latest(a), knots=knots) * x5 | x1 + x5", repeated, unit="id", time="t"
        ),
        "panel": e2b(f, data, absorb=["cl", "g"], cluster=["cl", "site35"]),
        "survey": eb("y ~ a | x1", data, strata="g", cluster="cl", subset=data.x2 > -1),
        "ordered_confounder": eb("y ~ x2 + x2:x1 | x1 + arm", data, target=data[::2]),
        "late_entry": eb("Surv(count, count + s, x4 < 1) ~ g | x1", data, ties="efron"),
    }


def other_objects():
    """Return the public objects, besides results, that a user may have pickled."""
    sim = datasets.simulate("mild", 140, 3)
    res = eb(sim.formula, sim.data)
    named = [getattr(priors, name)() for name in priors.__all__]
    return {
        "priors": [*named, priors.wide(empirical=False)],
        "training": Training(steps=3, draws=8),
        "summary": (res.summary(), str(res.summary())),
        "test": res.test_curve(),
    }


def _drawn(plot):
    ax = plot(Figure().subplots())
    points = [line.get_xydata() for line in ax.lines]
    return np.vstack(
        points or [np.c_[c.get_offsets(), c.get_array()][:, 1:] for c in ax.collections]
    )


def _plain(value):
    """Return a table as {row: {column: value}}, so that later releases may add to either."""
    table = pd.DataFrame(value).astype(object).rename(columns=str)
    table.index = [str(label) for label in table.index]
    return table.where(table.notna(), None).iloc[:: 1 + len(table) // 25].to_dict("index")


def describe(res, wanted=None):
    """Return everything that a result reports, or what is `wanted`, less what its kind refuses."""
    curve, names = res.curve(), [one.name for one in res._fit.treatment.each]
    doses = curve["dose"].unique() if "dose" in curve else curve[names]
    last, first = (doses[-1], doses[0]) if "dose" in curve else (doses[-1:], doses[:1])
    views = {
        "tidy": res.tidy,
        "glance": res.glance,
        "covariance": res.cov_params,
        "curve": partial(res.curve, simultaneous=True),
        "slope": partial(res.curve, doses[1:2], derivative=True),
        "contrast": partial(res.contrast, last, first),
        "test": lambda: [[res.test_curve().statistic, res.test_curve().pvalue]],
        "weights": lambda: res.weights,
        "weight_table": res.weight_table,
        "basis": lambda: res.basis,
        "duals": lambda: res.duals,
        "log_base_weights": lambda: res.log_base_weights,
        "balance": res.balance,
        "curve_balance": partial(res.balance, table="curve"),
        "survival": partial(res.survival, [0.5, 1]),
        "incidence": lambda: res.survival([1], proportional=False),
        "policy": lambda: res.policy(repr(doses.tolist()[0]) if "dose" in curve else "a = a / 2")[
            "changed"
        ],
        "overlap": res.overlap,
        "outcome_model": lambda: res.outcome_model.fittedvalues,
        "training": partial(_drawn, res.plot_training),
        "base_weights": partial(_drawn, res.plot_base_weights),
    }
    tables = {}
    for name in wanted or views:
        with suppress(E2BError):
            tables[name] = _plain(views[name]())
    title, facts = str(res.summary()).split("\n\n")[:2]
    return {"tables": tables, "facts": [title, *facts.splitlines()]}


def assert_whole(res, expected):
    """Check a result against what `describe` once gave."""
    found = describe(res, expected["tables"])
    report = " ".join(str(res.summary(details=True)).split())
    facts = (line.replace("imputed copies", "imputations") for line in expected["facts"])
    assert [line for line in facts if " ".join(line.split()) not in report] == []
    for name, table in expected["tables"].items():
        for row, cells in table.items():
            for column, value in cells.items():
                close = pytest.approx(value, rel=1e-6, abs=1e-9) if type(value) is float else value
                assert found["tables"][name][row][column] == close, (name, row, column)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with (
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, result in every_kind().items():
            result.save(Path(folder, name))
            archive.write(Path(folder, name), f"{name}.e2b")
            archive.writestr(f"{name}.pickle", pickle.dumps(result))
            archive.writestr(f"{name}.json", json.dumps(describe(result)))
        archive.writestr("other_objects", pickle.dumps(other_objects()))
