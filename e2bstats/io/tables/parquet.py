"""Read Parquet files."""

from pathlib import Path

import pandas as pd

from e2bstats.io.tables.contents import Contents, Dialect
from e2bstats.io.tables.numerals import EXACT_BELOW
from e2bstats.io.tables.typed import Stored, as_plain_numbers, convertible, free_name, interpret


def _whole(values: pd.Series) -> pd.Series:
    """Give integers with gaps the type of floats, unless that would round them."""
    if values.dtype != object or pd.api.types.infer_dtype(values) != "integer":
        return values
    present = values.dropna()
    if max(present.max(), -present.min()) < EXACT_BELOW:
        return values.astype(float)
    return values.astype("UInt64" if present.max() >= 2**63 else "Int64")


def read_parquet(file: Path, options: Dialect) -> Contents:
    """Read a Parquet file, with its index as columns unless that only numbers the rows."""
    import pyarrow
    from pyarrow import parquet

    with open(file, "rb") as stream:
        table = parquet.ParquetFile(stream).read()
    dated = [field.name for field in table.schema if pyarrow.types.is_temporal(field.type)]
    good = convertible(dated, lambda names: {n: table[n].to_pandas() for n in names})
    cautions = {}
    for name in (name for name in dated if name not in good):
        kind = table[name].type
        cautions[name] = as_plain_numbers(name, str(kind))
        numbers = table[name].cast(f"int{kind.bit_width}")
        table = table.set_column(table.column_names.index(name), name, numbers)
    frame = table.to_pandas(integer_object_nulls=True)
    index = frame.index
    frame = frame.reset_index(drop=True)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    kept = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    for level in reversed(kept):
        name = "index" if level.name is None else str(level.name)
        values = pd.Series(level.array)
        if level.dtype.kind == "f" and name in table.column_names and name not in frame:
            # An index cannot hold integers with gaps, so they are fetched again.
            values = table[name].to_pandas(integer_object_nulls=True)
        if name not in frame or not frame[name].equals(values):
            frame.insert(0, free_name(name, frame.columns), values)
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        frame[name] = _whole(frame[name])
    return interpret(Stored(frame if kept else frame.set_axis(index), {}, cautions), options)
