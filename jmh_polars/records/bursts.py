"""Bursts: several readings within a few days, as in a hospital stay or an illness."""

import math
from numbers import Real

import polars as pl

from jmh_polars.cohort.ids import is_missing
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.records.inputs import check_new_names, collect
from jmh_polars.records.result import Records, whole

BURST_DAYS = 21  # the usual window
IN_A_BURST = "in a burst of readings"
_LEAST = 3  # visits in a burst; two often fall close together by chance, or because a high reading is checked
_ONE_VISIT = 1 / 500  # of the window, which is an hour of three weeks


def mark_bursts(
    visits: TableLike, window: float, *, time: str = "time", id: str = "id", name: str = "burst"
) -> Records:
    """Add a column that is 1 at each of three or more visits of a subject within `window`, and otherwise 0.

    window: in the units of `time`, such as 21 / 365.25 for three weeks in years; or in days if `time` holds dates.

    Readings at one time are one visit. `clean_visits(bursts=window)` leaves out the readings that this marks.
    """
    frame = collect(visits, "visits", [id, time])
    check_new_names(frame, [name], "visits")
    return whole(frame.with_columns(in_burst(frame[id], frame[time], window).cast(pl.Int8).alias(name)), id)


def in_burst(ids: pl.Series, times: pl.Series, window: float) -> pl.Series:
    """Whether each reading is in a burst. The rows may come in any order. One without an id or a time is in none."""
    if isinstance(window, bool) or not (isinstance(window, Real) and 0 < float(window) < math.inf):
        raise ModelError(f"The window of a burst is a length of time, such as 0.06 years for 3 weeks, not {window!r}.")
    if times.dtype in (pl.Date, pl.Datetime):
        times = times.dt.date().to_physical()
    if not times.dtype.is_numeric():
        raise DataError(f"The column {times.name!r} holds {times.dtype}, but bursts need times or dates.")
    id, time = pl.col("id"), pl.col("time")
    rows = pl.DataFrame({"id": ids, "time": times.cast(pl.Float64)}).with_row_index("row")
    readings = rows.filter(~is_missing(ids), time.is_finite()).sort(id, time)
    repeat = (id == id.shift()) & (time.diff() <= window * _ONE_VISIT)
    first = readings.select(~repeat.fill_null(False)).to_series()
    span = time.shift(1 - _LEAST) - time
    opens = (id.shift(1 - _LEAST) == id) & (span <= window * (1 + 1e-9))  # 21 days in years are rounded
    inside = pl.any_horizontal(opens.shift(back) for back in range(_LEAST)).fill_null(False)
    of_readings = readings.filter(first).select(inside).to_series().gather(first.cum_sum() - 1)
    return pl.repeat(False, len(ids), eager=True).scatter(readings["row"].filter(of_readings).sort(), True)
