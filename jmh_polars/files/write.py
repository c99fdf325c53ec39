"""Write a result table to a file or to standard output."""

import gzip
import os
import sys
from pathlib import Path

import polars as pl

from jmh_polars.errors import WriteError
from jmh_polars.files.atomic import atomic_write, check_writable
from jmh_polars.files.frames import TableLike, reading, to_polars

STANDARD_OUTPUT = "-"
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
_SUFFIXES = (".parquet", ".arrow", ".feather", ".ipc", *_SEPARATORS)
_LABELS = (pl.String, pl.Categorical, pl.Enum)
_NO_TEXT = (pl.Binary, pl.Duration, pl.Object)
_FORMULA_START = r"^( *[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def write_table(frame: TableLike, path: str | os.PathLike[str]) -> None:
    """Write `frame` whole or not at all, in the format that the suffix names. The path "-" prints it as CSV.

    The suffixes are .parquet, .arrow (or .feather, .ipc), .csv, .tsv, .csv.gz and .tsv.gz. In CSV and TSV, a column
    name or a label that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    suffix = check_table_path(path)
    query = to_polars(frame, "frame").lazy()
    with reading("frame"):
        table = query.collect()
    if suffix in _SEPARATORS:
        table = _for_spreadsheets(table)
    if os.fspath(path) == STANDARD_OUTPUT:
        _print(table.write_csv())
        return
    with atomic_write(path) as file:
        if suffix == ".parquet":
            table.write_parquet(file)
        elif suffix not in _SEPARATORS:
            table.write_ipc(file, compat_level=pl.CompatLevel.oldest())  # older R and pandas lack string views
        elif suffix.endswith(".gz"):
            # No name or time in the header, so that the same table gives the same bytes.
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                packed.write(table.write_csv(separator=_SEPARATORS[suffix]).encode())
        else:
            table.write_csv(file, separator=_SEPARATORS[suffix])


def check_table_path(path: str | os.PathLike[str]) -> str:
    """The suffix that decides the format, or a `WriteError`. Worth calling before long work whose result goes there."""
    if isinstance(path, str | os.PathLike) and os.fspath(path) == STANDARD_OUTPUT:
        return ".csv"
    check_writable(path)
    for suffix in _SUFFIXES:
        if Path(path).name.lower().endswith(suffix):
            return suffix
    raise WriteError(f"Cannot write {os.fspath(path)}: end the name with one of {', '.join(_SUFFIXES)}.")


def unguarded(labels: pl.Expr) -> pl.Expr:
    """Labels read back from a table that we wrote, without the apostrophe that kept a spreadsheet from running them."""
    bare = labels.str.strip_prefix("'")
    return pl.when(bare.str.contains(_FORMULA_START)).then(bare).otherwise(labels)


def _for_spreadsheets(table: pl.DataFrame) -> pl.DataFrame:
    if nested := [name for name, dtype in table.schema.items() if dtype.is_nested() or dtype in _NO_TEXT]:
        raise WriteError(f"CSV and TSV cannot hold the column {nested[0]!r} ({table[nested[0]].dtype}). Use .parquet.")
    names = _as_text(pl.Series(table.columns, dtype=pl.String))
    if names.is_duplicated().any():
        raise WriteError(f"Two columns would be named {names.filter(names.is_duplicated())[0]!r}. Rename one.")
    columns = [_as_text(column) if column.dtype in _LABELS else column for column in table]
    return pl.DataFrame([column.alias(name) for column, name in zip(columns, names, strict=True)])


def _as_text(labels: pl.Series) -> pl.Series:
    labels = labels.alias("").cast(pl.String)
    runs = labels.str.contains(_FORMULA_START) & ~labels.str.contains(_NUMBER)
    return ("'" + labels).zip_with(runs.fill_null(False), labels)


def _print(text: str) -> None:
    """As UTF-8 whatever the locale, like the files. A notebook's output takes only text."""
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)
    sys.stdout.flush()
