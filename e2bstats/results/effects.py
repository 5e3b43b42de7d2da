"""The methods of `Results` that state effects, and say when not to believe them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.threads import single_blas_thread
from e2bstats.errors import (
    E2BError,
    InferenceWarning,
    SupportWarning,
    check_number,
    listing,
    quiet,
    shown,
    warn,
)
from e2bstats.estimands import curves, effects, sensitivity
from e2bstats.estimands import survival as hazards
from e2bstats.estimands.doses import read_doses, usual_doses
from e2bstats.fitting.fit import Fit
from e2bstats.results.notes.events import followup_notes
from e2bstats.results.notes.general import slope_notes
from e2bstats.results.notes.overlap import overlap_table, reported_doses, support_notes


def checked_alpha(alpha: float) -> float:
    """Refuse a level that gives no interval."""
    check_number("alpha", alpha, 1e-12, 1)
    return alpha


def benchmark_names(benchmark: Any) -> list[str]:
    """Read one name or several."""
    names = [] if benchmark is None else list(np.ravel(np.asarray(benchmark, object)))
    if not all(isinstance(name, str) for name in names):
        raise E2BError(f"benchmark must name one or more confounders, not {shown(benchmark)}.")
    return names


class Effects:
    """Questions about the curve of the fit `_fit`."""

    _fit: Fit

    @property
    def _single(self) -> Fit:
        """The fit, for what only one table's fit can give."""
        if self._fit.copies:
            raise E2BError(
                "This belongs to one table's rows and weights, which a pooled result does not "
                "have. Ask the fit to each imputed copy."
            )
        return self._fit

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
            with little data near them, or which many units could not receive, get a
            `SupportWarning`.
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
            `group`, and an ensemble adds `ensemble_mean` and `ensemble_sd`. A Cox fit gives hazard
            ratios against `reference`, which is the median dose or the reference level.
        """
        at = read_doses(self._fit, doses)
        with quiet():
            table = curves.curve_table(
                self._fit, at, derivative, simultaneous, checked_alpha(alpha)
            )
        for note in slope_notes(table) if derivative else ():
            warn(note.text, SupportWarning, stacklevel=2)
        self._check_support(at)
        return table

    def contrast(
        self, a1: Any, a0: Any, alpha: float = 0.05, *, scale: str | None = None
    ) -> pd.DataFrame:
        """Return the effect on the mean outcome of dose `a1` as against `a0`.

        Parameters
        ----------
        a1, a0 : dose or array-like
            Doses or levels. Either may be a single one.
        alpha : float
            One minus the interval's level.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            The default is the difference, but a Cox fit has only the ratio. A ratio's limits and
            test are built on the log scale; its `se` is that of the ratio itself.

        Returns
        -------
        DataFrame
            `a1`, `a0`, `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, with a
            row for each pair of doses and subgroup.
        """
        high, low = self._pair(a1, a0)
        with quiet():
            level = checked_alpha(alpha)
            table = effects.contrast_table(self._fit, high, low, level, self._scale(scale))
        self._check_support(high, low)
        return table

    @quiet()
    def average_slope(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve's slope averaged over the observed doses, on the outcome's scale.

        For a Cox fit it is the slope of the log hazard.

        Parameters
        ----------
        alpha : float
            One minus the interval's level. The interval takes those doses as given.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, a row per subgroup.
        """
        return effects.average_slope_table(self._fit, checked_alpha(alpha))

    @quiet()
    def test_curve(self, hypothesis: str = "flat") -> curves.CurveTest:
        """Test the curve's shape, on the link scale.

        Parameters
        ----------
        hypothesis : {"flat", "linear", "parallel", "equal", "proportional"}
            No effect, or a straight line, in every subgroup. With `by`, "parallel" says that all
            subgroups have the same effect, and "equal" that they have the same curve.
            "proportional" says that a Cox fit's hazard ratios do not change over time.

        Returns
        -------
        CurveTest
            With attributes `hypothesis`, `statistic`, `df`, `df_denom` and `pvalue`.
        """
        return curves.wald_test(self._fit, hypothesis)

    def survival(self, times: Any, doses: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return a Cox fit's share free of the event, had everyone received each dose.

        Parameters
        ----------
        times : array-like
            Times within the follow-up.
        doses : array-like, optional
            The default is every level, or the dose's quartiles.
        alpha : float
            One minus the pointwise limits' level.

        Returns
        -------
        DataFrame
            `dose`, `time`, `estimate`, `se`, `lower` and `upper`. Subgroups add `group`.
        """
        hazards.check_cox(self._fit, "survival()")
        at = usual_doses(self._fit) if doses is None else read_doses(self._fit, doses)
        when = pd.to_numeric(pd.Series(np.ravel(np.asarray(times, object))), errors="coerce")
        if when.empty:
            raise E2BError("Give one or more times.")
        with quiet(), single_blas_thread():
            table = hazards.survival_table(
                self._fit, when.to_numpy(float), at, checked_alpha(alpha)
            )
        for note in followup_notes(self._fit, when.max(), at):
            warn(note.text, SupportWarning, stacklevel=2)
        self._check_support(None if doses is None else at)
        return table

    def overlap(self, doses: Any = None) -> pd.DataFrame:
        """Return how well the data can answer for each dose or level.

        Parameters
        ----------
        doses : array-like, optional
            The default is every level, or the doses that the summary shows.

        Returns
        -------
        DataFrame
            `dose`; `ess`, the effective rows near it; `unsupported`, the share of the target
            population that has practically no chance of it; and `worst_gap`, in standard
            deviations, between the target's mean of `worst_term` and the weighted mean near it.
        """
        with quiet(), single_blas_thread():
            at = reported_doses(self._fit) if doses is None else read_doses(self._fit, doses)
            return overlap_table(self._single, at)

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
        """Return how strong a hidden confounder must be to undo the difference `a1` - `a0`.

        Parameters
        ----------
        a1, a0 : dose or array-like
            As in `contrast`.
        r2_outcome, r2_treatment : float, optional
            The shares that a hidden confounder explains of what the others leave unexplained, in
            the outcome and on the treatment's side. Give both or neither.
        benchmark : str or list of str, optional
            Take those shares from a confounder in the formula. Each name gets its own rows.
        alpha : float
            One minus the interval's level.

        Returns
        -------
        DataFrame
            `estimate`, `se`, and the common share that could move the estimate
            (`robustness_value`) or its interval (`robustness_value_alpha`) to zero. Risks and rates
            add `e_value` and `e_value_alpha`. Given shares add `bias_bound`, and `lower` and
            `upper`: the interval widened by that bound on both sides.
        """
        doses, names, strengths = self._pair(a1, a0), benchmark_names(benchmark), None
        if r2_outcome is not None or r2_treatment is not None:
            if names or r2_outcome is None or r2_treatment is None:
                raise E2BError("Give both r2_outcome and r2_treatment, or else a benchmark.")
            check_number("r2_outcome", r2_outcome, 0, np.nextafter(1, 2))
            check_number("r2_treatment", r2_treatment, 0, 1)
            strengths = r2_outcome, r2_treatment
        level = checked_alpha(alpha)
        with quiet(), single_blas_thread():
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
                stacklevel=2,
            )
        self._check_support(*doses)
        return table

    @cached_property
    def _residuals(self) -> list[Array]:
        with single_blas_thread():
            return sensitivity.model_residuals(self._single)

    def _pair(self, a1: Any, a0: Any) -> tuple[Array, Array]:
        if a1 is None or a0 is None:
            raise E2BError("A contrast needs two doses, a1 and a0, such as 10 and 0.")
        return effects.paired(read_doses(self._fit, a1), read_doses(self._fit, a0))

    def _scale(self, scale: str | None) -> str:
        usual = "ratio" if self._fit.regression.kind.relative else "difference"
        return usual if scale is None else scale

    def _check_support(self, *doses: Array | None) -> None:
        if given := [some for some in doses if some is not None]:
            with quiet(), single_blas_thread():
                notes = list(support_notes(self._fit, np.unique(np.concatenate(given))))
            for note in notes:
                warn(note.text, note.category or SupportWarning, stacklevel=3)
