"""A report as plain data, and its forms: text, HTML and LaTeX."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from e2bstats.results.report.latex import escape_latex

_WIDTH = 80  # a terminal's usual columns
_LATEX_EMS = 37  # the article class's line, in small type
TABLE_STYLE = (
    ".e2bstats{max-width:54em;line-height:1.4;overflow-wrap:anywhere}"
    ".e2bstats table{border-collapse:collapse;margin:.4em 0;table-layout:auto}"
    ".e2bstats td,.e2bstats th{padding:.15em .7em;text-align:right;vertical-align:top}"
    ".e2bstats td{white-space:nowrap;font-variant-numeric:tabular-nums}"
    ".e2bstats thead th{border-bottom:1px solid #888;white-space:nowrap}"
    ".e2bstats tbody th{text-align:left;font-weight:normal}"
    ".e2bstats .facts th{font-weight:bold;white-space:nowrap;padding-left:0}"
    ".e2bstats .facts td{text-align:left;white-space:normal}"
    ".e2bstats .wide{overflow-x:auto}.e2bstats p{margin:.3em 0}"
)


@dataclass(frozen=True)
class Section:
    """A heading, a table whose first column holds names, and sentences under it."""

    heading: str
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()
    lines: tuple[str, ...] = ()


def fixed(value: float, decimals: int = 3) -> str:
    """Write a number for a cell, with no sign on a zero."""
    return f"{value:z.{decimals}f}"


def printable(text: str) -> str:
    """Spell out control characters, which would break a line or command a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _columns(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Wrap text to the terminal's 80 columns."""
    for width in range(_WIDTH, _WIDTH // 2 - 1, -4):  # wide characters take two columns each
        lines = textwrap.wrap(
            printable(text),
            width,
            initial_indent=first,
            subsequent_indent=rest,
            break_on_hyphens=False,
        )
        if all(_columns(line) <= _WIDTH for line in lines):
            break
    return lines


def text_table(section: Section) -> list[str]:
    """Align a table. A name too long for its column gets lines of its own."""
    rows = [tuple(map(printable, row)) for row in (section.header, *section.rows)]
    widths = [max(len(row[j]) for row in rows) for j in range(1, len(rows[0]))]
    gap = 2 if sum(widths) + 2 * len(widths) + max(_columns(r[0]) for r in rows) <= _WIDTH else 1
    room = max(_WIDTH - sum(widths) - gap * len(widths), 0)
    room = max(_columns(row[0]) for row in rows if _columns(row[0]) <= room or row is rows[0])
    lines = []
    for name, *cells in rows:
        if _columns(name) > room:
            lines += wrap(name, rest="  ")
            name = ""
        numbers = "".join(cell.rjust(width + gap) for cell, width in zip(cells, widths))
        lines.append((name + " " * (room - _columns(name)) + numbers).rstrip())
    return lines


def _tags(name: str, *texts: str) -> str:
    return "".join(f"<{name}>{html.escape(printable(text))}</{name}>" for text in texts)


def _body(rows: tuple[tuple[str, ...], ...]) -> str:
    cells = (f"<tr>{_tags('th', row[0])}{_tags('td', *row[1:])}</tr>" for row in rows)
    return "<tbody>" + "\n".join(cells) + "</tbody></table>"


def facts_html(facts: tuple[tuple[str, str], ...]) -> str:
    """Return names and their descriptions as a table."""
    return '<table class="facts">' + _body(facts)


def section_html(section: Section) -> str:
    """Return a section's heading, table and sentences."""
    head = f"<table><thead><tr>{_tags('th', *section.header)}</tr></thead>"
    table = f'<div class="wide">{head}{_body(section.rows)}</div>' if section.rows else ""
    return "\n".join([_tags("h4", section.heading), table, _tags("p", *section.lines)])


def _latex_tables(section: Section) -> Iterator[str]:
    """Yield a table in pieces, since a tabular cannot break across pages."""

    def row(cells: tuple[str, ...]) -> str:
        name, *numbers = (escape_latex(printable(cell)) for cell in cells)
        numbers = [cell.replace("-{}", "$-$") for cell in numbers]
        return " & ".join([rf"\raggedright {{}}{name}", *numbers]) + r" \tabularnewline"

    columns = zip(section.header, *section.rows)
    name, *others = (max(len(cell) + 0.7 * cell.count("-") for cell in c) for c in columns)
    taken = sum(0.49 * width + 0.7 for width in others) + 0.7  # in em, with the padding
    width = f"{0.55 * name:.1f}em"
    if taken + 0.55 * name > _LATEX_EMS:
        width = rf"\dimexpr\linewidth-{taken:.1f}em\relax"
    step = max(1, 30 // math.ceil(0.55 * name / max(_LATEX_EMS - taken, 3)))
    for start in range(0, len(section.rows), step):
        yield rf"\begin{{tabular}}{{p{{{width}}}{'r' * len(others)}}}\hline"
        yield row(section.header) + r"\hline"
        yield from map(row, section.rows[start : start + step])
        yield r"\hline\end{tabular}\par\smallskip"


@dataclass(frozen=True, repr=False)
class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    _title: str
    _facts: tuple[tuple[str, str], ...]
    _sections: tuple[Section, ...]

    def as_text(self) -> str:
        """Return the report as text of at most 80 columns."""
        indent = max(len(name) for name, _ in self._facts) + 2
        lines = [*wrap(self._title), ""]
        for name, value in self._facts:
            lines += wrap(value, f"{name}:".ljust(indent), " " * indent)
        for section in self._sections:
            lines += ["", *wrap(f"{section.heading}:")]
            lines += text_table(section) if section.rows else []
            bullet = ("", "") if section.rows else ("- ", "  ")
            lines += [line for text in section.lines for line in wrap(text, *bullet)]
        return "\n".join(lines)

    __str__ = __repr__ = as_text

    def as_html(self) -> str:
        """Return the report as a fragment of HTML."""

        # The last two classes stop a notebook from reading dollar signs in names as mathematics.
        start = f'<div class="e2bstats tex2jax_ignore mathjax_ignore"><style>{TABLE_STYLE}</style>'
        parts = [_tags("h3", self._title), facts_html(self._facts)]
        return "\n".join([start, *parts, *map(section_html, self._sections), "</div>"])

    _repr_html_ = as_html

    def as_latex(self) -> str:
        """Return the report as a fragment of LaTeX that needs no packages."""

        def paragraph(text: str, bold: str = "") -> str:
            lead = rf"\textbf{{{escape_latex(printable(bold))}}} " if bold else ""
            return rf"\noindent {lead}{escape_latex(printable(text))}\par"

        parts = [r"\begingroup\small\raggedright\setlength{\tabcolsep}{3pt}"]
        parts += [paragraph("", self._title), r"\smallskip"]
        parts += [paragraph(value, f"{name}:") for name, value in self._facts]
        for section in self._sections:
            parts += [r"\medskip", paragraph("", section.heading), r"\nopagebreak"]
            parts += _latex_tables(section) if section.rows else []
            parts += map(paragraph, section.lines)
        return "\n".join([*parts, r"\endgroup", ""])
