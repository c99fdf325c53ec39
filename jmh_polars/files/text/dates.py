"""Columns of dates, in whichever spelling, with or without a time of day."""

import datetime
from dataclasses import dataclass

import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.files.text.column import Column

_SAMPLE = 1000  # cells that tell whether a column holds dates; all are then read
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LOOKS_LIKE_DATE = (
    r"(?i)^(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(?:\d\d)?|\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d\d(?:\d\d)?|{_MONTH}\.? \d\d?,? \d{{4}})(?:$|[T :,]+\d\d?:\d\d)"
)
_DAY_AND_CLOCK = (
    r"(?i)^(?<day>.+?)(?:[T :,]+(?<hour>\d\d?):(?<minute>[0-5]\d)(?::(?<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?<half>[AP]M)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$"
)
# Each shape, and the format that reads it once its parts are joined by "-". Dotted dates always have the day first.
_PLAIN = {
    r"^\d{4}[-/.]\d\d?[-/.]\d\d?$": "%Y-%m-%d",
    r"^\d\d?\.\d\d?\.\d{4}$": "%d-%m-%Y",
    r"^\d\d?\W*[A-Za-z]+\W*\d{4}$": "%d-%B-%Y",
    r"^[A-Za-z]+\W+\d\d?\W+\d{4}$": "%B-%d-%Y",
}
_EITHER_ORDER = r"^\d\d?[-/]\d\d?[-/]\d{4}$"
_ORDERS = {"day": "%d-%m-%Y", "month": "%m-%d-%Y"}


@dataclass(frozen=True)
class _Readings:
    """A column's days with the day first and with the month first, and its times of day in microseconds."""

    column: Column
    days: dict[str, pl.Series]
    clock: pl.Series

    @property
    def orders(self) -> set[str]:
        """The orders under which every cell is a date."""
        return {order for order, days in self.days.items() if not self.column.failed(days).any()}


def read_dates(columns: list[Column]) -> dict[str, pl.Series]:
    """The columns that hold dates, by name: Date, or Datetime if any cell has a time other than midnight."""
    found = [_read(column) for column in columns if _holds_dates(column)]
    shown = {order for readings in found if len(readings.orders) == 1 for order in readings.orders}
    return {readings.column.name: _settle(readings, shown) for readings in found}


def _holds_dates(column: Column) -> bool:
    cells = column.cells.drop_nulls()
    sample = cells.gather_every(cells.len() // _SAMPLE + 1)
    dated = sample.str.contains(_LOOKS_LIKE_DATE)
    if date_format := column.source.date_format:
        as_told = _as_told(sample.str.extract(_DAY_AND_CLOCK), date_format).is_not_null()
        # Under a format such as %Y%m%d, some numbers are dates by chance.
        if sample.str.contains(r"^\d+$").all():
            return as_told.sum() > 0.9 * sample.len() and sample.str.len_bytes().n_unique() == 1 and len(sample[0]) > 5
        dated |= as_told
    return 2 * dated.sum() >= sample.len() or sample.filter(dated).n_unique() > sample.filter(~dated).n_unique()


def _read(column: Column) -> _Readings:
    distinct = column.cells.drop_nulls().unique()
    parts = distinct.str.extract_groups(_DAY_AND_CLOCK).struct.unnest()
    clock = parts.select(_clock()).to_series()
    day = parts["day"].set(clock.is_null(), None)

    def spread(values: pl.Series) -> pl.Series:
        return column.cells.replace_strict(distinct, values, default=None, return_dtype=values.dtype)

    days = {order: spread(_parse(day, order, column.source.date_format)) for order in _ORDERS}
    return _Readings(column, days, spread(clock))


def _clock() -> pl.Expr:
    """The time of day as written: an offset is not applied, so that a record keeps its calendar day."""
    hour, minute = (pl.col(part).cast(pl.Int64, strict=False).fill_null(0) for part in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
    half = pl.col("half").str.to_uppercase()
    on_24_hours = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "PM").cast(pl.Int64))
    return pl.when(hour < 24).then((on_24_hours * 60 + minute) * 60_000_000 + (second * 1e6).floor().cast(pl.Int64))


def _parse(day: pl.Series, order: str, date_format: str | None) -> pl.Series:
    text = pl.first()
    joined = text.str.extract_all(r"\d+|[A-Za-z]+").list.join("-").str.replace(r"(?i)sept\b", "Sep")
    shapes = _PLAIN if date_format else {**_PLAIN, _EITHER_ORDER: _ORDERS[order]}
    readings = [pl.when(text.str.contains(s)).then(joined.str.to_date(f, strict=False)) for s, f in shapes.items()]
    parsed = day.to_frame().select(pl.coalesce(readings)).to_series()
    return _as_told(day, date_format).fill_null(parsed) if date_format else parsed


def _as_told(day: pl.Series, date_format: str) -> pl.Series:
    try:
        days = day.str.to_date(date_format, strict=False)
    except pl.exceptions.PolarsError as error:
        raise ModelError(f"`date_format` must describe a date, such as '%d/%m/%Y', not {date_format!r}.") from error
    if "%y" in date_format:  # Polars would put a birth in '55 in 2055
        return days.dt.offset_by("-100y").zip_with(days.dt.year() > datetime.date.today().year, days)
    return days.set(days.dt.year() < 1000, None)  # %Y would take '24 for the year 24


def _settle(readings: _Readings, shown: set[str]) -> pl.Series:
    """Choose the order of day and month: the column's own, or else that of the file's other columns."""
    column, orders = readings.column, readings.orders
    if not orders:
        raise _unreadable(readings)
    if len(orders) == 2 and (two_ways := readings.days["day"] != readings.days["month"]).any():
        if len(shown) != 1:
            mark = "/" if "/" in column.cells.filter(two_ways)[0] else "-"
            day_first, month_first = (order.replace("-", mark) for order in _ORDERS.values())
            raise column.source.error(
                f"the column {column.name!r} has {column.first(two_ways)}, and no date tells whether the day or the "
                f"month comes first. Set the option `date_format` to {day_first!r} or {month_first!r}."
            )
        orders = shown
    days = readings.days[min(orders)]
    if not readings.clock.sum():
        return days
    return days.cast(pl.Datetime("us")) + readings.clock.cast(pl.Duration("us"))


def _unreadable(readings: _Readings) -> Exception:
    column = readings.column
    not_day_first, not_month_first = (column.failed(days) for days in readings.days.values())
    neither = not_day_first & not_month_first
    if not neither.any():
        return column.source.error(
            f"the column {column.name!r} mixes dates with the day first ({column.first(not_month_first)}) and with the "
            f"month first ({column.first(not_day_first)}). Write them all one way."
        )
    if neither.sum() == column.cells.count():
        return column.source.error(
            f"the dates in the column {column.name!r}, such as {column.first(neither)}, cannot be read with certainty. "
            "Set the option `date_format` (such as '%d/%m/%y' for 31/01/24, or '%d-%b-%y' for 31-Jan-24), or name the "
            "column under `text`."
        )
    remedy = (
        "set the option `date_format`. An event whose date is missing counts as not having occurred, so where words "
        "stand for an event of unknown date, replace them in the file by a date before entry"
    )
    return column.stray(neither, "dates", remedy)
