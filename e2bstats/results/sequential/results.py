"""The result of a fit whose periods were balanced one by one.

Users' pickles name the class here, so keep it where it is. `Results` documents its methods.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.keywords import BalanceTable, Hypothesis, Scale, VarianceForm, all_suggesting
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet
from e2bstats.errors import E2BError, check_flag
from e2bstats.estimands.curves import CurveTest
from e2bstats.estimands.histories import (
    Histories,
    mean_doses,
    paired_histories,
    usual_doses,
    usual_pair,
)
from e2bstats.estimands.sustained import structural_test, sustained_contrasts, sustained_table
from e2bstats.estimands.times import every_period, periods_asked
from e2bstats.formula.levels import find_level
from e2bstats.formula.parts import Namespace, caller_namespace
from e2bstats.policies.rules import Sustained
from e2bstats.results.headline import curve_label
from e2bstats.results.plots.style import axes_or_new
from e2bstats.results.policy import Question
from e2bstats.results.results import Results, checked_alpha, issue
from e2bstats.results.sequential import plots, tables
from e2bstats.results.sequential.notes import held_notes, history_notes
from e2bstats.results.sequential.strategies import StrategyPolicies

_SHIFT = "Compare two sustained doses with contrast(), or ask policy() for a small shift."
_WEIGHTS = "weight_table() has the weights, and balance() what they achieve."


def _refuse(what: str, instead: str) -> NoReturn:
    raise E2BError(
        f"{what} needs one set of weights for all periods, and this fit has one for each. {instead}"
    )


@all_suggesting
class SequentialResults(Results):
    __doc__ = Results.__doc__

    # The marginal structural model

    @cached_property
    def outcome_model(self) -> Any:
        with quiet():
            return tables.pooled_model(self._single)

    def curve(
        self,
        doses: Any = None,
        derivative: bool | str = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        if derivative:
            raise E2BError(f"A history of doses has no one slope. {_SHIFT}")
        member = self._fit.treatment.each[0]
        default = member.values(member.default_doses(mean_doses(self._fit)))
        histories = Histories.of(self._fit, default if doses is None else doses)
        last = periods_asked(self._fit, None)
        with quiet():
            table = sustained_table(self._fit, histories, last, checked_alpha(alpha), simultaneous)
        if doses is not None:
            self._check_followed(last, histories)
        return table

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
        pair = self._histories(a1, a0)
        periods = periods_asked(self._fit, time)
        with quiet():
            table = sustained_contrasts(
                self._fit, pair, periods, checked_alpha(alpha), self._scale(scale), versus
            )
        self._check_followed(periods, *pair)
        return table

    def survival(
        self, times: Any, doses: Any = None, alpha: float = 0.05, *, proportional: bool = True
    ) -> pd.DataFrame:
        histories = self._surviving(doses, proportional)
        periods = every_period(self._fit) if times is None else periods_asked(self._fit, times)
        with quiet():
            table = sustained_table(self._fit, histories, periods, checked_alpha(alpha))
        if doses is not None:
            self._check_followed(periods, histories)
        return plots.as_survival(table)

    @quiet()
    def test_curve(
        self, hypothesis: Hypothesis = "flat", *, scale: Scale | None = None
    ) -> CurveTest:
        if scale is not None:
            raise E2BError("scale serves the test of several treatments, and there is one.")
        return structural_test(self._fit, hypothesis)

    def _histories(self, a1: Any, a0: Any) -> tuple[Histories, Histories]:
        if a1 is None or a0 is None:
            raise E2BError("A contrast needs two doses, a1 and a0, such as 1 and 0.")
        return paired_histories(Histories.of(self._fit, a1), Histories.of(self._fit, a0))

    def _surviving(self, doses: Any, proportional: bool) -> Histories:
        check_flag("proportional", proportional)
        if self._fit.design.outcome_form != "Surv":
            raise E2BError("Survival needs Surv(). For a mean in each period, use contrast(time=).")
        if not proportional:
            raise E2BError(
                "These curves come from the formula's hazards. For risks that assume none, ask "
                "policy('1', time=[...]) or plot_policy() for a sustained dose."
            )
        return Histories.of(self._fit, usual_doses(self._fit) if doses is None else doses)

    def _check_followed(self, periods: Array, *sides: Histories) -> None:
        notes = (
            note
            for side in sides
            for note in (*held_notes(self._fit, side), *history_notes(self._fit, side, periods))
        )
        issue(dict.fromkeys(notes))

    # Weights, balance and overlap

    @property
    def weights(self) -> pd.Series:
        return tables.row_weights(self._single)

    def weight_table(self, alpha: float = 0.05) -> pd.DataFrame:
        return tables.unit_periods(self._single)

    def balance(
        self, extra: str | None = None, *, table: BalanceTable = "confounders", data: Any = None
    ) -> pd.DataFrame:
        if extra is not None or table not in ("confounders", "overall"):
            _refuse("That table", "Ask for table='confounders' or 'overall', without extra.")
        with quiet(), single_blas_thread():
            return tables.balance_by_period(self._fit, table == "overall")

    def overlap(self, doses: Any = None) -> pd.DataFrame:
        return self._overlap(doses, caller_namespace())

    def _overlap(self, doses: Any, namespace: Namespace) -> pd.DataFrame:
        """Take sustained doses, or strategies as `policy` does."""
        levels = self._single.treatment.each[0].levels
        doses = usual_doses(self._fit) if doses is None else doses
        if not isinstance(doses, Mapping):
            listed = np.ravel(np.asarray(doses, object)).tolist()
            doses = {getattr(dose, "__name__", dose): dose for dose in listed}

        def as_rule(dose: Any) -> Any:
            if callable(dose):
                return dose
            if (level := find_level(levels, dose)) is not None:
                return Sustained(repr(levels[level]))
            return dose if isinstance(dose, str) else Sustained(repr(float(dose)))

        changes = {name: as_rule(dose) for name, dose in doses.items()}
        assert isinstance(self._policies, StrategyPolicies)
        with quiet(), single_blas_thread():
            return self._policies.overlap(Question(changes, self._policy_tables(None), namespace))

    # Plots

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
        if label is not None or color is not None or unadjusted:
            raise E2BError(
                "This plot has a line over time for each dose, so it takes no label, color or "
                "unadjusted."
            )
        doses = usual_doses(self._fit) if doses is None else doses
        if reference is not None:
            return self.plot_effect(
                None, doses, reference, ax, scale=scale, simultaneous=simultaneous
            )
        if scale not in (None, "difference"):
            raise E2BError(f"scale={scale!r} compares doses. Give the reference dose too.")
        histories = Histories.of(self._fit, doses)
        with quiet():
            ax = plots.plot_sustained(self._fit, axes_or_new(ax), histories, False, simultaneous)
        self._check_followed(every_period(self._fit), histories)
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
        fit = self._fit
        if hasattr(along, "figure"):  # the other plots take the axes first
            ax = along
        elif along not in (None, fit.design.argument_names["time"]):
            raise E2BError(
                "This plot runs over time. For a line at each value of a modifier, give it in a1, "
                f"as in {{{fit.design.curve.name!r}: 1, {along!r}: [...]}}."
            )
        pair = self._histories(*usual_pair(fit) if a1 is a0 is None else (a1, a0))
        periods = every_period(fit)
        scale_name = self._scale(scale)
        with quiet():
            if scale_name != "difference":  # before any event, there is no ratio
                risks = sustained_table(fit, pair[1], periods, 0.05)["estimate"].to_numpy()
                periods = periods[
                    (risks.reshape(-1, len(periods)) > 1e-9).all(axis=0) | (periods == periods[-1])
                ]
            table = sustained_contrasts(fit, pair, periods, 0.05, scale_name, None, simultaneous)
            what = curve_label(fit)
            words = f"{scale_name.replace('_', ' ').capitalize()} in {what[0].lower()}{what[1:]}"
            table = plots.with_line_names(fit, table, ["a1", "a0"])
            ax = plots.plot_over_time(
                fit, axes_or_new(ax), table, "dose", words, float(scale_name != "difference")
            )
        self._check_followed(periods, *pair)
        return ax

    def plot_survival(
        self,
        doses: Any = None,
        ax: Any = None,
        *,
        proportional: bool = True,
        incidence: bool = False,
    ) -> Any:
        check_flag("incidence", incidence)
        if hasattr(doses, "figure"):  # the other plots take the axes first
            return self.plot_survival(ax, doses, proportional=proportional, incidence=incidence)
        histories = self._surviving(doses, proportional)
        with quiet():
            ax = plots.plot_sustained(self._fit, axes_or_new(ax), histories, not incidence)
        if doses is not None:
            self._check_followed(every_period(self._fit), histories)
        return ax

    @quiet()
    def plot_balance(self, ax: Any = None) -> Any:
        return plots.plot_period_balance(self._fit, axes_or_new(ax))

    @quiet()
    def plot_weights(self, ax: Any = None) -> Any:
        return plots.plot_period_weights(self._fit, axes_or_new(ax))

    def plot_overlap(self, ax: Any = None, doses: Any = None) -> Any:
        strategies_first = ax is not None and not hasattr(ax, "figure")  # as in `plot_policy`
        table = self._overlap(ax if strategies_first else doses, caller_namespace())
        ax = doses if strategies_first else ax
        with quiet():
            return plots.plot_followers(self._fit, axes_or_new(ax), table)

    # What only one set of weights has

    def average_slope(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise E2BError(f"A history of doses has no one slope. {_SHIFT}")

    def sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse("A sensitivity bound", "A hidden confounder could act in any of them.")

    def plot_sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        self.sensitivity()

    def weight_variance(self, form: VarianceForm = "theorem2") -> NoReturn:
        _refuse("The paper's variance of a weight", _WEIGHTS)

    @property
    def basis(self) -> NoReturn:
        _refuse("basis", _WEIGHTS)

    @property
    def duals(self) -> NoReturn:
        _refuse("duals", _WEIGHTS)

    @property
    def log_base_weights(self) -> NoReturn:
        _refuse("log_base_weights", _WEIGHTS)

    def plot_surface(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse("plot_surface", "Use plot_curve().")

    def plot_distribution(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse("plot_distribution", "Use plot_balance().")

    def plot_base_weights(self, ax: Any = None) -> NoReturn:
        _refuse("plot_base_weights", "Use plot_weights().")

    def plot_training(self, ax: Any = None) -> NoReturn:
        _refuse("plot_training", "Use plot_weights().")
