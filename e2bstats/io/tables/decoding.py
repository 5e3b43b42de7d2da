"""From the bytes of a text file to its text."""

import codecs
import re
import unicodedata

from e2bstats.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
