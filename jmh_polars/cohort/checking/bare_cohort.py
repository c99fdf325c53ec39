"""Tables to a bare cohort: checked, sorted and with its raw covariates, but as yet without designs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.checking.columns import Tally
from jmh_polars.cohort.checking.follow_up import check_follow_up, gather_follow_up, is_start_stop
from jmh_polars.cohort.checking.histories import states_of
from jmh_polars.cohort.checking.numeric_tables import Matched, NumericTables, convert, label_tallies, match_tables
from jmh_polars.cohort.checking.rows import Rows, sort_order
from jmh_polars.cohort.checking.selection import Converter, Selection, Vocabulary
from jmh_polars.cohort.checking.visits import check_visits, stand_in
from jmh_polars.cohort.cohort import NO_DESIGN, Cohort, Covariate, FollowUp, Key, Layout, ranges
from jmh_polars.cohort.notes import DROP_RULES, Notes, add_counts
from jmh_polars.cohort.parts import Parts, Whole
from jmh_polars.cohort.ties import Ties, distinct_times
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.course import Graph
from jmh_polars.threads import in_threads

Tables = tuple[TableLike | None, TableLike | None]  # visits and subjects
_COVARIATES = ("biomarker", "hazard", "association")
_BATCH = 8_192  # subjects


@dataclass(frozen=True)
class Assembled:
    cohorts: Parts[Cohort]  # the readings, the designs and the strata are still to be filled in
    vocabulary: Vocabulary
    notes: Notes


class _Checked(NamedTuple):
    numeric: NumericTables
    periods: Rows
    visits: Rows = Rows(np.empty(0, np.int64), {})
    excluded: Bools = np.empty(0, bool)  # the visits whose readings `exclude_last` leaves out


class _Ordered:
    """Arranged rows, read in the cohort's order of subjects."""

    def __init__(self, rows: Rows, order: Ints, n: int, layout: Layout, threads: int | None) -> None:
        self.rows, self.layout, self._threads = rows, layout, threads
        self.first, self.counts = (part[order] for part in rows.spans(n))
        self.offsets = np.concatenate([[0], np.cumsum(self.counts)])
        self._last = self.first + self.counts - 1

    def each(self, key: Key) -> Floats:
        """A batch of subjects at a time, so that the index of rows stays in the cache."""
        values, out = self.rows.columns[key], np.empty(self.offsets[-1])

        def gather_batch(start: int) -> None:
            index = ranges(self.first[start : start + _BATCH], self.counts[start : start + _BATCH])[0]
            values.take(index, out=out[self.offsets[start] :][: len(index)], mode="clip")

        in_threads(gather_batch, range(0, len(self.counts), _BATCH), self._threads)
        return out

    def one(self, key: Key) -> Floats:
        """Each subject's last value, or NaN if it has no row."""
        if not len(self.rows):
            return np.full(len(self.counts), np.nan)
        return np.where(self.counts > 0, self.rows.columns[key][self._last], np.nan)

    def covariate(self, key: Key, varies: bool, stand_ins: Floats | None = None) -> Covariate:
        if varies:
            return Covariate(self.layout, self.each(key), stand_ins)
        values = self.one(key)
        return Covariate("subject", values if stand_ins is None else np.where(self.counts > 0, values, stand_ins))


def assemble(selection: Selection, tables: Parts[Tables]) -> Assembled:
    """Parts that are left without subjects are dropped."""
    converter, parts = _read(selection, tables)
    ties = None
    if selection.spec.hazard is not None and selection.outcome:
        ties = Ties.among(*parts.ask(_follow_up_times, selection), tolerance=selection.tie_tolerance)
    parts = parts.then(_check, selection, ties, converter.causes)
    varying = frozenset[Key]().union(*parts.ask(_varying, selection))
    notes = parts.ask(_notes, selection, converter.causes)
    cohorts = parts.then(_arrange, selection, ties, varying, selection.spec.course.graph(converter.causes))
    if any(occupied := [part.subjects > 0 for part in notes]):
        cohorts = cohorts.where(occupied)
    vocabulary = Vocabulary(converter.dictionaries, converter.causes, varying)
    return Assembled(
        cohorts, vocabulary, replace(_add_notes(selection, notes), merged_times=ties.merged if ties else 0)
    )


