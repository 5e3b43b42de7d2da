"""Two ways of asking one question agree, over random combinations of outcome, method and options.

A new option belongs in `OPTIONS`. A combination may be refused, but then both ways must be.
"""

import pickle
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import E2BError, e2b, eb, ipw, pool

N, QUICK, MANY = 360, 2, 14
OUTCOMES = {
    "mean": ("y ~ {}", {}),
    "binary": ("e ~ {}", {"family": "binomial"}),
    "rate": ("k ~ {} + offset(log(m))", {}),
    "trials": ("cbind(k, m) ~ {}", {}),
    "hazard": ("Surv(t, e) ~ {}", {"ties": "efron"}),
    "risk": ("Surv(t, e) ~ {}", {"horizon": 1.2}),
    "mean_time": ("Surv(t, e) ~ {}", {"horizon": 1.2, "measure": "rmst"}),
    "incidence": ("Surv(t, status) ~ {}", {"horizon": 1.2, "cause": 1}),
}
TIMED = [name for name, (formula, _) in OUTCOMES.items() if formula.startswith("Surv")]
# Each curve's column, two of its doses, and one policy as an expression and as a function.
DOSE = "a", [5.5, 4.5], "pmin(a, 5.5)", lambda a: a.clip(upper=5.5)
CURVES = {
    "a": DOSE,
    "a + I(a**2)": DOSE,
    "ns(a, 2)": DOSE,
    "b": ("b", [1, 0], "0 * b", lambda b: 0 * b),
    "arm": (
        "arm",
        ["hi", "lo"],
        "ifelse(arm == 'hi', 'mid', arm)",
        lambda v: v.replace("hi", "mid"),
    ),
}
JOINT = {
    "a * x": DOSE,
    "b * (x + kind)": ("b", [1, 0], "0 * b", lambda b: 0 * b),
    "a + a:x": DOSE,
    "a * kind": ("a", [{"a": 5.5, "kind": ["north", "west"]}, 4.5], *DOSE[2:]),
    "a * c": (
        "a",
        [{"a": 5.5, "c": [0, 0.5]}, {"a": 4.5, "c": 0}],
        "a = pmin(a, 5.5); c = c / 2",
        lambda doses: doses.assign(a=doses.a.clip(upper=5.5), c=doses.c / 2),
    ),
    "(b + d) * x": ("b", [{"b": 1}, {"b": 0}], "b = 0 * b", lambda doses: doses.assign(b=0)),
    "d * I(a / 2) + I(a * c)": (
        "a",
        [{"a": 5.5, "d": "on"}, {"a": 4.5, "d": "off"}],
        "d = 'on'",
        lambda doses: doses.assign(d="on"),
    ),
}
CURVES |= JOINT
METHODS = {
    "eb": (eb, {}),
    "e2b": (e2b, {}),
    "ipw": (ipw, {"propensity": "linear", "trim": 0}),
    "given": (ipw, {"weights": "w"}),
}
OPTIONS = [
    {"by": "g"},
    {"cluster": "site"},
    {"unit": "id"},
    {"sampling_weights": "s"},
    {"vcov": "fixed"},
    {"estimand": "ATT", "focal": ...},
    {"estimand": "ATO"},
    {"target": ...},
    {"missing_outcome": "reweight"},
    {"missing": "indicator"},
    {"common_support": True},
    {"augment": True},
    {"smoother": "local_linear", "bandwidth": 0.8},
    {"moments": 2},
    {"tol": 0.03},
    {"balance_curve": True},
    {"strata": "region"},
    {"subset": "chosen"},
]
RESPONSES = ["y", "e", "k", "status"]


def table(rng, n=N):
    x, z, u, noise = rng.normal(size=(4, n))
    kind = rng.choice(["north", "south", "west"], n, p=[0.45, 0.35, 0.2])
    a = 5 + 0.3 * x + 0.2 * (kind == "west") + u
    level = 0.3 * (a - 5) + 0.4 * x + 0.2 * np.abs(z)
    ends = rng.exponential(size=(3, n)) * np.exp([1 - 0.3 * z, -level, 1 + 0 * z])
    columns = {"x": x, "z": z, "kind": kind, "a": a, "b": 1 * (a > 5), "y": level + noise}
    columns |= {"t": ends.min(axis=0), "status": ends.argmin(axis=0), "m": rng.integers(1, 6, n)}
    data = pd.DataFrame(columns | {"k": rng.poisson(np.exp(level)), "s": rng.integers(1, 4, n)})
    other = rng.spawn(1)[0]
    return data.assign(
        e=1 * (data.status > 0),
        arm=np.array(["lo", "mid", "hi"])[np.searchsorted([4.6, 5.5], a)],
        g=rng.choice(["u", "v"], n),
        site=rng.integers(40, size=n),
        w=np.exp(-0.2 * x * (a - 5)),
        id=np.arange(n),
        c=0.2 * z + 0.3 * u + other.normal(size=n),
        d=np.where(0.3 * x + other.logistic(size=n) > 0, "on", "off"),
        region=lambda d: d.site % 5,
        chosen=other.random(n) < 0.9,
    )


