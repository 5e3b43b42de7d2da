"""Read a table from a file."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from e2bstats.errors import DataError, DataWarning, E2BError, check_choice, listing, quiet
from e2bstats.reading.cells import MISSING, convert
from e2bstats.reading.delimited import Row, decode, split_rows
from e2bstats.reading.grid import find_grid
from e2bstats.writing import PathLike

MAX_TEXT_BYTES = 2**30
_UNREAD = (".xls", ".ods", ".sav", ".sas7bdat", ".rds", ".rdata", ".gz", ".zip", ".json")


@dataclass(frozen=True)
class Contents:
    """A file's table, the columns that cannot be trusted, and what had to be assumed."""

    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)
    caution: str | None = None


def read_table(
    path: PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na_values: Iterable[str] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx), Stata (.dta) or Parquet file.

    Encodings, separators, decimal commas, thousands separators, titles and empty rows are
    recognized. What is ambiguous is an error that names the cell.

    Parameters
    ----------
    path : str or path
        The file. Excel and Parquet need the `files` extra.
    sep, decimal, encoding : str, optional
        For text: the cell separator, the decimal mark ("." or ",") and the encoding.
    sheet : str, optional
        The sheet to read from a workbook that has several.
    na_values : list of str
        For text and Excel: further spellings of a missing value, besides an empty cell, ".",
        "NA", "N/A", "#N/A", "NaN" and "NULL".
    text : list of str
        For text and Excel: columns to keep as text even if they look like numbers.

    Returns
    -------
    DataFrame
        One row per line of data.

    Raises
    ------
    DataError
        If the file cannot be read, or a column of numbers holds something else.
    """
    contents = read_contents(path, sep, decimal, encoding, sheet, na_values, text)
    for problem in contents.problems.values():
        raise DataError(f"In {path}, {problem}")
    if contents.caution:
        warnings.warn(contents.caution, DataWarning, stacklevel=2)
    return contents.frame


def read_contents(
    path: PathLike,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    na_values: Iterable[str],
    text: Iterable[str],
) -> Contents:
    """Read a file, leaving it to the caller whether a faulty column matters."""
    check_choice("decimal", decimal, (None, ".", ","))
    if not isinstance(path, str | os.PathLike):
        raise E2BError(f"path must be a file's path, not {type(path).__name__}.")
    file, caution = Path(path).expanduser(), None
    suffix = file.suffix.lower()
    try:
        if suffix in _UNREAD:
            raise DataError(
                f"{suffix} files are not read. Save it as CSV, .xlsx, .dta or .parquet."
            )
        if suffix in (".parquet", ".pq", ".dta"):
            return Contents(_through_library(file, suffix, sheet))
        if suffix in (".xlsx", ".xlsm"):
            rows, sep, decimal = _through_library(file, suffix, sheet), ",", "."
        else:
            if file.stat().st_size > MAX_TEXT_BYTES:
                raise DataError("text files are limited to 1 GiB. Convert it to Parquet.")
            content, caution = decode(file.read_bytes(), encoding)
            rows, sep = split_rows(content, sep)
        grid = find_grid(rows)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}") from None
    frame, problems = convert(grid, sep, decimal, MISSING | _strings(na_values), _strings(text))
    return Contents(frame, problems, caution)


def _strings(values: Any) -> set[str]:
    return set(map(str, [values] if isinstance(values, str | int | float) else values))


def _through_library(file: Path, suffix: str, sheet: str | None) -> Any:
    with open(file, "rb") as stream, quiet():
        try:
            if suffix == ".dta":
                return _stata(stream)
            return _sheet_rows(stream, sheet) if "xls" in suffix else pd.read_parquet(stream)
        except DataError:
            raise
        except ImportError:
            needed = "openpyxl" if "xls" in suffix else "pyarrow"
            raise DataError(f"this format needs {needed}. Run: pip install {needed}") from None
        except Exception as error:  # each library has its own kinds
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise DataError(f"it is damaged, or not a {suffix} file ({reason}).") from None


def _stata(stream: Any) -> pd.DataFrame:
    frame = pd.read_stata(stream)
    for name in frame.select_dtypes("category"):
        # A label on only some values, such as 99 = "refused", does not make numbers categories.
        if not all(isinstance(level, str) for level in frame[name].cat.categories):
            frame[name] = frame[name].astype(object)
    return frame


def _sheet_rows(stream: Any, sheet: str | None) -> list[Row]:
    sheets = pd.read_excel(
        stream, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
    )
    filled = [name for name, frame in sheets.items() if frame.size]
    if sheet not in sheets and (sheet is not None or len(filled) > 1):
        raise DataError(f"name one of its sheets, with sheet= or --sheet: {listing(filled, 10)}.")
    frame = sheets[sheet or next(iter(filled or sheets))]
    return [(i + 1, list(map(str, row))) for i, row in enumerate(frame.to_numpy())]
