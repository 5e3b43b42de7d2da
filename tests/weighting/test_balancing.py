"""The solver and the balance options."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from threadpoolctl import threadpool_limits

from e2bstats import BalanceError, BalanceWarning, E2BError, datasets, e2b, eb

F = "y ~ a | x1 + x2 + x3"


def corr(u, v, w):
    c = np.cov(u, v, aweights=w)
    return c[0, 1] / np.sqrt(c[0, 0] * c[1, 1])


def test_exact_balance_and_the_form_of_the_weights(data):
    res = eb(F, data, base_weights=np.exp(data.x4))
    assert max(abs(corr(data.a, data[x], res.weights)) for x in ("x1", "x2", "x3")) < 1e-9
    assert list(res.basis) == ["x1", "x2", "x3", "a", "a:x1", "a:x2", "a:x3"]
    assert_allclose(res.weights @ res.basis, 0, atol=1e-7)
    assert_allclose(res.log_base_weights, data.x4)
    assert_allclose(res.weights, 400 * softmax(res.log_base_weights - res.basis @ res.duals))


def test_higher_terms_are_balanced(data):
    w = eb(F, data, moments=2, interactions=True).weights
    for term in (data.x1**2, data.x1 * data.x3):
        assert abs(corr(data.a, term, w)) < 1e-9
    w = eb("y ~ a + I(a**2) | x1 + x2", data, balance_curve=True).weights
    assert abs(corr(data.a**2, data.x1, w)) < 1e-9
    w = eb(F, data, marginal_moments=3).weights
    assert_allclose(np.average(data.a**3, weights=w), np.mean(data.a**3))


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_penalized_solution_is_the_optimum_on_the_stated_scale(data, norm):
    res = eb(F, data, penalty=0.05, penalty_norm=norm)
    g, product = res.basis.to_numpy(), res.basis.columns.str.contains(":")

    def objective(parts):  # λ = positive part - negative part makes the L1 term smooth
        duals = parts[:7] - parts[7:]
        size = (parts[:7] + parts[7:]) if norm == "l1" else duals**2 / 2
        return logsumexp(-g @ duals) + 0.05 * size[product].sum()

    best = minimize(objective, np.zeros(14), bounds=[(0, None)] * 14, tol=1e-14).x
    assert_allclose(res.duals, best[:7] - best[7:], atol=1e-5)


@pytest.mark.parametrize("tol", [0.02, 0.1])
def test_tol_bounds_the_correlation_and_is_used_up(tol):
    sim = datasets.simulate("linear", 500, 3)
    worst = eb(sim.formula, sim.data, tol=tol).balance()["corr_after"].abs().max()
    assert 0.9 * tol < worst <= tol + 1e-8


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_tol_bounds_mean_differences(data, estimand):
    res = eb(F, data.assign(a=data.a > 0), tol=0.05, estimand=estimand)
    assert 0.04 < res.balance()["smd_after"].abs().max() <= 0.05 + 1e-8


def test_auto_penalty_balances_resamples_better_than_heavy_one():
    sim = datasets.simulate("linear", 300, 1)
    auto, heavy = (eb(sim.formula, sim.data, penalty=p).glance() for p in ("auto", 1.0))
    assert auto["worst_imbalance"][0] < heavy["worst_imbalance"][0] / 3


@pytest.fixture
def impossible(data):
    """One level occurs only at high doses."""
    return data.assign(g=np.where(data.a.rank() > 395, "rare", "usual"))


def test_impossible_balance_names_term_and_remedy(impossible):
    with pytest.raises(BalanceError, match=r"a:g\[T.usual\].* has 5 rows.*tol=0.25"):
        eb("y ~ a | x1 + g", impossible)
    assert eb("y ~ a | x1 + g", impossible, tol=0.25).ess > 100
    assert eb("y ~ a | x1 + g", impossible, penalty="auto").ess > 100


@pytest.mark.parametrize("algorithm", ["exact", "paper"])
def test_e2b_falls_back_on_a_penalty(impossible, quick, algorithm):
    with pytest.warns(BalanceWarning, match=r"impossible.*correlation 0\.\d+ remains, for g"):
        e2b("y ~ a | x1 + g", impossible, training=quick, algorithm=algorithm)


def test_extreme_base_weights_do_not_overflow(data):
    res = eb(F, data, base_weights=np.exp(100 * data.x1.clip(-3, 3) / 3) * 1e200)
    assert res.balance()["corr_after"].abs().max() < 1e-8


def test_blocked_solver_agrees_with_dense_newton_on_any_threads():
    sim = datasets.simulate("speed", 110_000, 0)
    res = eb(sim.formula, sim.data)
    g, duals = res.basis.to_numpy(), np.zeros(41)
    for _ in range(8):
        w = softmax(-g @ duals)
        duals += np.linalg.solve((g.T * w) @ g - np.outer(w @ g, w @ g), w @ g)
    assert_allclose(res.weights, len(g) * softmax(-g @ duals), rtol=1e-8)
    with threadpool_limits(1):
        assert eb(sim.formula, sim.data).weights.equals(res.weights)


@pytest.mark.parametrize("method", [eb, e2b])
@pytest.mark.parametrize(("estimand", "focal"), [("ATT", "treated"), ("ATC", "control")])
def test_groups_are_brought_to_the_focal_group(data, method, estimand, focal):
    data["a"] = np.where(data.a > 0.3, "treated", "control")
    w = method(F, data, estimand=estimand).weights
    for _, part in data.groupby("a"):
        assert_allclose(np.average(part.x1, weights=w[part.index]), data.x1[data.a == focal].mean())
    assert_allclose(w[data.a == focal], 1)


@pytest.mark.parametrize("method", [eb, e2b])
@pytest.mark.slow
def test_estimands_recover_their_own_effects(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    a = rng.binomial(1, expit(x))
    data = {"y": x + a * (1 + 2 * x) + 0.1 * rng.normal(size=2000), "a": a, "x": x}
    for estimand, rows in (("ATE", ...), ("ATT", a == 1), ("ATC", a == 0)):
        effect = method("y ~ a | x", data, estimand=estimand).params["a"]
        assert effect == pytest.approx(1 + 2 * x[rows].mean(), abs=0.03)


def test_focal_level_of_three(data):
    data["a"] = np.digitize(data.a, [-0.5, 0.5])
    with pytest.raises(E2BError, match="focal"):
        eb("y ~ C(a) | x1", data, estimand="ATT")
    w = eb("y ~ C(a) | x1", data, estimand="ATT", focal=1).weights
    assert_allclose(np.average(data.x1, weights=w * (data.a == 2)), data.x1[data.a == 1].mean())


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(-12, 12), st.floats(-1e5, 1e5))
def test_order_units_origin_and_names_change_nothing(seed, exponent, shift):
    rng = np.random.default_rng(seed)
    data = datasets.simulate("mild", 200, seed).data.assign(g=rng.choice(list("pqr"), 200))
    base, unit = eb("y ~ a | x1 + x2 + g", data, moments=2), 10.0**exponent
    changed = data.assign(
        x1=(data.x1 + shift) * unit,
        a=(data.a + shift) / unit,
        g=data.g.map({"p": "z z", "q": "é", "r": "A"}),
    )
    changed = changed.rename(columns={"x1": "C", "a": "dose (mg)"}).sample(
        frac=1, random_state=seed
    )
    other = eb("y ~ `dose (mg)` | g + C + x2", changed, moments=2)
    assert_allclose(other.weights.sort_index(), base.weights, rtol=1e-7)
    assert_allclose(other.params.iloc[1] / unit, base.params.iloc[1], rtol=1e-7)
    assert_allclose(other.bse.iloc[1] / unit, base.bse.iloc[1], rtol=1e-6)
