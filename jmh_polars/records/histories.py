"""Dated events -> start-stop rows, where follow-up goes on after an event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any, Literal

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Ints
from jmh_polars.cohort.ids import is_missing, locate, some_ids
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.course import Course, parse_course
from jmh_polars.records.events import CENSORED, earliest_days, exclusions, matching, several
from jmh_polars.records.inputs import (
    Day,
    Unit,
    as_day,
    calendar_days,
    check_new_names,
    check_one_row_each,
    collect,
    days_in,
    look_up,
)
from jmh_polars.records.result import Records, first_reason, split

Source = str | pl.Expr  # a column of subjects, or a condition on diagnoses
Impossible = Literal["refuse", "drop"]
_DAY, _ROW = pl.col("day"), pl.col("row")
_TOO_LATE, _OF_THE_LOST = "record after the end of follow-up", "record of a subject who is left out"


def all_events(
    subjects: TableLike,
    events: Mapping[str, Source | Sequence[Source]],
    *,
    origin: Day,
    end: Day | Sequence[Day],
    diagnoses: TableLike | None = None,
    date: str = "date",
    transitions: Mapping[str, str | Sequence[str]] | None = None,
    recurrent: str | Sequence[str] | None = None,
    episode: float = 0,
    last_well: str | None = None,
    impossible: Impossible = "refuse",
    birth: str | None = None,
    id: str = "id",
    unit: Unit = "years",
) -> Records:
    """Start-stop rows with `entry`, `exit` and `cause`, and `exit_date`, the subject's last day of follow-up.

    A subject is left out for an event on or before the origin, unless it is recurrent. Events of one day are spread
    over that day in the order of `events`, with any that ends follow-up last.

    Args:
        subjects: One row a subject.
        events: Each event's label, and its dates: a column of `subjects`, a condition on `diagnoses`, or a list.
        origin: As in `first_event`, like `end`, `birth`, `id` and `unit`.
        diagnoses: One row a record, any number a subject, dated in the column `date`.
        transitions: As in the model. Give this or `recurrent`.
        episode: A record at most so many days after the last of its kind belongs to the same episode.
        last_well: The column with the date of the last exam without the illness. It becomes a time.
        impossible: "drop" leaves out, and counts, the subjects whose history cannot be.

    Returns:
        The rows, and the subjects and records that were left out, with the reason.
    """
    course = parse_course(transitions, recurrent, True, None, "entry", CENSORED)
    days = {"origin": [as_day(origin)], "end": several(end), "zero": [as_day(birth or origin)]}
    rules = Rules(course, episode, last_well, impossible, id, unit)
    people, records, rows = histories(subjects, events, days, diagnoses, date, rules)
    return Records(rows, pl.concat([people.left_out, records.left_out], how="vertical_relaxed"))


@dataclass(frozen=True)
class Rules:
    course: Course
    episode: float
    last_well: str | None
    impossible: Impossible
    id: str
    unit: Unit

    def check(self, events: Mapping[str, object]) -> None:
        course = self.course
        if bool(course.transitions) == bool(course.recurrent):
            raise ModelError("Give either `transitions` or `recurrent`, as in the model. Else use first_event().")
        if not isinstance(events, Mapping) or not all(isinstance(key, str) and key != CENSORED for key in events):
            raise ModelError(f"`events` must map labels other than {CENSORED!r} to dates, as in {{'death': 'died'}}.")
        if absent := [label for label in (*course.labels, *course.recurrent) if label not in events]:
            raise ModelError(f"{course.argument} names {absent[0]!r}, but `events` gives no dates for it. Add them.")
        if course.transitions and (spare := [label for label in events if label not in course.labels]):
            raise ModelError(f"`events` has {spare[0]!r}, to which no transition leads. Add one, or remove the event.")
        if not isinstance(self.episode, Real) or not self.episode >= 0:
            raise ModelError(f"`episode` is a number of days, at least 0, not {self.episode!r}.")
        if self.impossible not in ("refuse", "drop"):
            raise ModelError(f"`impossible` is 'refuse' or 'drop', not {self.impossible!r}.")
        if self.last_well and len(course.states) != 3:
            raise ModelError("`last_well` needs the `transitions` of the illness-death model.")

    def ends(self, label: str) -> bool:
        return label not in (*self.course.recurrent, *(before for before, _ in self.course.transitions))


def histories(
    subjects: TableLike,
    events: Mapping[str, Source | Sequence[Source]],
    days: Mapping[str, list[Day]],
    diagnoses: TableLike | None,
    date: str,
    rules: Rules,
) -> tuple[Records, Records, pl.DataFrame]:
    """The accounts of the subjects and of their records, and the rows."""
    rules.check(events)
    id, course, labels = rules.id, rules.course, sorted(events, key=rules.ends)
    sources = {label: _as_list(events[label]) for label in labels}
    days = {**days, "well": [rules.last_well] if rules.last_well else days["origin"]}
    named = [day for day in chain(*days.values(), *sources.values()) if isinstance(day, str)]
    frame = collect(subjects, "subjects", [id, *named])
    check_one_row_each(frame, id, "subjects")
    check_new_names(frame, ["exit_date", "entry", "exit", "cause"], "subjects")
    listed = _listed(frame, sources, diagnoses, date, id)
    people = earliest_days(frame, days).with_columns(no_id=is_missing(frame[id]))

    def first(condition: pl.Expr) -> pl.Series:
        """For each subject, the day of the first such record."""
        found = listed.filter(condition).group_by("row").agg(_DAY.min())
        return look_up(found["day"], locate(pl.int_range(len(frame), eager=True), found["row"]))

    final = pl.col("label").is_in([label for label in labels if rules.ends(label)])
    once = {
        f"event {k}": label for k, label in enumerate(labels) if label not in (*course.recurrent, *course.states[:1])
    }
    people = people.with_columns(first(pl.col("label") == label).alias(key) for key, label in once.items())
    people = people.with_columns(final=first(final)).with_columns(exit=pl.min_horizontal("end", "final"))
    undated = {
        f"{label} without a date": _of_any(listed, _DAY.is_null() & (pl.col("label") == label), len(frame))
        for label in labels
    }
    unseen = {f"no {rules.last_well}": pl.col("well").is_null()}
    reason = first_reason(people, undated | exclusions(once) | unseen)

    own = people.select("origin", "exit", "final", "well").with_columns(gone=reason.is_not_null())
    listed = listed.hstack([look_up(column, listed["row"].to_numpy()) for column in own])
    since = _DAY.diff().dt.total_days()
    same = (_ROW.diff() == 0) & (pl.col("label") == pl.col("label").shift())
    listed = listed.sort("row", "label", "day")
    why = {
        "not in subjects": _ROW < 0,
        _OF_THE_LOST: pl.col("gone"),
        "record of the same episode": same & (since <= rules.episode),
        "record on or before the origin": pl.col("origin") >= _DAY,
        _TOO_LATE: (pl.col("exit") < _DAY) & pl.col("exit").ne_missing(pl.col("final")),
    }
    listed = listed.with_columns(first_reason(listed, why)).sort("row", "day", "label")
    listed, faults = _walked(listed, labels, rules)
    flags = {text: _of_any(listed, rows, len(frame)) for text, rows in faults.items()}
    if rules.last_well:
        flags[f"{rules.last_well} after {course.states[2]}"] = pl.col("well") > pl.col("final")
    fault = pl.select(pl.when(reason.is_null()).then(first_reason(people, flags))).to_series()
    if fault.count() and rules.impossible == "refuse":
        text = fault.drop_nulls()[0]
        raise DataError(
            f"The history of {counted(int((fault == text).sum()), 'subject')} cannot be, as it has {text} "
            f"({some_ids(frame[id].filter(fault == text))}). Correct the dates or the model's course, or give "
            "impossible='drop' to leave such subjects out."
        )
    kept = split(frame.with_columns(exit_date=people["exit"]), reason.fill_null(fault), [id])
    lost = pl.when(look_up(fault, listed["row"].to_numpy()).is_not_null()).then(pl.lit(_OF_THE_LOST))
    listed = listed.with_columns(pl.col("reason").fill_null(lost))
    records = split(listed.select(pl.col("id").alias(id)), listed["reason"], [id])
    stays = np.flatnonzero((reason.is_null() & fault.is_null()).to_numpy())
    return kept, records, _rows(frame, people, stays, listed.filter(pl.col("reason").is_null()), rules)


def _as_list(some: Any) -> list[Source]:
    return list(some) if isinstance(some, list | tuple) else [some]


def _listed(
    frame: pl.DataFrame, sources: Mapping[str, list[Source]], diagnoses: TableLike | None, date: str, id: str
) -> pl.DataFrame:
    """Every record of an event: its id, the row of its subject or -1, its day and its label."""
    if not all(some and all(isinstance(one, Source) for one in some) for some in sources.values()):
        raise ModelError("Each of `events` is a column of subjects, a condition on diagnoses, or a list of them.")
    found = [
        (label, frame[id], frame[one], frame[one].is_not_null() & (frame[one].cast(pl.String) != ""))
        for label, some in sources.items()
        for one in some
        if isinstance(one, str)
    ]
    conditions = {label: [one for one in some if isinstance(one, pl.Expr)] for label, some in sources.items()}
    if wanted := {label: pl.any_horizontal(some) for label, some in conditions.items() if some}:
        if diagnoses is None:
            raise ModelError(f"The event {next(iter(wanted))!r} is a condition on records. Give them as `diagnoses`.")
        records, meets = matching(diagnoses, wanted, date, id)
        found += [(label, records[id], records[date], picked) for label, picked in meets.items()]
    days = calendar_days({str(k): dates for k, (_, _, dates, _) in enumerate(found)}).values()
    parts = [
        pl.DataFrame({"id": ids, "row": locate(ids, frame[id]), "day": day})
        .with_columns(label=pl.lit(label, pl.Enum(list(sources))))
        .filter(picked)
        for (label, ids, _, picked), day in zip(found, days, strict=True)
    ]
    return pl.concat(parts, how="vertical_relaxed")


def _of_any(listed: pl.DataFrame, condition: pl.Expr | Bools, subjects: int) -> pl.Expr:
    """For each subject, whether it has such a record."""
    return pl.lit(pl.Series(np.isin(np.arange(subjects), listed.filter(condition)["row"].to_numpy())))


def _walked(listed: pl.DataFrame, labels: list[str], rules: Rules) -> tuple[pl.DataFrame, dict[str, pl.Expr]]:
    """With a reason for each record of the state that a subject is in. Then the kinds of records that cannot be."""
    course, label, before = rules.course, pl.col("label").cast(pl.String), pl.col("before")
    live, ending = pl.col("reason").is_null(), [one for one in labels if rules.ends(one)]
    moves = pl.when(live & ~label.is_in(course.recurrent)).then(label)
    listed = listed.with_columns(before=moves.forward_fill().shift().over("row").fill_null((*course.states, "")[0]))
    again = pl.when(before == label).then("record of " + label + " again")
    listed = listed.with_columns(pl.col("reason").fill_null(again))
    rival = before.is_in(ending) & label.is_in(ending)
    listed = listed.with_columns(pl.col("reason").fill_null(pl.when(rival).then(pl.lit(_TOO_LATE))))
    faults = {}
    for state in dict.fromkeys([*course.states, *ending]):
        for after in (one for one in labels if (state, one) not in course.transitions):
            text = f"{after} after {state}" if state in ending else f"{state}->{after}, which is no transition"
            faults[text] = live & (before == state) & (label == after)
    if rules.last_well:
        ill = course.states[1]
        faults[f"{ill} before {rules.last_well}"] = live & (label == ill) & (pl.col("well") > _DAY)
    return listed, faults


def _rows(frame: pl.DataFrame, people: pl.DataFrame, stays: Ints, events: pl.DataFrame, rules: Rules) -> pl.DataFrame:
    """Each event ends a row, and so does the end of follow-up on a day without one."""
    ends = pl.DataFrame({"row": stays, "day": people["exit"].gather(stays)})
    ends = ends.join(events, on=["row", "day"], how="anti").with_columns(label=pl.lit(CENSORED))
    rows = pl.concat([events.select("row", "day", pl.col("label").cast(pl.String)), ends], how="vertical_relaxed")
    rows = rows.sort("row", "day", maintain_order=True)
    own = people[rows["row"]].with_columns(
        day=rows["day"],
        early=rows.select((pl.int_range(pl.len()).reverse() / pl.len()).over("row", "day")).to_series(),
    )

    def time(name: str) -> np.ndarray:
        days = (own[name] - own["zero"]).dt.total_days() - (own["early"] if name == "day" else 0.0)
        return days.to_numpy() / days_in(rules.unit)

    exit, begins = time("day"), np.diff(rows["row"].to_numpy(), prepend=-1) > 0
    levels = [CENSORED, *(label for label in events["label"].unique().sort())]
    table = frame[rows["row"]].with_columns(
        exit_date=own["exit"],
        entry=np.where(begins, time("origin"), np.roll(exit, 1)),
        exit=exit,
        cause=rows["label"].cast(pl.Enum(levels)),
    )
    if rules.last_well:
        seen = np.clip(time("well"), time("origin"), exit)[begins]
        table = table.with_columns(pl.Series(rules.last_well, seen[np.cumsum(begins) - 1]))
    return table
