"""Agreement with stored results of R's WeightIt 2.0.0 and cobalt 4.6.3."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import DATA
from numpy.testing import assert_allclose

from e2bstats import datasets, eb

EXPECTED = json.loads((DATA / "nhefs_weightit.json").read_text())["cases"]
WEIGHTS = pd.read_csv(DATA / "nhefs_weightit_weights.csv")
X = "sex + race + age + factor(education) + smokeintensity + smokeyrs + factor(active) + wt71"
ALL, A = f"{X} + factor(exercise)", "smkintensity82_71"
CASES = {
    "cont": (f"wt82_71 ~ {A} | {ALL}", {}, None),
    "cont_quadratic": (f"wt82_71 ~ {A} + I({A}^2) | {ALL}", {"marginal_moments": 2}, None),
    "cont_moments2": (f"wt82_71 ~ {A} | {ALL}", {"moments": 2}, None),
    "cont_sweights": (f"wt82_71 ~ {A} | {ALL}", {"sampling_weights": "sw"}, None),
    "cont_cluster": (f"wt82_71 ~ {A} | {ALL}", {"cluster": "cl"}, None),
    "cont_logit": (f"death ~ {A} | {ALL}", {"family": "binomial"}, None),
    "cont_base": (f"wt82_71 ~ {A} | {ALL}", {"base_weights": "sw"}, None),
    "binary_ate": (f"wt82_71 ~ qsmk | {ALL}", {}, "qsmk"),
    "binary_att": (f"wt82_71 ~ qsmk | {ALL}", {"estimand": "ATT"}, "qsmk"),
    "multi_ate": (f"wt82_71 ~ factor(exercise) | {X}", {}, "exercise"),
}


@pytest.mark.parametrize("case", EXPECTED)
def test_matches_weightit(case):
    data = datasets.nhefs().eval("sw = 1 + seqn % 3").eval("cl = seqn % 97")
    formula, options, groups = CASES[case]
    sandwich, fixed = (eb(formula, data, vcov=v, **options) for v in ("sandwich", "fixed"))
    ours, theirs = sandwich.weights, WEIGHTS[case]
    if groups:  # WeightIt gives each group the same total
        ours, theirs = (w / w.groupby(data[groups]).transform("mean") for w in (ours, theirs))
    else:
        assert_allclose(sandwich.ess, EXPECTED[case]["ess"], rtol=1e-8)
    assert_allclose(ours, theirs, rtol=1e-8)
    assert_allclose(sandwich.params, EXPECTED[case]["coef"], rtol=1e-8)
    assert_allclose(sandwich.bse, EXPECTED[case]["se_mest"], rtol=1e-6)
    assert_allclose(fixed.bse, EXPECTED[case]["se_hc0"], rtol=1e-6)


def test_unadjusted_correlations_match_cobalt(nhefs_eb):
    ours, theirs = nhefs_eb.balance()["corr_before"], EXPECTED["cont"]["bal_tab_unadjusted_corr"]
    assert_allclose(ours[["age", "wt71"]], [theirs["age"], theirs["wt71"]], rtol=1e-10)
    binary = ours[["sex", "C(education)[T.3]"]] * np.sqrt(1566 / 1565)
    assert_allclose(binary, [theirs["sex"], theirs["education_3"]], rtol=1e-10)
