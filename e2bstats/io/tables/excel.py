"""Read the rows of a workbook's sheet."""

import unicodedata
from contextlib import closing
from pathlib import Path
from typing import Any

from e2bstats.io.tables.cells import convert
from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.grid import NumberCell, find_grid
from e2bstats.io.tables.numerals import EXACT_BELOW


def _cell(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return "#N/A"
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_BELOW:
        return NumberCell(int(value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return NumberCell(value)
    return unicodedata.normalize("NFC", str(value))


def _holds_anything(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs record them wrongly, which would cut rows off
    return any(value not in (None, "") for row in sheet.values for value in row)


def read_workbook(file: Path, options: Dialect) -> Contents:
    """Read an .xlsx or .xlsm file."""
    import openpyxl

    with open(file, "rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            names = [sheet.title for sheet in book.worksheets if _holds_anything(sheet)]
            rows = [list(map(_cell, row)) for row in book[options.choose(names, "sheets")].rows]
    while rows and not "".join(rows[-1]).strip():  # formatting alone makes rows under a table
        rows.pop()
    width = max(map(len, rows), default=0)
    grid = find_grid([(i + 1, row + [""] * (width - len(row))) for i, row in enumerate(rows)])
    return Contents(convert(grid, ",", options))
