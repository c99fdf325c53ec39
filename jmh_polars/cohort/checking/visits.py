"""The usable visits of the subjects that stay, checked."""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort.checking.input_rules import InputRules
from jmh_polars.cohort.checking.numeric_tables import NumericTables, is_later
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.history import last_record
from jmh_polars.cohort.ties import Ties
from jmh_polars.formula.syntax import columns_of

_SINGLE_PRECISION = 8  # times the default tolerance, this covers a time that one table stores as Float32


def check_visits(
    selection: Selection, numeric: NumericTables, follow_up: Rows, ties: Ties | None
) -> tuple[Rows, Bools]:
    """The arranged visits, with their time and the columns that the mean, the variance and the association read.

    Also which of them `exclude_last` leaves to tell the covariates alone.
    """
    input_rules, time = numeric.input_rules, selection.key("time")
    rows = numeric.visits.only([k for k in numeric.visits.columns if k.role in ("time", "biomarker", "association")])
    rows = _up_to_landmark(selection, numeric, rows)
    if len(follow_up.starts) < input_rules.n:
        orphaned = (follow_up.spans(input_rules.n)[1] == 0)[rows.owner]
        input_rules.orphaned_visits += int(orphaned.sum())
        rows = rows.without(orphaned)
    rows, gaps = input_rules.finite(rows)
    lost = _missing_in_subjects(selection, rows, follow_up, input_rules.n)
    if len(selection.spec.biomarkers) > 1:
        rows = _without_incomplete_readings(selection, input_rules, rows, gaps, lost).arranged(time)
        rows = rows.with_columns({key: rows.filled(key) for key in gaps if not selection.is_measured(key)})
    else:
        lost |= {key.name: np.isnan(rows.columns[key]) | lost.get(key.name, False) for key in gaps}
        rows = (rows.without(input_rules.count_missing("visit", lost, len(rows))) if lost else rows).arranged(time)
    if ties is None:
        return rows, np.zeros(len(rows), bool)
    exits, last = np.full(input_rules.n, np.inf), np.roll(~follow_up.continues, -1)
    exits[follow_up.owner[last]] = follow_up.columns[selection.key("exit")][last]
    if selection.so_far and selection.frozen is not None:  # rows that end sooner mean that nothing has happened since
        event = follow_up.columns[selection.key("cause")][last].astype(np.int64)
        over = selection.spec.course.graph(selection.frozen.causes).ends_follow_up(event)
        exits[follow_up.owner[last][~over]] = np.inf
    rows = _up_to_exit(selection, numeric, rows, exits, ties)
    return rows, _in_last_period(selection, numeric, rows, exits)


def _without_incomplete_readings(
    selection: Selection, input_rules: InputRules, rows: Rows, gaps: list[Key], unknown: dict[str, Bools]
) -> Rows:
    """A missing covariate costs only the readings of biomarkers whose formulas have it. A visit needs one reading."""
    spec, columns = selection.spec, dict(rows.columns)
    unread = np.logical_and.reduce([np.isnan(columns[Key("biomarker", name)]) for name in spec.measured])
    lost = {spec.response: unread} | {key.name: np.isnan(columns[key]) for key in gaps if key.role != "biomarker"}
    dropped = np.logical_or.reduce(list(lost.values()))
    for one in spec.biomarkers * len(spec.biomarkers):  # again and again, as one may be another's covariate
        measured, own = Key("biomarker", one.measured), replace(spec, biomarkers=(one,))
        for name in columns_of(one.outcome, *own.variables("xzwv")):
            values = columns.get(Key("biomarker", name))
            missing = unknown.get(name, False) if values is None else np.isnan(values)
            if (costly := missing & ~np.isnan(columns[measured])).any():
                columns[measured], lost[name] = (
                    np.where(costly, np.nan, columns[measured]),
                    costly | lost.get(name, False),
                )
    input_rules.count_missing("visit", lost, len(rows))
    dropped |= np.logical_and.reduce([np.isnan(columns[Key("biomarker", name)]) for name in spec.measured])
    return rows.with_columns(columns).without(dropped)


def _in_last_period(selection: Selection, numeric: NumericTables, rows: Rows, exits: Floats) -> Bools:
    """A visit exactly `exclude_last` before exit stays, whatever the rounding."""
    if not selection.exclude_last:
        return np.zeros(len(rows), bool)
    later = rows.columns[selection.key("time")] + selection.exclude_last
    late = is_later(later, exits[rows.owner], selection.tie_tolerance)
    numeric.input_rules.excluded_visits += int(late.sum())
    return late


def _up_to_landmark(selection: Selection, numeric: NumericTables, rows: Rows) -> Rows:
    """Without the later visits that were read only for a subject's constant covariates."""
    if numeric.until is None:
        return rows
    return rows.without(
        is_later(rows.columns[selection.key("time")], numeric.until[rows.owner], selection.tie_tolerance)
    )


def stand_in(selection: Selection, numeric: NumericTables, key: Key) -> Floats:
    """One value a subject, for those without a usable visit: from subjects, else from their unusable visits."""
    n = numeric.input_rules.n
    values = np.full(n, np.nan)
    changing = selection.frozen is not None and key in selection.frozen.varying
    for rows in (numeric.spares, _up_to_landmark(selection, numeric, numeric.visits) if changing else numeric.visits):
        if key in rows.columns:
            chosen, others = rows.one_value(key, n)
            values = np.where(np.isnan(values) & np.isfinite(chosen) & ~rows.subjects(others, n), chosen, values)
    return values


def _missing_in_subjects(selection: Selection, visits: Rows, follow_up: Rows, n: int) -> dict[str, Bools]:
    """For each mean covariate with gaps in subjects, the visits at which it is unknown."""
    unknown = {key.name: np.isnan(values) for key, values in follow_up.columns.items() if key.role == "biomarker"}
    unknown = {name: flags for name, flags in unknown.items() if flags.any()}
    if not unknown:
        return {}
    first, counts = (part[visits.owner] for part in follow_up.spans(n))
    if follow_up.continues.any():
        starts, times = follow_up.columns[selection.key("entry")], visits.columns[selection.key("time")]
        first = last_record(starts, first, counts, times, inclusive=True)
    return {name: flags[first] for name, flags in unknown.items()}


def _up_to_exit(selection: Selection, numeric: NumericTables, rows: Rows, exits: Floats, ties: Ties) -> Rows:
    """Refuse visits after exit, and move those that are later only by rounding onto it."""
    input_rules, time, exit = numeric.input_rules, selection.key("time"), selection.key("exit")
    latest = np.append(rows.starts[1:], len(rows))[: len(rows.starts)] - 1
    times = rows.columns[time]
    if not (times[latest] > exits[rows.owner[latest]]).any():
        return rows
    late = np.flatnonzero(times > exits[rows.owner])
    limit = exits[rows.owner[late]]
    slack = np.maximum(ties.gap, _SINGLE_PRECISION * selection.tie_tolerance * limit)
    rounded = (times[late] <= limit + slack) | (ties.snap(times[late]) == limit)
    times = times.copy()
    times[late[rounded]] = limit[rounded]
    after = times > exits[rows.owner]
    problem = f"Visits come after the subject's exit, with {time.name!r} greater than {exit.name!r}"
    remedy = "Check that both columns have the same origin and unit."
    input_rules.refuse(rows.owner[after], problem, "visit", remedy, "visits_after_exit")
    return rows.with_columns({time: times}).without(after)
