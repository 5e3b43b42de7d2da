"""Local kernel regression and its bandwidth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import eb

F = "y ~ a | x1 + x2"


@pytest.mark.parametrize("smoother", ["local_linear", "local_constant"])
def test_smoother_is_a_kernel_weighted_fit(data, smoother):
    res = eb(F, data, smoother=smoother, bandwidth=0.5)
    for dose in (-1.0, 0.123, 1.4):
        w = res.weights * stats.norm.pdf(data.a, dose, 0.5)
        expected = np.polyfit(data.a - dose, data.y, smoother == "local_linear", w=np.sqrt(w))[-1]
        assert res.curve(dose).estimate[0] == pytest.approx(expected, abs=1e-3)


def test_bandwidth_follows_the_curve():
    rng = np.random.default_rng(0)
    a, x, noise = rng.normal(size=(3, 2000))
    wavy, straight = (
        eb("y ~ a | x", {"y": y + x + 0.3 * noise, "a": a, "x": x}, smoother="local_linear")
        for y in (np.sin(4 * a), a)
    )
    assert wavy._fit.regression.smoother.bandwidth < straight._fit.regression.smoother.bandwidth / 2
    assert_allclose(wavy.curve([0.4, 0.8]).estimate, np.sin([1.6, 3.2]), atol=0.25)


def test_smoother_tests_tell_a_bend_from_a_line(data):
    line, bent = (
        eb(F, data.assign(y=data.y + k * data.a**2), smoother="local_linear") for k in (0, 1)
    )
    assert bent.test_curve("linear").pvalue < 0.001 < line.test_curve("linear").pvalue
    assert line.test_curve("flat").pvalue < 0.001
