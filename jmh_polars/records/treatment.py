"""Prescriptions -> whether each visit came under treatment."""

import math
from numbers import Real

import polars as pl

from jmh_polars.cohort.ids import distinct_ids, is_missing, locate, some_ids
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.records.inputs import calendar_days, check_new_names, collect
from jmh_polars.records.result import Records, first_reason, split


def mark_treatment(
    visits: TableLike,
    prescriptions: TableLike,
    *,
    date: str = "date",
    start: str = "date",
    stop: str | None = None,
    lasts: float | str | None = None,
    grace: float = 0,
    id: str = "id",
    name: str = "treated",
) -> Records:
    """Add a column that is 1 at a visit which a prescription covers, and otherwise 0.

    A prescription covers the days after its start: a reading of that very day is the one that led to it.

    Args:
        visits: One row a visit. Subjects, with `date` their origin, get their treatment at baseline.
        prescriptions: One row a prescription of the treatment, any number a subject.
        date: The date column of `visits`. If it holds times, so do `start` and `stop`, and lengths are in their unit.
        start: The date column of `prescriptions`.
        stop: Its column of last days, null where the treatment goes on. Without `stop` or `lasts` it never ends.
        lasts: In place of `stop`, the days that a prescription lasts: one number, or a column.
        grace: Further days for which it counts, to bridge the gaps between prescriptions.
        id: The id column of both tables.
        name: The new column's name.

    Returns:
        The visits, less those whose treatment is unknown: undated ones, and those that only a prescription without its
        date or its length might cover.
    """
    if stop is not None and lasts is not None:
        raise ModelError("Give either `stop`, a column of last days, or `lasts`, a number of days, but not both.")
    for argument, span in {"lasts": 0 if isinstance(lasts, str | None) else lasts, "grace": grace}.items():
        if isinstance(span, bool) or not (isinstance(span, Real) and 0 <= float(span) < math.inf):
            raise ModelError(f"`{argument}` takes a number of days, such as 90, not {span!r}.")
    frame = collect(visits, "visits", [id, date])
    check_new_names(frame, [name], "visits")
    given = collect(
        prescriptions, "prescriptions", [id, start, *(one for one in (stop, lasts) if isinstance(one, str))]
    )
    days = _as_numbers({"day": frame[date], "start": given[start]} | ({"stop": given[stop]} if stop else {}))
    known = distinct_ids(frame[id].filter(~is_missing(frame[id])))
    ends = _ends(given, days, lasts)
    spans = pl.DataFrame({"who": locate(given[id], known), "start": days["start"], "end": ends + grace})
    if (backwards := given[id].filter(ends < days["start"])).len():
        raise DataError(
            f"{backwards.len():,} prescription(s) end before they start ({some_ids(backwards)}). Correct them."
        )
    spans = spans.filter(pl.col("who") >= 0)
    if spans.is_empty():
        warn(
            f"No prescription is of a subject here, so {name!r} is 0 throughout. Check the codes and ids.", DataWarning
        )
    rows = pl.DataFrame({"who": locate(frame[id], known), "day": days["day"]})
    treated = _covered(rows, spans.drop_nulls())
    widest = spans.with_columns(pl.col("start").fill_null(-math.inf), pl.col("end").fill_null(math.inf))
    rules = {
        "no id": pl.lit(is_missing(frame[id])),
        "no date": pl.col("day").is_null(),
        "a prescription without its date or length": pl.lit(_covered(rows, widest) & ~treated),
    }
    return split(frame.with_columns(treated.cast(pl.Int8).alias(name)), first_reason(rows, rules), [id, date])


def _as_numbers(columns: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """Times as they are, and dates as day numbers."""
    if not all(column.dtype.is_numeric() or not column.count() for column in columns.values()):
        columns = {key: days.to_physical() for key, days in calendar_days(columns).items()}
    return {key: column.cast(pl.Float64).fill_nan(None) for key, column in columns.items()}


def _ends(given: pl.DataFrame, days: dict[str, pl.Series], lasts: float | str | None) -> pl.Series:
    """Null where it is unknown."""
    if "stop" in days:
        return days["stop"].fill_null(math.inf)
    if lasts is None:
        return pl.repeat(math.inf, given.height, eager=True)
    if not isinstance(lasts, str):
        return days["start"] + lasts
    if given[lasts].count() and not given[lasts].dtype.is_numeric():
        raise DataError(f"The column {lasts!r} holds {given[lasts].dtype}, but must hold numbers of days.")
    return days["start"] + given[lasts].cast(pl.Float64).fill_nan(None)


def _covered(rows: pl.DataFrame, spans: pl.DataFrame) -> pl.Series:
    """Whether a span that started before each row's day reaches it. A row sorts before the spans of its own day."""
    both = pl.concat([rows.with_row_index("row"), spans.rename({"start": "day"})], how="diagonal")
    reach = pl.col("end").fill_null(-math.inf).cum_max().over("who")
    both = both.sort("who", "day", "row", nulls_last=True).with_columns(covered=reach >= pl.col("day"))
    return both.drop_nulls("row").sort("row")["covered"].fill_null(False)
