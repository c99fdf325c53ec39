"""Dated events -> each subject's exit time and cause."""

from collections.abc import Mapping, Sequence
from itertools import product

import polars as pl

from jmh_polars.cohort.ids import is_missing, locate
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import InputTable, TableLike
from jmh_polars.files.labels import Labelled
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
    opened,
)
from jmh_polars.records.result import Records, first_reason, split

CENSORED = "censored"


def first_event(
    subjects: TableLike,
    events: Mapping[str, str | Sequence[str]],
    *,
    origin: Day,
    end: Day | Sequence[Day],
    birth: str | None = None,
    id: str = "id",
    unit: Unit = "years",
) -> Records:
    """Add `exit_date`, `exit` and `cause` from each subject's first event, or else the end of follow-up.

    Of events on one day, the one listed first in `events` is the cause. An event on the last day of follow-up counts;
    a later one does not. A subject with an event on or before the origin is a prevalent case and is left out.

    Args:
        subjects: One row a subject.
        events: Each cause's label, and the column or columns of its date, null where it did not occur.
        origin: The start of follow-up: a column, or one date for everyone.
        end: The end of follow-up: a column or a date, or several, of which the earliest counts.
        birth: The column of birth dates, to use age as the time scale. It adds `entry`, the age at the origin.
        id: The id column.
        unit: The unit of time. A year is 365.25 days.

    Returns:
        The subjects, whose `cause` is "censored" where there is no event, and those left out with the reason.
    """
    labelled = isinstance(events, Mapping) and all(isinstance(label, str) and events[label] for label in events)
    if not labelled or not events or CENSORED in events:
        raise ModelError(f"`events` must map labels other than {CENSORED!r} to columns, as in {{'death': 'died_on'}}.")
    causes = {f"event {k}": label for k, label in enumerate(events)}
    sources = {"origin": [as_day(origin)], "end": several(end), "zero": [as_day(birth or origin)]}
    sources |= {key: several(events[label]) for key, label in causes.items()}
    named = [day for days in sources.values() for day in days if isinstance(day, str)]
    frame = collect(subjects, "subjects", [id, *named])
    check_one_row_each(frame, id, "subjects")
    check_new_names(frame, ["exit_date", "exit", "cause", *(["entry"] if birth else [])], "subjects")

    days = earliest_days(frame, sources).with_columns(
        no_id=is_missing(frame[id]), exit=pl.min_horizontal("end", *causes)
    )
    cause = first_reason(days, {label: pl.col(key) == pl.col("exit") for key, label in causes.items()})
    times = {"entry": elapsed(days["zero"], days["origin"], unit)} if birth else {}
    table = frame.with_columns(
        exit_date=days["exit"],
        **times,
        exit=elapsed(days["zero"], days["exit"], unit),
        cause=cause.fill_null(CENSORED),
    )
    result = split(table, first_reason(days, exclusions(causes)), [id])
    # Only the causes that occur, since a model refuses a cause without events.
    levels = [CENSORED, *(label for label in events if label in result.table["cause"])]
    return Records(result.table.with_columns(pl.col("cause").cast(pl.Enum(levels))), result.left_out)


def event_dates(
    subjects: TableLike, diagnoses: TableLike, events: Mapping[str, pl.Expr], *, date: str, id: str = "id"
) -> Records:
    """Add to `subjects` a column for each event with its earliest date in a long table, null where it has none.

    Args:
        subjects: One row a subject.
        diagnoses: One row a record, any number a subject.
        events: Each new column's name, and the condition that picks its records, such as
            `pl.col("icd10").str.starts_with("I50")`.
        date: The date column of `diagnoses`.
        id: The id column of both tables.

    Returns:
        The subjects, and those left out: anyone with an undated record of an event, which might be their first, and
        ids with an event that are not in `subjects`.
    """
    if not isinstance(events, Mapping) or not events or not all(isinstance(one, pl.Expr) for one in events.values()):
        raise ModelError("`events` must map names to conditions, as in {'stroke': pl.col('icd10') == 'I64'}.")
    frame = collect(subjects, "subjects", [id])
    check_one_row_each(frame, id, "subjects")
    check_new_names(frame, events, "subjects")
    records, meets = matching(diagnoses, events, date, id)
    rows = pl.Series(locate(records[id], frame[id]))
    when = records[date] if records[date].dtype == pl.Datetime else calendar_days({"date": records[date]})["date"]

    columns, rules = [], {}
    for name, picked in meets.items():
        matched = pl.DataFrame({"row": rows, "date": when}).filter(picked)
        first = matched.group_by("row").agg(pl.col("date").min(), undated=pl.col("date").has_nulls())
        position = locate(pl.int_range(frame.height, eager=True), first["row"])
        columns.append(look_up(first["date"], position).alias(name))
        rules[f"{name} without a date"] = pl.lit(look_up(first["undated"], position))
    result = split(frame.with_columns(columns), first_reason(frame, rules), [id])
    strangers = records.filter(rows < 0).select(id).unique(maintain_order=True)
    strangers = strangers.with_columns(reason=pl.lit("not in subjects"))
    if strangers.is_empty():
        return result
    return Records(result.table, pl.concat([result.left_out, strangers], how="vertical_relaxed"))


