"""Random analyses for the laws, and the reasons for which some must be refused."""

import re
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.naive_bayes import GaussianNB

from e2bstats import BalanceError, E2BError, e2b, eb, ipw, permutation_weighting

N = 360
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
# With two visits, these have a value after each dose.
BY_PERIOD = {
    "events": ("Surv(ended) ~ {}", {}),
    "causes": ("Surv(fate) ~ {}", {"cause": 1}),
    "measured": ("v ~ {}", {}),
}
ONCE = dict(OUTCOMES)
OUTCOMES |= BY_PERIOD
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
OVER_TIME = {
    "history(a)": DOSE,
    "cumulative(a) * x": DOSE,
    "ns(cumulative(a), 2)": DOSE,
    "history(b)": CURVES["b"],
    "cumulative(b) + latest(b):x": CURVES["b"],
    "history(arm)": CURVES["arm"],
}
RUNNING = {
    "latest(a)": DOSE,
    "latest(a) * x": DOSE,
    "ns(latest(a), 2)": DOSE,
    "latest(b) + cumulative(b)": ("b", [1, 0], "(lag(b) == 1) | (z > 0)", None),
    "latest(arm)": CURVES["arm"],
}
SINGLE = dict(CURVES)
CURVES |= JOINT | OVER_TIME | RUNNING
FAMILIES = {"single": SINGLE, "joint": JOINT, "time": OVER_TIME, "sequential": RUNNING}
FAMILIES["panel"] = SINGLE | JOINT
OUTCOMES_OF = dict.fromkeys(("single", "joint"), ONCE) | {"panel": ["mean"]}
OUTCOMES_OF |= {"time": [name for name in ONCE if name not in TIMED], "sequential": BY_PERIOD}
SEVERAL = "a * c", "(b + d) * x", "d * I(a / 2) + I(a * c)"
METHODS = {
    "eb": (eb, {}),
    "e2b": (e2b, {}),
    "ipw": (ipw, {"propensity": "linear", "trim": 0}),
    "given": (ipw, {"weights": "w"}),
    "permutation": (permutation_weighting, {"classifier": GaussianNB()}),
}
DETERMINED = "eb", "e2b", "ipw", "given"  # permutations follow the order of the rows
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
    {"periods": ...},
    {"carry_forward": 1},
    {"absorb": ["site", "shift"]},
    {"cluster": ["site", "shift"]},
]
RESPONSES = ["y", "e", "k", "status"]


def arms(a):
    return np.array(["lo", "mid", "hi"])[np.searchsorted([4.6, 5.5], a)]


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
        arm=arms(a),
        g=rng.choice(["u", "v"], n),
        site=rng.integers(40, size=n),
        w=np.exp(-0.2 * x * (a - 5)),
        id=np.arange(n),
        c=0.2 * z + 0.3 * u + other.normal(size=n),
        d=np.where(0.3 * x + other.logistic(size=n) > 0, "on", "off"),
        region=lambda d: d.site % 5,
        chosen=other.random(n) < 0.9,
        next_z=0.4 * z - 0.3 * u + other.normal(size=n),
        next_a=lambda d: 5 + 0.3 * d.next_z + other.normal(size=n),
        stays=other.random(n) < 0.93,
        shift=other.integers(25, size=n),
    )


def two_visits(data, by_period=False):
    """Return a long table. Its first rows are the units', in their order."""
    first = data.assign(person=np.arange(len(data)), visit="Week 4")
    first = first.assign(fate=first.status * (first.t < 0.3), v=first.y)
    first.loc[~first.stays, RESPONSES] = np.nan
    second = first.assign(visit="Week 12", z=first.next_z, a=first.next_a)
    second = second.assign(b=1 * (second.a > 5), arm=arms(second.a))
    second = second.assign(fate=data.status * (first.t < 1), v=first.v / 2 + first.c)
    second = second.assign(w=first.get("next_w", first.w))
    goes_on = first.stays & ~(by_period & (first.fate > 0))
    return pd.concat([first, second[goes_on]]).assign(ended=lambda d: np.sign(d.fate))


