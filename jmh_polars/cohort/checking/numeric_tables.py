"""The two tables as rows of floats that know their subject."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.checking.columns import Tally, as_text, numbers
from jmh_polars.cohort.checking.input_rules import InputRules
from jmh_polars.cohort.checking.opening import open_tables, until_column
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.checking.selection import USES, Converter, Selection
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.ids import ABSENT, distinct_ids, is_missing, locate, some_ids
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import InputTable, TableLike, first_with

Columns = dict[str, pl.Series]


@dataclass(frozen=True)
class Matched:
    """The columns as they came, on the rows that belong to a subject."""

    visit_owner: Ints
    visits: dict[Key, pl.Series]  # holds each key that was found there
    subject_owner: Ints
    subjects: dict[Key, pl.Series] | None
    spares: dict[Key, pl.Series]
    until: Floats | None
    input_rules: InputRules


@dataclass(frozen=True)
class NumericTables:
    visits: Rows  # holds each key that was found there
    subjects: Rows | None
    spares: Rows  # the rows of subjects again, for mean covariates that both tables have
    until: Floats | None  # one a subject
    input_rules: InputRules
    clusters: pl.Series  # the labels that the cluster's column indexes

    def reopened(self) -> "NumericTables":
        """With input rules of its own, for a step that adds to the counts."""
        return replace(self, input_rules=self.input_rules.copy())


def match_tables(tables: tuple[TableLike | None, TableLike | None], selection: Selection) -> Matched:
    id_name = selection.spec.id
    visit_table, subject_table = open_tables(selection, *tables)
    in_visits, in_subjects = homes(selection, visit_table, subject_table)
    spare = [key for key in in_visits if key.role == "biomarker" and subject_table and key.name in subject_table]
    visit_columns = _load(selection, visit_table, in_visits)
    subject_columns = _load(selection, subject_table, in_subjects + spare)

    ids = distinct_ids((subject_columns if subject_table else visit_columns)[id_name])
    input_rules = InputRules(ids, selection.drop)
    visit_owner, subject_owner = locate(visit_columns[id_name], ids), locate(subject_columns[id_name], ids)
    input_rules.count_missing("subject", {id_name: subject_owner == ABSENT}, len(subject_owner))
    subject_owner, subject_columns = _filter(subject_owner, subject_columns, subject_owner != ABSENT)
    _check_strangers(selection, input_rules, visit_owner, visit_columns[id_name])
    visit_owner, visit_columns = _filter(visit_owner, visit_columns, visit_owner != ABSENT)
    if not selection.outcome and len(subject_owner) == len(ids):
        in_subjects = [key for key in in_subjects if key.role != "entry"]  # no history, so it is only an outcome

    until = _cutoffs(selection, input_rules, [(subject_owner, subject_columns), (visit_owner, visit_columns)])
    if until is not None:
        time = numbers(visit_columns[selection.spec.time], selection.spec.time)
        long = subject_table is None or any(key.role == "hazard" for key in in_visits)
        keep = _up_to(selection, until, visit_owner, time, long)
        visit_owner, visit_columns = _filter(visit_owner, visit_columns, keep)

    visits = {key: visit_columns[key.name] for key in in_visits}
    subjects, spares = ({key: subject_columns[key.name] for key in keys} for keys in (in_subjects, spare))
    return Matched(visit_owner, visits, subject_owner, subjects if subject_table else None, spares, until, input_rules)


def label_tallies(matched: Matched, counted: bool) -> dict[Key, Tally]:
    """The columns that a Converter learns from; `counted` where they must travel."""
    return {
        key: Tally.of(series) if counted else Tally(series)
        for key, series in (matched.visits | (matched.subjects or {})).items()
        if key.role in ("cause", "site") or (key.role != "cluster" and not series.dtype.is_numeric())
    }


def convert(matched: Matched, converter: Converter) -> NumericTables:
    columns = matched.visits | (matched.subjects or {})
    clusters = next((distinct_ids(series) for key, series in columns.items() if key.role == "cluster"), pl.Series())

    def floats(key: Key) -> Floats:
        if key.role != "cluster":
            return converter(key, columns[key])
        index = locate(columns[key], clusters)
        return np.where(index == ABSENT, np.nan, index)

    visits = Rows(matched.visit_owner, {key: floats(key) for key in matched.visits})
    subjects = Rows(matched.subject_owner, {key: floats(key) for key in matched.subjects or {}})
    spares = Rows(matched.subject_owner, {key: _spare(converter, key, s) for key, s in matched.spares.items()})
    return NumericTables(
        visits, None if matched.subjects is None else subjects, spares, matched.until, matched.input_rules, clusters
    )


def is_later(time: Floats, until: Floats, tolerance: float) -> Bools:
    """Whether each time is after its cut-off by more than rounding."""
    return time > until + tolerance * np.abs(np.where(np.isfinite(until), until, 0))


def homes(selection: Selection, visits: InputTable | None, subjects: InputTable | None) -> tuple[list[Key], list[Key]]:
    """The keys to read from visits and from subjects. The mean and variance prefer visits; all else, subjects."""
    tables = [table for table in (visits, subjects) if table]
    in_visits: list[Key] = []
    in_subjects: list[Key] = []
    for key in selection.keys:
        measured = key.role == "time" or selection.is_measured(key)
        if key.role == "entry" and not selection.outcome and key.name not in tables[-1]:
            continue
        if visits is None and (measured or (key.role == "biomarker" and key.name not in tables[0])):
            in_visits.append(key)  # as an empty column
            continue
        candidates = tables[:1] if measured else tables if key.role == "biomarker" else tables[::-1]
        (in_subjects if first_with(key.name, USES[key.role], candidates) is subjects else in_visits).append(key)
    if isinstance(selection.until, str):
        first_with(selection.until, "given as the landmark", tables[::-1])
    for table in tables:
        first_with(selection.spec.id, "which identifies subjects (after the bar, or id=)", [table])
    return in_visits, in_subjects


def _load(selection: Selection, table: InputTable | None, keys: list[Key]) -> Columns:
    names = [selection.spec.id, *(key.name for key in keys)]
    if table is None:
        return {name: pl.Series(dtype=pl.Int64) for name in names}
    return table.load(names + [name for name in until_column(selection) if name in table])


def _filter(owner: Ints, columns: Columns, keep: Bools) -> tuple[Ints, Columns]:
    if keep.all():
        return owner, columns
    mask = pl.Series(keep)
    return owner[keep], {name: series.filter(mask) for name, series in columns.items()}


def _check_strangers(selection: Selection, input_rules: InputRules, owner: Ints, ids: pl.Series) -> None:
    """Visits that belong to no subject. New data may hold the visits of more people than are asked about."""
    absent = owner == ABSENT
    if not absent.any():
        return
    strangers = ids.filter(pl.Series(absent))
    nameless = is_missing(strangers)
    input_rules.count_missing("visit", {selection.spec.id: nameless.to_numpy()}, len(strangers))
    if nameless.all():
        return
    if selection.frozen is None:
        problem = f"Column {selection.spec.id!r} of visits has ids that are not in subjects"
        remedy = "Add those subjects, or spell their ids alike in both tables."
        input_rules.refuse_ids(strangers.filter(~nameless), problem, "visit", remedy, "unknown_ids")
    elif absent.all() and input_rules.n and not (ids.dtype.is_numeric() and input_rules.ids.dtype.is_numeric()):
        warn(
            f"No visit belongs to any of the subjects: visits has {some_ids(ids)} and subjects has "
            f"{some_ids(input_rules.ids)}. If these are the same people, spell their ids alike.",
            DataWarning,
        )


def _cutoffs(selection: Selection, input_rules: InputRules, tables: list[tuple[Ints, Columns]]) -> Floats | None:
    """`until` as one time a subject."""
    until = selection.until
    if until is None:
        return None
    if isinstance(until, Real):
        if np.isnan(float(until)):
            raise ModelError("The landmark is NaN. Give a time, or the name of a column of times.")
        return np.full(input_rules.n, float(until))
    if isinstance(until, str):
        name = until
        owner, series = next((owner, columns[name]) for owner, columns in tables if name in columns)
    else:
        name, owner, series = _cutoff_table(selection, input_rules.ids)
    key = Key("until", name)
    rows = Rows(owner, {key: numbers(series, name)}).without(owner == ABSENT)
    cutoffs, others = rows.one_value(key, input_rules.n)
    input_rules.refuse(np.unique(rows.owner[others]), f"The landmark {name!r} varies", "subject", "Give each one time.")
    problem = f"The landmark {name!r} is missing"
    input_rules.refuse(np.flatnonzero(np.isnan(cutoffs)), problem, "subject", "Fill it in or remove them.")
    return cutoffs


def _cutoff_table(selection: Selection, ids: pl.Series) -> tuple[str, Ints, pl.Series]:
    table = InputTable(selection.until, "the table of landmarks", None)
    others = [name for name in table.names if name != selection.spec.id]
    if len(table.names) != 2 or len(others) != 1:
        raise DataError(f"A table of landmarks has the column {selection.spec.id!r} and one other, not {table.names}.")
    columns = table.load(table.names)
    return others[0], locate(columns[selection.spec.id], ids), columns[others[0]]


def _up_to(selection: Selection, until: Floats, owner: Ints, time: Floats, long: bool) -> Bools:
    """The visits to read. In one long table, a subject with only later visits keeps its first, for its covariates."""
    keep = ~is_later(time, until[owner], selection.tie_tolerance)
    if long:
        first = np.full(len(until), np.inf)
        np.fmin.at(first, owner, time)
        keep |= time == first[owner]
    return keep


def _spare(converter: Converter, key: Key, series: pl.Series) -> Floats:
    """A column of subjects that only stands in for absent visits, so that what cannot be used is merely unknown."""
    try:
        if key in converter.dictionaries and series.dtype != pl.Boolean and not series.dtype.is_numeric():
            series = as_text(series, key.name).cast(pl.Enum(converter.dictionaries[key]), strict=False)
        return converter.known(key, series)
    except DataError:
        return np.full(len(series), np.nan)
