"""From the bytes of a CSV or TSV file to rows of cells."""

import codecs
import csv
import re
import threading
import unicodedata
from collections import Counter
from itertools import islice

from e2bstats.errors import DataError, E2BError
from e2bstats.io.tables.contents import cited
from e2bstats.io.tables.numerals import BLANKS, NUMERAL

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Row = tuple[int, list[str]]  # a line number and its cells

_SEPARATORS = "\t;,|"  # on a tie the earlier wins, since commas also stand inside numbers
_DECLARED = re.compile(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_raising_limit = threading.Lock()


def _check_unmixed(content: bytes) -> None:
    """Refuse UTF-8 with a few stray bytes, since Windows-1252 would garble all the rest."""
    text = content.decode("utf-8", "replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"it is UTF-8 but for a letter on line {line}. Retype that, or name the encoding."
        )


def decode(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and a caution if its encoding had to be assumed."""
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if known is None and head.count(0) > len(head) / 5:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    caution = None
    try:
        text = content.decode(known or "utf-8")
    except UnicodeError as error:
        if not known:
            _check_unmixed(content)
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
        raise DataError("it is not a text file. Give it its format's ending, or save it as CSV.")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a")), caution


def _requoted(text: str, separator: str) -> str:
    """Mend cells with text after their closing quote, which the csv module refuses or garbles.

    Padding is dropped, and a cell such as ``"Big" Jim`` is kept as written.
    """

    def mended(match: re.Match[str]) -> str:
        if not match[2]:  # never closed
            return match[0]
        if not match[3].strip():
            return match[1]
        if "\n" in match[1] or "\r" in match[1]:  # a stray quote, closed by an unrelated one
            return match[0]
        return '"' + match[0].replace('"', '""') + '"'

    ends = rf"{re.escape(separator)}\r\n"
    return re.sub(rf'(?<![^{ends}]) *("[^"]*(?:""[^"]*)*("?))([^{ends}]*)', mended, text)


def _records(
    text: str, separator: str, mend: bool = True
) -> tuple[list[Row], dict[int, list[str]], int]:
    """Return the rows, the lines of each that has several, and the line of any unclosed quote."""
    rows = []
    spanning = {}
    done = 0
    unclosed = 0
    lines = _LINE.findall(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    with _raising_limit:  # the limit on a cell's length belongs to the whole process
        limit = csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        try:
            for cells in reader:
                if reader.line_num > done + 1:
                    spanning[done + 1] = [s.rstrip("\r\n") for s in lines[done : reader.line_num]]
                if len(cells) > 1 or lines[done].strip():
                    rows.append((done + 1, cells))
                done = reader.line_num
        except csv.Error:
            unclosed = done + 1
        finally:
            csv.field_size_limit(limit)
    if unclosed and mend:
        return _records(_requoted(text, separator), separator, False)
    return rows, spanning, unclosed


def _regularity(text: str, separator: str) -> tuple[float, bool]:
    """Return the share of the first rows with the commonest width, and if names head them."""
    rows = [cells for _, cells in _records(text, separator)[0][:200] if "".join(cells).strip()]
    width, count = Counter(map(len, rows or [[""]])).most_common(1)[0]
    if width == 1:
        return 0, False
    first = next(cells for cells in rows if len(cells) == width)
    pieces = re.split(f"[{_SEPARATORS}]", separator.join(first))
    return count / len(rows), not any(NUMERAL.fullmatch(piece.strip()) for piece in pieces)


def _detect_separator(text: str) -> str:
    head = "".join(line[0] for line in islice(_LINE.finditer(text), 2000))
    found = {candidate: _regularity(head, candidate) for candidate in _SEPARATORS}
    best = max(share for share, _ in found.values())
    # Titles and notes make a few rows irregular, so a mark near the best is a candidate too.
    regular = [s for s, (share, _) in found.items() if share >= 0.8 * best > 0] or [","]
    # A mark that stands in a text cell of every row is regular too, but misses the header.
    return next((s for s in regular if found[s][1]), regular[0])


def _check_quotes(rows: list[Row], spanning: dict[int, list[str]], separator: str) -> None:
    """Refuse a quoted cell whose lines are themselves rows of the table."""
    plain = [cells for line, cells in rows if line not in spanning][:200]
    width = Counter(map(len, plain or [rows[0][1]])).most_common(1)[0][0]
    sample = [cells for cells in plain if len(cells) == width][1:]
    numeric = [
        j
        for j, cells in enumerate(zip(*sample))
        if sum(bool(NUMERAL.fullmatch(cell.strip())) for cell in cells) > len(cells) / 2
    ]
    mark = re.escape(separator)
    closed = re.compile(rf'(?:^|(?<={mark})) *"[^"]*(?:""[^"]*)*" *(?={mark}|$)')

    def is_row(text: str) -> bool:
        cells = [cell.strip(' "') for cell in closed.sub("", text).split(separator)]
        return len(cells) == width and all(
            cells[j] in BLANKS or NUMERAL.fullmatch(cells[j]) for j in numeric
        )

    for line, lines in spanning.items():
        filled = [text for text in lines if text.strip()]
        whole = all(text.count(separator) == width - 1 for text in filled)
        tabular = whole and separator == "\t"  # text in a cell often has commas, but rarely tabs
        if width > 1 and (tabular or sum(map(is_row, filled)) >= (2 if numeric else len(filled))):
            raise DataError(
                f"a quote on line {line} takes the rows down to line {line + len(lines) - 1} into "
                "one cell. Remove the stray quote or, if the cell is meant, its line breaks."
            )


def split_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Return the rows, without blank lines, and the separator."""
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]
        separator = separator or declared[1]
    if separator is None:
        separator = _detect_separator(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise E2BError(f"The separator must be one character, such as ';', not {cited(separator)}.")
    rows, spanning, unclosed = _records(text, separator)
    if unclosed:
        raise DataError(f"a quote opened on line {unclosed} is never closed. Close or remove it.")
    if spanning:
        _check_quotes(rows, spanning, separator)
    return rows, separator
