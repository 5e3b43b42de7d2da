"""Read SPSS and SAS files, and the oldest of Stata's, through pyreadstat."""

import codecs
import re
from functools import partial
from pathlib import Path

import pandas as pd

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.typed import Stored, as_plain_numbers, convertible, interpret

# pyreadstat converts the common date formats, and leaves these as counts of days or seconds.
_DATE_FORMAT = re.compile(
    r"DATE|TIME|YY|^(?:MOYR|QYR|WKYR|YEAR|JUL|QTR|MON|WEEK|DOWN|DAY|WORDDAT|DT|EURDF|MMSS|HOUR)"
    r"|8601|^TOD|^HHMM|^YMDHMS|^%-?[td]",
    re.IGNORECASE,
)
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD")


def _check_transport(content: bytes) -> None:
    """Refuse what pyreadstat would read as too few rows, or as rows of rubbish."""
    if len(_MEMBER.findall(content)) > 1:
        raise DataError("it holds several data sets. Export the one you need on its own.")
    if len(content) % 80:
        raise DataError("it is damaged or cut short, or not a SAS transport file. Copy it again.")


def read_spss_or_sas(file: Path, options: Dialect) -> Contents:
    """Read a .sav, .zsav, .sas7bdat, .xpt or .dta file, with its own missing values as gaps."""
    import pyreadstat

    suffix = file.suffix.lower()
    if suffix == ".xpt":
        _check_transport(file.read_bytes())
    kind = {".xpt": "xport", ".sas7bdat": "sas7bdat", ".dta": "dta"}.get(suffix, "sav")
    encoding = options.encoding
    if encoding:  # the library knows iconv's names, which are not all of Python's
        encoding = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("_", "-")
    read = partial(getattr(pyreadstat, f"read_{kind}"), str(file), encoding=encoding)
    try:
        frame, about = read(disable_datetime_conversion=True)
    except pyreadstat.ReadstatError as error:
        if re.search("encoding|character set", str(error)):
            raise UnicodeError from None
        raise
    date_formats = {
        name: date_format
        for name, date_format in about.original_variable_types.items()
        if date_format and _DATE_FORMAT.search(date_format) and frame[name].dtype.kind in "fiuO"
    }
    # SAS's DT formats show the date of a time in seconds, which pyreadstat would take for days.
    days = [
        name for name, date_format in date_formats.items() if not re.match("DT(?!IME)", date_format)
    ]
    for name, values in convertible(days, lambda names: read(usecols=names)[0]).items():
        frame[name] = _with_days(values, frame[name], date_formats[name])
    cautions = {
        name: as_plain_numbers(name, date_format)
        for name, date_format in date_formats.items()
        if frame[name].dtype.kind in "fiu"
    }
    return interpret(Stored(frame, about.variable_value_labels, cautions), options)


def _with_days(values: pd.Series, seconds: pd.Series, date_format: str) -> pd.Series:
    """Return a duration where a time of day would lose whole days, or the sign."""
    if pd.api.types.infer_dtype(values.dropna()) != "time":
        return values
    if not date_format.startswith("DTIME") and seconds.dropna().between(0, 86_400, "left").all():
        return values
    fits = not seconds.abs().max() > 9e9  # 285 years, in nanoseconds
    return pd.to_timedelta(seconds, unit="s") if fits else seconds
