import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from e2bstats import InferenceWarning, e2b, eb, ipw

F = "y ~ a | x1 + x2 + x3 + x4 + x5"


def test_bootstrap_refits_the_weights(data):
    boot, robust, fixed = (
        eb(F, data, vcov=v, n_boot=400) for v in ("bootstrap", "robust", "fixed")
    )
    assert_allclose(boot.bse, robust.bse, rtol=0.2)
    assert boot.bse["a"] < 0.7 * fixed.bse["a"]


def test_bootstrap_respects_clusters(data):
    copies, options = data.loc[data.index.repeat(4)], {"vcov": "bootstrap", "n_boot": 60}
    assert_allclose(eb(F, copies, cluster=copies.index, **options).bse, eb(F, data, **options).bse)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (eb, {"augment": True}),
        (eb, {"smoother": "local_linear", "tol": 0.05}),
        (eb, {"by": np.arange(400) % 2, "penalty": "auto"}),
        (e2b, {}),
    ],
)
def test_bootstrap_agrees_with_the_analytic_errors(data, method, options):
    boot = method(F, data, vcov="bootstrap", n_boot=50, progress=False, **options)
    assert_allclose(boot.bse, method(F, data, **options).bse, rtol=0.4)


def test_bootstrap_credits_a_baseline_for_its_estimated_weights(data):
    options = {"propensity": "linear", "trim": 0, "n_boot": 100}
    assert ipw(F, data, vcov="bootstrap", **options).bse["a"] < ipw(F, data, **options).bse["a"]


def test_failed_replicates_are_reported(data):
    data["rare"] = data.a.rank().isin([10, 20, 380, 390])
    with pytest.warns(InferenceWarning, match=r"\d+ bootstrap replicates failed"):
        res = eb("y ~ a | x1 + rare", data, vcov="bootstrap", n_boot=60)
    assert f"{res._fit.estimate.failed} failed" in " ".join(str(res.summary()).split())


@pytest.mark.slow
def test_ensemble_gives_mean_and_spread(data, quick):
    curve = e2b(F, data, ensemble=30, training=quick).curve([-1, 0, 1])
    assert_allclose(curve.ensemble_mean, curve.estimate, atol=0.1)
    assert_allclose(curve.ensemble_sd, curve.se, rtol=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_workers_and_a_dask_cluster_change_nothing(data, quick):
    def run(n_jobs):
        options = {"vcov": "bootstrap", "n_boot": 4, "ensemble": 3, "n_jobs": n_jobs}
        return e2b(F, data, training=quick, progress=False, **options).curve()

    alone = run(1)
    assert run(2).equals(alone)
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert run(None).equals(alone)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_replicates_follow_e2b_when_it_falls_back_on_a_penalty(data):
    data["site"] = np.where(data.a.rank() <= 3, "rare", np.resize(["p", "q"], 400))
    fit = e2b("y ~ a | x1 + x2 + site", data, vcov="bootstrap", n_boot=20)
    assert "L2 penalty" in str(fit.summary(details=True))
    assert fit.bse["a"] == pytest.approx(e2b("y ~ a | x1 + x2 + site", data).bse["a"], rel=0.5)
    assert abs(fit.balance().corr_after["x1"]) < 0.02
