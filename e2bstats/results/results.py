"""The result of a fit. It holds the fit's parts and delegates all the work."""

import io
import os
import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.threads import single_blas_thread
from e2bstats.design.table import Table
from e2bstats.errors import (
    DataError,
    E2BWarning,
    check_choice,
    quiet,
    warn,
)
from e2bstats.estimands import curves
from e2bstats.fitting.fit import Fit
from e2bstats.formula.parts import caller_namespace
from e2bstats.io.stored.archive import read_fit, write_fit
from e2bstats.io.writing import PathLike, replacing
from e2bstats.results import frames
from e2bstats.results.balance import tables as balance
from e2bstats.results.effects import checked_alpha
from e2bstats.results.notes.general import fit_notes
from e2bstats.results.notes.note import Note
from e2bstats.results.outcome_model import design_rows, outcome_model
from e2bstats.results.plotting import Plots
from e2bstats.results.report.document import Summary
from e2bstats.results.report.summary import short_form, summarize


class Results(Plots):
    """The weights, the response curve, their errors and the diagnostics of one fit.

    `eb`, `e2b`, `ipw`, `permutation_weighting`, `pool` and `load` return these; do not build one.
    """

    def __init__(self, fit: Fit, table: Table | None = None) -> None:
        self._fit, self._table = fit, table

    def __repr__(self) -> str:
        with quiet():
            return short_form(self._fit, self._notes)

    @cached_property
    def _notes(self) -> list[Note]:
        with quiet(), single_blas_thread():
            return fit_notes(self._fit)

    @quiet()
    def summary(self) -> Summary:
        """Return the report. It prints as text and has `as_text`, `as_html` and `as_latex`."""
        return summarize(self._fit, self._notes)

    @quiet()
    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        return curves.coefficient_table(self._fit, checked_alpha(alpha))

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
        from rows of the curve's columns. statsmodels' Cox model takes no weights, so for a Cox fit
        this is the Poisson GLM whose offset is the log baseline hazard. It has the same
        coefficients, and predicts hazard ratios against a dose at which all the terms are zero.
        """
        with quiet():
            return outcome_model(self._single, self._design_rows)

    def _design_rows(self, exog: Any) -> Any:  # a pickled outcome_model names this method
        with quiet():
            return design_rows(self._fit, exog)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row per coefficient, with broom's column names.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        exponentiate : bool
            Exponentiate the estimates and their limits, for odds or rate ratios. As in broom, the
            standard errors stay on the link scale.

        Returns
        -------
        DataFrame
            `term`, `estimate`, `std.error`, `statistic`, `p.value`, `conf.low` and `conf.high`.
            A pooled result adds `df` and `fmi`, the fraction of missing information.
        """
        link, outcome = self._fit.regression.family.link_name.lower(), self._fit.design.outcome
        logged = link == "identity" and re.fullmatch(r"(np\.)?log\([^,]*\)", outcome)
        if exponentiate and not (logged or link in ("log", "logit", "cloglog")):
            warn(
                f"With the {link} link, exponentiated coefficients are not ratios. Use "
                "contrast(scale='ratio'), or a family with a log or logit link.",
                E2BWarning,
                stacklevel=2,
            )
        with quiet():
            return frames.tidy(self._fit, checked_alpha(alpha), exponentiate)

    def glance(self) -> pd.DataFrame:
        """Return one row: the method, the sample sizes and the worst remaining imbalance."""
        return frames.glance(self._fit)

    @property
    def weights(self) -> pd.Series:
        """The weights, sampling weights included: mean 1 in each subgroup, NaN on dropped rows."""
        return frames.row_series(self._single, "weight", lambda group: group.weighting.weights)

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
        return frames.weight_table(self._single, checked_alpha(alpha))

    @property
    def ess(self) -> float:
        """The effective sample size, (Σw)² / Σw², summed over subgroups."""
        return frames.total_ess(self._fit)

    @property
    def basis(self) -> pd.DataFrame:
        """The standardized balancing basis G, with a row for each row used."""
        return frames.basis_frame(self._single)

    @property
    def duals(self) -> pd.Series:
        """λ: weights are proportional to ``sampling weight * exp(log_base_weights - G @ λ)``."""
        values = np.concatenate([frames.dual_of(group).duals for group in self._single.groups])
        return pd.Series(values, index=frames.constraint_names(self._fit), name="dual")

    @property
    def log_base_weights(self) -> pd.Series:
        """The log base weights ℓ, on the same index as `weights`."""
        return frames.row_series(
            self._single, "log_base_weight", lambda g: frames.dual_of(g).log_base
        )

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
        table : {"confounders", "curve", "overall", "describe"}
            "confounders" has a row per confounder column: Pearson (`corr_`) and Spearman
            correlations with the treatment, standardized mean differences (`smd_`) if it is
            discrete, and the `mean_shift` and `ks` distance from the target population.
            Balanced terms read zero there, so further columns show what is left, in size: with the
            worst `curve_` term, for the column's `square_` and worst `product_`, and as the `ks_`
            distance of the worst level, or half of the doses. With `extra`, `balanced` marks the
            terms that were in the formula; it is no verdict. "curve" has the correlations for each
            curve term, and "overall" the distance correlation. "describe" is a paper's Table 1.
        data : table, optional
            Where `extra` finds its columns. It must hold the fitted data's rows, in order. Only
            a loaded result needs it.

        Returns
        -------
        DataFrame
            With subgroups, the index starts with the group; in Table 1, the columns do. A pooled
            result has each cell's worst over the copies; for "overall" and "describe", the mean.
        """
        check_choice("table", table, tuple(balance.TABLES))
        source, namespace = self._table if data is None else Table(data), caller_namespace()
        with quiet():
            more = (
                None
                if extra is None
                else balance.read_extra(self._single, extra, source, namespace)
            )
            return balance.balance_table(self._fit, table, more)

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
