"""The result of a fit. It holds the fit's parts and delegates all the work."""

import io
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.arrays import Array
from e2bstats.design.parts import caller_namespace
from e2bstats.design.table import Table
from e2bstats.errors import (
    DataError,
    E2BError,
    SupportWarning,
    check_choice,
    check_number,
    quiet,
    warn,
)
from e2bstats.inference import curves
from e2bstats.inference.fit import Fit
from e2bstats.reporting import balance, frames, plots
from e2bstats.reporting.document import Summary
from e2bstats.reporting.notes import slope_notes, support_notes
from e2bstats.reporting.outcome_model import design_rows, outcome_model
from e2bstats.reporting.summary import short_form, summarize
from e2bstats.storage.archive import read_fit, write_fit
from e2bstats.writing import PathLike, replacing


def _alpha(alpha: float) -> float:
    check_number("alpha", alpha, 1e-12, 1)
    return alpha


class Results:
    """The weights, the response curve, their errors and the diagnostics of one fit.

    `eb`, `e2b`, `ipw`, `permutation_weighting` and `load` return these; do not construct one.
    """

    def __init__(self, fit: Fit, table: Table | None = None) -> None:
        self._fit, self._table = fit, table

    def __repr__(self) -> str:
        with quiet():
            return short_form(self._fit)

    @quiet()
    def summary(self) -> Summary:
        """Return the report. It prints as text and has `as_text`, `as_html` and `as_latex`."""
        return summarize(self._fit)

    @quiet()
    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        return curves.coefficient_table(self._fit, _alpha(alpha))

    @property
    def params(self) -> pd.Series:
        """The curve's coefficients; for a smoother, its linear predictor at five doses."""
        return self._coefficients()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._coefficients()["se"]

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by their standard errors."""
        return self._coefficients()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params`."""
        return self._coefficients()["pvalue"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``1 - alpha`` intervals for `params`, in columns 0 and 1 as statsmodels does."""
        return self._coefficients(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        return frames.covariance_frame(self._fit)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.nobs

    @property
    def endog_names(self) -> str:
        """The outcome's name. Table makers such as maketables look for it, as in statsmodels."""
        return self._fit.design.outcome

    @property
    def cov_type(self) -> str:
        """The `vcov` that was used."""
        return self._fit.estimate.vcov

    @cached_property
    def outcome_model(self) -> Any:
        """The weighted statsmodels fit, which carries our covariance. Smoothers have none.

        It predicts from a table that holds the treatment, and the subgroup if there is one, or
        from rows of the curve's columns.
        """
        with quiet():
            return outcome_model(self._fit, self._design_rows)

    def _design_rows(self, exog: Any) -> Any:  # a pickled outcome_model names this method
        with quiet():
            return design_rows(self._fit, exog)

    @quiet()
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per coefficient, with ``1 - alpha`` intervals and broom's column names."""
        return frames.tidy(self._fit, _alpha(alpha))

    def glance(self) -> pd.DataFrame:
        """Return one row: the method, the sample sizes and the worst remaining imbalance."""
        return frames.glance(self._fit)

    @property
    def weights(self) -> pd.Series:
        """The weights, sampling weights included: mean 1 in each subgroup, NaN on dropped rows."""
        return frames.row_series(self._fit, "weight", lambda group: group.weighting.weights)

    def weight_variance(self, form: str = "theorem2") -> pd.Series:
        """Return the sampling variance of each weight.

        Parameters
        ----------
        form : {"theorem2", "full"}
            "theorem2" is the paper's formula, which takes the target means and the weights'
            normalizer as known. "full" allows for their error and for clusters, and is the one
            that matches repeated sampling. Both take the base weights as known.

        Returns
        -------
        Series
            Like `weights`.
        """
        return (self.weights**2 * frames.log_weight_variance(self._fit, form)).rename("variance")

    def weight_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row's weight with its standard errors and interval.

        Parameters
        ----------
        alpha : float
            One minus the interval's level.

        Returns
        -------
        DataFrame
            `weight`, `se_theorem2`, `se` (the full form), and `lower` and `upper`, which come
            from `se` on the log scale.
        """
        return frames.weight_table(self._fit, _alpha(alpha))

    @property
    def ess(self) -> float:
        """The effective sample size, (Σw)² / Σw², summed over subgroups."""
        return frames.total_ess(self._fit)

    @property
    def basis(self) -> pd.DataFrame:
        """The standardized balancing basis G, with a row for each row used."""
        return frames.basis_frame(self._fit)

    @property
    def duals(self) -> pd.Series:
        """λ: weights are proportional to ``sampling weight * exp(log_base_weights - G @ λ)``."""
        values = np.concatenate([frames.dual_of(group).duals for group in self._fit.groups])
        return pd.Series(values, index=frames.constraint_names(self._fit), name="dual")

    @property
    def log_base_weights(self) -> pd.Series:
        """The log base weights ℓ, on the same index as `weights`."""
        return frames.row_series(self._fit, "log_base_weight", lambda g: frames.dual_of(g).log_base)

    @property
    def converged(self) -> bool:
        """True: a fit that does not converge raises an error, and returns no result."""
        return True

    def balance(
        self, extra: str | None = None, *, table: str = "confounders", data: Any = None
    ) -> pd.DataFrame:
        """Return balance statistics before and after weighting.

        Parameters
        ----------
        extra : str, optional
            Further terms to check that were not balanced, such as ``"I(age**2) + income"``.
        table : {"confounders", "curve", "overall"}
            "confounders" has a row per confounder column: Pearson (`corr_`) and Spearman
            correlations with the treatment, standardized mean differences (`smd_`) if it is
            discrete, and the `mean_shift` and `ks` distance from the target population. "curve"
            has the correlations for each curve term. "overall" has the distance correlation.
        data : table, optional
            Where `extra` finds its columns. It must hold the fitted data's rows, in order. Only
            a loaded result needs it.

        Returns
        -------
        DataFrame
            With subgroups, the index starts with the group.
        """
        check_choice("table", table, tuple(balance.TABLES))
        source, namespace = self._table if data is None else Table(data), caller_namespace()
        with quiet():
            more = (
                None if extra is None else balance.read_extra(self._fit, extra, source, namespace)
            )
            return balance.balance_table(self._fit, table, more)

    def curve(
        self,
        doses: Any = None,
        derivative: bool = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the mean outcome had everyone in the target population received each dose.

        Parameters
        ----------
        doses : array-like, optional
            The default is every level, or 50 doses over the central 95% of the data. Doses
            with little or no data near them get a `SupportWarning`.
        derivative : bool
            Return the curve's slope in the dose. At a jump, a kink or the edge of a transform's
            domain there is none: such doses get NaN and a `SupportWarning`.
        simultaneous : bool
            Widen the limits to a sup-t band, which covers all these doses at once.
        alpha : float
            One minus the limits' level.

        Returns
        -------
        DataFrame
            `dose`, `estimate`, `se`, `lower` and `upper`, on the outcome's scale. Subgroups add
            `group`, and an ensemble adds `ensemble_mean` and `ensemble_sd`.
        """
        at = curves.read_doses(self._fit, doses)
        with quiet():
            table = curves.curve_table(self._fit, at, derivative, simultaneous, _alpha(alpha))
        for note in slope_notes(table) if derivative else ():
            warn(note.text, SupportWarning, stacklevel=2)
        self._check_support(at)
        return table

    def contrast(self, a1: Any, a0: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect on the mean outcome of dose `a1` as against `a0`.

        Parameters
        ----------
        a1, a0 : dose or array-like
            Doses or levels. Either may be a single one.
        alpha : float
            One minus the interval's level.

        Returns
        -------
        DataFrame
            `a1`, `a0`, `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, with a
            row for each pair of doses and subgroup.
        """
        if a1 is None or a0 is None:
            raise E2BError("contrast needs two doses, such as contrast(10, 0).")
        high, low = (curves.read_doses(self._fit, doses) for doses in (a1, a0))
        with quiet():
            table = curves.contrast_table(self._fit, high, low, _alpha(alpha))
        self._check_support(np.unique(np.r_[high, low]))
        return table

    def _check_support(self, doses: Array) -> None:
        for note in support_notes(self._fit, doses):
            warn(note.text, note.category or SupportWarning, stacklevel=3)

    @quiet()
    def test_curve(self, hypothesis: str = "flat") -> curves.CurveTest:
        """Test the curve's shape, on the link scale.

        Parameters
        ----------
        hypothesis : {"flat", "linear", "parallel", "equal"}
            No effect, or a straight line, in every subgroup. With `by`, "parallel" says that all
            subgroups have the same effect, and "equal" that they have the same curve.

        Returns
        -------
        CurveTest
            With attributes `hypothesis`, `statistic`, `df`, `df_denom` and `pvalue`.
        """
        return curves.wald_test(self._fit, hypothesis)

    @quiet()
    def plot_curve(self, ax: Any = None, simultaneous: bool = False) -> Any:
        """Plot the curve, its 95% band, the unadjusted curve and the doses on `ax`; return it."""
        return plots.plot_curve(self._fit, plots.axes_or_new(ax), simultaneous)

    def plot_balance(self, ax: Any = None) -> Any:
        """Draw a love plot of the imbalance before and after on `ax`, and return it."""
        return plots.plot_balance(self._fit, plots.axes_or_new(ax))

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot each weight against its dose on `ax`, and return it."""
        return plots.plot_weights(self._fit, plots.axes_or_new(ax))

    def plot_base_weights(self, ax: Any = None) -> Any:
        """Plot E2B's log base weights over log p(a) and log p(a | x) on `ax`, and return it."""
        return plots.plot_base_weights(self._fit, plots.axes_or_new(ax))

    def plot_training(self, ax: Any = None) -> Any:
        """Plot E2B's loss during training against EB's on `ax`, and return it."""
        return plots.plot_training(self._fit, plots.axes_or_new(ax))

    def save(self, path: PathLike) -> None:
        """Write the result to one file, which `e2bstats.load` reads.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete. The file holds the
            rows that were analysed, so protect it as you would the data.

        Raises
        ------
        E2BError
            If the result would not load whole. The message says why.
        """
        with replacing(path) as file:
            write_fit(self._fit, file)

    def __getstate__(self) -> bytes:
        buffer = io.BytesIO()
        write_fit(self._fit, buffer)
        return buffer.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._fit, self._table = read_fit(io.BytesIO(state), "This pickle"), None


def load(path: PathLike) -> Results:
    """Read a result that `Results.save` wrote, without refitting.

    Parameters
    ----------
    path : str or path
        The file. It holds a formula, which is Python code: load only files that you trust.

    Returns
    -------
    Results
        The stored result.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer release.
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return Results(read_fit(file, str(path)))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None


def compare(results: Mapping[str, Results]) -> pd.DataFrame:
    """Set several fits side by side.

    Parameters
    ----------
    results : dict
        A name for each result.

    Returns
    -------
    DataFrame
        A column per fit. Its rows are each term's estimate and standard error, then the rows
        used, the effective sample size and the worst remaining imbalance.
    """
    named = isinstance(results, Mapping) and all(isinstance(r, Results) for r in results.values())
    if not (named and results):
        raise E2BError("compare takes a dict of results, such as {'EB': eb(...), 'E2B': e2b(...)}.")
    with quiet():
        return frames.side_by_side({name: result._fit for name, result in results.items()})
