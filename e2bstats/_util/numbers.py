"""Numbers as people wrote them and read them, without the traces of rounding."""

import numpy as np

from e2bstats._util.arrays import Array

TIED = 1.5e-8  # relative; the root of the machine's precision, as in R's survival
# Up to a year's days, and a mean year or month.
_DENOMINATORS = np.r_[3:367, 365.25, 30.4375, 30.44]
_STORED = 2.4e-7  # relative; twice the precision of a single
_SINGLE = 1e-5  # of the largest value: the error of a difference taken in single precision


def written(value: float, digits: int = 6, commas: bool = False) -> str:
    """Print to `digits` significant digits, but keep all before the point, and shun exponents."""
    size = abs(value)
    if not 1e-5 <= size < 1e15:
        return f"{value + 0.0:.{digits}g}"  # adding zero removes the sign of -0.0
    decimals = max(digits - 1 - int(np.floor(np.log10(size))), 0)
    text = f"{value:{',' if commas else ''}.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def value_text(value: object) -> str:
    """Print a dose as `written` does, and a level as it is."""
    return written(value) if isinstance(value, float) else str(value)


def _significant(values: Array, digits: int) -> Array:
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
    # Powers of ten up to 1e22 are exact, so the division rounds as reading the decimal would.
    scale = (10.0 ** np.arange(23))[np.nan_to_num(decimals).clip(0, 22).astype(np.intp)]
    return np.asarray(np.rint(values * scale) / scale)


def as_typed(values: Array) -> Array:
    """Return floats (n) as doubles. One stored in less precision, such as 0.3, is that again.

    Doubles that all fit in single precision count too: Stata's floats reach R and CSV that way.
    """
    wide = np.asarray(values, dtype=float)
    kind = np.dtype(np.float32) if values.itemsize >= 8 else values.dtype
    with np.errstate(all="ignore"):
        for checked in (wide[:100], wide):  # the first few usually settle it
            if not np.array_equal(checked.astype(kind), checked, equal_nan=True):
                return wide
        left = np.flatnonzero(wide != np.rint(wide))
        if not len(left):
            return wide
        wide = wide.copy()
        sure = np.finfo(kind).precision
        for digits in (sure, sure + 1):
            short = _significant(wide[left], digits)
            same = short.astype(kind) == wide[left]
            if not same.all() and (fractions := _as_fractions(wide, kind)) is not None:
                return fractions
            wide[left[same]] = short[same]
            left = left[~same]
    return wide


def _as_fractions(values: Array, kind: np.dtype) -> Array | None:
    """Return the values (n) as whole numbers over one denominator, such as days over 365.25."""
    known = values[np.isfinite(values)].astype(kind)
    few = np.unique(known[known != np.rint(known)][:30])
    fits = (np.rint(few * _DENOMINATORS[:, None]) / _DENOMINATORS[:, None]).astype(kind) == few
    for denominator in _DENOMINATORS[fits.all(axis=1)][:3]:
        if np.array_equal((np.rint(known * denominator) / denominator).astype(kind), known):
            return np.asarray(np.rint(values * denominator) / denominator)
    return None


def merged(values: Array, tolerance: float = 1e-14) -> Array:
    """Make values (n) equal if they agree to a relative `tolerance`, as 0.1 * 3 and 0.3 do."""
    distinct = np.unique(values)
    close = np.diff(distinct) <= tolerance * np.abs(distinct[1:])
    close &= (distinct[1:] != np.rint(distinct[1:])) | (distinct[:-1] != np.rint(distinct[:-1]))
    return _joined(distinct, close, 0.0)[distinct.searchsorted(values)] if close.any() else values


def tied_times(times: Array) -> Array:
    """Make times (n) equal if only rounding parts them, as it does differences of dates."""
    distinct, position = np.unique(np.r_[0, times], return_inverse=True)
    gaps = np.diff(distinct)
    limit = TIED * np.median(distinct[1:]) if len(gaps) else 0.0
    # Differences of single-precision numbers are off by more. They show as a run of gaps that are
    # a thousand times smaller than any other.
    ordered = np.sort(gaps[gaps > limit])
    jumps = (ordered[1:] > 1000 * ordered[:-1]) & (ordered[:-1] < _SINGLE * distinct[-1])
    slack = ordered[2 + np.flatnonzero(jumps[2:])].max(initial=0.0)
    close = gaps <= max(limit, slack)
    return _joined(distinct, close, slack)[position[1:]] if close.any() else times


def _joined(distinct: Array, close: Array, slack: float) -> Array:
    """Give each run of sorted values the shortest decimal within it, or `slack` beyond it."""
    low = distinct[np.r_[True, ~close]]
    high = distinct[np.r_[~close, True]]
    best = low.copy()
    margin = np.maximum(high - low, slack)
    at = np.flatnonzero((margin > 0) & (low != 0))
    for digits in range(15, 0, -1):
        short = _significant(high[at], digits)
        inside = (short >= low[at] - margin[at]) & (short <= high[at] + margin[at])
        best[at[inside]] = short[inside]
    return best[np.r_[0, np.cumsum(~close)]]


def snapped(values: Array, known: Array) -> Array:
    """Move each value (m) to the nearest `known` one, if only rounding parts them."""
    known = np.unique(known)
    values = as_typed(values)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(np.abs(values - nearest) <= _STORED * np.abs(nearest), nearest, values)
