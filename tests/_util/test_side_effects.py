"""The caller's process is left as it was, its settings are honoured, and messages are short."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from e2bstats import E2BError, Training, e2b, eb, ipw, permutation_weighting

F = "y ~ ns(a, 3) | x1 + x2"


@pytest.mark.slow
def test_overlapping_fits_leave_filters_and_threads_alone(data, quick):
    def work(i):
        if i % 3 == 0:
            e2b(F, data, training=quick)
        str((ipw if i % 4 == 0 else eb)(F, data).outcome_model.summary())
        return torch.get_num_threads()

    work(0)  # imports are over
    original = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4, initializer=torch.get_num_threads) as pool:
            assert set(pool.map(work, range(24))) == {3}
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
        assert (warnings.filters, threadpool_info()) == before
    finally:
        torch.set_num_threads(original)


def test_another_thread_keeps_its_warnings_and_its_new_filters(data):
    inside, done = threading.Event(), threading.Event()

    def wait(x):
        warnings.warn("from a library", stacklevel=1)
        inside.set()
        done.wait(20)
        return x

    eb("y ~ a | log(x1**2)", data)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(lambda wait: eb("y ~ a | wait(x1)", data), wait)
        assert inside.wait(20)
        try:
            with pytest.raises(UserWarning):  # the suite turns warnings into errors
                warnings.warn("the caller's own", stacklevel=1)
            warnings.filterwarnings("ignore", category=BytesWarning)
        finally:
            done.set()
        assert future.result().nobs == 400
    assert warnings.filters[0][2] is BytesWarning


@pytest.mark.slow
def test_the_first_fit_leaves_no_filters_from_its_imports():
    code = (
        "import sys, warnings, e2bstats as e; s = e.datasets.simulate('mild', 200);"
        "before = list(warnings.filters); t = e.Training(steps=2);"
        "e.e2b(s.formula, s.data, training=t, algorithm='paper').outcome_model;"
        "sys.exit(warnings.filters != before)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_any_joblib_backend_gives_the_same_replicates(data, backend):
    training = Training(steps=4, draws=8, features=lambda a, x: a)

    def errors():
        options = {"prior": "piecewise", "training": training}
        return e2b("y ~ a | x1", data, vcov="bootstrap", n_boot=10, **options).bse

    with joblib.parallel_config(backend=backend, n_jobs=2):
        found = errors()
    assert found.equals(errors())


BIG = np.linspace(0, 1, 400)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (ipw, F, {"propensity": BIG}),
        (ipw, F, {"trim": list(BIG)}),
        (eb, F, {"family": "poisson " * 500}),
        (eb, F, {"augment": BIG}),
        (eb, F, {"by": "no such " * 500}),
        (eb, "y ~ I(a > 0) | x1", {"estimand": "ATT", "focal": BIG}),
        (eb, f"y ~ a | {'x' * 5000}", {}),
        (eb, "y ~ a | " + "x1 + " * 500 + "+ x1 x2", {}),
        (e2b, F, {"prior": list(BIG)}),
        (e2b, F, {"device": BIG}),
        (permutation_weighting, F, {"classifier": BIG}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_messages_stay_short(data, method, formula, options):
    with pytest.raises(E2BError) as caught:
        method(formula, data, **options)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize("terminal", [True, False])
def test_by_default_only_a_terminal_gets_progress(data, terminal, monkeypatch, capsys):
    monkeypatch.setattr("e2bstats._util.progress._PATIENCE_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    eb("y ~ a | x1", data, vcov="bootstrap", n_boot=4)
    assert bool(capsys.readouterr().err) == terminal
