"""Checks on the tables of records, and the one rule that turns dates into times."""

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Literal

import polars as pl

from jmh_polars.arrays import Ints
from jmh_polars.cohort.ids import is_missing, some_ids
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import InputTable, Roles, TableLike, first_with, reading

Day = str | datetime.date  # a column's name, or one date for everyone
Unit = Literal["years", "months", "weeks", "days"]
_DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}


def opened(table: TableLike, title: str, columns: Iterable[str], matched: Iterable[str] = ()) -> InputTable:
    """`table`, which must have `columns`. Those that are `matched` will be searched for codes or labels."""
    columns = tuple(columns)
    source = InputTable(table, title, None, Roles(quantities=columns, matched=tuple(matched)))
    for name in columns:
        first_with(name, "named in the call", [source])
    return source


def collect(table: TableLike, title: str, columns: Iterable[str]) -> pl.DataFrame:
    with reading(title):
        return opened(table, title, columns).frame.lazy().collect()


def as_day(day: object) -> Day:
    """Text such as "2020-12-31" is that date, and other text a column's name."""
    if not isinstance(day, Day):
        raise ModelError(f"{day!r} is neither a column's name nor a date such as '2020-12-31'.")
    if not isinstance(day, str) or not re.fullmatch(r"\d{4}-\d\d-\d\d", day):
        return day
    try:
        return datetime.date.fromisoformat(day)
    except ValueError:
        raise ModelError(f"There is no date {day}. Write the year, the month and the day.") from None


def check_one_row_each(frame: pl.DataFrame, id: str, title: str) -> None:
    ids = frame[id].filter(~is_missing(frame[id]))
    if (repeated := ids.filter(ids.is_duplicated())).len():
        raise DataError(
            f"{repeated.n_unique():,} value(s) of the column {id!r} occur more than once in {title} "
            f"({some_ids(repeated)}). Give each subject one row; `event_dates` does so for a table of diagnoses."
        )


def check_new_names(frame: pl.DataFrame, names: Iterable[str], title: str) -> None:
    if taken := [name for name in names if name in frame.columns]:
        raise DataError(f"The result would overwrite the column {taken[0]!r} of {title}. Rename or drop it first.")


def zone_of(column: pl.Series) -> str | None:
    return column.dtype.time_zone if isinstance(column.dtype, pl.Datetime) else None


def calendar_days(columns: Mapping[str, pl.Series]) -> dict[str, pl.Series]:
    """Each column as Dates. The time of day is dropped, since most events are known only to the day."""
    zones = {zone: column.name for column in columns.values() if (zone := zone_of(column))}
    if len(zones) > 1:
        found = " and ".join(f"{name!r} in {zone}" for zone, name in zones.items())
        raise DataError(
            f"The dates are in different time zones ({found}), so one moment could fall on two days. "
            "Bring them to the study's zone with `.dt.convert_time_zone(...)`."
        )
    return {key: _as_dates(column).alias(key) for key, column in columns.items()}


def _as_dates(column: pl.Series) -> pl.Series:
    if not column.count():  # an event that nobody had is read with any type
        return pl.Series(dtype=pl.Date).extend_constant(None, column.len())
    if column.dtype in (pl.Date, pl.Datetime):
        return column.dt.date()
    if column.dtype != pl.String:
        raise DataError(
            f"The column {column.name!r} holds {column.dtype}, such as {column.drop_nulls()[0]!r}, not dates. Convert "
            "it first. For day numbers, add `pl.duration(days=...)` to `pl.date(1899, 12, 30)` if they come from a "
            "spreadsheet, or to `pl.date(1960, 1, 1)` if from SAS or Stata."
        )
    dates = column.str.extract(r"^(\d{4}-\d\d-\d\d)$").str.to_date("%Y-%m-%d", strict=False)
    if (unread := column.filter(dates.is_null() & (column != ""))).len():
        raise DataError(
            f"The column {column.name!r} has {unread.len():,} value(s) that are not dates like 2024-01-31, such as "
            f"{unread[0]!r}. Read the file with `read_table`, or convert the column with `.str.to_date(format)`."
        )
    return dates


def days_in(unit: Unit) -> float:
    if unit not in _DAYS_IN:
        raise ModelError(f"`unit` must be one of {', '.join(map(repr, _DAYS_IN))}, not {unit!r}.")
    return _DAYS_IN[unit]


def elapsed(origin: pl.Series, day: pl.Series, unit: Unit) -> pl.Series:
    """The time between two Dates. NumPy divides, because Polars may multiply by a rounded reciprocal instead."""
    days = (day - origin).dt.total_days().cast(pl.Float64)
    return pl.Series(days.to_numpy() / days_in(unit), nan_to_null=True)


def look_up(column: pl.Series, rows: Ints) -> pl.Series:
    """The values of `column` at `rows`, null at -1."""
    index = pl.Series(rows, dtype=pl.Int64)
    return column.gather(index.set(index < 0, None))