def matching(
    diagnoses: TableLike, events: Mapping[str, pl.Expr], date: str, id: str
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """The records of any of the events, and which of them are of each."""
    read = [name for condition in events.values() for name in condition.meta.root_names()]
    source = opened(diagnoses, "diagnoses", [id, date, *read], matched=read)
    query, events = _by_code_or_label(source, events)
    try:
        records = query.filter(pl.any_horizontal(events.values())).collect()
    except pl.exceptions.PolarsError as error:
        reason = str(error).strip().partition("\n")[0]
        raise DataError(
            f"The conditions in `events` cannot be applied to diagnoses ({reason}). Each must be true or false for a "
            "record, and compare text with text and numbers with numbers."
        ) from error
    meets = {name: records.with_columns(_=condition)["_"] for name, condition in events.items()}
    for name, picked in meets.items():
        if not picked.any():
            warn(
                f"No record meets the condition for {name!r}, so nobody has that event. Check how diagnoses spells its "
                "codes, such as I500 for I50.0.",
                DataWarning,
            )
    return records, meets


def _by_code_or_label(source: InputTable, events: Mapping[str, pl.Expr]) -> tuple[pl.LazyFrame, dict[str, pl.Expr]]:
    """Each condition sees the labelled columns in the spelling that it speaks of: codes, or labels."""
    query, conditions = source.frame.lazy(), dict(events)
    for name, condition in events.items():
        labelled = [column for key, column in source.labelled.items() if key in condition.meta.root_names()]
        if not labelled or not (answers := _answers(query, condition, labelled)):
            continue
        if other := [answer.sum() for answer in answers if (answer & ~answers[0]).any()]:
            warn(
                f"The condition for {name!r} picks {answers[0].sum():,} record(s) by their codes, which were used, and "
                f"{other[0]:,} by their value labels. If it names some of each, write it with codes alone.",
                DataWarning,
            )
        query, conditions[name] = query.with_columns(answers[0].alias(f"is {name}")), pl.col(f"is {name}")
    return query, conditions


def _answers(query: pl.LazyFrame, condition: pl.Expr, labelled: list[Labelled]) -> list[pl.Series]:
    """The records picked under those spellings in which most columns matter: blanking one changes the answer."""
    found = []
    for columns in product(*(column.spellings() for column in labelled)):
        spelt = query.with_columns(*columns)
        if (meets := _meets(spelt, condition)) is not None and meets.any():
            blanks = (pl.when(pl.col(one.name).is_not_null()).then(pl.lit("")).alias(one.name) for one in columns)
            blanked = (_meets(spelt.with_columns(blank), condition) for blank in blanks)
            found.append((sum(other is None or not other.equals(meets) for other in blanked), meets))
    most = max((matter for matter, _ in found), default=0)
    return [meets for matter, meets in found if matter == most > 0]


def _meets(query: pl.LazyFrame, condition: pl.Expr) -> pl.Series | None:
    """None if the condition does not apply to columns of these types."""
    try:
        meets = query.with_columns(_=condition).collect()["_"]
    except pl.exceptions.PolarsError:
        return None
    return meets.fill_null(False) if meets.dtype == pl.Boolean else None


def several(days: Day | Sequence[Day]) -> list[Day]:
    return list(map(as_day, days if isinstance(days, Sequence) and not isinstance(days, str) else [days]))


def earliest_days(frame: pl.DataFrame, sources: Mapping[str, list[Day]]) -> pl.DataFrame:
    """For each key, the earliest of its days that is not null."""
    columns = {}
    for day in (day for days in sources.values() for day in days):
        columns[repr(day)] = frame[day] if isinstance(day, str) else pl.repeat(day, frame.height, eager=True)
    if not sources["end"]:
        raise ModelError("`end` is empty. Give the column or the date on which follow-up ends.")
    days = pl.DataFrame(calendar_days(columns))
    return days.select(pl.min_horizontal(map(repr, group)).alias(key) for key, group in sources.items())


def exclusions(causes: Mapping[str, str]) -> dict[str, pl.Expr]:
    origin = pl.col("origin")
    return {
        "no id": pl.col("no_id"),
        "no origin date": origin.is_null(),
        "no birth date": pl.col("zero").is_null(),
        "born after the origin": pl.col("zero") > origin,
        **{f"{label} before the origin": pl.col(key) < origin for key, label in causes.items()},
        **{f"{label} on the origin day": pl.col(key) == origin for key, label in causes.items()},
        "no event and no end of follow-up": pl.col("exit").is_null(),
        "follow-up ends on or before the origin": pl.col("exit") <= origin,
    }
