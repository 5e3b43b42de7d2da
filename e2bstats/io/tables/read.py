"""Read a table from a file: choose its reader, and word its failures."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from e2bstats._util.keywords import suggesting
from e2bstats._util.warning_filters import quiet, warn
from e2bstats.errors import DataError, DataWarning, E2BError, clipped
from e2bstats.io.tables.cells import convert
from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.delimited import decode, split_rows
from e2bstats.io.tables.excel import read_workbook
from e2bstats.io.tables.grid import find_grid
from e2bstats.io.tables.parquet import read_parquet
from e2bstats.io.tables.rfiles import read_r
from e2bstats.io.tables.spss_sas import read_spss_or_sas
from e2bstats.io.tables.stata import read_stata
from e2bstats.io.writing import PathLike

MAX_TEXT_BYTES = 2**30  # bounds the memory, since every cell becomes a Python string
_UNREAD = (".xls", ".ods", ".por", ".gz", ".zip", ".json")

# For each ending: the reader, the library that it needs, and the options that apply.
_FORMATS: dict[str, tuple[Callable[[Path, Dialect], Contents], str, tuple[str, ...]]] = {
    **dict.fromkeys((".xlsx", ".xlsm"), (read_workbook, "openpyxl", ("decimal", "sheet"))),
    **dict.fromkeys((".parquet", ".pq"), (read_parquet, "pyarrow", ())),
    ".dta": (read_stata, "pyreadstat", ("encoding",)),
    **dict.fromkeys(
        (".sav", ".zsav", ".sas7bdat", ".xpt"), (read_spss_or_sas, "pyreadstat", ("encoding",))
    ),
    ".rds": (read_r, "rdata", ("encoding",)),
    **dict.fromkeys((".rdata", ".rda"), (read_r, "rdata", ("encoding", "sheet"))),
}


@suggesting
def read_table(
    path: PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na_values: Iterable[str | float] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file.

    Encodings, separators, decimal commas, thousands separators and titles are recognized. What
    is ambiguous is an error that names the cell, and so is an option that does not apply.

    Parameters
    ----------
    path : str or path
        The file, whose ending gives its format: .xlsx, .parquet, .dta, .sav, .zsav, .sas7bdat,
        .xpt, .rds, .RData or .rda, and otherwise text. All but text and Stata need the `files`
        extra.
    sep : str, optional
        The cell separator of a text file.
    decimal : str, optional
        The decimal mark, "." or ",", of a text file or of a workbook's text cells.
    encoding : str, optional
        The encoding of a text, Stata, SPSS, SAS or R file.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an .RData file, that has several.
    na_values : list of str or float
        Further missing-value codes, for every column. A number matches however it is written, and a
        word also matches a value label. In text and Excel, an empty cell, ".", "NA", "N/A",
        "#N/A", "NaN" and "NULL" are always missing.
    text : list of str
        Columns to keep as text even if they look like numbers.

    Returns
    -------
    DataFrame
        One row per record, with a record of empty cells as a row of missing values.

    Raises
    ------
    DataError
        If the file cannot be read, or a column of numbers holds something else.

    Warns
    -----
    DataWarning
        If something had to be assumed, as when "1.1" and "1.10" become one number, or only some
        of a column's values have labels.

    Examples
    --------
    >>> from e2bstats import datasets, read_table
    >>> datasets.nhefs().to_csv("smokers.csv", sep=";", decimal=",", index=False)
    >>> read_table("smokers.csv").wt71.head(2).tolist()
    [79.04, 58.63]
    """
    contents = read_contents(path, Dialect.of(sep, decimal, encoding, sheet, na_values, text))
    columns = contents.columns.values()
    for column in columns:
        if column.problem:
            raise DataError(f"In {file_name(path)}, {column.problem}")
    for caution in [
        *contents.cautions,
        *(column.left_as_text or column.caution for column in columns),
    ]:
        if caution:
            warn(caution, DataWarning)
    return contents.frame()


def file_name(path: PathLike) -> str:
    """Shorten a path for a message."""
    return clipped(str(path), 90)


def read_contents(path: PathLike, options: Dialect) -> Contents:
    """Read a file, leaving it to the caller whether a faulty column matters."""
    if not isinstance(path, str | os.PathLike):
        raise E2BError(f"path must be a file's path, not {type(path).__name__}.")
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    try:
        if suffix in _UNREAD:
            raise DataError(
                f"{suffix} files are not read. Save it as CSV, .xlsx, .dta or .parquet."
            )
        return _binary(file, suffix, options) if suffix in _FORMATS else _text(file, options)
    except OSError as error:
        reason = clipped(error.strerror or str(error), 150)
        raise DataError(f"Cannot read {file_name(path)}: {reason}.") from None
    except DataError as error:
        raise DataError(f"Cannot read {file_name(path)}: {error}") from None


def _text(file: Path, options: Dialect) -> Contents:
    options.allow("text", "sep", "decimal", "encoding")
    if file.stat().st_size > MAX_TEXT_BYTES:
        raise DataError("text files are limited to 1 GiB. Convert it to Parquet.")
    text, caution = decode(file.read_bytes(), options.encoding)
    rows, separator = split_rows(text, options.sep)
    return Contents(convert(find_grid(rows), separator, options), [caution] if caution else [])


def _binary(file: Path, suffix: str, options: Dialect) -> Contents:
    reader, library, allowed = _FORMATS[suffix]
    options.allow(suffix, *allowed)
    open(file, "rb").close()  # so that an absent file is not called damaged
    try:
        with quiet():
            return reader(file, options)
    except (E2BError, MemoryError):
        raise
    except ImportError:
        raise DataError(
            f"{suffix} files need {library}, of the 'files' extra. Run: pip install {library}"
        ) from None
    except Exception as error:  # each library has its own kinds
        if isinstance(error, UnicodeError) and "encoding" in allowed:
            raise DataError(
                "it is damaged, or its text is in another encoding. Name that, such as 'cp1252', "
                "with encoding= or --encoding."
            ) from None
        reason = clipped((str(error).strip() or type(error).__name__).splitlines()[0], 150)
        raise DataError(f"it is damaged, or not a {suffix} file ({reason}).") from None
