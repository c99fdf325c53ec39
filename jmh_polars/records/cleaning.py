"""Visits -> visits without impossible values and copies, and with one reading a time if that is asked for."""

import math
from numbers import Real
from typing import Literal, get_args

import polars as pl

from jmh_polars.cohort.ids import is_missing
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.records.bursts import IN_A_BURST, in_burst
from jmh_polars.records.inputs import collect
from jmh_polars.records.result import Records, first_reason, split

Merge = Literal["mean", "median", "first", "last"]
Limits = tuple[float | None, float | None]


def clean_visits(
    visits: TableLike,
    value: str,
    *,
    time: str = "time",
    id: str = "id",
    valid: Limits | None = None,
    same_time: Merge | None = None,
    keep_duplicates: bool = False,
    bursts: float | None = None,
) -> Records:
    """Leave out values that cannot be right and exact duplicates, and merge the readings of one time if asked.

    Args:
        visits: One row a reading.
        value: The biomarker's column.
        time: The column of times or dates.
        id: The id column.
        valid: The least and the greatest plausible value, which are themselves kept. Either may be None.
        same_time: Replace a subject's readings at one time by their "mean" or "median", in the first one's row; or
            keep the "first" or the "last" in the table. By default all stay.
        keep_duplicates: Keep a row that has the id, time and value of an earlier one, as true repeats may if they are
            rounded.
        bursts: Leave out three or more visits of a subject that lie within this length of time, as those of a hospital
            stay do. It is in the units of `time`, or in days for dates.

    Returns:
        The visits in their order, and those left out with the reason. Rows without an id, a time or a value stay as
        they are, for the fit to count.
    """
    if len({id, time, value, "reason"}) < 4:
        raise ModelError("The id, `time` and `value` must be three different columns, and none may be named 'reason'.")
    if same_time is not None and same_time not in get_args(Merge):
        choices = ", ".join(map(repr, get_args(Merge)))
        raise ModelError(f"`same_time` must be one of {choices} or None, not {same_time!r}.")
    low, high = _limits(valid)
    frame = collect(visits, "visits", [id, time, value])
    if not frame[value].dtype.is_numeric():
        raise DataError(f"The column {value!r} holds {frame[value].dtype}, not numbers. Cast it to Float64.")
    rows = pl.DataFrame({"id": frame[id], "time": frame[time], "value": frame[value]})
    if frame[time].dtype.is_float():
        rows = rows.with_columns(pl.col("time").fill_nan(None))
    number = pl.col("value").cast(pl.Float64).fill_nan(None)
    below, above = pl.col("value") < low, (pl.col("value") > high) & number.is_not_null()
    known = pl.lit(~is_missing(frame[id])) & pl.col("time").is_not_null() & number.is_not_null()
    rows = rows.with_columns(usable=known & ~below & ~above)
    copy = pl.col("usable") & ~pl.struct("id", "time", number).is_first_distinct() & pl.lit(not keep_duplicates)
    rows = rows.with_columns(copy=copy, usable=pl.col("usable") & ~copy)
    rules = {f"below {low:g}": below, f"above {high:g}": above, "exact duplicate": pl.col("copy")}
    if bursts is not None:
        burst = in_burst(frame[id], rows.select(pl.when("usable").then("time").alias(time)).to_series(), bursts)
        rows = rows.with_columns(burst=burst, usable=pl.col("usable") & ~burst)
        rules[IN_A_BURST] = pl.col("burst")
    if same_time is not None:
        group = pl.struct("id", "time", "usable")
        stays = group.is_last_distinct() if same_time == "last" else group.is_first_distinct()
        rules["merged with a reading at the same time"] = pl.col("usable") & ~stays
    records = split(frame, reason := first_reason(rows, rules), [id, time, value])
    if same_time not in ("mean", "median"):
        return records
    merged = (number.sort().mean() if same_time == "mean" else number.median()).over("id", "time", "usable")
    values = rows.select(pl.when("usable").then(merged).otherwise(pl.col("value").cast(pl.Float64))).to_series()
    return Records(records.table.with_columns(values.filter(reason.is_null()).alias(value)), records.left_out)


def _limits(valid: Limits | None) -> tuple[float, float]:
    match (None, None) if valid is None else valid:
        case [Real() | None as least, Real() | None as greatest]:
            low, high = -math.inf if least is None else float(least), math.inf if greatest is None else float(greatest)
            if low < high:
                return low, high
    raise ModelError(f"`valid` takes the least and the greatest plausible value, such as (40, 300), not {valid!r}.")
