"""Tell a table's header from the titles above it and the data below it."""

import re
from collections import Counter
from itertools import pairwise

from e2bstats.errors import DataError
from e2bstats.io.tables.delimited import Row
from e2bstats.io.tables.missing import BLANKS
from e2bstats.io.tables.numerals import NUMERAL

_LOOK = 200
_YEAR = re.compile(r"(?:19|20)\d\d")
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d+(?:[eE][-+]?\d+)?")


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


def header_line(rows: list[Row]) -> int:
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
