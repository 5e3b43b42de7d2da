"""Read Stata files."""

import codecs
import re
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.spss_sas import read_spss_or_sas
from e2bstats.io.tables.typed import Stored, as_plain_numbers, convertible, interpret

_UNICODE = re.compile(rb"<release>1(?:1[89]|2)")
_DATE_FORMAT = re.compile(r"%-?[td]")


def read_stata(file: Path, options: Dialect) -> Contents:
    """Read a .dta file."""
    with open(file, "rb") as stream:
        unicode = _UNICODE.search(head := stream.read(40))
        # pandas 2 refuses format 110, and in those before 113 takes bytes over 100 for missing.
        if head[:1] == b"n" or (b"h" <= head[:1] <= b"o" and find_spec("pyreadstat")):
            return read_spss_or_sas(file, options)
        stream.seek(0)
        with StataReader(stream, convert_categoricals=False, convert_dates=False) as reader:
            frame = reader.read()
            sets = reader.value_labels()
            # pandas has no public way to ask for a column's label set or its format.
            set_names = reader._lbllist
            formats = reader._fmtlist
    dated = [
        name
        for name, display_format in zip(frame.columns, formats)
        if _DATE_FORMAT.match(display_format)
    ]
    # pandas leaves times with leap seconds as numbers, but hands them back as objects.
    dated = [name for name in dated if "tC" not in formats[frame.columns.get_loc(name)]]
    read = partial(pd.read_stata, file, convert_categoricals=False)
    for name, values in convertible(dated, lambda names: read(columns=names)).items():
        frame[name] = values
    if unicode and codecs.lookup(options.encoding or "utf-8").name != "utf-8":
        raise DataError("files of Stata 14 and later are always UTF-8. Leave out the encoding.")

    def recode(value: Any) -> Any:
        if unicode or not options.encoding or not isinstance(value, str):
            return value
        return value.encode("latin-1").decode(options.encoding)  # pandas assumed Latin-1

    frame.columns = [recode(name) for name in frame.columns]
    labels = {}
    cautions = {}
    for name, set_name, display_format in zip(frame.columns, set_names, formats):
        labels[name] = {int(code): recode(text) for code, text in sets.get(set_name, {}).items()}
        if options.encoding and frame[name].dtype.kind == "O":
            frame[name] = frame[name].map(recode)
        if _DATE_FORMAT.match(display_format) and frame[name].dtype.kind in "fiu":
            cautions[name] = as_plain_numbers(name, display_format)
    return interpret(Stored(frame, labels, cautions), options)
