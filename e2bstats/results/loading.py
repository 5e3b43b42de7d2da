"""Wrap a fit, new or stored, in the result that can answer for it."""

import os

from e2bstats.errors import DataError
from e2bstats.fitting.fit import Fit
from e2bstats.io.stored.archive import read_fit
from e2bstats.io.writing import PathLike
from e2bstats.reading.taking.table import Table
from e2bstats.results.results import Results
from e2bstats.results.sequential.results import SequentialResults


def results_of(fit: Fit, *tables: tuple[Table | None, Table | None]) -> Results:
    """Return the `Results` of a fit, whose copies came from those `tables`."""
    return (SequentialResults if fit.design.ends else Results)(fit, *tables)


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

    Examples
    --------
    >>> from e2bstats import datasets, eb, load
    >>> eb("wt82_71 ~ qsmk | sex + age", datasets.nhefs()).save("smoking.e2b")
    >>> load("smoking.e2b").nobs
    1566
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return results_of(read_fit(file, str(path)))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
