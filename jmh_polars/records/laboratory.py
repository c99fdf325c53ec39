"""A laboratory's table, with a row for each test, to one with a column for each."""

from collections.abc import Mapping, Sequence
from typing import Literal

import polars as pl

from jmh_polars.cohort.ids import is_missing
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike, reading
from jmh_polars.files.labels import Labelled
from jmh_polars.records.inputs import opened, zone_of
from jmh_polars.records.result import Records, first_reason, split

_REPEATS = ("mean", "median", "keep")


def pivot_visits(
    results: TableLike,
    tests: Sequence[str] | Mapping[str, str | Sequence[str]],
    *,
    time: str,
    test: str = "test",
    value: str = "value",
    id: str = "id",
    repeats: Literal["mean", "median", "keep"] = "mean",
    keep_duplicates: bool = False,
) -> Records:
    """Give each of `tests` a column, null where it was not read, in a row for each subject and time.

    tests: labels of the column `test`; or a dict from new names to one label or several, such as {"sbp": ["8480-6"]}.
    time: the column of times or dates. A datetime counts as its day; one with a time zone keeps that zone.
    repeats: of one test at one time. "mean" and "median" merge them, and count all but one as left out. "keep" gives
        them rows of their own, paired between tests in the order of the table, for `within_visit=` or "same_time".
    keep_duplicates: keep a result that equals an earlier one, as true repeats may if they are rounded.

    Results of other tests, those without an id, a time or a finite value, and exact duplicates are left out.
    """
    if repeats not in _REPEATS:
        raise ModelError(f"There is no repeats={repeats!r}. Choose from {', '.join(map(repr, _REPEATS))}.")
    names, source = _names(tests, (id, time)), opened(results, "results", [id, time, test, value], matched=[test])
    with reading("results"):
        frame = source.frame.lazy().select(id, time, test, value).collect()
    if not frame[value].dtype.is_numeric():
        raise DataError(
            f"The column {value!r} holds {frame[value].dtype}, not numbers. Read it with read_table(), or cast it."
        )
    labels = source.labelled.get(test, Labelled(frame[test])).as_enum(names).cast(pl.String)
    if absent := [
        name
        for name in dict.fromkeys(names.values())
        if not labels.is_in([k for k, v in names.items() if v == name]).any()
    ]:
        known = ", ".join(map(repr, labels.drop_nulls().value_counts(sort=True)[:8, 0]))
        raise DataError(f"The column {test!r} has no result for {absent[0]!r}. Its commonest labels are {known}.")
    day = pl.col(time).dt.date() if frame[time].dtype == pl.Datetime else pl.col(time)
    rows = frame.select(
        id=id,
        stamp=time,
        time=day,
        value=pl.col(value).cast(pl.Float64),
        name=labels.replace_strict(names, default=None),
    )
    result = pl.struct("id", "name", "stamp", "value")
    rules = {
        "another test": pl.col("name").is_null(),
        "no id": pl.lit(is_missing(frame[id])),
        "no time": pl.col("time").is_null() | (pl.col("time").is_nan() if frame[time].dtype.is_float() else False),
        "no value": ~pl.col("value").is_finite().fill_null(False),
        "exact duplicate": ~result.is_first_distinct() & pl.lit(not keep_duplicates),
    }
    reason = first_reason(rows, rules)
    rows = rows.with_columns(reason).with_columns(turn=pl.int_range(pl.len()).over("id", "name", "time", "reason"))
    if repeats != "keep":
        merged = pl.col("reason").is_null() & (pl.col("turn") > 0)
        reason = rows.select(
            pl.when(merged).then(pl.lit("merged with a repeat at that time")).otherwise("reason").alias("reason")
        ).to_series()
        rows = rows.with_columns(turn=0)
    summary = pl.Expr.median if repeats == "median" else pl.Expr.mean
    columns = {f"test {j}": name for j, name in enumerate(dict.fromkeys(names.values()))}
    wide = (
        rows.filter(pl.col("reason").is_null())
        .group_by("id", "time", "turn")
        .agg(
            pl.col("stamp").min(),
            *(summary(pl.col("value").filter(name=name).sort()).alias(column) for column, name in columns.items()),
        )
    )
    kept = "stamp" if zone_of(frame[time]) else "time"  # a Date would hide that the subjects' zone is another
    table = wide.sort("id", "time", "turn").select(
        pl.col(old).alias(new) for old, new in ({"id": id, kept: time} | columns).items()
    )
    return Records(table, split(frame, reason, [id, time, test]).left_out)


def _names(tests: Sequence[str] | Mapping[str, str | Sequence[str]], taken: tuple[str, ...]) -> dict[str, str]:
    """Each label's new column."""
    if isinstance(tests, str) or not isinstance(tests, Sequence | Mapping) or not tests:
        raise ModelError(f"tests takes a list of labels, such as ['sbp', 'hdl'], or a dict of them, not {tests!r}.")
    given = tests if isinstance(tests, Mapping) else {str(label): label for label in tests}
    pairs = [
        (str(label), name)
        for name, some in given.items()
        for label in (some if isinstance(some, list | tuple) else [some])
    ]
    if len(dict(pairs)) < len(pairs) or set(given) & set(taken):
        raise ModelError("In tests, give each label one column, whose name is not that of the id or the time.")
    return dict(pairs)
