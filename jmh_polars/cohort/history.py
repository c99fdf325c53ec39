"""Covariates as they stood at given times, carried forward from their last record."""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort, Covariate, Layout


def last_record(times: Floats, first: Ints, counts: Ints, as_of: Floats, inclusive: bool = False) -> Ints:
    """For each point, the last of the rows first, ..., first + counts - 1 with a time before `as_of`, else the first.

    `times` rises within those rows. This is a binary search, on all points at once.
    """
    found, last = first.copy(), first + counts - 1
    for power in range(int(counts.max(initial=1) - 1).bit_length() - 1, -1, -1):
        candidate = np.minimum(found + (1 << power), last)
        reached = times[candidate] <= as_of if inclusive else times[candidate] < as_of
        found = np.where(reached, candidate, found)
    return found


def _records(cohort: Cohort, layout: Layout) -> tuple[Ints, Floats]:
    """The offsets of a layout's records, and the time at which each was made."""
    if layout == "row" and cohort.follow_up is not None:
        return cohort.follow_up.offsets, cohort.follow_up.start
    visits = cohort.records or cohort
    return visits.offsets, visits.time


class History:
    """Looks covariates up at (subject, as_of) points, searching once for all that share a layout."""

    def __init__(self, cohort: Cohort, subject: Ints, as_of: Floats, inclusive: bool = False) -> None:
        self.cohort, self.subject, self.as_of, self.inclusive = cohort, subject, as_of, inclusive
        self._found: dict[Layout, tuple[Ints, Ints]] = {}

    def __call__(self, covariate: Covariate) -> Floats:
        """NaN where the subject has no value."""
        if covariate.layout == "subject":
            return covariate.values[self.subject]
        rows, counts = self._search(covariate.layout)
        if counts.all():
            return covariate.values[rows]
        values = np.full(len(rows), np.nan) if covariate.fallback is None else covariate.fallback[self.subject]
        values[counts > 0] = covariate.values[rows[counts > 0]]
        return values

    def _search(self, layout: Layout) -> tuple[Ints, Ints]:
        if layout not in self._found:
            offsets, times = _records(self.cohort, layout)
            first = offsets[self.subject]
            counts = offsets[self.subject + 1] - first
            self._found[layout] = last_record(times, first, counts, self.as_of, self.inclusive), counts
        return self._found[layout]


def changes(cohort: Cohort, covariates: list[Covariate]) -> tuple[Ints, Floats]:
    """The distinct (subject, time) pairs, sorted, after which any of the covariates has a new value."""
    subjects, moments = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for layout in sorted({covariate.layout for covariate in covariates} - {"subject"}):
        offsets, times = _records(cohort, layout)
        owner = np.repeat(np.arange(len(cohort)), np.diff(offsets))
        # Of several records at one time only the last is carried forward, and the very first is carried back.
        counted = np.ones(len(times), dtype=np.bool_)
        counted[:-1] = (times[1:] != times[:-1]) | (owner[1:] != owner[:-1])
        counted[offsets[:-1][np.diff(offsets) > 0]] = True
        rows = np.flatnonzero(counted)
        differs = np.zeros(len(rows[1:]), dtype=np.bool_)
        for values in (covariate.values[rows] for covariate in covariates if covariate.layout == layout):
            differs |= values[1:] != values[:-1]
        changed = rows[1:][differs & (owner[rows[1:]] == owner[rows[:-1]])]
        subjects.append(owner[changed])
        moments.append(times[changed])
    subject, time = np.concatenate(subjects), np.concatenate(moments)
    if len(subjects) > 2:
        pairs = np.unique(np.rec.fromarrays([subject, time]))
        return np.ascontiguousarray(pairs["f0"]), np.ascontiguousarray(pairs["f1"])
    return subject, time
