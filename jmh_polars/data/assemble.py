"""Tables to a bare cohort: checked, sorted and with its raw covariates, but as yet without designs."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.data.cohort import NO_DESIGN, Cohort, Covariate, FollowUp, Key, Layout, ranges
from jmh_polars.data.follow_up import check_follow_up
from jmh_polars.data.notes import Notes
from jmh_polars.data.reading import Reading, read_tables
from jmh_polars.data.request import Request, Vocabulary
from jmh_polars.data.rows import Rows, sort_order
from jmh_polars.data.tables import TableLike
from jmh_polars.data.ties import Ties
from jmh_polars.data.visits import check_visits, stand_in


@dataclass(frozen=True)
class Assembled:
    cohort: Cohort  # y, the designs and the strata are still to be filled in
    vocabulary: Vocabulary
    notes: Notes


class _Ordered:
    """Arranged rows, read in the cohort's order of subjects. Each column is gathered once."""

    def __init__(self, rows: Rows, order: Ints, n: int, layout: Layout) -> None:
        self.rows, self.layout = rows, layout
        self.first, self.counts = (part[order] for part in rows.spans(n))
        self.index, self.offsets = ranges(self.first, self.counts)

    def each(self, key: Key) -> Floats:
        return self.rows.columns[key][self.index]

    def one(self, key: Key) -> Floats:
        """Each subject's last value, or NaN if it has no row."""
        if not len(self.rows):
            return np.full(len(self.counts), np.nan)
        return np.where(self.counts > 0, self.rows.columns[key][self.first + self.counts - 1], np.nan)

    def covariate(self, key: Key, known_to_vary: bool, stand_ins: Floats | None = None) -> Covariate:
        if known_to_vary or self.rows.changes(key).any():
            return Covariate(self.layout, self.each(key), stand_ins)
        values = self.one(key)
        return Covariate("subject", values if stand_ins is None else np.where(self.counts > 0, values, stand_ins))


def assemble(request: Request, visits: TableLike | None, subjects: TableLike | None) -> Assembled:
    reading = read_tables(request, visits, subjects)
    period_rows, ties = check_follow_up(request, reading)
    visit_rows = check_visits(request, reading, period_rows, ties) if request.predictors else Rows(np.empty(0, int), {})
    n = reading.inspector.n
    order = _subject_order(request, period_rows, n)
    periods, exams = _Ordered(period_rows, order, n, "row"), _Ordered(visit_rows, order, n, "visit")
    covariates = _covariates(request, reading, periods, exams, order)
    time = exams.each(request.key("time")) if request.predictors else np.empty(0)
    if ties is not None and _carries_covariates(request, covariates):
        time = ties.snap(time)  # whether a visit came just before an event now decides a covariate's value
    cluster = periods.one(request.key("cluster")).astype(np.int64) if request.cluster else None
    cohort = Cohort(
        reading.inspector.ids.gather(order).alias(request.spec.id),
        exams.offsets,
        time,
        np.empty(0),
        x=NO_DESIGN,
        z=NO_DESIGN,
        w=NO_DESIGN,
        v=NO_DESIGN,
        follow_up=_follow_up(request, periods) if request.spec.hazard else None,
        weights=periods.one(request.key("weight")) if request.weights else None,
        cluster=None if cluster is None else reading.converter.clusters.gather(cluster).alias(request.cluster or ""),
        until=None if reading.until is None else reading.until[order],
        covariates=covariates,
    )
    varying = frozenset(key for key, covariate in covariates.items() if covariate.layout != "subject")
    vocabulary = Vocabulary(reading.converter.dictionaries, reading.converter.causes, varying)
    return Assembled(cohort, vocabulary, _notes(cohort, reading, ties))


def _subject_order(request: Request, rows: Rows, n: int) -> Ints:
    """The subjects that stay, by exit time. Ties keep the order of the ids, in which the subjects are numbered."""
    first, counts = rows.spans(n)
    staying = np.flatnonzero(counts)
    if request.spec.hazard is None or not request.outcome:
        return staying
    return staying[sort_order(rows.columns[request.key("exit")][(first + counts - 1)[staying]])]


def _covariates(
    request: Request, reading: Reading, periods: _Ordered, exams: _Ordered, order: Ints
) -> dict[Key, Covariate]:
    varying = request.frozen.varying if request.frozen else frozenset()
    unvisited = not exams.counts.all()
    covariates = {}
    for key in request.keys:
        if key.role not in ("biomarker", "hazard", "association"):
            continue
        if key in periods.rows.columns:
            covariates[key] = periods.covariate(key, key in varying and request.spec.hazard is not None)
        else:
            needed = unvisited and key != Key("biomarker", request.spec.measured)
            stand_ins = stand_in(request, reading, key)[order] if needed else None
            covariates[key] = exams.covariate(key, key in varying, stand_ins)
    return covariates


def _carries_covariates(request: Request, covariates: dict[Key, Covariate]) -> bool:
    response = Key("biomarker", request.spec.measured)
    return any(c.layout != "subject" and key.role != "hazard" and key != response for key, c in covariates.items())


def _follow_up(request: Request, periods: _Ordered) -> FollowUp:
    stop, entry = periods.each(request.key("exit")), request.key("entry")
    start = periods.each(entry) if entry in periods.rows.columns else np.full(len(stop), -np.inf)
    cause = periods.one(request.key("cause")).astype(np.int64)
    return FollowUp(periods.offsets, start, stop, np.zeros(len(stop), dtype=np.int64), NO_DESIGN, cause)


def _notes(cohort: Cohort, reading: Reading, ties: Ties | None) -> Notes:
    inspector, causes = reading.inspector, reading.converter.causes
    events = np.bincount(cohort.follow_up.cause, minlength=len(causes) + 1)[1:].tolist() if cohort.follow_up else []
    return Notes(
        subjects=len(cohort),
        visits=len(cohort.time),
        subjects_without_visits=int((np.diff(cohort.offsets) == 0).sum()),
        events=dict(zip(causes, events, strict=True)),
        merged_times=ties.merged if ties else 0,
        incomplete_subjects=inspector.incomplete["subject"],
        incomplete_visits=inspector.incomplete["visit"],
        missing_in_subjects=dict(inspector.missing["subject"]),
        missing_in_visits=dict(inspector.missing["visit"]),
        orphaned_visits=inspector.orphaned_visits,
        dropped=dict(inspector.dropped),
    )