@dataclass(frozen=True)
class Analysis:
    outcome: str
    curve: str
    method: str
    options: dict
    data: pd.DataFrame
    left: str = ""
    written: str = ""  # the curve in other words

    def fit(self):
        (formula, asked), (function, settings) = OUTCOMES[self.outcome], METHODS[self.method]
        formula = formula.replace("Surv(t,", self.left or "Surv(t,").format(
            self.written or self.curve
        )
        data, options = self.data, asked | settings | self.options
        if self.curve in OVER_TIME | RUNNING:
            if not isinstance(options.get("subset", ""), str):
                data, options = (
                    data.assign(chosen=options["subset"]),
                    options | {"subset": "chosen"},
                )
            data, options = (
                two_visits(data, self.outcome in ("events", "causes")),
                options | {"unit": "person", "time": "visit"},
            )
        return function(f"{formula} | x + z + kind", data, **options)

    def weights(self, res):
        """Return the weight of each row of `data`."""
        return res.weights.iloc[: len(self.data)]

    def with_weights(self, res):
        """Return `data` with a fit's weights as w, and any of a second period as next_w."""
        data = self.data.assign(w=self.weights(res))
        if self.curve in RUNNING:
            return data.assign(next_w=res.weights.iloc[len(data) :])
        return data

    def refusals(self):
        """Return some words of each reason that there is to refuse the fit."""
        asked, method, name = self.options, self.method, CURVES[self.curve][0]
        over_time, several = self.curve in OVER_TIME | RUNNING, self.curve in SEVERAL
        estimand, modified = asked.get("estimand"), self.curve in JOINT or "x" in self.curve
        aims, reweighs = "target" in asked, "missing_outcome" in asked
        trims, smooths = "common_support" in asked, "smoother" in asked
        absorbs, two_way = "absorb" in asked, isinstance(asked.get("cluster"), list)
        rules = {
            "what was sampled": two_way and (aims or "strata" in asked),
            "must add to its mean": absorbs and self.outcome not in ("mean", "measured"),
            "its own future": absorbs and over_time,
            "nothing to aim": absorbs and (aims or estimand or trims or reweighs),
            "a coefficient for every": absorbs and method in ("ipw", "permutation"),
            "windows would part": absorbs and smooths,
            "serves only e2b": absorbs and "augment" in asked,
            "about a long table": {"periods", "carry_forward"} & {*asked} and not over_time,
            "each choose the population": (aims and (estimand or trims))
            or (trims and reweighs)
            or (estimand == "ATO" and (trims or reweighs)),
            "would ignore the error": "augment" in asked and asked.get("vcov") == "fixed",
            "no balance constraints": (aims or reweighs) and method in ("ipw", "permutation"),
            "take neither": estimand == "ATO" and method == "ipw",
            "all units at baseline": over_time and (aims or estimand or trims),
            "balanced one by one": self.curve in RUNNING
            and {"augment", "smoother", "tol", "balance_curve"} & {*asked},
            "past from its future": over_time and method == "permutation",
            "levels of one treatment": several and (estimand or trims),
            "binary or categorical treatment": name == "a" and (estimand or trims),
            "A Cox model has no": self.outcome == "hazard" and (smooths or "augment" in asked),
            "a curve in one variable": smooths and (modified or over_time),
            "smoother needs a continuous": smooths and name != "a",
            "Give it one term": smooths and self.curve != "a",
        }
        return [words for words, applies in rules.items() if applies]

    def unanswered(self):
        """Return some words of the reasons to refuse each of the `tables`, where there are any."""
        asked, name = self.options, CURVES[self.curve][0]
        over_time, cox = self.curve in OVER_TIME, self.outcome == "hazard"
        running = self.curve in RUNNING
        balances = self.method in ("eb", "e2b") or "augment" in asked
        interacts = self.curve in ("a * c", "d * I(a / 2) + I(a * c)", "ns(cumulative(a), 2)")
        rules = [
            ("policy", "only e2b lets", "absorb" in asked and self.method != "e2b"),
            ("sensitivity", "none for that yet", "absorb" in asked),
            ("policy", "which a Cox fit lacks", cox),
            ("overlap", "needs weights that are balanced", running and not balances),
            ("survival", "needs Surv", self.outcome == "measured"),
            ("sensitivity", "one set of weights", running),
            ("additive", "several treatments", running),
            ("policy", "as a plain outcome", over_time and self.outcome in ("rate", "trials")),
            ("policy", "Fill it in", "(z > 0)" in CURVES[self.curve][2] and "missing" in asked),
            ("policy", "no meaning in it", asked.get("estimand") == "ATO"),
            ("policy", "needs weights that are balanced", not balances),
            ("survival", "needs a Cox fit", self.outcome not in TIMED and not running),
            ("slope", "slope", name != "a" or running),
            ("sensitivity", "none yet", over_time),
            ("additive", "nothing to test|Cox", not interacts or cox),
        ]
        of_policies = [(words, applies) for table, words, applies in rules if table == "policy"]
        rules += [
            ("compared", words, applies) for words, applies in of_policies if "Cox" not in words
        ]
        rules += [("local", words, applies) for words, applies in of_policies]
        rules.append(("local", "slope", name != "a" or over_time or running))
        rules.append(("risks", "belongs to its horizon", self.outcome == "mean_time"))
        found = {}
        for table, words, applies in rules:
            if applies:
                found.setdefault(table, []).append(words)
        return found

    def using(self, data=None, **options):
        merged = {
            key: value for key, value in (self.options | options).items() if value is not None
        }
        return replace(self, data=self.data if data is None else data, options=merged)

    def tables(self, res=None, names=None):
        """Return every table of the result, or the words of its refusal."""
        res, (_, doses, policy, _) = res or self.fit(), CURVES[self.curve]
        at = doses[0] if isinstance(doses[0], dict) else doses
        running, name = self.curve in RUNNING, CURVES[self.curve][0]
        same = f"{name} = {name}"
        times = [0.4, 1] if self.outcome in TIMED else None
        if running:  # a period ends when the next begins, if they are listed
            ends = "periods" in self.options and self.outcome != "measured"
            times = (
                [12, 20]
                if ends
                else [4, 12]
                if "periods" in self.options
                else ["Week 4", "Week 12"]
            )
        calls = {
            "contrast": lambda: res.contrast(*doses),
            "curve": lambda: res.curve(at),
            "tidy": res.tidy,
            "slope": res.average_slope,
            "local": lambda: res.average_slope(local=True),
            "policy": lambda: res.policy(policy),
            "compared": lambda: res.policy(policy, reference=same, scale="difference", time=times),
            "risks": lambda: res.contrast(*doses, time=times),
            "survival": lambda: res.survival(times or [1], at, proportional=running),
            "sensitivity": lambda: res.sensitivity(*doses),
            "balance": res.balance,
            "overlap": lambda: res.overlap(None if "absorb" in self.options else at)[
                ["ess", "worst_gap"]
            ],
            "test": lambda: pd.DataFrame({"pvalue": [res.test_curve().pvalue]}),
            "additive": lambda: pd.DataFrame(
                {"pvalue": [res.test_curve("additive", scale="difference").pvalue]}
            ),
            "glance": lambda: res.glance().drop(columns="dropped"),
        }
        refused = self.unanswered()
        return {
            name: refusal(call, refused[name])
            if name in refused
            else call().select_dtypes("number")
            for name, call in calls.items()
            if name in (names or calls)
        }


