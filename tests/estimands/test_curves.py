"""Curves, bands and tests of shape."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import E2BError, SupportWarning, eb

F = "y ~ a | x1 + x2"
Q = "y ~ a + I(a**2) | x1 + x2"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ ns(a, 3) | x1", {}),
        ("I(y > 0) ~ poly(a, 2) | x1", {"family": "binomial"}),
        ("I(y > 0) ~ a | x1", {"family": "binomial", "smoother": "local_linear"}),
    ],
)
def test_derivative_is_the_limit_of_a_contrast(data, formula, options):
    res = eb(formula, data, **options)
    slope, step = res.curve([0.3], derivative=True), res.contrast(0.3001, 0.2999)
    assert_allclose(slope[["estimate", "se"]], step[["estimate", "se"]] / 2e-4, rtol=1e-4)


def test_band_of_a_line_lies_between_pointwise_and_scheffe(data):
    res = eb(F, data)
    band = res.curve(simultaneous=True)
    assert 2.2 < ((band.upper - band.estimate) / band.se).mean() < np.sqrt(stats.chi2.ppf(0.95, 2))
    assert_allclose(
        res.contrast(2, 0)[["estimate", "se"]].iloc[0], [2 * res.params["a"], 2 * res.bse["a"]]
    )


def test_curve_tests_are_wald_tests_of_the_coefficients(data):
    res = eb(Q, data)
    flat = res.outcome_model.wald_test(np.eye(3)[1:], scalar=True)
    assert (res.test_curve("flat").statistic, res.test_curve().df) == pytest.approx(
        (flat.statistic, 2)
    )
    assert res.test_curve("linear").pvalue == pytest.approx(res.pvalues.iloc[2])
    with pytest.raises(E2BError, match="straight line"):
        eb(F, data).test_curve("linear")


def test_doses_without_support_are_flagged(data):
    res = eb("y ~ bs(a, df=4) | x1", data)
    with pytest.warns(SupportWarning, match="outside the data"):
        far = res.curve([10]).estimate[0]
    outer = np.linspace(1, 2, 4)  # beyond the last knot, the spline is one cubic
    assert far == pytest.approx(np.polyval(np.polyfit(outer, res.curve(outer).estimate, 3), 10))
    with pytest.warns(SupportWarning, match="effective sample size under"):
        res.contrast(data.a.max(), 0)
