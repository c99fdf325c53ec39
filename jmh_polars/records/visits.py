"""Dated measurements -> one row a visit, with its time."""

import datetime
import re
from collections.abc import Mapping, Sequence

import polars as pl

from jmh_polars.cohort.ids import is_missing, locate
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.records.inputs import (
    Day,
    Unit,
    as_day,
    calendar_days,
    check_new_names,
    check_one_row_each,
    collect,
    elapsed,
    look_up,
    zone_of,
)
from jmh_polars.records.result import Records, first_reason, split

Reading = tuple[int, int]  # the number of a visit, and of a reading at it


def visit_times(
    visits: TableLike,
    subjects: TableLike = None,
    *,
    origin: Day,
    date: str = "date",
    until: Day | None = None,
    id: str = "id",
    unit: Unit = "years",
    time: str | None = None,
) -> Records:
    """Add each visit's time since its subject's origin. A visit on the day of exit gets exactly the exit time.

    Args:
        visits: One row a visit.
        subjects: One row a subject. Without it, `origin` and `until` are columns of `visits`.
        origin: The column of dates at which time is zero (of birth, for age), or one date for everyone.
        date: The date column of `visits`.
        until: A column of last days, such as "exit_date", or one date for everyone. Later visits are left out.
        id: The id column of both tables.
        unit: The unit of time. A year is 365.25 days.
        time: The new column's name (default: the unit's).

    Returns:
        The visits, and those left out with the reason. Visits before the origin stay, with negative times.
    """
    given = {"origin": as_day(origin)} | ({} if until is None else {"until": as_day(until)})
    named = {key: name for key, name in given.items() if isinstance(name, str)}
    frame = collect(visits, "visits", [id, date, *(named.values() if subjects is None else ())])
    check_new_names(frame, [time or unit], "visits")
    rules = {"no id": pl.lit(is_missing(frame[id]))}
    if subjects is None:
        columns = {key: frame[name] for key, name in named.items()}
    else:
        people = collect(subjects, "subjects", [id, *named.values()])
        check_one_row_each(people, id, "subjects")
        rows = locate(frame[id], people[id])
        columns = {key: look_up(people[name], rows) for key, name in named.items()}
        rules["not in subjects"] = pl.lit(pl.Series(rows < 0))
    columns |= {key: pl.repeat(day, frame.height, eager=True) for key, day in given.items() if key not in named}
    days = pl.DataFrame(calendar_days({**columns, "date": frame[date]}))
    rules |= {"no date": pl.col("date").is_null(), "no origin date": pl.col("origin").is_null()}
    if until is not None:
        rules[f"after {until}"] = pl.col("date") > pl.col("until")
    table = frame.with_columns(elapsed(days["origin"], days["date"], unit).alias(time or unit))
    return split(table, first_reason(days, rules), [id, date])


