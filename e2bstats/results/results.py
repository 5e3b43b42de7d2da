"""The result of a fit. It holds the fit's parts and delegates all the work."""

import io
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.keywords import (
    BalanceTable,
    Hypothesis,
    PolicyScale,
    Scale,
    SlopeScale,
    VarianceForm,
    all_suggesting,
)
from e2bstats._util.notes import Note
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet, warn
from e2bstats.errors import (
    E2BError,
    E2BWarning,
    InferenceWarning,
    SupportWarning,
    check_choice,
    check_flag,
    check_number,
    listing,
    shown,
)
from e2bstats.estimands import curves, effects, sensitivity
from e2bstats.estimands.average_slopes import average_slope_table
from e2bstats.estimands.default_contrasts import check_changeable, checked_doses
from e2bstats.estimands.doses import (
    asked_doses,
    check_estimable,
    distinct_doses,
    is_table,
    usual_doses,
    variable_names,
)
from e2bstats.estimands.effects import SCALES
from e2bstats.estimands.hypotheses import wald_test
from e2bstats.estimands.incidence import incidence_table
from e2bstats.estimands.risks import asked_times, is_proportional, risk_contrasts
from e2bstats.estimands.survival import check_survival, survival_table
from e2bstats.estimands.times import periods_asked
from e2bstats.fitting.fit import Fit
from e2bstats.formula.parts import caller_namespace
from e2bstats.io.stored.archive import read_fit, write_fit
from e2bstats.io.writing import PathLike, replacing
from e2bstats.reading.taking.table import Table
from e2bstats.results import frames
from e2bstats.results.balance.tables import TABLES, balance_table, read_extra
from e2bstats.results.headline import main_contrast
from e2bstats.results.notes.follow_up import survival_notes
from e2bstats.results.notes.general import contrast_notes, fit_notes, slope_notes
from e2bstats.results.notes.overlap import support_notes
from e2bstats.results.outcome_model import design_rows, outcome_model
from e2bstats.results.overlap import overlap_table, within_table
from e2bstats.results.plots.balance import plot_balance, plot_distribution
from e2bstats.results.plots.checks import plot_overlap, plot_sensitivity
from e2bstats.results.plots.curve import (
    CurveStyle,
    curve_layout,
    plot_curve,
    reference_along,
    style_points,
)
from e2bstats.results.plots.style import axes_or_new
from e2bstats.results.plots.surface import plot_effect, plot_surface
from e2bstats.results.plots.survival import draw_survival, plotted_survival
from e2bstats.results.plots.weights import plot_base_weights, plot_training, plot_weights
from e2bstats.results.policy import Policies, Question
from e2bstats.results.report.document import Summary
from e2bstats.results.report.summary import short_form, summarize
from e2bstats.results.sequential.strategies import StrategyPolicies