@dataclass(frozen=True)
class Analysis:
    outcome: str
    curve: str
    method: str
    options: dict
    data: pd.DataFrame
    left: str = ""

    def fit(self):
        (formula, asked), (function, own) = OUTCOMES[self.outcome], METHODS[self.method]
        formula = formula.replace("Surv(t,", self.left or "Surv(t,").format(self.curve)
        return function(f"{formula} | x + z + kind", self.data, **asked | own | self.options)

    def using(self, data=None, **options):
        merged = {
            key: value for key, value in (self.options | options).items() if value is not None
        }
        return replace(self, data=self.data if data is None else data, options=merged)

    def tables(self, res=None):
        """Return every table of the result, or the words of its refusal."""
        res, (_, doses, policy, _) = res or self.fit(), CURVES[self.curve]
        at = doses[0] if isinstance(doses[0], dict) else doses
        calls = {
            "contrast": lambda: res.contrast(*doses),
            "curve": lambda: res.curve(at),
            "tidy": res.tidy,
            "slope": res.average_slope,
            "policy": lambda: res.policy(policy),
            "survival": lambda: res.survival([0.4, 1], at, proportional=False),
            "sensitivity": lambda: res.sensitivity(*doses),
            "balance": res.balance,
            "overlap": lambda: res.overlap(at)[["ess", "worst_gap"]],
            "test": lambda: pd.DataFrame({"pvalue": [res.test_curve().pvalue]}),
            "additive": lambda: pd.DataFrame(
                {"pvalue": [res.test_curve("additive", scale="difference").pvalue]}
            ),
            "glance": lambda: res.glance().drop(columns="dropped"),
        }
        found = {}
        for name, call in calls.items():
            try:
                found[name] = call().select_dtypes("number")
            except E2BError as error:
                found[name] = str(error)
        return found


def draw(seed, without=(), outcomes=tuple(OUTCOMES), curves=tuple(CURVES), methods=tuple(METHODS)):
    """Return the first random analysis that is not refused, and its result."""
    rng = np.random.default_rng(seed)
    curves = [curve for curve in curves if (curve in JOINT) == (seed[0] >= MANY)]
    while True:
        outcome, curve, method = (
            str(rng.choice(list(some))) for some in (outcomes, curves, methods)
        )
        picked = [o for o in OPTIONS if rng.random() < 0.2 and not set(o) & set(without)]
        options, data = {key: value for one in picked for key, value in one.items()}, table(rng)
        if "focal" in options:
            options["focal"] = CURVES[curve][1][0]
        if "target" in options:
            options["target"] = table(rng, 200).query("x > -1")
        if "missing_outcome" in options:
            data.loc[rng.random(N) < 0.1, RESPONSES] = np.nan
        if "missing" in options:
            data.loc[rng.random(N) < 0.15, "z"] = np.nan
        analysis = Analysis(outcome, curve, method, options, data)
        if set(options) <= set(METHODS[method][0].__kwdefaults__):
            with suppress(E2BError):
                print(outcome, curve, method, list(options))
                return analysis, analysis.fit()


def assert_agree(found, wanted, names=None, columns=None, rtol=1e-5):
    for name in names or wanted:
        one, other = found[name], wanted[name]
        if isinstance(one, str) or isinstance(other, str):
            assert type(one) is type(other), (name, one, other)
            continue
        shared = [column for column in columns or other if column in other]
        one = one.loc[other.index] if name == "balance" else one
        assert_allclose(one[shared], other[shared], rtol, rtol, err_msg=f"{name}: {shared}")


def law(test):
    """Run a law on seeds of its own: a few with the quick tests, and more with the slow ones.

    Those from `MANY` on are for the `JOINT` curves.
    """
    marks = [() if k < QUICK or k == MANY else pytest.mark.slow for k in range(MANY + 8)]
    seeds = [[k, *test.__name__.encode()] for k in range(len(marks))]
    cases = [pytest.param(s, id=str(s[0]), marks=m) for s, m in zip(seeds, marks)]
    return pytest.mark.parametrize("seed", cases)(test)


