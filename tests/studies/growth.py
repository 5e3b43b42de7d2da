"""Time each public call at a usual size and at ten times it; and time the refusals.

python tests/studies/growth.py calls --sizes rows confounders treatments levels periods
python tests/studies/growth.py refusals

`calls` lists those that take over a second at the larger size, and flags any that grew more than
thirty times. Where constraints grow, solving for them grows with their square or cube.
"""

import time
import tracemalloc
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from harness import arguments, header, row

import e2bstats
from e2bstats import E2BError, e2b, eb, ipw

USUAL = {"rows": 10_000, "confounders": 10, "treatments": 3, "levels": 20, "periods": 5}
QUESTIONS = [
    "summary",
    "tidy",
    "glance",
    "curve",
    "test_curve",
    "average_slope",
    "balance",
    "overlap",
    "weight_table",
    "weight_variance",
    "plot_curve",
    "plot_balance",
    "plot_weights",
    "plot_overlap",
]


def design(rows=5000, confounders=3, treatments=1, levels=0, periods=0, joined=" + "):
    """Return a formula, a table and keywords."""
    rng = np.random.default_rng(0)
    n = rows * max(periods, 1)
    data = pd.DataFrame(rng.normal(size=(n, confounders))).add_prefix("x")
    right = " + ".join(data)
    doses = {f"a{k}": 0.1 * data.x0 + rng.normal(size=n) for k in range(treatments)}
    data = data.assign(**doses, y=data.x0 + doses["a0"] + rng.normal(size=n))
    if levels:
        return f"y ~ a0 | {right} + C(g)", data.assign(g=rng.integers(levels, size=n)), {}
    if periods:
        data = data.assign(id=np.arange(n) % rows, t=np.arange(n) // rows)
        data["y"] = data.groupby("id").y.transform("sum")
        return f"y ~ cumulative(a0) | {right}", data, {"unit": "id", "time": "t"}
    return f"y ~ {joined.join(doses)} | {right}", data, {}


def seconds(call):
    """Return the time of a call, and its result or its refusal."""
    start = time.perf_counter()
    try:
        result = call()
    except E2BError as error:
        result = error
    plt.close("all")
    return time.perf_counter() - start, result


def every_call(formula, data, options):
    times = {"ipw": seconds(partial(ipw, formula, data, **options))[0]}
    high, low = ({"a0": 1}, {"a0": 0}) if "a1" in data else (1, 0)
    for method in (eb, e2b):
        name = method.__name__
        times[name], res = seconds(partial(method, formula, data, progress=False, **options))
        if isinstance(res, E2BError):
            continue
        asked = {question: getattr(res, question) for question in QUESTIONS} | {
            "contrast": partial(res.contrast, high, low),
            "sensitivity": partial(res.sensitivity, high, low),
            "policy": partial(res.policy, "a0 = a0 - 0.1"),
            "local slope": partial(res.average_slope, local=True),
            "outcome_model": partial(getattr, res, "outcome_model"),
            "compare": partial(e2bstats.compare, {"one": res, "other": res}),
            "pool": lambda res=res: e2bstats.pool([res, res]).summary(),
        }
        times |= {f"{name}, {question}": seconds(call)[0] for question, call in asked.items()}
    return times


def calls(args):
    every_call(*design(300))  # imports the libraries
    header("Size", "Call", "Usual", "Ten times")
    for size in args.sizes:
        usual, large = (every_call(*design(**{size: k * USUAL[size]})) for k in (1, 10))
        for call, later in large.items():
            if later > 1:
                flag = ", steep" * (later > 30 * usual[call])
                row(f"{USUAL[size]:,} {size}", call, f"{usual[call]:.2f} s", f"{later:.1f} s{flag}")


def refusals(args):
    header("Input", "`eb`", "`e2b`", "Peak memory")
    wide = design(20_000, 400)
    cases = {
        "Ten crossed treatments": design(1000, treatments=10, joined=" * "),
        "Fourteen, with 100,000 rows": design(100_000, treatments=14, joined=" * "),
        "Twenty": design(1000, treatments=20, joined=" * "),
        "6,000 levels": design(100_000, levels=6000),
        "Products of 400 confounders": (*wide[:2], {"interactions": True}),
        "More confounders than rows": design(500, 1000),
        "100 treatments and 200 confounders": design(50_000, 200, 100),
        "Each of 200 periods in the curve": (
            "y ~ history(a0) | x0 + x1",
            *design(500, periods=200)[1:],
        ),
    }
    for name, (formula, data, options) in cases.items():
        found = [seconds(partial(m, formula, data, progress=False, **options)) for m in (eb, e2b)]
        assert all(isinstance(result, E2BError) for _, result in found), name
        tracemalloc.start()
        seconds(partial(eb, formula, data, **options))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(name, *(f"{spent:.2f} s" for spent, _ in found), f"{peak / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    parts = {"calls": calls, "refusals": refusals}
    chosen = arguments(__doc__, 1, parts, sizes={"nargs": "+", "default": list(USUAL)})
    for part in chosen.parts:
        parts[part](chosen)
