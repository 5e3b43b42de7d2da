"""Messages give the cause, and remedies that work. `studies/remedies.py` follows them through."""

import re

import numpy as np
import pytest

from e2bstats import (
    BalanceError,
    DataWarning,
    eb,
)


def remedies(formula, data, **options):
    with pytest.raises(BalanceError) as caught:
        eb(formula, data, **options)
    message = str(caught.value)
    found = re.sub(r" \(.*?\)", "", message.split("Tried and feasible: ")[1])
    found = re.split(r"\.(?: |$)", found)[0].split("; ")
    return message, [eval(f"dict({words})") for words in found]


def test_every_remedy_that_is_named_works(data):
    top = data.a.rank(ascending=False)
    data = data.assign(site=np.where(top <= 40, "aa", np.where(data.x5 > 0, "b", "c")))
    data = data.assign(gaps=data.x2.mask(top <= 3), g=np.arange(400) % 2, t=top <= 150)
    cases = [
        ("y ~ a | x1 + site", {}, r"site\[aa\] has 40 rows, all above", ["tol"]),
        ("y ~ a | x1 + site", {"by": "g"}, "Where g is 0", ["tol"]),
        ("y ~ a | gaps", {"missing": "indicator"}, r"is_missing\(gaps\) has 3 rows", ["tol"]),
        (
            "y ~ t | site",
            {},
            "40 rows, none with t = False",
            ["estimand"] * 2 + ["common_support", "tol"],
        ),
    ]
    for formula, options, cause, kinds in cases:
        message, found = remedies(formula, data, **options)
        assert re.search(cause, message)
        assert [next(iter(remedy)) for remedy in found] == kinds
        for remedy in found:
            after = eb(formula, data, **options, **remedy).glance().worst_imbalance[0]
            assert after <= remedy.get("tol", 0) + 1e-8
    assert remedies("y ~ a | x1 + site", data, tol=0.1)[1][0]["tol"] > 0.1


def test_missing_indicators_are_said_to_leave_confounding(data):
    with pytest.warns(DataWarning, match=r"leaves the confounding by .*x1: 40.*pool\(\)"):
        eb("y ~ a | x1", data.assign(x1=data.x1.mask(data.index < 40)), missing="indicator")


def test_nobody_is_advised_to_add_rows_for_the_dead(data):
    long = data.assign(id=data.index // 2, t=data.index % 2, y=data.index // 2 % 2)
    with pytest.warns(DataWarning, match="adding rows for them would create immortal-time bias"):
        eb("y ~ history(a) | x1", long.query("t == 0 or id > 20"), unit="id", time="t")
