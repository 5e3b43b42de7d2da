"""E2B's gradient, training, priors and manners."""

import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import E2BError, Training, datasets, e2b, eb, priors
from e2bstats.outcome.features import build_features
from e2bstats.outcome.noise import Noise
from e2bstats.outcome.noise_model import VarianceModel
from e2bstats.outcome.recoding import Recoding
from e2bstats.outcome.working import WorkingModels
from e2bstats.reading.path import build_design
from e2bstats.reading.request import Request
from e2bstats.reading.taking.table import Table
from e2bstats.weighting.e2b import training as trainer
from e2bstats.weighting.e2b.objective import Graph
from e2bstats.weighting.e2b.weigher import Problem

F = "y ~ a | x1 + x2 + x3"
OWN = Training(steps=15, features=lambda a, x: np.column_stack([a, x, x**2]))  # needs the network


@pytest.fixture
def captured(monkeypatch):
    """The task, inputs and solver of each training run."""
    seen, train = [], trainer.Optimizer.train

    def spy(self, task, inputs, solver, *args, **kwargs):
        seen.append((task, inputs, solver))
        return train(self, task, inputs, solver, *args, **kwargs)

    monkeypatch.setattr(trainer.Optimizer, "train", spy)
    return seen


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (F, {}),
        ("y ~ bs(a, df=4) | x1 + x2", {"penalty": 0.01}),
        (F, {"penalty": 0.05, "penalty_norm": "l1"}),
        (F, {"smoother": "local_linear"}),
        (
            "I(y + np.repeat(np.arange(40) % 3, 10)) ~ a | x1",
            {"cluster": np.repeat(np.arange(40), 10)},
        ),
        ("I(y > 0) ~ a | x1", {"family": "binomial", "smoother": "local_constant"}),
    ],
)
def test_implicit_gradient_matches_finite_differences(data, captured, formula, options):
    e2b(formula, data, training=replace(OWN, steps=1), **options)
    graph = Graph(*captured[0], torch.device("cpu"))
    point, direction = torch.tensor(np.random.default_rng(0).normal(size=(2, 400)) * 0.3)
    point.requires_grad_()
    gradient = torch.autograd.grad(graph.expected_loss(point)[0], point)[0]
    up, down = (graph.expected_loss(point + h * direction)[0].item() for h in (1e-3, -1e-3))
    assert (gradient @ direction).item() == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"smoother": "local_linear"}])
def test_training_differentiates_the_regression_that_is_fitted(data, captured, options):
    fit = e2b(F, data, training=OWN, **options)._fit
    graph, group = Graph(*captured[0], torch.device("cpu")), fit.groups[0]
    order = WorkingModels(group.sample, fit.regression).order  # as training sees the rows
    operator = graph.operator(torch.tensor(group.weighting.weights[order] / 400)).numpy()
    ordered = group.sample.take(order)
    metric = fit.regression.metric(ordered, fit.regression.fit(ordered, ordered.s))
    assert_allclose(operator @ data.y[order], metric @ fit.estimate.theta, atol=1e-8)


def test_closed_form_loss_is_the_mean_error_on_pseudo_outcomes(data, captured):
    data = data.assign(x1=data.x1 - data.x1.mean())

    def sampler(rng, a, x):
        slope, bend = rng.normal(size=2)
        return lambda a, x: slope * a + bend * (x["x1"] ** 2 - np.mean(data.x1**2))

    training = Training(steps=1, draws=2000, noise=lambda fitted: np.full(400, 4.0))
    res = e2b("y ~ a | x1", data, prior=sampler, training=training)
    rng, line = np.random.default_rng(1), np.vander(data.a, 2)
    w = eb("y ~ a | x1", data).weights.to_numpy()
    nuisance = np.outer(data.x1**2 - np.mean(data.x1**2), rng.normal(size=4000))
    errors = line @ np.linalg.solve(
        line.T * w @ line, line.T * w @ (nuisance + 2 * rng.normal(size=(400, 4000)))
    )
    central = np.where(data.a.between(*data.a.quantile([0.025, 0.975])), 1, 0.1)
    simulated = np.average((errors**2).mean(axis=1), weights=central)
    assert res._fit.groups[0].weighting.trained.run.eb_loss == pytest.approx(simulated, rel=0.1)


