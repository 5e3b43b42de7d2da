"""Any text as LaTeX that prints it, with every engine and no packages."""

import unicodedata

_SPECIAL = {
    **{c: "\\" + c for c in "#$%&{}"},
    **{c: f"${c}$" for c in "<>|"},
    "_": r"\_\allowbreak{}",
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "'": r"\textquotesingle{}",
    "-": "-{}",
    "²": "$^2$",
    "³": "$^3$",
    "µ": r"$\mu$",
    "×": r"$\times$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc"))
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi".split()  # noqa: SIM905
_SPECIAL |= {chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK)}
_LONG_WORD = 14  # letters, beyond which a word may break anywhere, so that it fits a narrow cell


def _character(c: str) -> str:
    if c in _SPECIAL:
        return _SPECIAL[c]
    if c.isascii():
        return c
    parts = unicodedata.normalize("NFD", c)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    # XeTeX and LuaTeX take the character; pdfTeX would stop, so it prints the code point.
    return rf"\ifdefined\Umathchar {c}\else[U+{ord(c):04X}]\fi{{}}"


def _word(word: str) -> str:
    return (r"\allowbreak{}" if len(word) > _LONG_WORD else "").join(map(_character, word))


def escape_latex(text: str) -> str:
    """Escape `text`, letting very long words break."""
    return " ".join(map(_word, text.split(" ")))
