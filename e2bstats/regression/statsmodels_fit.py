"""The curve as a statsmodels fit that carries our covariance and predicts by name.

Users' pickles name the classes here, so keep them where they are.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base._prediction_inference import PredictionResultsMean
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.regression.linear_model import WLS, RegressionResults, RegressionResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from e2bstats._util.arrays import Array
from e2bstats._util.warning_filters import quiet
from e2bstats.design.family import Family
from e2bstats.errors import E2BError

_NORMAL_DF = 1e12  # statsmodels' F tests need a number; with this one they are chi-squared tests


class _MeanPrediction(PredictionResultsMean):
    def conf_int(self, *args: Any, **kwargs: Any) -> Array:
        with quiet():  # statsmodels probes the inverse link at zero
            limits = super().conf_int(*args, **kwargs)
        return np.sort(limits, axis=1)  # a falling link swaps them


class _ByName:
    """Sends the caller's table through `design`, and uses our degrees of freedom."""

    design: Callable[[Any], Any]
    df_resid_inference: float
    coefficient_df: Array | None = None
    surveyed: bool = False

    def wald_test(self, *args: Any, **kwargs: Any) -> Any:
        """Test restrictions. A survey's F test is the adjusted one of Korn and Graubard (1990)."""
        test = super().wald_test(*args, **kwargs)  # type: ignore[misc]
        if not (self.surveyed and test.distribution == "F"):
            return test
        df = test.df_denom - test.df_num + 1
        if df < 1:
            raise E2BError(
                f"The design has {test.df_denom:.0f} degrees of freedom, too few to test "
                f"{test.df_num:.0f} restrictions at once. Test fewer."
            )
        return ContrastResults(F=test.fvalue * df / test.df_denom, df_denom=df, df_num=test.df_num)

    def conf_int(self, alpha: float = 0.05, *args: Any, **kwargs: Any) -> Any:
        """Return the coefficients' intervals, each with its own subgroup's degrees of freedom."""
        limits = super().conf_int(alpha, *args, **kwargs)  # type: ignore[misc]
        if self.coefficient_df is None or len(limits) != len(self.coefficient_df):
            return limits
        critical = stats.t.isf(alpha / 2, self.coefficient_df)
        shared_critical = stats.t.isf(alpha / 2, self.df_resid_inference)
        centre = limits.mean(axis=1, keepdims=True)
        return centre + (limits - centre) * (critical / shared_critical)[:, None]

    def _rows(self, exog: Any, transform: bool) -> Any:
        return self.design(exog) if transform and exog is not None else exog

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Predict the curve from a table that holds the treatment, or from design rows."""
        rows = self._rows(exog, transform)
        return super().predict(rows, False, *args, **kwargs)  # type: ignore[misc]

    def _with_our_df(self, prediction: Any) -> Any:
        for result in (prediction, getattr(prediction, "linpred", prediction)):
            if getattr(result, "dist_args", ()):
                result.df = self.df_resid_inference
                result.dist_args = (result.df,)
        return prediction


class LinearFit(_ByName, RegressionResults):
    """A weighted least squares fit."""

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Predict as `predict` does, with standard errors and intervals."""
        rows = self._rows(exog, transform)
        return self._with_our_df(super().get_prediction(rows, False, *args, **kwargs))


class GeneralizedFit(_ByName, GLMResults):
    """A weighted generalized linear fit."""

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Predict as `predict` does, with standard errors and intervals."""
        rows = self._rows(exog, transform)
        prediction = super().get_prediction(rows, exposure, offset, False, *args, **kwargs)
        if type(prediction) is PredictionResultsMean:
            prediction.__class__ = _MeanPrediction
        return self._with_our_df(prediction)


class _OwnIntervals:
    """statsmodels' wrappers call the base class's method, and so would pass ours by."""

    _results: LinearFit | GeneralizedFit

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """Return the coefficients' intervals."""
        limits = self._results.conf_int(*args, **kwargs)
        return self._results.model.data.wrap_output(limits, "columns")


class LinearWrapper(_OwnIntervals, RegressionResultsWrapper):
    """Puts names on a `LinearFit`'s arrays."""


class GeneralizedWrapper(_OwnIntervals, GLMResultsWrapper):
    """Puts names on a `GeneralizedFit`'s arrays."""


def weighted_fit(
    family: Family,
    y: pd.Series,
    columns: pd.DataFrame,
    weights: Array,
    offset: Array | None,
    params: Array,
    design: Callable[[Any], Any],
) -> Any:
    """Return the WLS or GLM fit at `params`.

    Ours were solved in orthonormal coordinates, so they are accurate when statsmodels' are not,
    and they exist for an augmented outcome, which may have no deviance to start from.
    """
    with quiet():
        if family.linear:
            model = WLS(y, columns, weights=weights)
            unscaled = model.fit(method="qr").normalized_cov_params
            fit = LinearWrapper(LinearFit(model, params, np.asarray(unscaled)))
        else:
            model = GLM(y, columns, family=family.model, offset=offset, var_weights=weights)
            model.scaletype = None
            model.mu = model.predict(params)
            model.scale = model.estimate_scale(model.mu)
            model.weights = weights * family.model.weights(model.mu)
            root = np.linalg.pinv(model.exog * np.sqrt(model.weights)[:, None])
            inner = GeneralizedFit(model, params, root @ root.T, model.scale)
            inner.method = "Newton"
            inner.converged = True
            inner.mle_settings = {"optimizer": "newton"}
            inner.fit_history = {"iteration": 0}
            fit = GeneralizedWrapper(inner)
    fit._results.design = design
    return fit


def attach_covariance(
    fit: Any,
    covariance: Array,
    name: str,
    description: str,
    df: Array | None,
    flat: tuple[float, float],
    surveyed: bool,
) -> Any:
    """Make every method of `fit` use `covariance`, with t tests if the coefficients have `df`.

    statsmodels knows one number for them all, so its own tests and predictions take the least.
    `flat` is the F statistic and p-value for no effect, which the summary's head shows. `surveyed`
    says that the rows were drawn within strata.
    """
    inner = fit._results  # attributes set on the wrapper would be ignored
    inner._cache.clear()
    inner._cache.update(fvalue=flat[0], f_pvalue=flat[1])
    inner.cov_params_default = covariance
    inner.cov_type = name
    inner.surveyed = surveyed
    inner.use_t = df is not None
    inner.cov_kwds = {"description": f"Standard errors: {description}", "use_t": inner.use_t}
    inner.df_resid_inference = _NORMAL_DF if df is None else int(df.min())
    if df is not None:
        inner.coefficient_df = df
        inner._cache.update(pvalues=2 * stats.t.sf(np.abs(inner.tvalues), df))
    if isinstance(inner, GeneralizedFit):
        with quiet():  # an augmented outcome may have no likelihood; cache its NaN in silence
            _ = inner.llf, inner.deviance
            if not np.isfinite(inner.llf) or inner.model.endog.min() < 0:
                inner._cache.update(llnull=np.nan)
    return fit