def test_e2b_removes_the_bias_that_eb_leaves(curved, curved_e2b):
    doses = np.linspace(-1.5, 1.5, 7)
    ours, theirs = (
        np.sqrt(np.mean((res.curve(doses).estimate - curved.curve(doses)) ** 2))
        for res in (curved_e2b, eb(curved.formula, curved.data))
    )
    assert ours < 0.2 < 0.35 < theirs
    assert curved_e2b.balance()["corr_after"].abs().max() < 1e-8


def test_training_on_a_subsample_still_balances_all_rows_and_helps():
    sim = datasets.simulate("curved", 4000, 0)
    res = e2b(sim.formula, sim.data, training=replace(OWN, max_rows=1500, steps=100))
    assert res.balance()["corr_after"].abs().max() < 1e-8
    assert_allclose(res.params, sim.params, atol=0.12)


@pytest.mark.parametrize("algorithm", ["exact", "paper"])
def test_same_call_same_result_and_no_global_change(data, quick, algorithm):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tobytes(),  # noqa: NPY002
            torch.get_rng_state().numpy().tobytes(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
            np.geterr(),
        )

    before, original, quick = state(), data.copy(), replace(quick, features=OWN.features)
    first = e2b(F, data, training=quick, algorithm=algorithm)
    assert state() == before
    assert data.equals(original)
    with torch.inference_mode():
        assert e2b(F, data, training=quick, algorithm=algorithm).weights.equals(first.weights)
    assert not e2b(F, data, training=quick, algorithm=algorithm, seed=1).weights.equals(
        first.weights
    )


@pytest.mark.slow
def test_eb_and_the_default_e2b_never_import_torch():
    code = (
        "import sys, e2bstats as e; s = e.datasets.simulate('mild', 200);"
        "e.eb(s.formula, s.data, base_weights='stabilized').summary();"
        "r = e.e2b(s.formula, s.data, vcov='bootstrap', n_boot=3, penalty='auto');"
        "r.summary(); r.plot_base_weights(); r.plot_training(); r.policy('a - 0.1');"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def expected_error(task, weights):
    """Return the curve's squared bias on the prior's functions plus its variance, in numpy."""
    c = task.regression.design[0]
    operator = task.regression.metric @ np.linalg.solve(c.T * weights @ c, c.T * weights)
    return np.sum((operator @ task.values - task.truth) ** 2) + np.sum(operator**2 * task.noise)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["linear", "hermite", "piecewise", "positive", "wide"])
def test_each_prior_trains_with_each_algorithm(quick, monkeypatch, prior):
    seen, build = [], Problem.task
    monkeypatch.setattr(
        Problem, "task", lambda *a: (seen.append((a[1], build(*a))), seen[-1][1])[1]
    )
    sim = datasets.simulate("curved", 400, 1)  # on `mild`, Algorithm 1 has nothing to gain
    for algorithm, settings in (
        ("exact", quick),
        ("paper", replace(quick, steps=40, batch_size=100)),
    ):
        res = e2b(
            sim.formula, sim.data, prior=prior, training=settings, algorithm=algorithm, penalty=0
        )
        group, (rows, task) = res._fit.groups[0], seen[-1]
        ours, theirs = (
            expected_error(task, fit.weights.to_numpy()[rows.origin])
            for fit in (res, eb(sim.formula, sim.data))
        )
        assert ours < (0.8 if algorithm == "exact" else 0.99) * theirs
        if algorithm == "exact":
            run = group.weighting.trained.run
            assert run.losses[-1] / run.eb_loss == pytest.approx(ours / theirs, rel=0.1)
        assert res.balance()["corr_after"].abs().max() < 1e-8


def test_algorithm_1_splits_the_sample_and_stops_early(data, monkeypatch):
    sizes, build = [], Graph.__init__
    monkeypatch.setattr(
        Graph, "__init__", lambda s, t, z, *a: (sizes.append(z.shape), build(s, t, z, *a))[1]
    )
    training = Training(split=0.75, learning_rate=0.0, patience=2, batch_size=10)
    res = e2b(F, data, algorithm="paper", training=training, penalty=0)
    steps = res._fit.groups[0].weighting.trained.run.steps[-1]
    assert [rows for rows, _ in sizes] == [400] + [300, 100] * steps
    assert steps < 100


