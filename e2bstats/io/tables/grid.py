"""Find the header and the columns among the rows of a text file or a sheet."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import cited
from e2bstats.io.tables.delimited import Row
from e2bstats.io.tables.numerals import BLANKS, NUMERAL

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_LOOK = 200  # rows that are searched for the header; more would pass longer titles, but cost time
_YEAR = re.compile(r"(?:19|20)\d\d")
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d+(?:[eE][-+]?\d+)?")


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
    start = _header_line(full)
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


def filled(cells: list[str]) -> list[str]:
    """Return the cells that hold anything, trimmed."""
    return [cell.strip() for cell in cells if cell.strip()]


def _has_numbers(cells: list[str]) -> bool:
    return any(map(NUMERAL.fullmatch, filled(cells)))


def _past_titles(rows: list[Row], width: int) -> int:
    """Skip comments, rows that fill few cells, and short rows above a row of names."""
    counts = [len(filled(cells)) for _, cells in rows]
    for position, ((_, cells), (_, below)) in enumerate(pairwise(rows)):
        sparse = counts[position] <= max(counts) / 2
        short = len(cells) < width and not _has_numbers(below)
        if not (sparse or short or cells[0].lstrip().startswith("# ")):
            return position
    return 0


def _is_data(cells: list[str], below: list[Row], rival: bool) -> bool:
    """Judge whether a row is of a kind with those `below`. A `rival` could be the header."""
    if all(map(NUMERAL.fullmatch, filled(cells))):
        return True
    signs = []
    for j, cell in enumerate(cell.strip() for cell in cells):
        column = [row[j].strip() for _, row in below if j < len(row)]
        column = [value for value in column if value not in BLANKS]
        numeric = sum(bool(NUMERAL.fullmatch(value)) for value in column) > len(column) / 2
        if cell in BLANKS:
            signs.append(rival and numeric)
        elif NUMERAL.fullmatch(cell):  # names may be years, or the numbers of waves
            signs.append(bool(_FRACTION.fullmatch(cell) or (rival and not _YEAR.fullmatch(cell))))
        elif numeric:
            return False
        else:
            signs.append(cell in column and (rival or _has_numbers(cells)))
    return any(signs)


def _could_be_names(cells: list[str], width: int) -> bool:
    several = len(filled(cells)) > 1 or not cells[0].strip()
    return several and len(cells) >= width - 1 and not _has_numbers(cells)


def _header_line(rows: list[Row]) -> int:
    """Return the line of the header, given the rows that hold anything."""
    width = Counter(len(cells) for _, cells in rows[-_LOOK:]).most_common(1)[0][0]
    position = _past_titles(rows[:_LOOK], width)
    line, cells = rows[position]
    rivals = [above for above, names in rows[:position] if _could_be_names(names, width)]
    if not _is_data(cells, rows[position + 1 : position + _LOOK], bool(rivals)):
        return line
    if rivals:  # what seemed a title or a comment, such as '# of visits', was the header
        return rivals[-1]
    raise DataError(
        f"line {line} holds data where the names should be. Add a header that names every "
        "column with a word."
    )
