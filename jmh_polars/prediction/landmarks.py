"""What is known of subjects at their landmarks, and the later times that are asked about."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.input_rules import drop_rules, offence
from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.cohort.checking.selection import Selection, Until
from jmh_polars.cohort.cohort import ranges
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.course import ANY_STATE
from jmh_polars.inference import Fitted
from jmh_polars.prediction.so_far import events_so_far, with_rows

Landmark = float | str
Times = float | Iterable[float]
Drop = str | Iterable[str]

LAST_VISIT = "last_visit"
_INSTANT = 1e-30  # after time zero: too soon for any event, yet late enough for log(time) and 1 / time


def read_subjects(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    until: Until,
    drop: Drop,
    outcome: bool,
    so_far: bool = False,
) -> Cohort:
    """The tables under the fit's encoding and its rules."""
    rules = drop_rules(drop) | set(fitted.drop)
    cohort = encode(
        fitted.encoding, visits, subjects, outcome=outcome or so_far, until=until, drop=rules, so_far=so_far
    )
    if not len(cohort):
        raise DataError("There is no subject with all that the model needs. Check the tables and any filter on them.")
    return cohort


def read_at_landmark(
    fitted: Fitted,
    visits: TableLike | None,
    subjects: TableLike | None,
    landmark: Landmark,
    drop: Drop,
    outcome: bool = False,
    events: bool = True,
) -> tuple[Cohort, Floats]:
    """The subjects with their visits and any `events` up to their landmarks, and those times."""
    if isinstance(landmark, bool) or not isinstance(landmark, Real | str):
        raise ModelError(
            f"landmark= takes one time, the name of a column of times, or {LAST_VISIT!r}, not {landmark!r}."
        )
    until: Until = landmark
    if landmark == LAST_VISIT:
        tables = open_tables(selection_of(fitted, LAST_VISIT), visits, subjects)
        visits, subjects = (table and table.frame for table in tables)  # an Arrow stream can be read only once
        until = landmark if any(table and LAST_VISIT in table for table in tables) else None
    so_far = bool(fitted.encoding.graph) and events and not outcome  # what has happened by the landmark is known too
    cohort = read_subjects(fitted, visits, subjects, until, drop, outcome, so_far)
    times = last_visits(cohort) if cohort.until is None else cohort.until
    if np.isinf(times).any():
        raise offence("The landmark is infinite", "subject", cohort.ids.filter(np.isinf(times)), "Give a finite time.")
    return events_so_far(fitted.encoding.graph, cohort, just_after(fitted, times)) if so_far else cohort, times


def selection_of(fitted: Fitted, until: Until = None) -> Selection:
    """All that a fit may read of new tables."""
    encoding = fitted.encoding
    return Selection(
        encoding.spec, encoding.covariates, fitted.weights, fitted.cluster, frozen=encoding.vocabulary, until=until
    )


def last_visits(cohort: Cohort) -> Floats:
    """The time of each subject's last visit, or zero if it has none."""
    return np.where(np.diff(cohort.offsets) > 0, np.append(0.0, cohort.time)[cohort.offsets[1:]], 0.0)


def just_after(fitted: Fitted, times: Floats) -> Floats:
    """Later than the times, and than all that is tied with them."""
    return np.nextafter(times + fitted.encoding.tie_tolerance * np.abs(times) + _INSTANT, np.inf)


def followed_to(cohort: Cohort, landmark: Floats, end: Floats | None = None) -> Cohort:
    """An open-ended cohort censored at its landmarks. With `end`, the row in force then is repeated up to that time."""
    old = cohort.follow_up
    if old is None:
        return cohort
    begun = old.start < np.repeat(landmark, np.diff(old.offsets))
    counts = np.add.reduceat(begun, old.offsets[:-1], dtype=np.int64)
    rows, offsets = ranges(old.offsets[:-1], counts + (end is not None))
    last = offsets[1:] - 1
    rows[last] = old.offsets[:-1] + counts - 1
    start, stop = old.start[rows], np.minimum(old.stop[rows], np.repeat(landmark, np.diff(offsets)))
    if end is not None:
        start[last], stop[last] = landmark, end
    new = replace(old.at(rows, offsets), start=start, stop=stop)
    if end is not None:
        new.state[last] = ANY_STATE
    return with_rows(cohort, rows, new)


def as_times(times: Times, argument: str) -> list[float]:
    """One time or several, sorted."""
    plain = times.tolist() if isinstance(times, np.ndarray) else times  # an array of no dimensions cannot be iterated
    given = list(plain) if isinstance(plain, Iterable) else [plain]
    if not given or not all(isinstance(time, Real) and math.isfinite(time) for time in given):
        raise ModelError(f"{argument}= takes one or more finite times, such as [2, 4, 6], not {times!r}.")
    if len(set(given)) < len(given):
        raise ModelError(f"{argument}= holds a time twice: {', '.join(f'{t:g}' for t in given)}. Give each once.")
    return sorted(map(float, given))


class AskedTimes:
    """Times since the origin, or a window after each subject's landmark. `argument` is the name of the former."""

    def __init__(self, argument: str, absolute: Times | None, window: Times | None) -> None:
        if absolute is not None and window is None:
            self._relative, self._times = False, np.array(as_times(absolute, argument))
        elif window is not None and absolute is None:
            self._relative, self._times = True, np.array(as_times(window, "window"))
        else:
            raise ModelError(f"Give either {argument}= (times since the origin) or window= (times since the landmark).")
        if self._relative and self._times[0] < 0:
            raise ModelError(f"window= is the time after the landmark, so it cannot be {self._times[0]:g}.")

    def after(self, landmark: Floats) -> Floats:
        """(subjects, times)"""
        return landmark[:, None] + self._times if self._relative else np.tile(self._times, (len(landmark), 1))