@all_suggesting
class Results:
    """The weights, the dose-response curve, their standard errors and the diagnostics of a fit.

    `eb`, `e2b`, `ipw`, `permutation_weighting`, `pool` and `load` return these; do not build one.
    Each plot is drawn on the matplotlib axes `ax`, or on a new figure's, and returns them.

    Examples
    --------
    >>> from e2bstats import datasets, eb
    >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
    >>> fit.params.round(1).to_dict()
    {'Intercept': 1.9, 'qsmk': 3.1}
    """

    def __init__(self, fit: Fit, *tables: tuple[Table | None, Table | None]) -> None:
        # For each copy, the data and the table that holds the target's rows. They are not stored.
        self._fit = fit
        self._tables = tables or ((None, None),) * len(fit.each)

    def __repr__(self) -> str:
        with quiet():
            return short_form(self._fit, self._notes)

    @cached_property
    def _notes(self) -> list[Note]:
        with quiet(), single_blas_thread():
            return fit_notes(self._fit)

    @quiet()
    def summary(self, details: bool = False) -> Summary:
        """Return the report: the question, any warnings, the effects, then weights and balance.

        Parameters
        ----------
        details : bool
            Add the solver, the training, the outcome model, and more on weights and balance.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html` and `as_latex`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> print(fit.summary().as_text().splitlines()[3])
        Rows:      1,566 used, 0 dropped
        """
        check_flag("details", details)
        with single_blas_thread():
            return summarize(self._fit, self._notes, details, policies=self._policies)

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
        """Return ``1 - alpha`` confidence intervals for `params`, in columns 0 and 1.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.conf_int(0.1).round(1)
                     0    1
        Intercept  1.5  2.2
        qsmk       2.3  3.8
        """
        return self._coefficients(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.cov_params().round(2)
                   Intercept  qsmk
        Intercept       0.05 -0.04
        qsmk           -0.04  0.23
        """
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

    def curve(
        self,
        doses: Any = None,
        derivative: bool | str = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the mean outcome had everyone in the target population received each dose.

        This is the average dose-response function, also called the exposure-response curve.

        Parameters
        ----------
        doses : array-like, table or dict, optional
            The default is every level, or 50 doses over the central 95% of the data. Doses
            with little data near them, or with a positivity violation, get a `SupportWarning`.
            A table or dict has a column for each treatment and effect modifier, such as
            ``{"a": 1, "age": [40, 60]}``. Any that it leaves out are averaged over.
        derivative : bool or str
            Return the curve's slope in the dose, or in the treatment so named. At a jump, a kink
            or the edge of a transform's domain there is none: such doses get NaN and a
            `SupportWarning`.
        simultaneous : bool
            Give a simultaneous (sup-t) confidence band, which covers all these doses at once.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `dose`, `estimate`, `se`, `lower` and `upper`, on the outcome's scale. Subgroups add
            `group`, and an ensemble adds `ensemble_mean` and `ensemble_sd`. A Cox fit gives hazard
            ratios against `reference`, which is the median dose or the reference level. The
            columns of a table of doses stand in place of `dose`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> fit.curve([-10, 0]).round(1)
           dose  estimate   se  lower  upper
        0 -10.0       3.0  0.2    2.5    3.4
        1   0.0       2.3  0.2    1.9    2.7
        """
        at = asked_doses(self._fit, doses)
        if (position := curves.slope_position(self._fit, derivative)) is not None:
            check_changeable(self._fit, position)
        with quiet():
            table = curves.curve_table(
                self._fit, at, derivative, simultaneous, checked_alpha(alpha)
            )
        if position is not None:
            issue(slope_notes(self._fit, table, at, position))
        self._check_support(at)
        return self._as_asked(table, doses)

    def contrast(
        self,
        a1: Any,
        a0: Any,
        alpha: float = 0.05,
        *,
        scale: Scale | None = None,
        versus: Any = None,
        time: Any = None,
    ) -> pd.DataFrame:
        """Return the effect on the mean outcome of dose `a1` as against `a0`.

        Parameters
        ----------
        a1, a0 : dose, array-like, table or dict
            Doses or levels, as in `curve`. Either may be a single one. Values of an effect modifier
            give the conditional average treatment effect (CATE); if only one of the two has them,
            they hold for both.
        alpha : float
            One minus the confidence level.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            The default is the difference, but a Cox fit has only the ratio. A ratio's confidence
            interval and test are built on the log scale; its `se` is that of the ratio itself.
        versus : level or dict, optional
            Test for heterogeneous effects against a level of `by`, or against values of effect
            modifiers such as ``{"age": 40}``. The contrast there is subtracted from each contrast,
            or for a ratio divides it. Values of another treatment give an interaction.
        time : time or array-like, optional
            For `Surv`, compare the risks by these times, as `survival` has them; for an outcome in
            every period, the means in these periods. The default is the horizon or the last period.
            A Cox fit's default is its hazard ratio.

        Returns
        -------
        DataFrame
            `a1`, `a0`, `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, with a
            row for each pair of doses and subgroup. With several variables, each has columns such
            as `a_1` and `a_0` in place of the first two, or a modifier one under its own name.
            Where there are times, each has a row, under `time`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> fit.contrast(-10, 0)[["estimate", "lower", "upper"]].round(1)
           estimate  lower  upper
        0       0.6    0.3    1.0
        """
        high, low = self._pair(a1, a0)
        if time is not None and (times := self._asked_times(time)) is not None:
            return self._risk_contrasts(high, low, times, checked_alpha(alpha), scale, versus)
        there = None if versus is None else effects.Versus.of(self._fit, versus)
        with quiet():
            table = effects.contrast_table(
                self._fit, high, low, checked_alpha(alpha), self._scale(scale), versus=there
            )
        issue(contrast_notes(self._fit, high, low, there))
        self._check_support(high, low, *(there.at(self._fit, d) for d in (high, low) if there))
        return table

    def _asked_times(self, time: Any) -> Array | None:
        """Read `time`. A long table's final outcome has only its last period, and so gives None."""
        if self._fit.design.periods and self._fit.design.outcome_form != "Surv":
            periods_asked(self._fit, time)
            return None
        return asked_times(self._fit, time)

    def _risk_contrasts(
        self, high: Array, low: Array, times: Array, alpha: float, scale: str | None, versus: Any
    ) -> pd.DataFrame:
        if versus is not None:
            raise E2BError(
                "versus compares the curve's own contrasts. For risks, refit with horizon=."
            )
        fit = self._fit
        doses = distinct_doses(fit, [high, low])
        with quiet(), single_blas_thread():
            table = risk_contrasts(fit, high, low, times, alpha, scale or "difference")
            how = survival_table if is_proportional(fit) else incidence_table
            notes = list(
                survival_notes(fit, how(fit, times, doses, alpha), doses, is_proportional(fit))
            )
        issue(notes)
        self._check_support(high, low)
        return table

    def average_slope(
        self, alpha: float = 0.05, *, local: bool = False, scale: SlopeScale = "difference"
    ) -> pd.DataFrame:
        """Return the curve's slope averaged over the observed doses, on the outcome's scale.

        This is an average marginal effect. For a Cox fit it is the slope of the log hazard.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. With one variable, the confidence interval takes the
            observed doses as fixed, unless `local` is set.
        local : bool
            Average each unit's own slope at its own dose instead: the average derivative. Like a
            `policy`, it has weights of its own, and needs no overlap beyond that dose.
        scale : {"difference", "elasticity"}
            An elasticity is the per cent change in the mean for one per cent more of every dose.
            If the outcome is written as ``log(y)``, it is that of y's geometric mean.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, a row per subgroup. With
            several treatments there is one for each that is continuous, under `treatment`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> fit.average_slope()[["estimate", "se"]].round(2)
           estimate    se
        0     -0.06  0.02
        """
        check_flag("local", local)
        check_choice("scale", scale, get_args(SlopeScale))
        with quiet(), single_blas_thread():
            if not local:
                return average_slope_table(self._fit, checked_alpha(alpha), scale)
            table, notes = self._policies.slopes(scale, checked_alpha(alpha))
        issue(notes)
        return table

    def policy(
        self,
        change: Any,
        *,
        data: Any = None,
        alpha: float = 0.05,
        reference: Any = None,
        scale: PolicyScale = "difference",
        time: Any = None,
    ) -> pd.DataFrame:
        """Return the effect on the mean outcome of changing each unit's own dose by a rule.

        Such a rule is a modified treatment policy; a shift intervention is one example. Each gets
        weights that are balanced for it. It needs overlap only between each unit's dose and its
        new one.

        Parameters
        ----------
        change : callable, str or dict
            A function from the doses, as a pandas Series, to new ones; an expression such as
            ``"pmin(pm25, 9)"``, which may name other columns; or a dict of those. For several
            treatments, write ``"a = pmin(a, 9); b = 0.9 * b"``, whose right sides all see the old
            doses, or give a function that takes and returns a table of them. Over several periods
            it is a strategy (a dynamic treatment regime), applied in each: the dose is the one that
            would be given then, ``lag(a)`` is the last one given, and other columns have their
            current values.
        data : table, optional
            Where an expression finds other columns. It must hold the fitted data's rows, in order,
            or the target table's if there was one. Only a loaded result needs it. A pooled one
            takes one table, or a list of the imputed tables.
        alpha : float
            One minus the confidence level.
        reference : callable or str, optional
            Another policy to compare with, in place of things as they are.
        scale : {"difference", "ratio", "fraction"}
            "fraction" is the population attributable fraction: the share of the reference's mean
            that the policy removes. Its confidence interval and test, like a ratio's, are built on
            the log of the ratio.
        time : time or array-like, optional
            As in `contrast`. A Cox fit needs it.

        Returns
        -------
        DataFrame
            A row per policy, subgroup and `time`: its `mean`; the `estimate`, which compares that
            with the reference's, with `se`, `lower`, `upper` and `pvalue`; the share of the target
            population that is `changed`, and that is sent to an `unsupported` dose; and the
            effective sample size, `ess`. A strategy adds the share of those at risk who `followed`
            it so far.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> fit.policy("smkintensity82_71 - 1")[["estimate", "se"]].round(2)
           estimate    se
        0      0.06  0.02
        """
        tables = self._policy_tables(data)
        alpha = checked_alpha(alpha)
        asked = Question(change, tables, caller_namespace(), alpha, reference, scale, time)
        with quiet(), single_blas_thread():
            table, notes = self._policies.table(asked)
        issue(notes)
        return table

    def _policy_tables(self, data: Any) -> tuple[Table | None, ...]:
        tables = tuple(target for _, target in self._tables)
        if data is not None:
            tables = tuple(map(Table, data if isinstance(data, list) else [data] * len(tables)))
        if len(tables) != len(self._fit.each):
            raise E2BError(f"data must be one table, or a list of {len(self._fit.each)}.")
        return tables

    @cached_property
    def _policies(self) -> Policies:
        return (StrategyPolicies if self._fit.treatment.periods else Policies)(self._fit)

    @quiet()
    def test_curve(
        self, hypothesis: Hypothesis = "flat", *, scale: Scale | None = None
    ) -> curves.CurveTest:
        """Test the curve's shape with a Wald test, by default on the link scale.

        Parameters
        ----------
        hypothesis : {"flat", "linear", "parallel", "equal", "proportional", "additive"}
            No effect, or a straight line, in every subgroup. With `by`, "parallel" says that all
            subgroups have the same effect, and "equal" that they have the same curve.
            With effect modifiers, "parallel" says that the effect does not vary with them either,
            so it tests for heterogeneous effects.
            "proportional" says that a Cox fit's hazard ratios do not change over time, and
            "additive" that the treatments do not interact.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            For "additive", the scale on which the effects should add, as in `contrast`. A binomial
            fit's own is "odds_ratio"; "difference" tests that the relative excess risk due to
            interaction (RERI) is 0. Off the link scale, the test compares the treatments' levels,
            or their quartiles, and warns if the curve has further terms of interaction.

        Returns
        -------
        CurveTest
            With attributes `hypothesis`, `statistic`, `df`, `df_denom`, `pvalue` and `scale`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk * age | sex + age", datasets.nhefs())
        >>> round(fit.test_curve("parallel").pvalue, 2)
        0.92
        """
        return wald_test(self._fit, hypothesis, scale=scale)

    def survival(
        self, times: Any, doses: Any = None, alpha: float = 0.05, *, proportional: bool = True
    ) -> pd.DataFrame:
        """Return adjusted survival curves: the share free of the event, had everyone had each dose.

        Parameters
        ----------
        times : array-like
            Times within the follow-up.
        doses : array-like, optional
            The default is every level, or the dose's quartiles.
        alpha : float
            One minus the level of the pointwise confidence intervals.
        proportional : bool
            Take the curves from the Cox model. With False, do not assume proportional hazards: a
            Cox fit's levels get weighted Kaplan-Meier curves, and otherwise the dose-response curve
            is fitted anew with each time as the horizon. With `cause`, the estimate is then one
            minus the cumulative incidence.

        Returns
        -------
        DataFrame
            `dose`, `time`, `estimate`, `se`, `lower` and `upper`. Subgroups add `group`, and
            ``proportional=False`` the rows `at_risk`. Where a curve or a confidence limit would
            rise between the `times`, those values are pooled by isotonic regression.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> data = datasets.nhefs().join(datasets.nhefs_followup())
        >>> fit = eb("Surv(months, death) ~ qsmk | sex + age", data)
        >>> fit.survival([60]).round(2)
           dose  time  estimate    se  lower  upper
        0     0  60.0      0.91  0.01   0.90   0.93
        1     1  60.0      0.91  0.01   0.89   0.93
        """
        at = usual_doses(self._fit) if doses is None else asked_doses(self._fit, doses)
        check_survival(self._fit, "survival()", proportional, at)
        when = pd.to_numeric(pd.Series(np.ravel(np.asarray(times, object))), errors="coerce")
        if when.empty:
            raise E2BError("Give one or more times.")
        with quiet(), single_blas_thread():
            how = survival_table if proportional else incidence_table
            table = how(self._fit, when.to_numpy(float), at, checked_alpha(alpha))
            notes = list(survival_notes(self._fit, table, at, proportional))
        issue(notes)
        self._check_support(None if doses is None else at)
        return self._as_asked(table, doses)

    def overlap(self, doses: Any = None) -> pd.DataFrame:
        """Check overlap (positivity, or common support) at each dose or level.

        Parameters
        ----------
        doses : array-like, table or dict, optional
            As in `curve`. The default is every level, or the doses that the summary shows. With an
            outcome in every period, strategies serve too, as in `policy`. With `absorb`, a
            continuous dose is a deviation from what is usual for the unit, and a level is
            unsupported in the units that never had it.

        Returns
        -------
        DataFrame
            `dose`; `ess`, the effective sample size near it; `unsupported`, the share of the target
            population that violates positivity there, with a propensity score near zero; and
            `worst_gap`, the largest standardized difference between a confounder's weighted mean
            near the dose and its mean in the target. `worst_term` names that confounder.
            A `strategy` has a row for each `period`, with the number `at_risk`, and the number
            (`followers`) and share (`followed`) of them who had kept to it so far.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.overlap()[["dose", "ess", "unsupported"]].round()
           dose     ess  unsupported
        0     0  1155.0          0.0
        1     1   382.0          0.0
        """
        with quiet(), single_blas_thread():
            if self._fit.absorbed:
                return within_table(self._single, doses)
            at = checked_doses(self._fit) if doses is None else asked_doses(self._fit, doses)
            return self._as_asked(overlap_table(self._single, at), doses)

    def sensitivity(
        self,
        a1: Any,
        a0: Any,
        *,
        r2_outcome: float | None = None,
        r2_treatment: float | None = None,
        benchmark: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return how strong an unmeasured confounder must be to explain away `a1` against `a0`.

        This is a sensitivity analysis for omitted variable bias.

        Parameters
        ----------
        a1, a0 : dose, array-like, table or dict
            As in `contrast`.
        r2_outcome, r2_treatment : float, optional
            The unmeasured confounder's partial R²: the shares that it explains of what the others
            leave unexplained, in the outcome and on the treatment's side. Give both or neither.
        benchmark : str or list of str, optional
            Take those shares from a confounder in the formula, or from several together, as in
            ``"age + sex"``. Each entry of a list gets its own rows.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `estimate`, `se`, and the partial R², the same on both sides, that could move the
            estimate (`robustness_value`) or its confidence interval (`robustness_value_alpha`) to
            zero. Risks and rates add the E-values `e_value` and `e_value_alpha`. Given shares add
            `bias_bound`, and `lower` and `upper`: the interval widened by that bound on both sides.
            A Cox fit has only its hazard ratio, the `risk_ratio` that it is taken to stand for,
            and the E-values.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.sensitivity(1, 0)[["estimate", "robustness_value"]].round(2)
           estimate  robustness_value
        0      3.05              0.16
        """
        doses = self._pair(a1, a0)
        names = _benchmark_names(benchmark)
        strengths = None
        if r2_outcome is not None or r2_treatment is not None:
            if names or r2_outcome is None or r2_treatment is None:
                raise E2BError("Give both r2_outcome and r2_treatment, or else a benchmark.")
            check_number("r2_outcome", r2_outcome, 0, np.nextafter(1, 2))
            check_number("r2_treatment", r2_treatment, 0, 1)
            strengths = r2_outcome, r2_treatment
        level = checked_alpha(alpha)
        with quiet(), single_blas_thread():
            if self._fit.kind.cox and strengths is None and not names:
                table = sensitivity.hazard_e_values(self._fit, *doses, level)
            else:
                table = sensitivity.sensitivity_table(
                    self._fit, self._residuals, doses, strengths, names, level
                )
        if names and (beyond := table["r2_outcome"] == 1).any():
            strong = listing(table["benchmark"][beyond].unique())
            warn(
                f"No hidden confounder can be as strong as {strong}: it would explain more of the "
                "outcome than is left. The bound takes r2_outcome as 1, the most that is possible. "
                "Choose a weaker benchmark for a tighter one.",
                InferenceWarning,
            )
        self._check_support(*doses)
        return table

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row per coefficient, with broom's column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Exponentiate the estimates and their confidence intervals, for odds, rate or hazard
            ratios. As in broom, the standard errors stay on the link scale.

        Returns
        -------
        DataFrame
            `term`, `estimate`, `std.error`, `statistic`, `p.value`, `conf.low` and `conf.high`.
            A pooled result adds `df` and `fmi`, the fraction of missing information.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.tidy()[["term", "estimate", "std.error"]].round(2)
                term  estimate  std.error
        0  Intercept      1.85       0.22
        1       qsmk      3.05       0.48
        """
        link = self._fit.regression.family.link_name.lower()
        outcome = self._fit.design.outcome
        logged = link == "identity" and re.fullmatch(r"(np\.)?log\([^,]*\)", outcome)
        if exponentiate and not (logged or link in ("log", "logit", "cloglog")):
            warn(
                f"With the {link} link, exponentiated coefficients are not ratios. Use "
                "contrast(scale='ratio'), or a family with a log or logit link.",
                E2BWarning,
            )
        with quiet():
            return frames.tidy(self._fit, checked_alpha(alpha), exponentiate)

    def glance(self) -> pd.DataFrame:
        """Return one row: the method, the sample sizes and the worst remaining imbalance.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.glance()[["method", "nobs", "ess"]].round()
          method  nobs     ess
        0     eb  1566  1536.0
        """
        return frames.glance(self._fit)

    @property
    def weights(self) -> pd.Series:
        """The weights, sampling weights included: mean 1 in each subgroup, NaN on dropped rows."""
        return frames.weights(self._single)

    def weight_variance(self, form: VarianceForm = "theorem2") -> pd.Series:
        """Return the sampling variance of each weight.

        Parameters
        ----------
        form : {"theorem2", "full"}
            "theorem2" is the asymptotic variance of an entropy balancing weight, from Theorem 2 of
            the E2B paper (Bahadori, Tchetgen Tchetgen and Heckerman, 2022). It takes the target
            means and the weights' normalizing constant as known. "full" allows for their estimation
            and for clusters, and is the one that matches repeated sampling. Both take the base
            weights as known.

        Returns
        -------
        Series
            Like `weights`.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.weight_variance("full").head(2).round(4).tolist()
        [0.0003, 0.0003]
        """
        return (self.weights**2 * frames.log_weight_variance(self._fit, form)).rename("variance")

    def weight_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row's weight with its standard errors and confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `weight`; `se_theorem2` and `se`, from the "theorem2" and "full" forms of
            `weight_variance`; and `lower` and `upper`, which come from `se` on the log scale.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.weight_table().head(2).round(2)
           weight  se_theorem2    se  lower  upper
        0    1.03         0.04  0.02   1.00   1.07
        1    1.00         0.04  0.02   0.96   1.03
        """
        return frames.weight_table(self._single, checked_alpha(alpha))

    @property
    def ess(self) -> float:
        """Kish's effective sample size, (Σw)² / Σw², summed over subgroups."""
        return frames.total_ess(self._fit)

    @property
    def basis(self) -> pd.DataFrame:
        """The matrix G of standardized terms that are balanced, with a row for each row used."""
        return frames.basis_frame(self._single)

    @property
    def duals(self) -> pd.Series:
        """The Lagrange multipliers λ of the balance constraints.

        The weights are proportional to ``sampling weight * exp(log_base_weights - basis @ λ)``.
        """
        values = np.concatenate([frames.dual_of(group).duals for group in self._single.groups])
        return pd.Series(values, index=frames.constraint_names(self._fit), name="dual")

    @property
    def log_base_weights(self) -> pd.Series:
        """The log base weights ℓ, on the same index as `weights`."""
        return frames.log_base_weights(self._single)

    @property
    def converged(self) -> bool:
        """True: a fit that does not converge raises an error, and returns no result."""
        return True

    def balance(
        self, extra: str | None = None, *, table: BalanceTable = "confounders", data: Any = None
    ) -> pd.DataFrame:
        """Return covariate balance statistics before and after weighting.

        Parameters
        ----------
        extra : str, optional
            Further terms to check that were not balanced, such as ``"I(age**2) + income"``.
        table : {"confounders", "curve", "overall", "describe"}
            "confounders" has a row per confounder column: Pearson (`corr_`) and Spearman
            correlations with the treatment, standardized mean differences (`smd_`) if it is
            discrete, and the `mean_shift` and Kolmogorov-Smirnov distance (`ks`) from the target
            population. Exactly balanced terms read zero there, so further columns give the absolute
            imbalance that may remain: against the curve's worst term (`curve_`), in the column's
            square (`square_`), in its worst interaction (`product_`), and in its distribution
            within the worst level or half of the doses (`ks_`). With `extra`, `balanced` says
            whether a term was in the formula, not whether its balance is good. "curve" has the
            correlations for each term of the curve, and "overall" the distance correlation.
            "describe" is a paper's Table 1.
        data : table, optional
            Where `extra` finds its columns. It must hold the fitted data's rows, in order. Only
            a loaded result needs it.

        Returns
        -------
        DataFrame
            With subgroups, the index starts with the group; in Table 1, the columns do. A pooled
            result has each cell's worst value over the imputations; for "overall" and "describe",
            the mean.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.balance()[["smd_before", "smd_after"]].abs().round(2)
                    smd_before  smd_after
        confounder
        sex               0.16        0.0
        age               0.28        0.0
        """
        check_choice("table", table, tuple(TABLES))
        source = self._tables[0][0] if data is None else Table(data)
        namespace = caller_namespace()
        with quiet():
            more = None if extra is None else read_extra(self._single, extra, source, namespace)
            return balance_table(self._fit, table, more)

    def plot_curve(
        self,
        ax: Any = None,
        simultaneous: bool = False,
        *,
        doses: Any = None,
        reference: Any = None,
        scale: Scale | None = None,
        label: str | None = None,
        color: Any = None,
        unadjusted: bool | None = None,
    ) -> Any:
        """Plot the dose-response curve and its 95% confidence band, above the doses' distribution.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Curves that share axes get their own colours and labels.
        simultaneous : bool
            Draw a simultaneous confidence band, which covers the whole curve at once.
        doses : array-like or dict, optional
            Where to draw it; by default at every level, or over the central 95% of the doses. A
            dict such as ``{"age": [40, 60]}`` gives a curve at each value of other variables. If
            the effect varies with one or two, the default is a few values of the first.
        reference : dose, optional
            Draw contrasts against this dose or level.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            The scale of those contrasts, as in `contrast`.
        label, color : optional
            The curve's name in the legend, and its matplotlib colour.
        unadjusted : bool, optional
            Add the curve without weights. By default only the first curve on the axes does.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> ax = fit.plot_curve(reference=0)
        """
        check_choice("scale", scale, (None, *SCALES))
        fit = self._fit
        along, at, held = curve_layout(fit, doses)
        if reference is None and fit.kind.against is None and scale not in (None, "difference"):
            raise E2BError(f"scale={scale!r} compares doses. Give the reference dose too.")
        base = None if reference is None else reference_along(fit, along, reference)
        style = CurveStyle(
            simultaneous=simultaneous,
            doses=at,
            reference=base,
            scale=self._scale(scale),
            label=label,
            color=color,
            unadjusted=unadjusted,
            along=along,
            held=held,
        )
        with quiet():
            ax = plot_curve(fit, axes_or_new(ax), style)
        self._check_support(*(style_points(fit, style, d) for d in (at, base) if d is not None))
        return ax

    def plot_effect(
        self,
        along: Any = None,
        a1: Any = None,
        a0: Any = None,
        ax: Any = None,
        *,
        scale: Scale | None = None,
        simultaneous: bool = False,
    ) -> Any:
        """Plot a heterogeneous effect (CATE) against an effect modifier or another treatment.

        The contrast has a 95% confidence band. It is left blank where the doses seldom occur with
        that variable's value.

        Parameters
        ----------
        along : str, optional
            That variable; by default the first with which the effect varies. With `time`, the
            default is each period's own effect.
        a1, a0 : dose, array-like or dict, optional
            As in `contrast`; by default the summary's contrast of the first other treatment.
        ax : matplotlib axes, optional
        scale : {"difference", "ratio", "odds_ratio"}, optional
            As in `contrast`.
        simultaneous : bool
            Draw a simultaneous confidence band, which covers all values at once.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk * age | sex + age", datasets.nhefs())
        >>> ax = fit.plot_effect("age")
        """
        if hasattr(along, "figure"):  # the other plots take the axes first
            ax = along
            along = None
        pair = None if a1 is a0 is None else self._pair(a1, a0)
        with quiet():
            ax = plot_effect(
                self._fit, axes_or_new(ax), along, pair, self._scale(scale), simultaneous
            )
        self._check_support(*pair or ())
        return ax

    @quiet()
    def plot_surface(
        self, x: Any = None, y: Any = None, ax: Any = None, *, group: Any = None
    ) -> Any:
        """Plot the curve's contours in two variables, and leave it blank where there is no data.

        Parameters
        ----------
        x, y : str, optional
            Two continuous treatments, or one and an effect modifier; by default the first two. Any
            other variables are averaged over.
        ax : matplotlib axes, optional
        group : level, optional
            The subgroup to draw, if the fit has `by`.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smokeintensity * age | age", datasets.nhefs())
        >>> ax = fit.plot_surface()
        """
        if hasattr(x, "figure"):
            ax = x
            x = None
        return plot_surface(self._fit, axes_or_new(ax), x, y, group)

    def plot_policy(
        self,
        changes: Any,
        ax: Any = None,
        *,
        data: Any = None,
        reference: Any = None,
        scale: PolicyScale = "difference",
        time: Any = None,
    ) -> Any:
        """Plot the effects of modified treatment policies, with 95% confidence intervals.

        With an outcome in every period, it draws each strategy's risk or mean over time, beside the
        observed one. A `reference` or a `scale` makes that the effects over time.

        Parameters
        ----------
        changes : dict
            A `policy` under each name. If the names are numbers, they are joined by a line.
        ax : matplotlib axes, optional
        data, reference, scale, time : optional
            As in `policy`. One time gives the effects at that time.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs())
        >>> ax = fit.plot_policy({k: f"smkintensity82_71 - {k}" for k in (1, 2)})
        """
        tables = self._policy_tables(data)
        asked = Question(changes, tables, caller_namespace(), 0.05, reference, scale, time)
        with quiet(), single_blas_thread():
            ax, notes = self._policies.plot(axes_or_new(ax), asked)
        issue(notes)
        return ax

    def plot_survival(
        self,
        doses: Any = None,
        ax: Any = None,
        *,
        proportional: bool = True,
        incidence: bool = False,
    ) -> Any:
        """Plot `survival` over the follow-up, with pointwise 95% confidence bands.

        Parameters
        ----------
        doses : array-like, optional
            The default is every level, or the dose's quartiles.
        ax : matplotlib axes, optional
        proportional : bool
            As in `survival`. With False, the numbers at risk stand under the axis.
        incidence : bool
            Draw the cumulative incidence: the share who have had the event.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> data = datasets.nhefs().join(datasets.nhefs_followup())
        >>> fit = eb("Surv(months, death) ~ qsmk | sex + age", data)
        >>> ax = fit.plot_survival(incidence=True)
        """
        check_flag("incidence", incidence)
        if hasattr(doses, "figure"):  # the other plots take the axes first
            axes = doses
            doses = ax
            ax = axes
        at = usual_doses(self._fit) if doses is None else asked_doses(self._fit, doses)
        check_survival(self._fit, "plot_survival()", proportional, at)
        with quiet(), single_blas_thread():
            table = plotted_survival(self._fit, at, proportional)
            ax = draw_survival(self._fit, axes_or_new(ax), table, at, incidence)
            notes = list(survival_notes(self._fit, table, at, proportional))
        issue(note for note in notes if note.category is InferenceWarning)
        self._check_support(None if doses is None else at)
        return ax

    @quiet()
    def plot_balance(self, ax: Any = None) -> Any:
        """Draw a Love plot of covariate balance before and after weighting on `ax`; return it.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_balance()
        """
        return plot_balance(self._fit, axes_or_new(ax))

    @quiet()
    def plot_distribution(self, term: str, ax: Any = None) -> Any:
        """Plot a confounder's distribution by level or quartile of the dose, raw and weighted.

        Parameters
        ----------
        term : str
            A confounder's name, such as ``"age"`` or ``"education"``.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_distribution("age")
        """
        return plot_distribution(self._single.within, axes_or_new(ax), term)

    @quiet()
    def plot_overlap(self, ax: Any = None, doses: Any = None) -> Any:
        """Plot `overlap`'s unsupported share, or the propensity scores, on `ax`; return it.

        `doses` are as in `overlap`. For strategies, it draws their followers by period.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_overlap()
        """
        at = None if doses is None else asked_doses(self._fit, doses)
        return plot_overlap(self._single, axes_or_new(ax), at)

    @quiet()
    def plot_sensitivity(
        self, a1: Any = None, a0: Any = None, ax: Any = None, *, benchmark: Any = None
    ) -> Any:
        """Plot the strengths of unmeasured confounding that would explain a contrast away.

        Parameters
        ----------
        a1, a0 : dose, optional
            One pair of doses or levels; by default the summary's first contrast.
        ax : matplotlib axes, optional
        benchmark : str or list of str, optional
            Confounders whose strengths to mark, as in `sensitivity`.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_sensitivity(1, 0, benchmark="age")
        """
        if hasattr(a1, "figure"):  # the other plots take the axes first
            ax = a1
            a1 = None
        fit = self._fit
        high, low = (d[:1] for d in main_contrast(fit)) if a1 is a0 is None else self._pair(a1, a0)
        if len(high) != 1:
            raise E2BError("plot_sensitivity shows one contrast. Give one a1 and one a0.")
        names = _benchmark_names(benchmark)
        table = sensitivity.sensitivity_table(fit, self._residuals, (high, low), None, names, 0.05)
        scales = sensitivity.scales(fit, self._residuals, high, low)
        return plot_sensitivity(fit, axes_or_new(ax), table, scales, high[0], low[0])

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot each weight against its dose on `ax`, and return it.

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_weights()
        """
        return plot_weights(self._single, axes_or_new(ax))

    def plot_base_weights(self, ax: Any = None) -> Any:
        """Plot E2B's log base weights over log p(a) and log p(a | x) on `ax`, and return it.

        Examples
        --------
        >>> from e2bstats import datasets, e2b
        >>> fit = e2b("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_base_weights()
        """
        return plot_base_weights(self._single, axes_or_new(ax))

    def plot_training(self, ax: Any = None) -> Any:
        """Plot E2B's loss during training against entropy balancing's on `ax`, and return it.

        Examples
        --------
        >>> from e2bstats import datasets, e2b
        >>> fit = e2b("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> ax = fit.plot_training()
        """
        return plot_training(self._single, axes_or_new(ax))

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

        Examples
        --------
        >>> from e2bstats import datasets, eb
        >>> fit = eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
        >>> fit.save("smoking.e2b")
        """
        with replacing(path) as file:
            write_fit(self._fit, file)

    @property
    def _single(self) -> Fit:
        """The fit, for what only one table's fit can give."""
        if self._fit.copies:
            raise E2BError(
                "This belongs to one table's rows and weights, which a pooled result does not "
                "have. Ask the fit to each imputed data set."
            )
        return self._fit

    @cached_property
    def _residuals(self) -> list[list[Array]]:
        with single_blas_thread():
            return [sensitivity.model_residuals(copy) for copy in self._fit.each]

    def _pair(self, a1: Any, a0: Any) -> tuple[Array, Array]:
        if a1 is None or a0 is None:
            raise E2BError("A contrast needs two doses, a1 and a0, such as 10 and 0.")
        return effects.paired(self._fit, asked_doses(self._fit, a1), asked_doses(self._fit, a0))

    def _scale(self, scale: str | None) -> str:
        return self._fit.kind.scale if scale is None else scale

    def _check_support(self, *doses: Array | None) -> None:
        if given := [some for some in doses if some is not None]:
            with quiet(), single_blas_thread():
                asked = distinct_doses(self._fit, given)
                check_estimable(self._fit, asked)
                notes = list(support_notes(self._fit, asked))
            issue(notes)

    def _as_asked(self, table: pd.DataFrame, doses: Any) -> pd.DataFrame:
        """Repeat the name of a lone treatment that was asked for by it."""
        name = self._fit.treatment.name
        if is_table(doses) and "dose" in table and not {*table} & {*variable_names(self._fit)}:
            table.insert(list(table).index("dose"), name, table["dose"])
        return table

    def __getstate__(self) -> bytes:
        buffer = io.BytesIO()
        write_fit(self._fit, buffer)
        return buffer.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._fit = read_fit(io.BytesIO(state), "This pickle")
        self._tables = ((None, None),) * len(self._fit.each)


def issue(notes: Iterable[Note]) -> None:
    """Give notes as warnings, which point at the user's call."""
    for note in notes:
        warn(note.message, note.category or SupportWarning)


def checked_alpha(alpha: float) -> float:
    """Refuse a level that gives no interval."""
    check_number("alpha", alpha, 1e-12, 1)
    return alpha


def _benchmark_names(benchmark: Any) -> list[str]:
    """Read one name or several."""
    names = [] if benchmark is None else list(np.ravel(np.asarray(benchmark, object)))
    if not all(isinstance(name, str) for name in names):
        raise E2BError(f"benchmark must name one or more confounders, not {shown(benchmark)}.")
    return names
