import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

from e2bstats import E2BError, datasets, eb, ipw, permutation_weighting

F = "y ~ a | x1 + x2"


def stabilized(data):
    residuals = smf.ols("a ~ x1 + x2", data).fit().resid
    above = norm.pdf(data.a, data.a.mean(), data.a.std(ddof=0))
    return above / norm.pdf(residuals, 0, residuals.std(ddof=0))


def test_linear_ipw_is_the_winsorized_density_ratio(data):
    expected = np.clip(stabilized(data), *np.quantile(stabilized(data), [0.05, 0.95]))
    res = ipw(F, data, propensity="linear")
    assert_allclose(res.weights, expected / expected.mean(), rtol=1e-3)
    assert_allclose(res.bse, smf.wls("y ~ a", data, weights=res.weights).fit(cov_type="HC3").bse)
    assert "treating the weights as known" in str(res.summary())


def test_binary_ipw_uses_the_logistic_model(data):
    data["a"] = (data.a > 0) * 1
    p = smf.logit("a ~ x1 + x2", data).fit(disp=0).predict()
    expected = np.where(data.a, data.a.mean() / p, (1 - data.a.mean()) / (1 - p))
    assert_allclose(
        ipw(F, data, propensity="linear", trim=0).weights, expected / expected.mean(), rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [ipw, permutation_weighting])
@pytest.mark.parametrize("binary", [False, True])
def test_baselines_reduce_imbalance_and_repeat(method, binary):
    data = datasets.simulate("curved", 800, 0).data
    data["a"] = data.a > 0 if binary else data.a
    res = method(F, data)
    balance = res.balance().loc["x1"]
    assert abs(balance.corr_after) < 0.7 * abs(balance.corr_before)
    assert method(F, data).weights.equals(res.weights)


def test_own_classifier_is_copied_not_fitted(data):
    classifier = LogisticRegression()
    res = permutation_weighting(F, data, classifier=classifier)
    assert not hasattr(classifier, "coef_")
    assert np.corrcoef(np.log(res.weights), np.log(stabilized(data)))[0, 1] > 0.7


def test_stabilized_base_weights():
    data = datasets.simulate("mild", 2000, 0).data
    res = eb(F, data, base_weights="stabilized")
    assert np.corrcoef(res.log_base_weights, np.log(stabilized(data)))[0, 1] > 0.9
    assert res.balance()["corr_after"].abs().max() < 1e-8


def test_sandwich_is_refused_with_a_reason(data):
    with pytest.raises(E2BError, match="bootstrap"):
        ipw(F, data, vcov="sandwich")
