"""Find the columns among the rows of a text file or a sheet."""

import re
from dataclasses import dataclass
from itertools import pairwise

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import cited
from e2bstats.io.tables.delimited import Row
from e2bstats.io.tables.header import filled, header_line

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)


class NumberCell(str):
    """A workbook's numeric cell as Python writes it, to which no decimal mark applies."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """Named columns of trimmed text, and the line on which each row stands."""

    columns: dict[str, list[str]]
    lines: list[int]


def _tidy(cell: str) -> str:
    """Trim a cell. A no-break space would make two levels that look the same."""
    return cell if type(cell) is NumberCell else cell.strip().replace("\u00a0", " ")


def _is_empty(row: Row) -> bool:
    return not any(map(str.strip, row[1]))


def _single_spaced(table: list[Row]) -> list[Row]:
    """Drop the spacers of a table in which an empty row follows every row, the header too."""
    full = [i for i, row in enumerate(table) if not _is_empty(row)]
    if len(table) < 4 or any(later - earlier < 2 for earlier, later in pairwise(full)):
        return table
    return table[::2] if all(i % 2 == 0 for i in full) else table


def _check_body(body: list[Row], named: int, header: int) -> None:
    if not body:
        raise DataError("it has no rows of data under its header.")
    for line, cells in body:
        if len(cells) < named or (len(cells) > named and filled(cells[named:])):
            raise DataError(
                f"line {line} has {len(cells)} cells, but the header on line {header} "
                f"names {named}. Name every column, quote cells that hold the separator, and "
                "remove notes under the table."
            )
    last = filled(body[-1][1])[0]
    if _TOTAL.fullmatch(last) and not any(last in filled(cells) for _, cells in body[:-1]):
        raise DataError(f"line {body[-1][0]} looks like a summary ({last!r}), not data. Remove it.")


def find_grid(rows: list[Row]) -> Grid:
    """Drop any title and empty columns, and refuse what is not one rectangle."""
    full = [row for row in rows if not _is_empty(row)]
    if len(full) < 2:
        raise DataError("it has no rows of data under a header.")
    start = header_line(full)
    (_, names), *body = _single_spaced([row for row in rows if row[0] >= start])
    header = [" ".join(cell.split()) for cell in names]
    named = max(j for j, name in enumerate(header) if name) + 1
    _check_body([row for row in full if row[0] > start], named, start)
    records = [cells if len(cells) >= named else [""] * named for _, cells in body]
    columns: dict[str, list[str]] = {}
    for j, name in enumerate(header[:named]):
        values = [_tidy(cells[j]) for cells in records]
        if not name and not any(values):
            continue
        name = name or f"unnamed_{j + 1}"
        if name in columns:
            raise DataError(f"two columns are named {cited(name)}. Rename one.")
        columns[name] = values
    return Grid(columns, [line for line, _ in body])
