"""Each subject's rows of follow-up, checked. Without start-stop rows there is one a subject."""

import numpy as np

from jmh_polars.arrays import Bools
from jmh_polars.cohort.checking.histories import check_histories, check_last_well
from jmh_polars.cohort.checking.input_rules import InputRules
from jmh_polars.cohort.checking.numeric_tables import NumericTables, is_later
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.ties import Ties
from jmh_polars.formula.hazards import ABSORBED

_START_STOP = "start-stop rows: Surv(entry, exit, cause), with a row of subjects for each period"


def is_start_stop(numeric: NumericTables, selection: Selection) -> bool:
    """Whether there is one long table, in start-stop form."""
    entry = selection.key("entry")
    if numeric.subjects is not None or entry not in numeric.visits.columns:
        return False
    return bool(numeric.visits.one_value(entry, numeric.input_rules.n)[1].any())


def gather_follow_up(selection: Selection, numeric: NumericTables, start_stop: bool) -> Rows:
    """The arranged rows of the subjects that have no missing value."""
    input_rules, entry = numeric.input_rules, selection.key("entry")
    rows = _gather(selection, numeric, start_stop)
    rows = rows.arranged(entry if entry in rows.columns else None)
    rows = _without_duplicates(selection, input_rules, rows)
    if not selection.outcome and entry in rows.columns and numeric.until is not None:
        rows = rows.without(
            rows.continues & is_later(rows.columns[entry], numeric.until[rows.owner], selection.tie_tolerance)
        )
    if (last_well := selection.key("last_well")) in rows.columns:  # any one row may hold it
        rows = rows.with_columns({last_well: rows.filled(last_well)})
    rows = _without_incomplete(input_rules, rows)
    return _check_weights(selection, input_rules, rows)


def check_follow_up(
    selection: Selection, input_rules: InputRules, rows: Rows, ties: Ties | None, causes: tuple[str, ...]
) -> Rows:
    """The rows of the subjects that stay. There are `ties` where an outcome is read."""
    if selection.spec.hazard is None:
        return rows
    if ties is None:
        return _coalesced(selection, _open_ended(selection, input_rules, rows))
    rows = _check_times(selection, input_rules, rows, ties)
    if rows.continues.any():
        _check_sequence(selection, input_rules, rows)
    if selection.spec.course:
        rows = check_histories(selection.spec, causes, input_rules, rows, selection.key("cause"))
    if selection.spec.course.last_well:
        rows = check_last_well(input_rules, rows, ties, *map(selection.key, ("last_well", "entry", "exit", "cause")))
    return _coalesced(selection, rows)


def _gather(selection: Selection, numeric: NumericTables, start_stop: bool) -> Rows:
    """The rows of subjects, with what only visits has and repeats for each subject."""
    visits, n, entry = numeric.visits, numeric.input_rules.n, selection.key("entry")
    keys = [key for key in visits.columns if key.role not in ("time", "biomarker", "association")]
    rows = numeric.subjects
    if rows is None:
        if start_stop:
            periods = visits.only(keys).arranged(entry)
            return periods.without(periods.repeats(keys))
        rows = Rows(np.arange(n), {})
    repeated = {}
    for key in keys:
        if key == entry and not selection.outcome:
            continue
        values, others = visits.one_value(key, n)
        if others.any():
            problem = f"Column {key.name!r} is taken from visits and must be the same on all of a subject's, but varies"
            remedy = "Give each subject one value, in a table of subjects."
            if key.role == "hazard":
                remedy = f"Put its baseline value in subjects, or let it change in the hazard through {_START_STOP}."
            if key == Key("hazard", selection.spec.time):
                remedy = ABSORBED.format(time=key.name)
            numeric.input_rules.refuse(np.unique(visits.owner[others]), problem, "subject", remedy)
        repeated[key] = values[rows.owner]
    return rows.with_columns(repeated)


def _without_duplicates(selection: Selection, input_rules: InputRules, rows: Rows) -> Rows:
    if not rows.continues.any():
        return rows
    problem = f"Column {selection.spec.id!r} of subjects has duplicate ids"
    repeats = rows.repeats(list(rows.columns))
    if selection.key("entry") not in rows.columns:
        remedy = f"Keep one row for each. Covariates that change need {_START_STOP}."
        input_rules.refuse(
            rows.owner[rows.continues & ~repeats], f"{problem}, on rows that differ", "extra row", remedy
        )
    remedy = "Keep one of each."
    input_rules.refuse(rows.owner[repeats], f"{problem}, on equal rows", "extra row", remedy, "repeated_subjects")
    return rows.without(repeats)


def _without_incomplete(input_rules: InputRules, rows: Rows) -> Rows:
    """A missing value in any row loses the subject. A missing mean covariate loses only visits, later."""
    rows, gaps = input_rules.finite(rows)
    lost = {k.name: rows.subjects(np.isnan(rows.columns[k]), input_rules.n) for k in gaps if k.role != "biomarker"}
    return rows.without(input_rules.count_missing("subject", lost, input_rules.n)[rows.owner]) if lost else rows


