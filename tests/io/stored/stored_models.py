"""Pickled `outcome_model`s, and the values by which to tell that they came back whole.

To add a release's fixture, run this with that release:

    python tests/io/stored/stored_models.py tests/data/models3.zip
"""

import io
import json
import pickle
import sys
import warnings
import zipfile
from contextlib import suppress

import numpy as np

import e2bstats

MODELS = {
    "spline": ("y ~ ns(a, 3) | x1", {}),
    "subgroups": ("y ~ a | x1", {"by": "g", "cluster": "c"}),
    "levels": ("y ~ I(a > 0) | x1", {"estimand": "ATT"}),
    "binomial": ("I(y > 0) ~ a | x1", {"family": "binomial", "cluster": "c"}),
    "rate": ("c ~ a + offset(x2) | x1", {}),
    "cox": ("Surv(exp(y), x4 < 1) ~ a | x1", {}),
}


def describe(model):
    """Return what a model reports. Those of the first release cannot predict from a dose."""
    rows = model.model.exog[:3]
    views = {
        "params": model.params,
        "covariance": model.cov_params(),
        "pvalues": model.pvalues,
        "limits": model.conf_int(0.1),
        "fitted": model.fittedvalues[:5],
        "test": model.wald_test(np.eye(rows.shape[1]), scalar=True).pvalue,
        "predicted": model.get_prediction(rows).summary_frame(),
    }
    if hasattr(model, "design"):
        views["by_name"] = model.predict({"a": [-1.0, 0.5], "g": [0, 1]})
    return {name: np.ravel(view).tolist() for name, view in views.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = e2bstats.datasets.simulate("mild", 80, 3).data
    data = data.assign(g=data.index % 2, c=data.index % 21)
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive:
        for name, (formula, options) in MODELS.items():
            with suppress(e2bstats.FormulaError):  # the first release had no rates or hazards
                model, saved = e2bstats.eb(formula, data, **options).outcome_model, io.BytesIO()
                model.save(saved)
                archive.writestr(f"{name}.saved", saved.getvalue())
                archive.writestr(f"{name}.pickle", pickle.dumps(model))
                archive.writestr(f"{name}.json", json.dumps(describe(model)))
        functions = [getattr(e2bstats, name) for name in e2bstats.__all__]
        archive.writestr("names", pickle.dumps([f for f in functions if callable(f)]))
