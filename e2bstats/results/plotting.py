"""The plotting methods of `Results`."""

from typing import Any

from e2bstats.errors import E2BError, check_choice, quiet
from e2bstats.estimands import sensitivity
from e2bstats.estimands.doses import read_doses, reference_dose
from e2bstats.estimands.effects import SCALES
from e2bstats.estimands.survival import check_cox
from e2bstats.results.effects import Effects, benchmark_names
from e2bstats.results.headline import main_contrast
from e2bstats.results.plots import balance, curve, survival, weights
from e2bstats.results.plots import checks as trust
from e2bstats.results.plots.style import axes_or_new


class Plots(Effects):
    """Each method draws on the matplotlib axes `ax`, or on a new figure's, and returns them."""

    def plot_curve(
        self,
        ax: Any = None,
        simultaneous: bool = False,
        *,
        doses: Any = None,
        reference: Any = None,
        scale: str | None = None,
        label: str | None = None,
        color: Any = None,
        unadjusted: bool | None = None,
    ) -> Any:
        """Plot the curve and its 95% band, over the doses' rows and weight.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Curves that share axes get their own colours and labels.
        simultaneous : bool
            Draw a band that covers the whole curve at once.
        doses : array-like, optional
            Where to draw it; by default at every level, or over the central 95% of the doses.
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
        """
        check_choice("scale", scale, (None, *SCALES))
        at, base = (d if d is None else read_doses(self._fit, d) for d in (doses, reference))
        base = reference_dose(self._fit) if base is None else base
        if base is None and scale not in (None, "difference"):
            raise E2BError(f"scale={scale!r} compares doses. Give the reference dose too.")
        if base is not None and len(base) != 1:
            raise E2BError("reference must be one dose or level.")
        style = curve.CurveStyle(
            simultaneous, at, base, self._scale(scale), label, color, unadjusted
        )
        with quiet():
            ax = curve.plot_curve(self._fit, axes_or_new(ax), style)
        self._check_support(at, None if reference is None else base)
        return ax

    def plot_survival(self, doses: Any = None, ax: Any = None) -> Any:
        """Plot a Cox fit's `survival` over the follow-up, with pointwise 95% bands.

        Parameters
        ----------
        doses : array-like, optional
            The default is every level, or the dose's quartiles.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        check_cox(self._fit, "plot_survival()")
        if hasattr(doses, "figure"):  # the other plots take the axes first
            doses, ax = ax, doses
        at = None if doses is None else read_doses(self._fit, doses)
        with quiet():
            ax = survival.plot_survival(self._fit, axes_or_new(ax), at)
        self._check_support(at)
        return ax

    @quiet()
    def plot_balance(self, ax: Any = None) -> Any:
        """Draw a love plot of the imbalance before, after and left on `ax`, and return it."""
        return balance.plot_balance(self._fit, axes_or_new(ax))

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
        """
        return balance.plot_distribution(self._single, axes_or_new(ax), term)

    @quiet()
    def plot_overlap(self, ax: Any = None, doses: Any = None) -> Any:
        """Plot `overlap`'s unsupported share and effective rows on `ax`, and return it."""
        at = None if doses is None else read_doses(self._fit, doses)
        return trust.plot_overlap(self._single, axes_or_new(ax), at)

    @quiet()
    def plot_sensitivity(
        self, a1: Any = None, a0: Any = None, ax: Any = None, *, benchmark: Any = None
    ) -> Any:
        """Plot the strengths of hidden confounding that would undo a contrast.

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
        """
        if hasattr(a1, "figure"):  # the other plots take the axes first
            a1, ax = None, a1
        fit = self._fit
        high, low = (d[:1] for d in main_contrast(fit)) if a1 is a0 is None else self._pair(a1, a0)
        if len(high) != 1:
            raise E2BError("plot_sensitivity shows one contrast. Give one a1 and one a0.")
        names = benchmark_names(benchmark)
        table = sensitivity.sensitivity_table(fit, self._residuals, (high, low), None, names, 0.05)
        scales = sensitivity.scales(fit, self._residuals, high, low)
        return trust.plot_sensitivity(fit, axes_or_new(ax), table, scales)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot each weight against its dose on `ax`, and return it."""
        return weights.plot_weights(self._single, axes_or_new(ax))

    def plot_base_weights(self, ax: Any = None) -> Any:
        """Plot E2B's log base weights over log p(a) and log p(a | x) on `ax`, and return it."""
        return weights.plot_base_weights(self._single, axes_or_new(ax))

    def plot_training(self, ax: Any = None) -> Any:
        """Plot E2B's loss during training against EB's on `ax`, and return it."""
        return weights.plot_training(self._single, axes_or_new(ax))