def _check_weights(selection: Selection, input_rules: InputRules, rows: Rows) -> Rows:
    weight = selection.key("weight")
    for key in (weight, selection.key("cluster"), selection.key("site")):
        if key in rows.columns:
            problem = f"Column {key.name!r} gives each subject one {key.role}, but varies between its rows"
            input_rules.refuse(np.unique(rows.owner[rows.changes(key)]), problem, "subject", "Make it constant.")
    if weight not in rows.columns:
        return rows
    owners, weights = rows.owner[rows.starts], rows.columns[weight][rows.starts]
    remedy = "Weights must be positive."
    input_rules.refuse(owners[weights < 0], f"The weight {weight.name!r} is negative", "subject", remedy)
    input_rules.refuse(owners[weights == 0], f"The weight {weight.name!r} is zero", "subject", remedy, "zero_weights")
    return rows.without(rows.columns[weight] == 0)


def _check_times(selection: Selection, input_rules: InputRules, rows: Rows, ties: Ties) -> Rows:
    entry, exit = selection.key("entry"), selection.key("exit")
    keys = [key for key in (entry, exit) if key in rows.columns]
    rows = rows.with_columns({key: ties.merge(rows.columns[key]) for key in keys})
    for key in keys:
        negative = rows.columns[key] < -ties.gap
        remedy = "Follow-up is counted from time zero: correct these times, or choose an earlier origin."
        input_rules.refuse(rows.owner[negative], f"Column {key.name!r} is negative", "row", remedy, "invalid_times")
        rows = _without_subjects(rows, negative, input_rules.n)
    if entry in keys:
        empty = rows.columns[entry] >= rows.columns[exit]
        problem = f"The entry {entry.name!r} is not before the exit {exit.name!r}"
        remedy = "These rows have no time at risk: correct their times."
        input_rules.refuse(rows.owner[empty], problem, "row", remedy, "invalid_times")
        # To drop only a row that holds an event would turn the event into censoring.
        eventful = rows.subjects(empty & (rows.columns[selection.key("cause")] > 0), input_rules.n)
        rows = rows.without(empty | eventful[rows.owner])
    return rows


def _without_subjects(rows: Rows, offending: Bools, n: int) -> Rows:
    return rows.without(rows.subjects(offending, n)[rows.owner]) if offending.any() else rows


def _check_sequence(selection: Selection, input_rules: InputRules, rows: Rows) -> None:
    entry, exit, cause = (selection.key(role) for role in ("entry", "exit", "cause"))
    later, owner = rows.continues[1:], rows.owner[1:]
    overlaps = later & (rows.columns[entry][1:] < rows.columns[exit][:-1])
    problem = f"Rows of one subject overlap, with {entry.name!r} before the {exit.name!r} of the row before"
    input_rules.refuse(owner[overlaps], problem, "row", "Split follow-up into periods that follow one another.")
    early = later & (rows.columns[cause][:-1] > 0) & (not selection.spec.course)
    problem = f"Column {cause.name!r} has an event before the subject's last row"
    remedy = "Mark earlier rows as censored, or end follow-up at the first event."
    remedy += " If follow-up goes on after an event, give the model recurrent= or transitions=."
    if selection.spec.censored is None and selection.spec.event is None and rows.columns[cause].all():
        remedy += " No row is censored: if 1 means no event, as it may in R, give censored=1."
    input_rules.refuse(owner[early], problem, "row", remedy)


def _open_ended(selection: Selection, input_rules: InputRules, rows: Rows) -> Rows:
    """Follow-up for prediction: each row lasts until the next, from and to infinity, and nobody has an event."""
    entry = selection.key("entry")
    start = np.full(len(rows), -np.inf)
    if entry in rows.columns:
        problem = f"Rows of one subject differ but have the same {entry.name!r}"
        input_rules.refuse(rows.owner[rows.repeats([entry])], problem, "row", "Keep one row for each period.")
        start = np.where(rows.continues, rows.columns[entry], start)
    stop = np.where(np.roll(rows.continues, -1), np.roll(start, -1), np.inf)
    return rows.with_columns({entry: start, selection.key("exit"): stop, selection.key("cause"): np.zeros(len(rows))})


def _coalesced(selection: Selection, rows: Rows) -> Rows:
    """Join rows that touch and hold the same covariates, so that splitting a row changes nothing at all."""
    if not rows.continues.any():
        return rows
    entry, exit, cause = (selection.key(role) for role in ("entry", "exit", "cause"))
    joined = rows.repeats([key for key in rows.columns if key not in (entry, exit, cause)])
    joined[1:] &= (rows.columns[entry][1:] == rows.columns[exit][:-1]) & (rows.columns[cause][:-1] == 0)
    last = ~np.roll(joined, -1)
    ends: dict[Key, np.ndarray] = {key: rows.columns[key][last] for key in (exit, cause)}
    return rows.without(joined).with_columns(ends)
