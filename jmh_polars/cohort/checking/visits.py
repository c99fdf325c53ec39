"""The usable visits of the subjects that stay, checked."""

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.cohort.checking.numeric_tables import Reading, is_later
from jmh_polars.cohort.checking.rows import Rows
from jmh_polars.cohort.checking.selection import Request
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.history import last_record
from jmh_polars.cohort.ties import Ties

_SINGLE_PRECISION = 8  # times the default tolerance, this covers a time that one table stores as Float32


def check_visits(request: Request, reading: Reading, follow_up: Rows, ties: Ties | None) -> Rows:
    """The arranged visits, with their time and the columns that the mean, the variance and the association read."""
    inspector, time = reading.inspector, request.key("time")
    rows = reading.visits.only([k for k in reading.visits.columns if k.role in ("time", "biomarker", "association")])
    rows = _up_to_landmark(request, reading, rows)
    if len(follow_up.starts) < inspector.n:
        orphaned = (follow_up.spans(inspector.n)[1] == 0)[rows.owner]
        inspector.orphaned_visits += int(orphaned.sum())
        rows = rows.without(orphaned)
    rows, gaps = inspector.finite(rows)
    lost = _missing_in_subjects(request, rows, follow_up, inspector.n)
    for key in gaps:
        lost[key.name] = np.isnan(rows.columns[key]) | lost.get(key.name, False)
    if lost:
        rows = rows.without(inspector.count_missing("visit", lost, len(rows)))
    rows = rows.arranged(time)
    return rows if ties is None else _up_to_exit(request, reading, rows, follow_up, ties)


def _up_to_landmark(request: Request, reading: Reading, rows: Rows) -> Rows:
    """Without the later visits that were read only for a subject's constant covariates."""
    if reading.until is None:
        return rows
    return rows.without(is_later(rows.columns[request.key("time")], reading.until[rows.owner], request.tie_tolerance))


def stand_in(request: Request, reading: Reading, key: Key) -> Floats:
    """One value a subject, for those without a usable visit: from subjects, else from their unusable visits."""
    n = reading.inspector.n
    values = np.full(n, np.nan)
    changing = request.frozen is not None and key in request.frozen.varying
    for rows in (reading.spares, _up_to_landmark(request, reading, reading.visits) if changing else reading.visits):
        if key in rows.columns:
            chosen, others = rows.one_value(key, n)
            values = np.where(np.isnan(values) & np.isfinite(chosen) & ~rows.subjects(others, n), chosen, values)
    return values


def _missing_in_subjects(request: Request, visits: Rows, follow_up: Rows, n: int) -> dict[str, Bools]:
    """For each mean covariate with gaps in subjects, the visits at which it is unknown."""
    unknown = {key.name: np.isnan(values) for key, values in follow_up.columns.items() if key.role == "biomarker"}
    unknown = {name: flags for name, flags in unknown.items() if flags.any()}
    if not unknown:
        return {}
    first, counts = (part[visits.owner] for part in follow_up.spans(n))
    if follow_up.continues.any():
        starts, times = follow_up.columns[request.key("entry")], visits.columns[request.key("time")]
        first = last_record(starts, first, counts, times, inclusive=True)
    return {name: flags[first] for name, flags in unknown.items()}


def _up_to_exit(request: Request, reading: Reading, rows: Rows, follow_up: Rows, ties: Ties) -> Rows:
    """Refuse visits after exit, and move those that are later only by rounding onto it."""
    inspector, time, exit = reading.inspector, request.key("time"), request.key("exit")
    exits = np.full(inspector.n, np.inf)
    last = np.roll(~follow_up.continues, -1)
    exits[follow_up.owner[last]] = follow_up.columns[exit][last]
    latest = np.append(rows.starts[1:], len(rows))[: len(rows.starts)] - 1
    times = rows.columns[time]
    if not (times[latest] > exits[rows.owner[latest]]).any():
        return rows
    late = np.flatnonzero(times > exits[rows.owner])
    limit = exits[rows.owner[late]]
    slack = np.maximum(ties.gap, _SINGLE_PRECISION * request.tie_tolerance * limit)
    rounded = (times[late] <= limit + slack) | (ties.snap(times[late]) == limit)
    times = times.copy()
    times[late[rounded]] = limit[rounded]
    after = times > exits[rows.owner]
    problem = f"Visits come after the subject's exit, with {time.name!r} greater than {exit.name!r}"
    remedy = "Check that both columns have the same origin and unit."
    inspector.refuse(rows.owner[after], problem, "visit", remedy, "visits_after_exit")
    return rows.with_columns({time: times}).without(after)