def _read(selection: Selection, tables: Parts[Tables]) -> tuple[Converter, Parts[_Checked]]:
    matched: Parts[Matched] = tables.then(match_tables, selection)
    found = matched.ask(label_tallies, not isinstance(matched, Whole)) if selection.frozen is None else [{}]
    converter = Converter.learn(selection, {key: Tally.pooled([part[key] for part in found]) for key in found[0]})
    readings = matched.then(convert, converter)
    return converter, readings.then(_gather, selection, any(readings.ask(is_start_stop, selection)))


def _gather(numeric: NumericTables, selection: Selection, start_stop: bool) -> _Checked:
    numeric = numeric.reopened()
    return _Checked(numeric, gather_follow_up(selection, numeric, start_stop))


def _follow_up_times(part: _Checked, selection: Selection) -> Floats:
    keys = (selection.key("entry"), selection.key("exit"))
    return distinct_times(np.concatenate([values for key, values in part.periods.columns.items() if key in keys]))


def _check(part: _Checked, selection: Selection, ties: Ties | None, causes: tuple[str, ...]) -> _Checked:
    numeric = part.numeric.reopened()
    periods = check_follow_up(selection, numeric.input_rules, part.periods, ties, causes)
    visits = check_visits(selection, numeric, periods, ties) if selection.predictors else part[2:]
    return _Checked(numeric, periods, *visits)


def _varying(part: _Checked, selection: Selection) -> set[Key]:
    """The covariates that change within some subject, here or at the fit."""
    at_fit = selection.frozen.varying if selection.frozen else frozenset()
    varying = set()
    for key in (key for key in selection.keys if key.role in _COVARIATES):
        periodic = key in part.periods.columns
        known = key in at_fit and (not periodic or selection.spec.hazard is not None)
        if known or (part.periods if periodic else part.visits).changes(key).any():
            varying.add(key)
    return varying


def _arrange(part: _Checked, selection: Selection, ties: Ties | None, varying: frozenset[Key], graph: Graph) -> Cohort:
    numeric, period_rows, visit_rows, excluded = part
    n = numeric.input_rules.n
    order = _subject_order(selection, period_rows, n)
    periods = _Ordered(period_rows, order, n, "row", selection.threads)
    exams = _Ordered(visit_rows, order, n, "visit", selection.threads)
    covariates = _covariates(selection, numeric, periods, exams, order, varying)
    time = exams.each(selection.key("time")) if selection.predictors else np.empty(0)
    if ties is not None and _carries_covariates(selection, covariates):
        time = ties.snap(time)  # whether a visit came just before an event now decides a covariate's value
    cluster = periods.one(selection.key("cluster")).astype(np.int64) if selection.cluster else None
    cohort = Cohort(
        numeric.input_rules.ids.gather(order).alias(selection.spec.id),
        exams.offsets,
        time,
        (),
        x=NO_DESIGN,
        z=NO_DESIGN,
        w=NO_DESIGN,
        v=NO_DESIGN,
        follow_up=_follow_up(selection, periods, graph) if selection.spec.hazard else None,
        weights=periods.one(selection.key("weight")) if selection.weights else None,
        cluster=None if cluster is None else numeric.clusters.gather(cluster).alias(selection.cluster or ""),
        until=None if numeric.until is None else numeric.until[order],
        covariates=covariates,
        site=periods.one(site).astype(np.int64) if (site := selection.key("site")) in period_rows.columns else None,
    )
    if not (selection.exclude_last and selection.predictors):
        return cohort
    return cohort.with_visits(np.flatnonzero(~excluded[ranges(exams.first, exams.counts)[0]]))


def _subject_order(selection: Selection, rows: Rows, n: int) -> Ints:
    """The subjects that stay, by exit time. Ties keep the order of the ids, in which the subjects are numbered."""
    first, counts = rows.spans(n)
    staying = np.flatnonzero(counts)
    if selection.spec.hazard is None or not selection.outcome:
        return staying
    return staying[sort_order(rows.columns[selection.key("exit")][(first + counts - 1)[staying]])]


