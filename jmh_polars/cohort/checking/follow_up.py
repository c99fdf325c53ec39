"""Each subject's rows of follow-up, checked. Without start-stop rows there is one a subject."""

import numpy as np

from jmh_polars.arrays import Bools
from jmh_polars.cohort.checking.input_rules import Inspector
from jmh_polars.cohort.checking.numeric_tables import Reading, is_later
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.checking.selection import Request
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.ties import Ties

_START_STOP = "start-stop rows: Surv(entry, exit, cause), with a row of subjects for each period"


def is_start_stop(reading: Reading, request: Request) -> bool:
    """Whether there is one long table, in start-stop form."""
    entry = request.key("entry")
    if reading.subjects is not None or entry not in reading.visits.columns:
        return False
    return bool(reading.visits.one_value(entry, reading.inspector.n)[1].any())


def gather_follow_up(request: Request, reading: Reading, start_stop: bool) -> Rows:
    """The arranged rows of the subjects that have no missing value."""
    inspector, entry = reading.inspector, request.key("entry")
    rows = _gather(request, reading, start_stop)
    rows = rows.arranged(entry if entry in rows.columns else None)
    rows = _without_duplicates(request, inspector, rows)
    if not request.outcome and entry in rows.columns and reading.until is not None:
        rows = rows.without(
            rows.continues & is_later(rows.columns[entry], reading.until[rows.owner], request.tie_tolerance)
        )
    rows = _without_incomplete(inspector, rows)
    return _check_weights(request, inspector, rows)


def check_follow_up(request: Request, inspector: Inspector, rows: Rows, ties: Ties | None) -> Rows:
    """The rows of the subjects that stay. There are `ties` where an outcome is read."""
    if request.spec.hazard is None:
        return rows
    if ties is None:
        return _coalesced(request, _open_ended(request, inspector, rows))
    rows = _check_times(request, inspector, rows, ties)
    if rows.continues.any():
        _check_sequence(request, inspector, rows)
    return _coalesced(request, rows)


def _gather(request: Request, reading: Reading, start_stop: bool) -> Rows:
    """The rows of subjects, with what only visits has and repeats for each subject."""
    visits, n, entry = reading.visits, reading.inspector.n, request.key("entry")
    keys = [key for key in visits.columns if key.role not in ("time", "biomarker", "association")]
    rows = reading.subjects
    if rows is None:
        if start_stop:
            periods = visits.only(keys).arranged(entry)
            return periods.without(periods.repeats(keys))
        rows = Rows(np.arange(n), {})
    repeated = {}
    for key in keys:
        if key == entry and not request.outcome:
            continue
        values, others = visits.one_value(key, n)
        if others.any():
            problem = f"Column {key.name!r} is taken from visits and must be the same on all of a subject's, but varies"
            remedy = "Give each subject one value, in a table of subjects."
            if key.role == "hazard":
                remedy = f"Put its baseline value in subjects, or let it change in the hazard through {_START_STOP}."
            reading.inspector.refuse(np.unique(visits.owner[others]), problem, "subject", remedy)
        repeated[key] = values[rows.owner]
    return rows.with_columns(repeated)


def _without_duplicates(request: Request, inspector: Inspector, rows: Rows) -> Rows:
    if not rows.continues.any():
        return rows
    problem = f"Column {request.spec.id!r} of subjects has duplicate ids"
    repeats = rows.repeats(list(rows.columns))
    if request.key("entry") not in rows.columns:
        remedy = f"Keep one row for each. Covariates that change need {_START_STOP}."
        inspector.refuse(rows.owner[rows.continues & ~repeats], f"{problem}, on rows that differ", "extra row", remedy)
    remedy = "Keep one of each."
    inspector.refuse(rows.owner[repeats], f"{problem}, on equal rows", "extra row", remedy, "repeated_subjects")
    return rows.without(repeats)


def _without_incomplete(inspector: Inspector, rows: Rows) -> Rows:
    """A missing value in any row loses the subject. A missing mean covariate loses only visits, later."""
    rows, gaps = inspector.finite(rows)
    lost = {k.name: rows.subjects(np.isnan(rows.columns[k]), inspector.n) for k in gaps if k.role != "biomarker"}
    return rows.without(inspector.count_missing("subject", lost, inspector.n)[rows.owner]) if lost else rows


