"""From the bytes of a CSV or TSV file to rows of text."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from itertools import islice
from typing import Any

from e2bstats.errors import DataError, E2BError

Row = tuple[int, list[str]]  # a line number and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"  # on a tie the earlier wins, since commas also stand inside numbers
_DECLARED = re.compile(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', re.IGNORECASE)


def decode(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and a caution if its encoding had to be assumed."""
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if known is None and head.count(0) > len(head) / 5:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    caution = None
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise E2BError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        try:
            text = "" if known else content.decode("cp1252")
        except UnicodeError:
            text = ""
        if not text:
            raise DataError(
                f"it is not {known or 'UTF-8 or Windows-1252'} text (byte "
                f"{getattr(error, 'start', 0):,}). Name its encoding, or save it as UTF-8."
            ) from None
        word = re.search(r"[^\s,;]{0,20}[^\x00-\x7f][^\s,;]{0,20}", text)
        caution = (
            f"The file is not UTF-8 and was read as Windows-1252, giving {word and word[0]!r}. "
            "If that is misspelt, name the encoding."
        )
    if "\x00" in text:
        raise DataError("it is not a text file. Use CSV, TSV, .xlsx, .dta or .parquet.")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a")), caution


def _reader(text: str, separator: str) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _regularity(text: str, separator: str) -> float:
    """Return the share of the first lines that split into the commonest number of cells."""
    try:
        rows = islice(_reader(text[:200_000], separator), 200)
        widths = [len(row) for row in rows if "".join(row).strip()]
    except csv.Error:
        return 0
    width, count = Counter(widths or [1]).most_common(1)[0]
    return count / len(widths) if width > 1 else 0


def split_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Return the rows and the separator."""
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        scores = {candidate: _regularity(text, candidate) for candidate in _SEPARATORS}
        best = max(scores.values())
        separator = next(s for s in _SEPARATORS if scores[s] >= 0.8 * best) if best else ","
    if len(separator) != 1 or separator in '"\r\n':
        raise E2BError(f"The separator must be one character, such as ';', not {separator!r}.")
    ending = "\uffff"  # an open quote swallows this extra line, and so gives itself away
    reader, rows, line = _reader(f"{text}\n{ending}", separator), [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        rows.append((line, []))
    if rows[-1][1] != [ending]:
        raise DataError(f"a quote opened on line {rows[-1][0]} is never closed. Close it.")
    return rows[:-1], separator