def _covariates(
    selection: Selection,
    numeric: NumericTables,
    periods: _Ordered,
    exams: _Ordered,
    order: Ints,
    varying: frozenset[Key],
) -> dict[Key, Covariate]:
    unvisited = not exams.counts.all()
    covariates = {}
    for key in selection.keys:
        if key.role not in _COVARIATES:
            continue
        if key in periods.rows.columns:
            covariates[key] = periods.covariate(key, key in varying)
        else:
            needed = unvisited and not selection.is_measured(key)
            stand_ins = stand_in(selection, numeric, key)[order] if needed else None
            covariates[key] = exams.covariate(key, key in varying, stand_ins)
    return covariates


def _carries_covariates(selection: Selection, covariates: dict[Key, Covariate]) -> bool:
    return any(
        c.layout != "subject" and key.role != "hazard" and not selection.is_measured(key)
        for key, c in covariates.items()
    )


def _follow_up(selection: Selection, periods: _Ordered, graph: Graph) -> FollowUp:
    stop, entry = periods.each(selection.key("exit")), selection.key("entry")
    start = periods.each(entry) if entry in periods.rows.columns else np.full(len(stop), -np.inf)
    event = periods.each(selection.key("cause")).astype(np.int64)
    state = states_of(graph, periods.offsets, event)
    last_well = periods.each(key) if (key := selection.key("last_well")) in periods.rows.columns else None
    return FollowUp(periods.offsets, start, stop, np.zeros_like(event), NO_DESIGN, event, state, last_well)


def _notes(part: _Checked, selection: Selection, causes: tuple[str, ...]) -> Notes:
    input_rules, periods, visits = part.numeric.input_rules, part.periods, part.visits.without(part.excluded)
    events, earlier, last_exit, first_entry = [], 0, None, None
    if selection.spec.hazard is not None:
        codes = periods.columns[selection.key("cause")].astype(np.int64)
        earlier = int(np.count_nonzero(codes[:-1][periods.continues[1:]]))
        events = np.bincount(codes, minlength=len(causes) + 1)[1:].tolist()
        if selection.outcome and len(periods):
            last_exit = float(periods.columns[selection.key("exit")].max())
            if selection.spec.entry:
                first_entry = float(periods.columns[selection.key("entry")].min())
    return Notes(
        subjects=len(periods.starts),
        visits=len(visits),
        subjects_without_visits=len(periods.starts) - len(visits.starts),
        events=dict(zip(causes, events, strict=True)),
        incomplete_subjects=input_rules.incomplete["subject"],
        incomplete_visits=input_rules.incomplete["visit"],
        missing_in_subjects=dict(input_rules.missing["subject"]),
        missing_in_visits=dict(input_rules.missing["visit"]),
        orphaned_visits=input_rules.orphaned_visits,
        excluded_visits=input_rules.excluded_visits,
        dropped=dict(input_rules.dropped),
        earlier_events=earlier,
        last_exit=last_exit,
        first_entry=first_entry,
    )


def _add_notes(selection: Selection, parts: list[Notes]) -> Notes:
    columns = [selection.spec.id, *(key.name for key in selection.keys), selection.spec.response]
    return Notes(
        subjects=sum(part.subjects for part in parts),
        visits=sum(part.visits for part in parts),
        subjects_without_visits=sum(part.subjects_without_visits for part in parts),
        events=add_counts((part.events for part in parts), parts[0].events),
        incomplete_subjects=sum(part.incomplete_subjects for part in parts),
        incomplete_visits=sum(part.incomplete_visits for part in parts),
        missing_in_subjects=add_counts((part.missing_in_subjects for part in parts), columns),
        missing_in_visits=add_counts((part.missing_in_visits for part in parts), columns),
        orphaned_visits=sum(part.orphaned_visits for part in parts),
        excluded_visits=sum(part.excluded_visits for part in parts),
        dropped=add_counts((part.dropped for part in parts), DROP_RULES),
        earlier_events=sum(part.earlier_events for part in parts),
        last_exit=max((part.last_exit for part in parts if part.last_exit is not None), default=None),
        first_entry=min((part.first_entry for part in parts if part.first_entry is not None), default=None),
    )
