"""Read SPSS and SAS files."""

import codecs
import re
from pathlib import Path

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import Contents, Options
from e2bstats.io.tables.typed import Stored, as_plain_numbers, interpret

# pyreadstat converts the common date formats, and leaves these as counts of days or seconds.
_DATE_FORMAT = re.compile(
    r"DATE|TIME|YY|^(?:MOYR|QYR|WKYR|YEAR|JUL|QTR|MON|WEEK|DOWN|DAY|WORDDAT|DT|EURDF|MMSS|HOUR)"
    r"|8601",
    re.IGNORECASE,
)
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD")


def _check_transport(content: bytes) -> None:
    """Refuse what pyreadstat would read as too few rows, or as rows of rubbish."""
    if len(_MEMBER.findall(content)) > 1:
        raise DataError("it holds several data sets. Export the one you need on its own.")
    if len(content) % 80:
        raise DataError("it is damaged or cut short, or not a SAS transport file. Copy it again.")


def read_spss_or_sas(file: Path, options: Options) -> Contents:
    """Read a .sav, .zsav, .sas7bdat or .xpt file, with its own missing values as gaps."""
    import pyreadstat

    suffix = file.suffix.lower()
    if suffix == ".xpt":
        _check_transport(file.read_bytes())
    reader = {".xpt": "read_xport", ".sas7bdat": "read_sas7bdat"}.get(suffix, "read_sav")
    encoding = options.encoding
    if encoding:  # the library knows iconv's names, which are not all of Python's
        encoding = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("_", "-")
    try:
        frame, about = getattr(pyreadstat, reader)(str(file), encoding=encoding)
    except pyreadstat.ReadstatError as error:
        if re.search("encoding|character set", str(error)):
            raise UnicodeError from None
        raise
    cautions = {
        name: as_plain_numbers(name, shape)
        for name, shape in about.original_variable_types.items()
        if shape and _DATE_FORMAT.search(shape) and frame[name].dtype.kind in "fiu"
    }
    return interpret(Stored(frame, about.variable_value_labels, cautions), options)
