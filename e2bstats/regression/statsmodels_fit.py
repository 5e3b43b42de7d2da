"""The curve as a statsmodels fit that carries our covariance."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats.arrays import Array
from e2bstats.errors import quiet
from e2bstats.regression.family import Family


def weighted_fit(
    family: Family, y: pd.Series, columns: pd.DataFrame, weights: Array, params: Array
) -> Any:
    """Fit by WLS, or by GLM starting from `params`."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import WLS

    with quiet():
        if family.linear:
            fit = WLS(y, columns, weights=weights).fit(method="qr")
        else:
            model = GLM(y, columns, family=family.model, var_weights=weights)
            fit = model.fit(start_params=params, wls_method="qr", tol_criterion="params")
    # Ours are solved in orthonormal coordinates, so they stay accurate when these do not.
    fit._results.params = np.array(params)
    return fit


def attach_covariance(fit: Any, covariance: Array, name: str, description: str, df: float) -> Any:
    """Make every method of `fit` use `covariance`, with t tests if `df` is finite."""
    inner = fit._results  # attributes set on the wrapper would be ignored
    inner._cache.clear()
    inner.cov_params_default = covariance
    inner.cov_type = name
    inner.cov_kwds = {"description": f"Standard errors: {description}", "use_t": df < np.inf}
    inner.use_t = bool(df < np.inf)
    if inner.use_t:
        inner.df_resid_inference = df
    if getattr(inner.model, "family", None) and inner.model.endog.min() < 0:
        with quiet():  # an augmented outcome may have no likelihood; cache its NaN in silence
            inner.summary()
    return fit
