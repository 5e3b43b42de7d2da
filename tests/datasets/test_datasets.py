import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from e2bstats import datasets


@pytest.mark.parametrize("design", ["linear", "nonlinear", "curved", "mild", "speed"])
def test_true_curve_is_what_the_right_regression_finds(design):
    sim = datasets.simulate(design, 100_000, 1)
    formula = sim.formula.replace("|", "+") + " + I(x3**2) + np.sin(2 * x2) + a:x1"
    fit = smf.ols(formula, sim.data).fit()
    doses = [-1, 0, 1]
    assert_allclose(
        [fit.predict(sim.data.assign(a=d)).mean() for d in doses], sim.curve(doses), atol=0.03
    )
    assert datasets.simulate(design, 10, 1).data.equals(datasets.simulate(design, 10, 1).data)


def test_nhefs():
    data = datasets.nhefs()
    assert data.shape == (1566, 14)
    assert np.isfinite(data).all().all()