def stack_visits(
    wide: TableLike, values: Mapping[str, str | Sequence[str]], *, date: str, id: str = "id", keep: Sequence[str] = ()
) -> Records:
    """Turn repeat columns such as `sbp_i0`, `sbp_i1`, ... into one row a visit.

    Args:
        wide: One row a subject.
        values: Each measurement's name, and the pattern of its columns with `{}` for the visit's number:
            `{"sbp": "sbp_i{}"}`. A measurement that lacks a visit's column is null at that visit. A list of
            patterns is for several readings at a visit, each of which gets a row.
        date: The pattern of the date columns: `"date_i{}"`.
        id: The id column.
        keep: Columns to repeat on each of a subject's rows.

    Returns:
        The id, `visit`, `date`, the measurements and `keep`, by subject and visit number; and what was left out. A
        visit with neither date nor value did not take place, and is listed only if the subject has no other.
    """
    keep = [keep] if isinstance(keep, str) else list(keep)
    names = [id, "visit", "date", *values, *keep]
    if not isinstance(values, Mapping) or not values or len(set(names)) < len(names):
        raise ModelError(
            "`values` must map names to patterns, as in {'sbp': 'sbp_i{}'}. Its names, those in `keep`, the id, "
            "'visit' and 'date' must all differ."
        )
    frame = collect(wide, "the wide table", [id, *keep])
    check_one_row_each(frame, id, "the wide table")
    patterns = {name: [given] if isinstance(given, str) else given for name, given in values.items()}
    if not all(isinstance(some, Sequence) and 0 < len(some) == len(set(some)) for some in patterns.values()):
        raise ModelError("In `values`, give each measurement a pattern, or a list of patterns that differ.")
    patterns = {"date": [date] * max(map(len, patterns.values())), **patterns}
    repeats = {
        name: {(number, k): column for k, one in enumerate(some) for number, column in _repeats(frame, one).items()}
        for name, some in patterns.items()
    }
    numbers = sorted({number for columns in repeats.values() for number in columns})
    # `stacked` runs visit by visit; `long` runs subject by subject.
    stacked = pl.DataFrame([_stack(columns, numbers, frame.height).alias(name) for name, columns in repeats.items()])
    position = pl.int_range(stacked.height, eager=True)
    subject, visit = position // len(numbers), position % len(numbers)
    long = pl.DataFrame(
        [frame[id].gather(subject), pl.Series("visit", [number for number, _ in numbers]).gather(visit)]
    )
    long = long.hstack(stacked[visit * frame.height + subject]).hstack([frame[name].gather(subject) for name in keep])

    undated, unmeasured = pl.col("date").is_null(), pl.all_horizontal(pl.col(name).is_null() for name in values)
    took_place = long.select(~(undated & unmeasured)).to_series()
    long = long.filter(took_place)
    rules = {"no id": pl.lit(is_missing(long[id])), "no date": undated, "no value": unmeasured}
    result = split(long, first_reason(long, rules), [id, "visit"])
    absent = frame.select(id).filter(~pl.int_range(pl.len()).is_in(subject.filter(took_place).implode()))
    return Records(
        result.table, pl.concat([result.left_out, absent.with_columns(reason=pl.lit("no visits"))], how="diagonal")
    )


def _repeats(frame: pl.DataFrame, pattern: str) -> dict[int, pl.Series]:
    """The columns that match `pattern`, by visit number."""
    if pattern.count("{}") != 1:
        raise ModelError(f"The pattern {pattern!r} needs one {{}} in place of the visit's number, as in 'sbp_i{{}}'.")
    matcher = re.compile("([0-9]+)".join(map(re.escape, pattern.split("{}"))))
    found: dict[int, pl.Series] = {}
    for name in frame.columns:
        if match := matcher.fullmatch(name):
            if (number := int(match[1])) in found:
                raise DataError(f"The columns {found[number].name!r} and {name!r} are both visit {number}. Rename one.")
            found[number] = frame[name]
    if not found:
        raise DataError(f"No column matches the pattern {pattern!r}. The table has: {', '.join(frame.columns[:20])}.")
    return found


def _stack(columns: Mapping[Reading, pl.Series], numbers: list[Reading], height: int) -> pl.Series:
    """The visits' columns end to end. One that is absent or empty takes the type of the others."""
    filled = {number: c.fill_nan(None) if c.dtype.is_float() else c for number, c in columns.items() if c.count()}
    filled = _alike(filled)
    empty = next(iter((filled or columns).values())).clear(height)
    parts = [filled.get(number, empty).to_frame("value") for number in numbers]
    return pl.concat(parts, how="vertical_relaxed").to_series()


def _alike(columns: dict[Reading, pl.Series]) -> dict[Reading, pl.Series]:
    """Refuse a mix of types that Polars would settle by turning numbers into text."""
    dtypes = {column.dtype: column.name for column in columns.values()}
    if len(dtypes) <= 1 or all(dtype.is_numeric() for dtype in dtypes):
        return columns
    if all(dtype in (pl.Date, pl.Datetime) for dtype in dtypes):
        days = calendar_days({column.name: column for column in columns.values()})
        if zone := next(filter(None, map(zone_of, columns.values())), None):  # kept, for `visit_times` to compare
            noon = datetime.time(12)
            days = {name: day.dt.combine(noon).dt.replace_time_zone(zone) for name, day in days.items()}
        return {number: days[column.name] for number, column in columns.items()}
    if all(dtype in (pl.String, pl.Categorical, pl.Enum) for dtype in dtypes):
        return {number: column.cast(pl.String) for number, column in columns.items()}
    found = " and ".join(f"{name!r} is {dtype}" for dtype, name in dtypes.items())
    raise DataError(f"Repeats of one measurement must have one type, but {found}. Convert them first.")
