"""Choose the reader for a file, and word its failures."""

import os
from collections.abc import Callable
from pathlib import Path

from e2bstats.errors import DataError, E2BError, clipped, quiet
from e2bstats.io.tables.cells import convert
from e2bstats.io.tables.contents import Contents
from e2bstats.io.tables.decoding import decode
from e2bstats.io.tables.delimited import split_rows
from e2bstats.io.tables.excel import read_workbook
from e2bstats.io.tables.grid import find_grid
from e2bstats.io.tables.options import Options
from e2bstats.io.tables.parquet import read_parquet
from e2bstats.io.tables.rfiles import read_r
from e2bstats.io.tables.spss_sas import read_spss_or_sas
from e2bstats.io.tables.stata import read_stata
from e2bstats.io.writing import PathLike

MAX_TEXT_BYTES = 2**30
_UNREAD = (".xls", ".ods", ".por", ".gz", ".zip", ".json")

# For each ending: the reader, the library that it needs, and the options that apply.
_FORMATS: dict[str, tuple[Callable[[Path, Options], Contents], str, tuple[str, ...]]] = {
    **dict.fromkeys((".xlsx", ".xlsm"), (read_workbook, "openpyxl", ("decimal", "sheet"))),
    **dict.fromkeys((".parquet", ".pq"), (read_parquet, "pyarrow", ())),
    ".dta": (read_stata, "pandas", ("encoding",)),
    **dict.fromkeys(
        (".sav", ".zsav", ".sas7bdat", ".xpt"), (read_spss_or_sas, "pyreadstat", ("encoding",))
    ),
    ".rds": (read_r, "rdata", ("encoding",)),
    **dict.fromkeys((".rdata", ".rda"), (read_r, "rdata", ("encoding", "sheet"))),
}


def file_name(path: PathLike) -> str:
    """Shorten a path for a message."""
    return clipped(str(path), 90)


def read_contents(path: PathLike, options: Options) -> Contents:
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


def _text(file: Path, options: Options) -> Contents:
    options.allow("text", "sep", "decimal", "encoding")
    if file.stat().st_size > MAX_TEXT_BYTES:
        raise DataError("text files are limited to 1 GiB. Convert it to Parquet.")
    text, caution = decode(file.read_bytes(), options.encoding)
    rows, separator = split_rows(text, options.sep)
    return Contents(convert(find_grid(rows), separator, options), [caution] if caution else [])


def _binary(file: Path, suffix: str, options: Options) -> Contents:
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
