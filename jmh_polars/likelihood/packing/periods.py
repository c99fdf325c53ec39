"""The rows of follow-up as they are packed. A recurrent event needs no row of its own, as it changes no hazard."""

from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import FollowUp, ranges


@dataclass(frozen=True)
class Periods:
    rows: FollowUp  # whose `event` is not read
    offsets: Ints  # subject i has the events offsets[i]:offsets[i + 1], in order of cause
    row: Ints  # in which each event lies
    time: Floats
    cause: Ints  # from 0

    def events_of(self, subjects: Ints) -> tuple[Ints, Ints, Floats, Ints]:
        """For each of their events: its subject's place among these, its row, its time and its cause."""
        counts = self.offsets[subjects + 1] - self.offsets[subjects]
        own = ranges(self.offsets[subjects], counts)[0]
        return np.repeat(np.arange(len(subjects)), counts), self.row[own], self.time[own], self.cause[own]


def periods_of(rows: FollowUp) -> Periods:
    ends = np.flatnonzero(rows.event)
    offsets, joined = np.searchsorted(ends, rows.offsets), np.zeros(len(rows.stop), np.bool_)
    if len(rows.stop) < len(rows.offsets):
        return Periods(rows, offsets, ends, rows.stop[ends], rows.event[ends] - 1)
    joined[1:] = (rows.event[:-1] > 0) & (rows.start[1:] == rows.stop[:-1])
    joined[rows.offsets[:-1]] = False
    changing = [column for column, one in zip(rows.u.columns, rows.u.per_subject, strict=True) if not one]
    for column in (rows.state, rows.stratum, *changing):
        joined[1:] &= column[1:] == column[:-1]
    first, period = np.flatnonzero(~joined), np.cumsum(~joined) - 1
    merged = replace(rows.at(first, np.searchsorted(first, rows.offsets)), stop=rows.stop[~np.roll(joined, -1)])
    ends = ends[np.lexsort((rows.event[ends], rows.owner[ends]))]
    return Periods(merged, offsets, period[ends], rows.stop[ends], rows.event[ends] - 1)