def refusal(call, reasons):
    """Return the words of an error that must come, for one of these reasons."""
    with pytest.raises(E2BError, match="|".join(reasons)) as caught:
        call()
    return re.search("|".join(reasons), str(caught.value))[0]


@contextmanager
def unless_the_data_cannot():
    """Let pass the two refusals that depend on the values: of exact balance, and of separation."""
    try:
        yield
    except E2BError as error:
        if not (isinstance(error, BalanceError) or "has no finite fit" in str(error)):
            raise


def draw(seed, without=(), outcomes=tuple(OUTCOMES), curves=tuple(CURVES), methods=DETERMINED):
    """Return the first random analysis that has no reason to be refused, and its result.

    Those that have one are checked on the way.
    """
    family, *numbers = seed
    rng = np.random.default_rng(numbers)
    curves = [curve for curve in curves if curve in FAMILIES[family]]
    outcomes = [outcome for outcome in outcomes if outcome in OUTCOMES_OF[family]]
    while True:
        analysis = random_analysis(rng, without, outcomes, curves, methods, family)
        if reasons := analysis.refusals():
            refusal(analysis.fit, reasons)
            continue
        with unless_the_data_cannot():
            print(analysis.outcome, analysis.curve, analysis.method, list(analysis.options))
            return analysis, analysis.fit()


def random_analysis(rng, without, outcomes, curves, methods, family):
    outcome, curve, method = (str(rng.choice(list(some))) for some in (outcomes, curves, methods))
    known = set(METHODS[method][0].__kwdefaults__) - set(without)
    picked = [option for option in OPTIONS if rng.random() < 0.2 and set(option) <= known]
    picked += [{"absorb": ["site", "shift"]}] * (family == "panel")
    options, data = {k: v for option in picked for k, v in option.items()}, table(rng)
    if options.get("estimand") == "ATT":
        options["focal"] = CURVES[curve][1][0]
    else:
        options.pop("focal", None)
    if "target" in options:
        options["target"] = table(rng, 200).query("x > -1")
    if "periods" in options:
        options["periods"] = [4, 12, 20]
    if "missing_outcome" in options:
        data.loc[rng.random(N) < 0.1, RESPONSES] = np.nan
    if "missing" in options:
        data.loc[rng.random(N) < 0.15, "z"] = np.nan
    return Analysis(outcome, curve, method, options, data)


def assert_agree(found, wanted, names=None, columns=None, rtol=1e-5):
    for name in names or wanted:
        ours, other = found[name], wanted[name]
        if isinstance(ours, str) or isinstance(other, str):
            assert ours == other, name
            continue
        shared = [column for column in columns or other if column in other]
        ours = ours.loc[other.index] if name == "balance" else ours
        assert_allclose(ours[shared], other[shared], rtol, rtol, err_msg=f"{name}: {shared}")
