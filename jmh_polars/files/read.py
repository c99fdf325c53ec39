"""`read_table`: find the file, tell its format and hand it to that format's reader. Every path is read here."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.files import statistical
from jmh_polars.files.excel import is_workbook, read_workbook
from jmh_polars.files.paths import find_files
from jmh_polars.files.table_file import Code, TableFile
from jmh_polars.files.text.delimited import read_delimited


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    missing: Sequence[Code] | Mapping[str, Sequence[Code]] = (),
    decimal: str | None = None,
    date_format: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_lines: Sequence[int] = (),
    ragged: bool = False,
) -> pl.LazyFrame:
    """Read a Parquet, Arrow, CSV, TSV, Excel, SAS, Stata or SPSS file as a lazy frame.

    Parquet and Arrow stay on disk until collected; other formats are read and checked at once. Whatever can be read in
    two ways raises a `DataError` that names the line, the value and the option that settles it.

    Args:
        path: A file. For Parquet and Arrow, also a folder or a pattern such as `"bp/*.parquet"`.
        columns: The columns to read (default: all). No other column is checked.
        optional: Further columns, read if the file has them.
        text: Columns to keep as text, such as ids.
        numbers: Columns to read as numbers in spite of leading zeros or value labels.
        missing: More codes for a missing value: a list for all columns but those in `text`, or lists by column.
        decimal: The decimal mark, `"."` or `","`.
        date_format: How dates are written, without the time of day, such as `"%d/%m/%Y"`.
        separator: The character between fields.
        encoding: The text encoding, such as `"cp1251"`.
        sheet: The name of a workbook's sheet, or of a data set in a SAS transport file.
        skip_lines: Lines, or rows of a sheet, to ignore. The first is 1.
        ragged: Let lines leave out or add empty fields at their end.
    """
    source = TableFile(
        path=os.fspath(path),
        columns=None if columns is None else _as_tuple(columns),
        optional=_as_tuple(optional),
        text=_as_tuple(text),
        numbers=_as_tuple(numbers),
        missing={k: _as_tuple(v) for k, v in missing.items()} if isinstance(missing, Mapping) else _as_tuple(missing),
        decimal=decimal,
        date_format=date_format,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        skip_lines=_as_tuple(skip_lines),
        ragged=ragged,
    )
    return read_file(source).lazy()


def read_file(source: TableFile) -> pl.DataFrame | pl.LazyFrame:
    """Lazy only if the rows are still on disk."""
    from jmh_polars.files.columnar import scan_columnar, scan_remote  # PyArrow is slow to import

    if not (path := os.fspath(source.path)):  # Path would take it for the current folder
        raise source.absent()
    path = unquote(path.removeprefix("file://")) if path.startswith("file://") else path
    separator = "\t" if source.separator in ("tab", r"\t") else source.separator
    source = replace(source, path=path if "://" in path else Path(os.path.expanduser(path)), separator=separator)
    _check(source)
    if "://" in path:
        return scan_remote(source)
    try:
        files = find_files(source)
        return scan_columnar(files, source) if files[0].kind else _read(files[0].file, source)
    except OSError as error:
        inside = error.filename and Path(error.filename).absolute() != Path(source.path).absolute()
        where = source.within(str(error.filename)) if inside else source
        raise where.error(f"cannot be opened ({error.strerror or error}).") from error


def _as_tuple(values: Any) -> tuple[Any, ...]:
    return tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)


def _check(source: TableFile) -> None:
    separator = source.separator
    if source.decimal not in (None, ".", ","):
        raise ModelError(f"`decimal` must be '.' or ',', not {source.decimal!r}.")
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
        raise ModelError(f"`separator` must be one ASCII character such as ';', or 'tab', not {separator!r}.")
    if not all(isinstance(line, int) and line >= 1 for line in source.skip_lines):
        raise ModelError(f"`skip_lines` must list line numbers from 1 up, not {list(source.skip_lines)}.")
    if both := sorted(set(source.text) & set(source.numbers)):
        raise ModelError(f"The column {both[0]!r} is in both `text` and `numbers`. Keep it in one.")
    if source.columns is not None and not source.wanted:
        raise ModelError("`columns` is empty. Name a column, or leave it out to read them all.")


def _read(file: Path, source: TableFile) -> pl.DataFrame:
    source = replace(source, text=(*source.text, *(name for name in source.codes if name not in source.numbers)))
    if file.suffix.lower() in statistical.FORMATS:
        return statistical.read_statistical(file, source)
    return read_workbook(file, source) if is_workbook(file) else read_delimited(file, source)
