import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from e2bstats import E2BError, eb, ipw


@pytest.mark.parametrize("fixture", ["nhefs_eb", "curved_e2b"])
def test_theorem2_is_the_boxed_formula_by_automatic_differentiation(request, fixture):
    res = request.getfixturevalue(fixture)
    g, log_base, duals = (
        torch.tensor(v.to_numpy()) for v in (res.basis, res.log_base_weights, res.duals)
    )

    def scores(duals):
        return g * torch.exp(log_base - g @ duals)[:, None]

    bread = torch.linalg.inv(torch.func.jacrev(lambda d: scores(d).mean(0))(duals))
    covariance = bread @ (scores(duals).T @ scores(duals) / len(g)) @ bread
    slopes = torch.func.jacrev(lambda d: len(g) * torch.softmax(log_base - g @ d, 0))(duals)
    assert_allclose(
        res.weight_variance(), ((slopes @ covariance) * slopes).sum(1) / len(g), rtol=1e-6
    )


@pytest.mark.slow
def test_full_form_matches_repeated_sampling():
    rng, points = np.random.default_rng(0), np.array([[0, 0], [1, -1], [1, 1], [-0.5, 1.5]]).T
    weights, variances = [], []
    for _ in range(500):
        x, noise = rng.normal(size=(2, 1500))
        a = 0.25 * x + noise
        a[:4], x[:4] = points
        res = eb("y ~ a | x", {"y": noise, "a": a, "x": x}, vcov="fixed")
        weights.append(res.weights[:4])
        variances.append(res.weight_variance("full")[:4])
    assert_allclose(np.sqrt(np.mean(variances, 0)), np.std(weights, 0), rtol=0.12)


def test_copies_in_one_cluster_add_no_information(data):
    single = eb("y ~ a | x1", data).weight_variance("full")
    doubled = data.loc[data.index.repeat(2)]
    clustered = eb("y ~ a | x1", doubled, cluster=doubled.index).weight_variance("full")
    assert_allclose(clustered.iloc[::2], single * 400 / 399)


def test_weight_table(data):
    data.loc[3, "y"] = np.nan
    res = eb("y ~ a | x1", data)
    table = res.weight_table()
    assert list(table) == ["weight", "se_theorem2", "se", "lower", "upper"]
    assert table.loc[3].isna().all()
    assert_allclose(table.se**2, res.weight_variance("full"))
    assert_allclose(
        np.log(table.upper / table.weight), 1.959964 * table.se / table.weight, rtol=1e-6
    )


def test_baselines_have_no_weight_variance(data):
    with pytest.raises(E2BError, match="Only eb and e2b"):
        ipw("y ~ a | x1", data, propensity="linear").weight_variance()


@pytest.mark.parametrize("levels", [2, 3])
def test_the_ato_s_weights_vary_with_its_logistic_regression(levels):
    rng = np.random.default_rng(0)
    x, y, u = rng.normal(size=(3, 60))
    data = {"y": y, "x": x, "a": np.searchsorted([0, 0.8][: levels - 1], 0.7 * x + u)}

    def fit(s):
        return eb("y ~ C(a) | x", data, estimand="ATO", sampling_weights=s)

    res = fit(np.ones(60))
    slopes = [(fit(s).weights / (s / s.mean()) - res.weights) / 1e-6 for s in 1 + 1e-6 * np.eye(60)]
    assert_allclose(res.weight_variance("full"), np.sum(np.square(slopes), axis=0), rtol=1e-3)


@pytest.mark.parametrize("case", ["modifier", "overlap", "history", "drop-out"])
def test_a_weight_varies_with_the_regressions_behind_its_own_row_of_g(case):
    rng, n = np.random.default_rng(0), 400
    m, x, u, later, v, y = rng.normal(size=(6, n))
    data = pd.DataFrame(
        {"id": range(n), "t": 1, "m": m, "x": x + 0.5 * m, "a": 0.5 * x + u, "y": y}
    )
    formula, how = "y ~ a * m | m + x", {}
    if case == "overlap":
        data, how = data.assign(a=data.a > 0), {"estimand": "ATO"}
    elif case != "modifier":
        later = later - 0.4 * data.a
        second = data.assign(t=2, x=later, a=0.5 * later + v)[(case == "history") | (y < 1.2)]
        data, formula, how = (
            pd.concat([data, second]),
            "y ~ history(a) | x",
            {"unit": "id", "time": "t"},
        )
    cluster = data.id.to_numpy() % 25

    def log_ratios(s):
        res = eb(formula, data, sampling_weights=s, vcov="fixed", **how)
        analysed = res.weights[:n].notna().to_numpy()
        return np.log(res.weights[:n] / s[:n] * s[:n][analysed].mean())[analysed]

    start = log_ratios(np.ones(len(data)))
    slopes = [(log_ratios(1 + 1e-5 * (cluster == k)) - start) / 1e-5 for k in range(25)]
    found = eb(formula, data, cluster=cluster, **how).weight_table()[:n].dropna()
    wanted = np.linalg.norm(slopes, axis=0) * np.sqrt(25 / 24)
    # Those who left have a leverage correction, which a derivative lacks.
    assert_allclose(found.se / found.weight, wanted, rtol=5e-3 if case == "drop-out" else 1e-4)
