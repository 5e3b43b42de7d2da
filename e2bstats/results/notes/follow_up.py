"""What there is to say about who was followed for how long, and what censoring does."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array
from e2bstats._util.notes import Note
from e2bstats._util.numbers import TIED, written
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import InferenceWarning, SupportWarning, listing
from e2bstats.estimands.dependent_censoring import Dependence
from e2bstats.estimands.incidence import FEW_FOLLOWED, horizon_of, rows_at_risk, uses_product_limit
from e2bstats.fitting.fit import Fit, Group
from e2bstats.overlap.follow_up import Unreached, unreached
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.kinds import Risk
from e2bstats.regression.product_limit import followed_to
from e2bstats.results.notes import p_is
from e2bstats.results.notes.events import FEW_EVENTS

_CLEAR_BIAS = 0.5  # standard errors, at which 95% intervals cover 92%
# The level of the test of a gap, shared among all that are looked at. A judgement: a higher one
# would find more real gaps, and warn of more sound fits.
_FALSE_ALARMS = 0.03
# If the model is a fifth off in this share of the events, the risk is 1% off.
_HEAVY_LEANING = 0.05


def _by_horizon(kind: Risk, group: Group) -> Unreached:
    censoring = kind.censoring(group.sample)
    return unreached(censoring, group.weighting.weights, kind.horizon, kind.in_time)


def _who(found: Unreached, until: str) -> str:
    why = f", going by {listing(found.columns, 3)}" if found.columns else ""
    share = "Under 1%" if 0 < found.share < 0.01 else f"{found.share:.0%}"
    return f"{share} of the population could not have been followed to {until}{why}"


def _extrapolated(found: Unreached, in_time: bool) -> str:
    return f"{found.leaning:.0%} of the {'time lost is' if in_time else 'events are'} extrapolated"


def reach_in_words(fit: Fit) -> str:
    """Say what share could not have been followed to the horizon, if there is one."""
    if not isinstance(kind := fit.kind, Risk):
        return ""
    words = []
    for label, group in zip(fit.labels, fit.groups):
        found = _by_horizon(kind, group)
        sentence = _who(found, "the horizon")
        if found.leaning >= 0.005 and group.sample.size is None:  # less would print as 0%
            sentence += f"; {_extrapolated(found, kind.in_time)}"
        words.append(f"{label}: {sentence}" if label else sentence)
    return ". ".join(words)


def horizon_notes(fit: Fit, group: Group) -> Iterator[Note]:
    """Warn of a horizon that some kinds of row cannot reach, or that hardly any row does."""
    if not isinstance(kind := fit.kind, Risk):
        return
    sample = group.sample
    found = _by_horizon(kind, group)
    if found.share and sample.size is not None:
        yield Note(
            f"{_who(found, 'the horizon')}. This result is from an earlier release, whose "
            "censoring weights could not stand for them, so its curve is biased. Fit it again.",
            SupportWarning,
        )
    elif found.leaning > _HEAVY_LEANING:
        yield Note(
            f"{_who(found, 'the horizon')}. So {_extrapolated(found, kind.in_time)} from how other "
            "rows fared later on, which the data cannot check. An earlier horizon needs less of "
            "that.",
            SupportWarning,
        )
    assert sample.followup is not None
    for where, rows in sample.arms_or_all.items():
        time = sample.followup[rows, 0]
        ended = sample.ended[rows]
        if (left := np.sum(time >= kind.horizon)) < FEW_FOLLOWED:
            lost = (~ended & (time < kind.horizon))[np.lexsort((~ended, time))]
            staying = float(np.prod(1 - lost / np.arange(len(time), 0, -1)))  # Kaplan-Meier
            if staying < 0.5:  # so each row that is left stands for more than two
                yield Note(
                    f"Of the rows{where}, only {left} reached the horizon, and each of the last "
                    f"stands for {1 / max(staying, 1 / len(time)):.0f}, so the estimate and its "
                    "interval are fragile. Choose an earlier horizon.",
                    InferenceWarning,
                )


def survival_notes(
    fit: Fit, table: pd.DataFrame, doses: Array, proportional: bool
) -> Iterator[Note]:
    """Warn of what a table of survival cannot be trusted for."""
    first_copy = fit.each[0]
    errors = table["se"].to_numpy().reshape(len(fit.groups), len(doses), -1)
    times = table["time"].to_numpy()[: errors.shape[2]]
    for label, group, se in zip(first_copy.labels, first_copy.groups, errors):
        notes = [*_ending_notes(group.sample, times.max(), doses, proportional)]
        last = times[np.isfinite(se).any(axis=0)].max(initial=-1)
        if group.sample.entry is not None:
            notes += _entry_notes(group.sample, times.max(), proportional)
        elif proportional or uses_product_limit(fit, doses):
            notes += _dependence_notes(group, times, np.fmin.reduce(se, axis=0))
        elif last > horizon_of(fit):
            found = unreached(Censoring(group.sample, last), group.weighting.weights, last, False)
            if found.leaning > _HEAVY_LEANING:
                text = (
                    f"{_who(found, f'time {written(last)}')}. So {_extrapolated(found, False)} "
                    "from other rows. Earlier times need less of that."
                )
                notes.append(Note(text, InferenceWarning))
        yield from (note.within(label) for note in notes)
    if not uses_product_limit(fit, doses) and (gaps := table["estimate"].isna()).any():
        yield Note(
            f"At time {listing(map(written, table['time'][gaps].unique()), 3)} too few rows are "
            "still followed to stand for those censored, or there are too few events for this "
            "curve. Choose another time, or a simpler curve.",
            SupportWarning,
        )


def _ending_notes(sample: Sample, time: float, doses: Array, proportional: bool) -> Iterator[Note]:
    assert sample.followup is not None
    arms = {}
    for dose in doses:
        names = (
            f"{variable.name}[{variable.levels[int(value)]}]"
            for variable, value in zip(sample.variables, np.ravel(dose))
            if variable.levels and value >= 0
        )
        arms[":".join(names)] = sample.at_levels(dose)
    for arm, rows in ((arm, rows) for arm, rows in arms.items() if arm and rows.any()):
        last = sample.followup[rows, 0].max() if proportional else followed_to(sample, rows)
        if last < time * (1 - TIED):
            later = "rests on proportional hazards alone" if proportional else "is unknown"
            text = f"Follow-up of {arm} ends at {written(last)}. Later survival {later}."
            yield Note(text, SupportWarning)


def _entry_notes(sample: Sample, until: float, proportional: bool) -> Iterator[Note]:
    """Warn of events at a time when most of a curve's rows have yet to enter."""
    assert sample.followup is not None
    times = np.unique(sample.followup[sample.ended, 0])
    for where, rows in ({"": ALL} if proportional else sample.arms_or_all).items():
        counts = rows_at_risk(sample, times, rows)
        later = np.maximum.accumulate(counts[::-1])[::-1]
        if (thin := (counts < np.minimum(FEW_EVENTS, later / 2)) & (times <= until)).any():
            worst = np.where(thin, counts, np.inf).argmin()
            yield Note(
                f"The event at {written(times[worst])} finds only {counts[worst]} at risk{where}, "
                "so all later survival is fragile or unknown. Start follow-up after "
                f"{written(times[thin].max())}: keep the rows that exit after that start, and "
                "enter them at pmax(entry, start).",
                InferenceWarning,
            )


