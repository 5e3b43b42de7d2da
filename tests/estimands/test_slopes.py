"""No slope where there is none: at jumps, kinks and the edge of a transform's domain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from e2bstats import E2BError, SupportWarning, eb


@pytest.fixture
def data(data):
    return data.assign(a=np.maximum(data.a + 1, 0), d=lambda t: t.a)


@pytest.mark.parametrize(
    ("term", "at", "derivative"),
    [
        ("I(a > 0)", 0, np.zeros_like),
        ("I(a >= 1)", 1, np.zeros_like),
        ("np.sign(a - 1)", 1, np.zeros_like),
        ("np.maximum(a - 1, 0)", 1, np.ones_like),
        ("sqrt(a)", 0, lambda a: 0.5 / np.sqrt(a)),
        ("np.cbrt(a - 1)", 1, lambda a: np.cbrt(a - 1) ** -2 / 3),
    ],
)
def test_a_slope_is_right_beside_a_break_and_absent_at_it(data, term, at, derivative):
    res = eb(f"y ~ a + {term} | x1", data, by=np.arange(400) % 2)
    doses = at + np.array([0, 1e-6, 1e-4, 1e-3, 0.5])
    with pytest.warns(SupportWarning, match=f"no slope at dose {at}:"):
        table = res.curve(doses, derivative=True, simultaneous=True)[:5]
    assert table[["estimate", "se", "lower", "upper"]].isna().sum().tolist() == [1] * 4
    line = res.params["by[0]:a"]
    own = res.params[1:3].drop("by[0]:a").item()
    assert_allclose(table.estimate[1:], line + own * derivative(doses[1:]), rtol=1e-5)
    with pytest.raises(E2BError, match="jump or a kink there, or is at the edge"):
        res.curve([at], derivative=True)


@pytest.mark.parametrize(
    "basis", ["ns(a, knots=1)", "bs(a, knots=1, degree=2)", "cr(a, knots=[1])"]
)
def test_a_spline_has_a_slope_at_its_knots_and_ends(data, basis):
    res, doses = eb(f"y ~ {basis} | x1", data), np.array([0, 1, data.a.max()])
    step = res.contrast(doses + 1e-7, doses - 1e-7).estimate / 2e-7
    assert_allclose(res.curve(doses, derivative=True).estimate, step, rtol=1e-4)


def test_a_dose_outside_the_domain_is_named(data):
    with pytest.raises(E2BError, match=r"not defined at dose -2\."):
        eb("y ~ sqrt(a) | x1", data).curve([1, -2, 3])
