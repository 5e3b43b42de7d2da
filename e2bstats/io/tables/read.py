"""Read a table from a file."""

from collections.abc import Iterable

import pandas as pd

from e2bstats.errors import DataError, DataWarning, warn
from e2bstats.io.tables.formats import file_name, read_contents
from e2bstats.io.tables.options import Options
from e2bstats.io.writing import PathLike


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
        Further missing codes, for every column. A number matches however it is written, and a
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
    """
    contents = read_contents(path, Options.of(sep, decimal, encoding, sheet, na_values, text))
    columns = contents.columns.values()
    for column in columns:
        if column.problem:
            raise DataError(f"In {file_name(path)}, {column.problem}")
    for caution in [*contents.cautions, *(column.doubt or column.caution for column in columns)]:
        if caution:
            warn(caution, DataWarning, stacklevel=2)
    return contents.frame()