def _check_weights(request: Request, inspector: Inspector, rows: Rows) -> Rows:
    weight = request.key("weight")
    for key in (weight, request.key("cluster")):
        if key in rows.columns:
            problem = f"Column {key.name!r} gives each subject one {key.role}, but varies between its rows"
            inspector.refuse(np.unique(rows.owner[rows.changes(key)]), problem, "subject", "Make it constant.")
    if weight not in rows.columns:
        return rows
    owners, weights = rows.owner[rows.starts], rows.columns[weight][rows.starts]
    remedy = "Weights must be positive."
    inspector.refuse(owners[weights < 0], f"The weight {weight.name!r} is negative", "subject", remedy)
    inspector.refuse(owners[weights == 0], f"The weight {weight.name!r} is zero", "subject", remedy, "zero_weights")
    return rows.without(rows.columns[weight] == 0)


def _check_times(request: Request, inspector: Inspector, rows: Rows, ties: Ties) -> Rows:
    entry, exit = request.key("entry"), request.key("exit")
    keys = [key for key in (entry, exit) if key in rows.columns]
    rows = rows.with_columns({key: ties.merge(rows.columns[key]) for key in keys})
    for key in keys:
        negative = rows.columns[key] < -ties.gap
        remedy = "Follow-up is counted from time zero: correct these times, or choose an earlier origin."
        inspector.refuse(rows.owner[negative], f"Column {key.name!r} is negative", "row", remedy, "invalid_times")
        rows = _without_subjects(rows, negative, inspector.n)
    if entry in keys:
        empty = rows.columns[entry] >= rows.columns[exit]
        problem = f"The entry {entry.name!r} is not before the exit {exit.name!r}"
        remedy = "These rows have no time at risk: correct their times."
        inspector.refuse(rows.owner[empty], problem, "row", remedy, "invalid_times")
        # To drop only a row that holds an event would turn the event into censoring.
        eventful = rows.subjects(empty & (rows.columns[request.key("cause")] > 0), inspector.n)
        rows = rows.without(empty | eventful[rows.owner])
    return rows


def _without_subjects(rows: Rows, offending: Bools, n: int) -> Rows:
    return rows.without(rows.subjects(offending, n)[rows.owner]) if offending.any() else rows


def _check_sequence(request: Request, inspector: Inspector, rows: Rows) -> None:
    entry, exit, cause = (request.key(role) for role in ("entry", "exit", "cause"))
    later, owner = rows.continues[1:], rows.owner[1:]
    overlaps = later & (rows.columns[entry][1:] < rows.columns[exit][:-1])
    problem = f"Rows of one subject overlap, with {entry.name!r} before the {exit.name!r} of the row before"
    inspector.refuse(owner[overlaps], problem, "row", "Split follow-up into periods that follow one another.")
    early = later & (rows.columns[cause][:-1] > 0)
    problem = f"Column {cause.name!r} has an event before the subject's last row"
    inspector.refuse(
        owner[early], problem, "row", "Mark earlier rows as censored, or end follow-up at the first event."
    )


def _open_ended(request: Request, inspector: Inspector, rows: Rows) -> Rows:
    """Follow-up for prediction: each row lasts until the next, from and to infinity, and nobody has an event."""
    entry = request.key("entry")
    start = np.full(len(rows), -np.inf)
    if entry in rows.columns:
        problem = f"Rows of one subject differ but have the same {entry.name!r}"
        inspector.refuse(rows.owner[rows.repeats([entry])], problem, "row", "Keep one row for each period.")
        start = np.where(rows.continues, rows.columns[entry], start)
    stop = np.where(np.roll(rows.continues, -1), np.roll(start, -1), np.inf)
    return rows.with_columns({entry: start, request.key("exit"): stop, request.key("cause"): np.zeros(len(rows))})


def _coalesced(request: Request, rows: Rows) -> Rows:
    """Join rows that touch and hold the same covariates, so that splitting a row changes nothing at all."""
    if not rows.continues.any():
        return rows
    entry, exit, cause = (request.key(role) for role in ("entry", "exit", "cause"))
    joined = rows.repeats([key for key in rows.columns if key not in (entry, exit, cause)])
    joined[1:] &= rows.columns[entry][1:] == rows.columns[exit][:-1]
    last = ~np.roll(joined, -1)
    ends: dict[Key, np.ndarray] = {key: rows.columns[key][last] for key in (exit, cause)}
    return rows.without(joined).with_columns(ends)