ESTIMATES = {"names": ["contrast", "policy", "survival"], "columns": ["estimate"]}


@law
def test_row_order_and_index(seed):
    one, res = draw(seed)
    data = one.data.sample(frac=1, random_state=0)
    other = one.using(data.set_axis([f"r{k % 50}" for k in range(N)]))
    found = other.fit()
    assert_agree(other.tables(found), one.tables(res))
    assert_allclose(found.weights, res.weights[data.index], 1e-5, 1e-12)


@law
def test_units_of_the_confounders(seed):
    def converted(data):
        return data.assign(x=2020 + 12 * data.x, z=data.z / 1000)

    one, res = draw(seed, curves=[curve for curve in CURVES if "x" not in curve])
    target = converted(one.options["target"]) if "target" in one.options else None
    assert_agree(one.using(converted(one.data), target=target).tables(), one.tables(res))


def strangers():
    """Rows unlike the others, with a level, a subgroup, a cluster and a stratum of their own."""
    data = table(np.random.default_rng(1), 30).assign(region=9)
    return data.assign(x=data.x + 9, a=3 * data.a, t=data.t / 9, kind="east", g="w", site=99, id=-1)


@law
def test_extra_incomplete_rows(seed):
    """A subset counts their cluster in the design."""
    one, res = draw(seed, ["subset"])
    more = strangers().assign(**{CURVES[one.curve][0]: np.nan}, id=N + np.arange(30))
    other = one.using(pd.concat([more[:10], one.data, more[10:]], ignore_index=True))
    assert_agree(other.tables(), one.tables(res))


@law
def test_rows_of_weight_zero(seed):
    one, _ = draw(seed, ["subset"])
    one = one if one.method == "given" else one.using(sampling_weights="s")
    more = strangers().assign(**{"w" if one.method == "given" else "s": 0})
    with_them = one.using(pd.concat([more, one.data], ignore_index=True))
    assert_agree(with_them.tables(), one.tables())


@law
def test_a_subset_as_incomplete_rows(seed):
    one, _ = draw(seed, ["subset"])
    one, name = one.using(strata="region"), CURVES[one.curve][0]
    inside = one.data.site > 2
    gaps = one.data.assign(**{name: one.data[name].where(inside)})
    assert_agree(one.using(subset=inside).tables(), one.using(gaps).tables())


@law
def test_whole_weights_as_repeats(seed):
    """Knots, priors and trimming count rows, so analyses with those are left out."""
    outcomes, curves = ["mean", "binary", "rate", "trials"], set(CURVES) - {"ns(a, 2)"}
    without = "sampling_weights", "unit", "augment", "common_support", "tol", "target", "smoother"
    one, _ = draw(seed, without, outcomes, sorted(curves), ["eb", "ipw"])
    repeated = one.using(one.data.loc[one.data.index.repeat(one.data.s)])
    assert_agree(one.using(sampling_weights="s").tables(), repeated.tables(), **ESTIMATES)


@law
def test_subgroups_as_separate_fits(seed):
    """Subgroups share a spline's knots, and the values that fill gaps."""
    one, _ = draw(seed, ["by", "missing", "smoother"], curves=sorted(set(CURVES) - {"ns(a, 2)"}))
    surveyed = {"strata", "subset"} & set(one.options)
    parts = []
    for level in "uv":
        target = one.options["target"].query(f"g == {level!r}") if "target" in one.options else None
        own = one.data.g == level
        how = {"subset": own & (one.data.chosen | ("subset" not in surveyed))}
        parts.append(one.using(**how if surveyed else {"data": one.data[own]}, target=target))
    try:
        alone = [part.tables() for part in parts]
    except E2BError:
        with pytest.raises(E2BError):
            one.using(by="g").fit()
        return
    names = ["contrast", "policy", "survival", "slope"]
    wanted = {
        name: first if isinstance(first, str) else pd.concat([first, alone[1][name]])
        for name, first in alone[0].items()
    }
    # E2B's prior sees squares that are centred on all rows.
    rtol = 1e-2 if one.method == "e2b" and "moments" in one.options else 1e-4
    if (
        one.curve in JOINT
        and one.method == "e2b"
        and {"target", "missing_outcome"} & {*one.options}
    ):
        rtol = 1e-2  # a lone fit standardizes with its target's rows, which deals other folds
    assert_agree(one.using(by="g").tables(), wanted, names, ["estimate", "se", "lower"], rtol)