def test_algorithm_1_tunes_its_penalty_unless_told():
    sim, training = datasets.simulate("nonlinear", 400, 0), Training(steps=8, batch_size=50)

    def solver(**options):
        res = e2b(sim.formula, sim.data, algorithm="paper", training=training, **options)
        return str(res.summary(details=True)).split("constraints, ")[1].splitlines()[0]

    assert solver() == solver(penalty="auto") != "exact"
    assert (solver(penalty=0), solver(tol=0.1)) == ("exact", "tolerance 0.1")


def test_outcome_blind_prior_ignores_the_outcome(data, quick):
    options = {"prior": priors.wide(empirical=False), "training": quick}
    assert e2b(F, data, **options).weights.equals(e2b(F, data.assign(y=data.x5), **options).weights)


def test_own_features_are_all_that_the_network_sees(data):
    training = Training(steps=10, features=lambda a, x: np.column_stack([abs(a) > 1, x["x1"] > 0]))
    assert e2b(F, data, training=training).log_base_weights.round(10).nunique() == 4


def test_noisy_rows_get_less_weight():
    rng = np.random.default_rng(0)
    x, a, noise = rng.normal(size=(3, 1000))
    data, noisy = {"y": a + x + noise * (0.3 + x**2), "a": a, "x": x}, abs(x) > 1.5
    varying, constant = (
        e2b("y ~ a | x", data, training=Training(noise=choice)).weights[noisy].mean()
        for choice in ("varying", "constant")
    )
    assert varying < 0.8 * constant


@pytest.mark.slow
def test_a_rows_own_outcome_hardly_moves_its_left_out_variance():
    """Otherwise it gives lucky rows more weight, and biases a binary outcome's curve."""
    gaps = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, *x = rng.normal(size=(6, 300))
        risk = 1 / (1 + np.exp(2 - a))
        data = {"y": rng.binomial(1, risk), "a": a, **dict(zip("pqrst", x))}
        sample = build_design("y ~ a | .", Table(data), {}, Request({}))[1]
        features, y = build_features(sample, Recoding.of(sample)), stats.zscore(sample.y)
        spread, left_out = VarianceModel.fit(features, features(sample), y, Noise(np.ones(300)))
        precision = 1 / np.array([left_out, spread(features(sample))])
        precision -= precision.mean(axis=1, keepdims=True)
        gaps.append(precision @ (data["y"] - risk) / np.sqrt(precision**2 @ (risk * (1 - risk))))
    left_out, in_sample = np.abs(np.mean(gaps, axis=0))
    assert left_out < in_sample / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "narrow"}, "prior must be"),
        ({"prior": lambda rng, a, x: a}, "must return a function"),
        ({"prior": lambda rng, a, x: lambda a, x: a[:3]}, "each of 400 rows"),
        ({"training": Training(features=lambda a, x: 1 / 0)}, "ZeroDivisionError"),
        ({"training": Training(noise=lambda fitted: fitted)}, "above zero"),
        ({"training": {"steps": 3}}, "Training"),
        ({"device": "abacus"}, "abacus"),
        ({"ensemble": 1}, "at least 2"),
    ],
)
def test_bad_settings_are_explained(data, options, message):
    with pytest.raises(E2BError, match=message):
        e2b(F, data, **options)


def test_progress_bar_on_request_only(data, capsys):
    e2b(F, data, training=OWN, progress=False)
    assert capsys.readouterr().err == ""
    e2b(F, data, training=OWN, progress=True)
    assert "Training" in capsys.readouterr().err


@pytest.mark.slow
def test_a_rare_treatment_or_event_gives_about_ebs_estimate():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(2, 15_000))
    data = {"x": x, "a": a, "rare": np.arange(15_000) % 1500 == 7, "y": x + rng.normal(size=15_000)}
    for formula, options in (("y ~ rare | x", {}), ("rare ~ a | x", {"family": "binomial"})):
        ours, theirs = (method(formula, data, **options) for method in (e2b, eb))
        assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=1)


def test_the_default_log_base_weights_are_what_e2b_adds_to_eb(curved, curved_e2b):
    added = np.log(curved_e2b.weights / eb(curved.formula, curved.data).weights)
    assert np.ptp(curved_e2b.log_base_weights - added) < 1e-3  # they differ by the normalizer
