"""Left-out residuals and leverages."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from e2bstats import DataError, eb
from e2bstats.regression.leverage import leave_out


@pytest.mark.parametrize("sizes", [[1] * 30, [2, 3, 3, 22]])
def test_left_out_residuals_match_refits(sizes):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, y = rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    q = np.linalg.qr(x)[0]
    ours = leave_out(q.__getitem__, 4, y - q @ q.T @ y, cluster if max(sizes) > 1 else None)[0]
    for out in cluster == np.arange(len(sizes))[:, None]:
        assert_allclose(
            ours[out], y[out] - x[out] @ np.linalg.lstsq(x[~out], y[~out])[0], rtol=1e-3
        )


@pytest.mark.parametrize("cluster", [None, np.array([0, 0, 1])])
@pytest.mark.parametrize("bad", [1.001, np.nan])
def test_a_leverage_above_one_is_refused(cluster, bad):
    whitened = np.array([[0.1], [0.2], [bad]])
    with pytest.raises(DataError, match="outside 0 to 1"):
        leave_out(whitened.__getitem__, 1, np.ones((3, 1)), cluster)


def test_a_gamma_curve_is_corrected_by_its_hat_values():
    """At a far dose with a small outcome, the fitted value's slope in the outcome passes 1."""
    rng = np.random.default_rng(0)
    a, y = np.r_[rng.normal(size=59), 9], np.r_[rng.gamma(2, size=59), 0.01]
    fit = eb("y ~ a | 1", {"y": y, "a": a}, family="gamma")
    c = sm.add_constant(a)
    model = sm.GLM(y, c, family=sm.families.Gamma(sm.families.links.Log()))
    hat = np.diag(c @ np.linalg.pinv(c))  # with this link, every row has the same precision
    params = fit.params.to_numpy()
    values = model.score_obs(params, scale=1) @ np.linalg.inv(model.hessian(params, scale=1))
    assert_allclose(fit.bse, np.linalg.norm(values / (1 - hat)[:, None], axis=0), rtol=1e-5)


@pytest.mark.parametrize("size", [None, 2, 10])
def test_tempered_residuals_are_left_out_ones_times_the_root_of_one_less_h_squared(size):
    rng = np.random.default_rng(0)
    u, residuals = np.linalg.qr(rng.standard_t(2, (40, 4)))[0], rng.normal(size=(40, 2))
    cluster = None if size is None else np.arange(40) // size
    codes = np.arange(40) if size is None else cluster
    hat = u @ u.T * np.equal.outer(codes, codes)
    expected = sqrtm(np.eye(40) - hat @ hat) @ np.linalg.solve(np.eye(40) - hat, residuals)
    found = leave_out(u.__getitem__, 4, residuals, cluster, tempered=True)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6)