@law
def test_a_table_as_its_own_target(seed):
    without = "target", "estimand", "missing_outcome", "common_support", "augment", "subset"
    one, res = draw(seed, without, methods=["eb"])
    aimed = one.using(target=one.data).fit()
    assert_agree(one.tables(aimed), one.tables(res), ["contrast", "survival"], ["estimate"])
    if one.outcome != "hazard":
        # The data's own rows stand for themselves if they keep their level, so none may keep it.
        name, _, policy, _ = CURVES[one.curve]
        turns = {
            "b": "b = 1 - b",
            "arm": "ifelse(arm == 'hi', 'mid', ifelse(arm == 'lo', 'hi', 'lo'))",
        }
        found, wanted = (fit.policy(turns.get(name, policy)) for fit in (aimed, res))
        assert (abs(found.estimate - wanted.estimate) < 1e-4 * wanted.se).all()
        assert_allclose(found.unsupported, wanted.unsupported, atol=1e-9)


def episodes(data):
    """Split the follow-up. Only each unit's first row holds its confounders and treatment."""
    parts = []
    for start, stop in [(1, np.inf), (0, 0.3), (0.3, 1)]:
        rows = data[data.t > start].assign(start=start)
        ends = rows.t <= stop
        rows = rows.assign(t=rows.t.clip(upper=stop), e=rows.e * ends, status=rows.status * ends)
        if start:
            rows.loc[rows.id % 3 == 0, ["x", "kind", "a", "b", "arm", "c", "d"]] = np.nan
        parts.append(rows)
    return pd.concat(parts, ignore_index=True)


@law
def test_start_stop_rows(seed):
    one, res = draw(seed, outcomes=TIMED)
    target = episodes(one.options["target"]) if "target" in one.options else None
    split = replace(one, left="Surv(start, t,").using(episodes(one.data), unit="id", target=target)
    found = split.fit()
    assert_agree(split.tables(found), one.tables(res))
    assert_allclose(found.weights, res.weights[split.data.id], 1e-5)


@law
def test_a_fit_s_weights_given_to_ipw(seed):
    one, res = draw(seed, ["augment", "common_support"], methods=["eb", "e2b", "ipw"])
    shared = {key: value for key, value in one.options.items() if key in ipw.__kwdefaults__}
    given = replace(one, method="given", options=shared, data=one.data.assign(w=res.weights))
    names = ["contrast", "curve", "survival", "slope"]
    assert_agree(given.tables(), one.tables(res), names, ["estimate"])


@law
def test_a_policy_as_an_expression_and_as_a_function(seed):
    outcomes = sorted(set(OUTCOMES) - {"hazard"})
    one, res = draw(seed, ["estimand"], outcomes, methods=["eb", "e2b"])
    table = res.policy(dict(zip("ef", CURVES[one.curve][2:]))).drop(columns="policy")
    assert (table.changed > 0).all()
    assert_allclose(*np.split(table.select_dtypes("number").to_numpy(), 2), 1e-9)


@law
def test_saving_and_loading(seed):
    one, res = draw(seed)
    loaded = pickle.loads(pickle.dumps(res))
    assert_agree(one.tables(loaded), one.tables(res), rtol=1e-9)
    assert str(loaded.summary()) == str(res.summary())


@law
def test_pooling_copies_that_are_the_same(seed):
    one, res = draw(seed)
    names = ["contrast", "curve", "policy", "survival", "slope"]
    assert_agree(one.tables(pool([res, res])), one.tables(res), names, ["estimate", "se"], 1e-3)


@law
def test_editing_the_table_afterwards(seed):
    def asked(res):
        name, (dose, _) = CURVES[one.curve][:2]
        rule = f"{name} = ifelse(m > 2, {dose[name] if isinstance(dose, dict) else dose!r}, {name})"
        found = {"extra": res.balance("m").select_dtypes("number"), "rule": ""}
        with suppress(E2BError):
            found["rule"] = res.policy(rule).select_dtypes("number")
        return found | one.tables(res)

    one, res = draw(seed)
    wanted = asked(one.fit())
    for data in (one.data, one.options.get("target", one.data)):
        data.loc[:, ["x", "a", "m", "y", "t", "w"]] *= 2
    assert_agree(asked(res), wanted)
