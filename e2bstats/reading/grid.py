"""Find the header and the columns among the rows of a text file or a sheet."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from e2bstats.errors import DataError
from e2bstats.reading.delimited import Row

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """Named columns of trimmed text, and the line on which each row stands."""

    columns: dict[str, list[str]]
    lines: list[int]


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _header_position(rows: list[Row], width: int) -> int:
    """Skip titles and notes: rows that fill few cells, or short rows above a row of names."""
    counts = [len(_filled(cells)) for _, cells in rows[:200]]
    for position, ((line, cells), (_, below)) in enumerate(pairwise(rows[:200])):
        if counts[position] <= max(counts) / 2 or cells[0].startswith("# "):
            continue
        if len(cells) < width and not any(map(_NUMBER.fullmatch, _filled(below))):
            continue
        if all(map(_NUMBER.fullmatch, _filled(cells))):
            raise DataError(f"line {line} holds numbers where the names should be. Add a header.")
        return position
    return 0


def find_grid(rows: list[Row]) -> Grid:
    """Drop empty rows and columns and any title, and refuse what is not one rectangle."""
    rows = [row for row in rows if any(cell.strip() for cell in row[1])]
    if len(rows) < 2:
        raise DataError("it has no rows of data under a header.")
    width = Counter(len(cells) for _, cells in rows[-200:]).most_common(1)[0][0]
    start = _header_position(rows, width)
    header, body = [" ".join(cell.split()) for cell in rows[start][1]], rows[start + 1 :]
    if not body:
        raise DataError("it has no rows of data under its header.")
    named = max(j for j, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < named or (len(cells) > named and _filled(cells[named:])):
            raise DataError(
                f"line {line} has {len(cells)} cells, but the header on line {rows[start][0]} "
                f"names {named}. Name every column, quote cells that hold the separator, and "
                "remove notes under the table."
            )
    last = _filled(body[-1][1])[0]
    if _TOTAL.fullmatch(last) and not any(last in _filled(cells) for _, cells in body[:-1]):
        raise DataError(f"line {body[-1][0]} looks like a summary ({last!r}), not data. Remove it.")
    columns: dict[str, list[str]] = {}
    for j, name in enumerate(header[:named]):
        values = [cells[j].strip() for _, cells in body]
        if name in columns:
            raise DataError(f"two columns are named {name!r}. Rename one.")
        if name or any(values):
            columns[name or f"unnamed_{j + 1}"] = values
    return Grid(columns, [line for line, _ in body])
