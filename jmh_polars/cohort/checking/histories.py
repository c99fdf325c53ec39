"""The rules for follow-up that goes on after an event: each subject's rows must be a path through the model's graph."""

import numpy as np

from jmh_polars.arrays import Bools, Ints
from jmh_polars.cohort.checking.causes import labels_in
from jmh_polars.cohort.checking.columns import Tally
from jmh_polars.cohort.checking.input_rules import InputRules
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.notes import counted
from jmh_polars.cohort.ties import Ties
from jmh_polars.errors import DataError
from jmh_polars.formula import Spec
from jmh_polars.formula.course import Graph


def course_causes(spec: Spec, found: tuple[str, ...], tally: Tally, whole: bool) -> tuple[str, ...]:
    """The model's causes, given the labels `found` in the cause column. A `whole` cohort has every recurrent one."""
    course = spec.course
    if not course.transitions:
        if (absent := [cause for cause in course.recurrent if cause not in found]) and whole:
            raise DataError(f"recurrent= names {absent[0]!r}, but the causes in {spec.status!r} are {list(found)}.")
        return (*found, *absent)
    for label in found:
        if label not in course.labels and (count := tally.rows(labels_in(tally.values, spec.status) == label)):
            raise DataError(
                f"Column {spec.status!r} holds {label!r} in {counted(count, 'row')}, but no transition leads to that "
                f"state. It holds the state that a row ends in, from {list(course.labels)}. Add the transition to "
                "transitions=, or recode those rows."
            )
    return course.causes


def check_histories(spec: Spec, causes: tuple[str, ...], input_rules: InputRules, rows: Rows, key: Key) -> Rows:
    """The rows with the column `key` as causes. With transitions, it came as the states that they end in."""
    course, graph, code = spec.course, spec.course.graph(causes), rows.columns[key].astype(np.int64)
    entered = [course.states.index(label) for label in course.labels] if course.transitions else graph.target
    state = _carried(np.array([0, *entered])[code], code > 0, rows.continues)
    if (ended := ~np.isin(state, graph.origin)).any():
        before = code[np.argmax(ended) - 1] - 1
        problem = f"Follow-up goes on after {(course.labels or causes)[before]!r}, which ends it"
        remedy = "add what can follow it to transitions=" if course.transitions else "add it to recurrent="
        remedy = f"Correct the times or remove those rows. If that event does not end follow-up, {remedy}."
        input_rules.refuse(rows.owner[ended], problem, "row", remedy)
    if not course.transitions:
        return rows
    table = np.zeros((len(course.states), 1 + len(entered)))
    for k, (origin, target) in enumerate(zip(graph.origin, graph.target, strict=True), start=1):
        table[origin, 1 + entered.index(target)] = k
    if (lacking := (code > 0) & (table[state, code] == 0)).any():
        first = np.argmax(lacking)
        before, after = course.states[state[first]], course.labels[code[first] - 1]
        problem = f"Subjects go from {before!r} to {after!r}, which is not among the transitions"
        remedy = "Add it to transitions=, or correct those rows."
        if before == after:
            remedy = f"Keep only the first {after!r}, and mark the later rows as having no event."
        input_rules.refuse(rows.owner[(state == state[first]) & (code == code[first])], problem, "row", remedy)
    return rows.with_columns({key: table[state, code]})


def check_last_well(
    input_rules: InputRules, rows: Rows, ties: Ties, key: Key, entry: Key, exit: Key, cause: Key
) -> Rows:
    """Each subject has one such time, from its entry to its diagnosis or exit."""
    rows = rows.with_columns({key: ties.snap(rows.columns[key])})
    last_well, stop, found = rows.columns[key], rows.columns[exit], rows.columns[cause] == 1
    for offending, problem, remedy in (
        (rows.changes(key), "varies between a subject's rows", "Give each subject one time."),
        (found & (stop < last_well), "is after the diagnosis", "It is the last exam before the diagnosis: correct it."),
        (~np.roll(rows.continues, -1) & (stop < last_well), f"is after the last {exit.name!r}", "Correct these times."),
        (
            ~rows.continues & (last_well < rows.columns[entry]),
            f"is before the first {entry.name!r}",
            "Everyone is well at entry, so give that time to those without a later exam.",
        ),
    ):
        input_rules.refuse(np.unique(rows.owner[offending]), f"Column {key.name!r} {problem}", "subject", remedy)
    gaps = rows.continues & (rows.columns[entry] > np.roll(stop, 1))
    remedy = "With interval_censored=, a subject's rows must follow one another."
    input_rules.refuse(rows.owner[gaps], "Follow-up has a gap", "row", remedy)
    return rows


def states_of(graph: Graph, offsets: Ints, event: Ints) -> Ints:
    """The state in which each row is spent."""
    if not graph:
        return np.zeros_like(event)
    continues = np.ones(len(event), np.bool_)
    continues[offsets[:-1]] = False
    return _carried(np.array([0, *graph.target])[event], event > 0, continues)


def _carried(entered: Ints, moves: Bools, continues: Bools) -> Ints:
    """For each row, what the subject's latest earlier move entered, or 0."""
    changes = ~continues | np.roll(moves, 1)
    return (np.roll(entered, 1) * continues)[np.maximum.accumulate(np.arange(len(moves)) * changes)]
