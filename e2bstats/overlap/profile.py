"""Say which confounders set some units apart from the others."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import Variable, variables
from e2bstats.errors import clipped

_MOST_NAMED = 3  # keeps the warning short
_LEAST_SHARE = 0.2  # of what the first one named explains; weaker ones would distract from it
_BEYOND_CHANCE = 9.0  # rows times a squared correlation: three standard errors


def profile(sample: Sample, marked: Array, mass: Array) -> str:
    """Describe the `marked` rows (n) against the rest, under the weights `mass` (n)."""
    if not (mass[marked].sum() > 0 and mass[~marked].sum() > 0):
        return ""
    candidates = [_contrast(variable, marked, mass) for variable in variables(sample)]
    for name, codes in sample.factors.items():
        totals = np.bincount(codes, mass)
        marked_totals = np.bincount(codes, mass * marked)
        if np.count_nonzero(totals) > 10:  # no single level of many explains much
            share = marked_totals / np.maximum(totals, 1e-300)
            overall = np.average(marked, weights=mass)
            between = totals @ (share - overall) ** 2 / mass.sum() / (overall * (1 - overall))
            chance = np.count_nonzero(totals) / len(marked)
            count = np.count_nonzero(share > 0.5)
            candidates.append(
                ((between - chance) * (count > 1), f"{clipped(name)} ({count} levels)")
            )
    candidates.sort(key=lambda pair: -round(pair[0], 9))
    least = max(_LEAST_SHARE * candidates[0][0], _BEYOND_CHANCE / len(marked))
    return ", ".join(words for size, words in candidates[:_MOST_NAMED] if size > least)


def _contrast(variable: Variable, marked: Array, mass: Array) -> tuple[float, str]:
    """Return the squared correlation of a variable with being marked, and the gap in words."""
    known = ~np.isnan(variable.values)
    x = variable.values[known]
    marked = marked[known]
    mass = mass[known]
    if not (mass[marked].sum() > 0 and mass[~marked].sum() > 0):
        return 0.0, ""
    name = clipped(variable.name)
    centred = x - np.average(x, weights=mass)
    line, square = (_explained(values, marked, mass) for values in (centred, centred**2))
    # A gap in means is easier to read, so the square must explain clearly more.
    if not variable.indicator and square > 2 * line:
        outer = (
            np.average(centred[marked] ** 2, weights=mass[marked]) > mass @ centred**2 / mass.sum()
        )
        return square, f"{name} ({'extreme' if outer else 'middling'} values)"
    of_marked, of_rest = (np.average(x[rows], weights=mass[rows]) for rows in (marked, ~marked))
    if variable.indicator:
        return line, f"{name} ({of_marked:.0%} against {of_rest:.0%})"
    digits = int(np.clip(1 - np.floor(np.log10(abs(of_marked - of_rest) + 1e-300)), 0, 12))
    return line, f"{name} (mean {of_marked:,.{digits}f} against {of_rest:,.{digits}f})"


def _explained(values: Array, marked: Array, mass: Array) -> float:
    covariance = np.cov(values, marked, aweights=mass, ddof=0)
    return float(covariance[0, 1] ** 2 / max(covariance[0, 0] * covariance[1, 1], 1e-300))