def _dependence_notes(group: Group, times: Array, se: Array) -> Iterator[Note]:
    """Warn of curves that change beyond chance once censored rows are filled in."""
    if found := Dependence.of(group):
        # Up to nine of the times, since each costs a pass over the rows and a share of the level.
        picked = np.argsort(times)[np.unique(np.linspace(0, len(times) - 1, 9).round().astype(int))]
        gaps, pvalues = found.in_survival(times[picked])
        real = pvalues * np.count_nonzero(gaps) < _FALSE_ALARMS
        ratios = np.nan_to_num(np.abs(gaps) / se[picked, None], posinf=0) * real
        at = np.unravel_index(ratios.argmax(), ratios.shape)
        if ratios[at] > _CLEAR_BIAS:
            yield Note(
                "Censoring depends on the confounders, which these curves do not allow for. At "
                f"time {written(times[picked][at[0]])}, survival seems too "
                f"{'high' if gaps[at] > 0 else 'low'} by {written(abs(gaps[at]), 2)} "
                f"({p_is(pvalues[at])}). Refit with horizon=, whose survival(proportional=False) "
                "allows for it.",
                InferenceWarning,
            )


def censoring_notes(fit: Fit, position: int) -> Iterator[Note]:
    """Warn of hazard ratios that dependent censoring clearly biases."""
    if fit.kind.cox and (found := Dependence.of(fit.groups[position])):
        beta_columns = np.arange(len(fit.estimate.theta)).reshape(len(fit.groups), -1)[position, 1:]
        size, pvalue = found.in_hazard_ratios(
            fit.estimate.covariance[np.ix_(beta_columns, beta_columns)]
        )
        if size > _CLEAR_BIAS and pvalue < _FALSE_ALARMS:
            yield Note(
                "Censoring depends on the confounders, which a Cox fit does not allow for. That "
                f"seems to bias the hazard ratios by about {size:.1f} standard errors "
                f"({p_is(pvalue)}). Use horizon=, which allows for it.",
                InferenceWarning,
            )
