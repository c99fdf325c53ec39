"""The user's tables as Polars frames, from which only the columns in use are read."""

import difflib
import glob
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from jmh_polars.errors import DataError

TableLike = Any  # a Polars or pandas frame, whatever offers an Arrow stream, or Parquet files
_PARQUET = (".parquet", ".pq", "*")


def to_polars(table: TableLike, title: str, columns: Collection[str] | None = None) -> pl.DataFrame | pl.LazyFrame:
    """Any table as a Polars frame. Of a pandas or Arrow table, only those of `columns` that it has are kept."""
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return table
    if isinstance(table, str | os.PathLike) and (os.fspath(table).lower().endswith(_PARQUET) or os.path.isdir(table)):
        return _scan(os.fspath(table), title)
    if _is_pandas(table):
        return _from_pandas(table, title, columns)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pl.Series):
        if columns is not None and hasattr(table, "column_names") and hasattr(table, "select"):
            table = table.select([j for j, name in enumerate(table.column_names) if name in columns])
        try:
            return pl.DataFrame(table)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as problem:
            raise DataError(f"The Arrow data given as {title} is not a table that Polars can read: {problem}") from None
    raise DataError(
        f"{title} must be a Polars, Arrow or pandas table, not {type(table).__name__}. "
        "Build one with pl.DataFrame(...), or read a file with jmh.read_table(...) or pl.scan_parquet(...)."
    )


def _scan(path: str, title: str) -> pl.LazyFrame:
    """A Parquet file, a folder of them or a pattern. The path is made absolute, since a worker has its own folder."""
    if "://" in path:
        return pl.scan_parquet(path)
    path = os.path.abspath(os.path.expanduser(path))
    if not os.path.exists(path) and not glob.glob(path, recursive=True):
        raise DataError(f"There is no file {path}, which was given as {title}. Check the path.")
    return pl.scan_parquet(path, glob=not os.path.exists(path))


def _is_pandas(table: TableLike) -> bool:
    return any(kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas") for kind in type(table).__mro__)


def _from_pandas(table: Any, title: str, columns: Collection[str] | None) -> pl.DataFrame:
    """A named index counts as a column, and an ordered categorical keeps its order as an Enum."""
    found = [(str(name), table.index.get_level_values(name)) for name in table.index.names if name is not None]
    found = [pair for pair in found if pair[0] not in table.columns] + [(str(n), c) for n, c in table.items()]
    wanted = {name for name, _ in found} if columns is None else set(columns)
    converted: dict[str, pl.Series] = {}
    for name, column in found:
        if name in converted:
            raise DataError(f"{title} has two columns called {name!r}. Rename or remove one.")
        if name not in wanted:
            continue
        try:
            series = pl.Series("", pl.from_pandas(column))
        except (TypeError, ValueError):  # Python objects of mixed types: as text, a stray word is named later
            series = pl.Series([None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)])
        if getattr(column.dtype, "ordered", False) and series.dtype == pl.Categorical:
            series = series.cast(pl.String).cast(pl.Enum([str(level) for level in column.dtype.categories]))
        converted[name] = series
    return pl.DataFrame(converted)


@contextmanager
def reading(title: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError) as problem:
        raise DataError(
            f"The lazy query given as {title} fails. Correct it or its files. Polars says: {problem}"
        ) from problem


class InputTable:
    """One input table. `title` (visits or subjects) names it in errors."""

    def __init__(self, table: TableLike, title: str, columns: Collection[str] | None) -> None:
        self.title = title
        self.frame = to_polars(table, title, columns)
        with reading(title):
            self.names = self.frame.collect_schema().names()
        listed = table.columns if _is_pandas(table) else getattr(table, "column_names", self.names)
        self.all_names = [str(name) for name in listed]  # with those that were not converted

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def load(self, names: Iterable[str]) -> dict[str, pl.Series]:
        """The columns, as nameless series: Polars would take a name such as `^a.*$` for a pattern."""
        names = list(dict.fromkeys(names))
        if isinstance(self.frame, pl.DataFrame):
            return {name: self.frame.get_column(name).alias("") for name in names}
        query = self.frame.select(pl.nth(self.names.index(name)).alias(str(j)) for j, name in enumerate(names))
        with reading(self.title):
            read = query.collect()
        return {name: column.alias("") for name, column in zip(names, read, strict=True)}


def first_with(name: str, use: str, tables: list[InputTable]) -> InputTable:
    """The first of the tables to have a column, which is needed for `use`."""
    for table in tables:
        if name in table:
            return table
    known = {other.casefold(): other for table in tables for other in table.all_names}
    close = difflib.get_close_matches(name.casefold(), known, n=1)
    advice = f"Did you mean {known[close[0]]!r}?" if close else f"The columns are {list(known.values())[:20]}."
    raise DataError(f"Column {name!r}, {use}, is not in {' or '.join(table.title for table in tables)}. {advice}")
