"""The user's tables as Polars frames, from which only the columns in use are read."""

import difflib
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from jmh_polars.errors import DataError
from jmh_polars.files.labels import Labelled
from jmh_polars.files.read import read_file
from jmh_polars.files.table_file import AbsentFileError, Code, TableFile

TableLike = Any  # a Polars or pandas frame, whatever offers an Arrow stream, or a path that `read_table` reads
Frame = pl.DataFrame | pl.LazyFrame


@dataclass(frozen=True)
class Roles:
    """What a model knows of its columns. It settles what a file, or a numbered category, leaves open."""

    required: tuple[str, ...] = ()  # tell the table from the other sheets of a workbook
    codes: tuple[str, ...] = ()  # only tell rows apart, as the id does
    labels: tuple[str, ...] = ()  # were labels at the fit
    quantities: tuple[str, ...] = ()  # are not used as categories
    any_case: tuple[str, ...] = ()  # may be in a file in another letter case, as the required ones may
    named: Mapping[str, tuple[Code, ...]] = field(default_factory=dict, hash=False)  # values, by code or by label
    matched: tuple[str, ...] = ()  # will be searched for codes or labels


def to_polars(table: TableLike, title: str, columns: Collection[str] | None = None) -> Frame:
    """Any table as a Polars frame. Of all but a Polars frame, only those of `columns` that it has are kept."""
    return InputTable(table, title, columns).frame


def has_column(table: TableLike, title: str, name: str) -> bool:
    """It leaves a stream unread, and says no of one that does not show its columns."""
    if is_path(table) or isinstance(table, pl.DataFrame | pl.LazyFrame):
        return name in InputTable(table, title, [name], Roles())
    names = getattr(getattr(table, "schema", None), "names", getattr(table, "columns", ()))
    return name in list(names)


def is_path(table: TableLike) -> bool:
    return isinstance(table, str | os.PathLike)


def _open(table: TableLike, title: str, columns: Collection[str] | None, roles: Roles) -> tuple[Frame, list[str]]:
    """The frame, and the names of all the table's columns if some may have been left out."""
    if isinstance(table, Frame):
        return table, []
    from jmh_polars.files.memory import from_arrow, from_pandas  # PyArrow is slow to import

    if any(kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas") for kind in type(table).__mro__):
        return from_pandas(table, title, columns, roles.quantities)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pl.Series):
        return from_arrow(table, title, columns, roles.quantities)
    raise DataError(
        f"{title} must be a Polars, Arrow or pandas table, not {type(table).__name__}. "
        "Build one with pl.DataFrame(...), or give the path of a file."
    )


def _read(path: str, title: str, columns: Collection[str] | None, roles: Roles) -> tuple[Frame, TableFile]:
    source = TableFile(
        path,
        None if columns is None else roles.required,
        tuple(columns or ()),
        text=roles.labels,
        codes=roles.codes,
        quantities=roles.quantities,
        named=dict.fromkeys(roles.labels, ()) | dict(roles.named),
        matched=roles.matched,
        exact=tuple(name for name in columns or () if name not in (*roles.required, *roles.any_case)),
    )
    try:
        frame = read_file(source)
    except AbsentFileError:
        raise DataError(f"There is no file {path}, which was given as {title}. Check the path.") from None
    except DataError as error:
        if "option" not in str(error):
            raise
        raise DataError(f"{error} Options are those of jmh.read_table(...); give its result as {title}.") from None
    if isinstance(frame, pl.DataFrame):
        frame = frame.with_columns(_whole_if_plain(frame[name]) for name in roles.codes if name in frame)
    return frame, source


def _whole_if_plain(codes: pl.Series) -> pl.Series:
    """Ids are integers, as `read_table` gives them, unless that would change a spelling."""
    plain = codes.dtype == pl.String and codes.str.contains(r"^(0|-?[1-9][0-9]{0,14})$").all()
    return codes.cast(pl.Int64) if plain else codes


@contextmanager
def reading(title: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as problem:
        raise DataError(
            f"The lazy query given as {title} fails. Correct it or its files. Polars says: {problem}"
        ) from problem


class InputTable:
    """One input table. `title` (visits or subjects) names it in errors."""

    def __init__(
        self, table: TableLike, title: str, columns: Collection[str] | None, roles: Roles | None = None
    ) -> None:
        self.title = title
        self.labelled: Mapping[str, Labelled] = {}
        if is_path(table):
            self.frame, source = _read(os.fspath(table), title, columns, roles or Roles())
            listed, self.labelled = source.seen, source.labelled
        else:
            self.frame, listed = _open(table, title, columns, roles or Roles())
        with reading(title):
            self.names = self.frame.collect_schema().names()
        self.all_names = listed or self.names  # with those that were not converted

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

    def collect(self, names: Iterable[str]) -> None:
        """Run a lazy query now, for those of `names` that it has. Run twice, it might give other rows."""
        if isinstance(self.frame, pl.LazyFrame):
            self.frame = pl.DataFrame(self.load(name for name in names if name in self))
            self.names = self.frame.columns


def first_with(name: str, use: str, tables: list[InputTable]) -> InputTable:
    """The first of the tables to have a column, which is needed for `use`."""
    for table in tables:
        if name in table:
            return table
    known = {other.casefold(): other for table in tables for other in table.all_names}
    close = difflib.get_close_matches(name.casefold(), known, n=1)
    advice = f"Did you mean {known[close[0]]!r}?" if close else f"The columns are {list(known.values())[:20]}."
    raise DataError(f"Column {name!r}, {use}, is not in {' or '.join(table.title for table in tables)}. {advice}")
