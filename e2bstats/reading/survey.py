"""Read a survey's design from all its rows, before any is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.errors import DataError, counted, listing, shown
from e2bstats.formula.levels import plain_levels
from e2bstats.reading.taking.records import Records


def _labels(values: pd.Categorical) -> list[str]:
    """Write the levels so that a table with gaps, whose codes are floats, has the same ones."""
    return [str(level).removesuffix(".0") for level in plain_levels(values.categories)]


def _count(codes: Array, strata: Array) -> Array:
    """Count the strata in which each row's code occurs."""
    known = pd.Series(strata).where((strata >= 0) & (codes >= 0))
    return np.asarray(known.groupby(codes).transform("nunique"))


def numbered_within(rows: Records) -> bool:
    """Tell whether the clusters' names repeat from one stratum to another."""
    if not {"cluster", "strata"} <= set(rows.arguments):
        return False
    return bool(np.any(_count(*(rows.arguments[k].codes for k in ("cluster", "strata"))) > 1))


def nested(rows: Records) -> Records:
    """Name each cluster by its stratum too."""
    cluster = rows.arguments["cluster"]
    strata = rows.arguments["strata"]
    width = len(cluster.categories)
    # A row without a stratum is left out for that reason, so its cluster is not missing too.
    pairs = np.where(cluster.codes < 0, np.nan, (strata.codes + 1.0) * width + cluster.codes)
    codes, found = pd.factorize(pairs, sort=True)
    labels = _labels(cluster)
    within = ["", *(f" in stratum {name!r}" for name in _labels(strata))]
    names = [labels[pair % width] + within[pair // width] for pair in found.astype(int)]
    renamed = pd.Categorical.from_codes(codes, pd.Index(names))
    return replace(rows, arguments=rows.arguments | {"cluster": renamed})


def surveyed(rows: Records, inside: Array | None) -> Records:
    """Count the sampling units of each stratum. `inside` marks the rows of any subset.

    Clusters with a subset are one stratum.
    """
    given = rows.arguments
    key = next((key for key in ("cluster", "unit") if key in given), "")
    units = given[key].codes if key else rows.origin
    if "strata" not in given:
        if not key or inside is None:
            return rows
        return replace(rows, sizes=np.array([len(np.unique(units[units >= 0]))]))
    strata = given["strata"]
    name = shown(rows.names["strata"])
    if key == "unit":
        what = f"A unit of {shown(rows.names['unit'])} lies in several strata of {name}"
        rows.refuse(_count(units, strata.codes) > 1, what, "Give each unit one stratum.")
    known = (units >= 0) & (strata.codes >= 0)
    first = np.unique(units[known], return_index=True)[1]
    sizes = np.bincount(strata.codes[known][first], minlength=len(strata.categories))
    if sizes.max(initial=0) == 1:
        raise DataError(
            f"Every stratum of {name} has one sampling unit, so none shows a variance. Check that "
            "strata and cluster are not swapped, or leave out strata."
        )
    used = np.bincount(
        strata.codes[known if inside is None else known & inside], minlength=len(sizes)
    )
    if lone := list(plain_levels(strata.categories[(sizes == 1) & (used > 0)])):
        note(
            f"There is one sampling unit in {counted(len(lone), 'level')} of the strata {name} "
            f"({listing(map(shown, lone), 10)}). Each was centred on the overall mean, which "
            "errs towards wide intervals. If you filtered the table, pass all of it with subset=; "
            "otherwise merge each with a like stratum."
        )
    if key != "cluster":
        return replace(rows, sizes=sizes)
    homes = np.full(len(given[key].categories), -1)
    homes[units[known]] = strata.codes[known]
    return replace(rows, sizes=sizes, homes=homes)
