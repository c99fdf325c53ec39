"""The rows of follow-up as they are packed.

A recurrent event needs no row of its own, as it changes no hazard. Illness that is found between exams needs more: the
time since a subject was last seen well is cut into short rows, and a death without a diagnosis gets one of an instant.
"""

from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import FollowUp, ranges
from jmh_polars.formula.course import DYING, UNSEEN, Graph
from jmh_polars.kernels import between_exams as kernel
from jmh_polars.likelihood.packing.cells import Cells

_INSTANT = 1e-6  # as a share of the time since zero
_SLIVER = 1e-4  # of its neighbour's length: a shorter cell's hazards are too much of rounding to give a slope
_MARGIN = 0.3  # of the spacing of the cuts: none is made so near the end of an unseen time


@dataclass(frozen=True)
class Periods:
    rows: FollowUp  # whose `event` is not read
    offsets: Ints  # subject i has the events offsets[i]:offsets[i + 1], in order of cause
    row: Ints  # in which each event lies
    time: Floats
    cause: Ints  # from 0
    roles: Floats | None = (
        None  # (rows, any): see `kernels.between_exams`. LATER is 1 if the next row is of the same one
    )

    def events_of(self, subjects: Ints) -> tuple[Ints, Ints, Floats, Ints]:
        """For each of their events: its subject's place among these, its row, its time and its cause."""
        counts = self.offsets[subjects + 1] - self.offsets[subjects]
        own = ranges(self.offsets[subjects], counts)[0]
        return np.repeat(np.arange(len(subjects)), counts), self.row[own], self.time[own], self.cause[own]

    def roles_of(self, cells: Cells, times: Floats) -> Floats:
        """(cells, any). `times` are those of the ranks.

        Taking hazards as proportional in a cell of length h errs by h^3 / 12 times the commutator of the transition
        matrix and its slope in time. Moving tau times that slope across a junction makes up for tau (h1 + h2) / 2 of
        it, as in the commutator-free methods for linear differential equations. A cell's junctions share its error.
        """
        assert self.roles is not None
        roles, edges = self.roles[cells.row], np.append(0.0, times)
        h = edges[cells.stop] - edges[cells.start]
        smooth = (roles[:-1, kernel.LATER] > 0) & (np.diff(cells.row) == 1)
        smooth &= np.minimum(h[:-1], h[1:]) > _SLIVER * np.maximum(h[:-1], h[1:])
        error, at = h**3 / (12 * np.maximum(np.append(smooth, 0) + np.append(0, smooth), 1)), np.flatnonzero(smooth)
        moved = (error[at] + error[at + 1]) * (2 / (h[at] + h[at + 1])) ** 2
        roles[:, kernel.LATER] = 0
        roles[at, kernel.EARLIER], roles[at, kernel.LATER] = moved / h[at], moved / h[at + 1]
        return roles


def periods_of(rows: FollowUp, graph: Graph) -> Periods:
    if graph.between_exams:
        return _between_exams(rows, *graph.cuts)
    if len(rows.stop) < len(rows.offsets):
        return _with_events(rows)
    ends, joined = np.flatnonzero(rows.event), np.zeros(len(rows.stop), np.bool_)
    joined[1:] = (rows.event[:-1] > 0) & (rows.start[1:] == rows.stop[:-1])
    joined[rows.offsets[:-1]] = False
    changing = [column for column, one in zip(rows.u.columns, rows.u.per_subject, strict=True) if not one]
    for column in (rows.state, rows.stratum, *changing):
        joined[1:] &= column[1:] == column[:-1]
    first, period = np.flatnonzero(~joined), np.cumsum(~joined) - 1
    merged = replace(rows.at(first, np.searchsorted(first, rows.offsets)), stop=rows.stop[~np.roll(joined, -1)])
    offsets, ends = np.searchsorted(ends, rows.offsets), ends[np.lexsort((rows.event[ends], rows.owner[ends]))]
    return Periods(merged, offsets, period[ends], rows.stop[ends], rows.event[ends] - 1)


def _with_events(rows: FollowUp, roles: Floats | None = None) -> Periods:
    ends = np.flatnonzero(rows.event)
    return Periods(rows, np.searchsorted(ends, rows.offsets), ends, rows.stop[ends], rows.event[ends] - 1, roles)


def _between_exams(rows: FollowUp, origin: float, spacing: float) -> Periods:
    """Each row becomes a part in a known state, then unseen parts, then perhaps an instant.

    A subject's first part is known even if it is empty, since that one reaches back to the origin. Unseen parts end
    at times that all subjects share, if they can, since each new time is one more step of every baseline.
    """
    assert rows.last_well is not None
    found, dies = rows.event == 1 + kernel.ONSET, rows.event == 1 + kernel.DIRECT
    instant = _INSTANT * np.where(found | dies, rows.stop, 0)
    exact = found & (rows.last_well > rows.stop - instant)
    seen = np.where(exact, rows.stop - instant, rows.last_well)
    seen = np.where(rows.state == 0, np.clip(seen, rows.start, rows.stop), rows.stop)
    low, high = ((np.sqrt(np.maximum(time, 0)) - origin) / spacing for time in (seen, rows.stop))
    first = np.ceil(low + _MARGIN)
    cuts = np.maximum(np.floor(high - _MARGIN) + 1 - first, 0).astype(np.int64)
    first = np.where(cuts > 0, first, (low + high) / 2)
    unseen = np.where(seen < rows.stop, 1 + np.maximum(cuts, high - low > _MARGIN / 2), 0)
    part, offsets = ranges(np.zeros_like(cuts), 1 + unseen + dies)
    source = np.repeat(np.arange(len(cuts)), np.diff(offsets))
    new, is_dying = rows.at(source, offsets[rows.offsets]), part > unseen[source]
    is_unseen = (part > 0) & ~is_dying

    is_cut = is_unseen & (part < unseen[source])
    stop = np.where(is_cut, (origin + spacing * (first[source] + part - 1)) ** 2, new.stop)
    stop[offsets[:-1]] = seen
    start = np.where(part == 0, new.start, np.where(is_dying, new.stop - instant[source], np.roll(stop, 1)))
    state = np.select([is_unseen, is_dying], [UNSEEN, DYING], new.state)
    roles = np.zeros((len(part), 6))
    roles[:, kernel.UNSEEN], roles[:, kernel.DYING], roles[:, kernel.LATER] = is_unseen, is_dying, is_cut
    roles[:, kernel.DIAGNOSED] = is_unseen & found[source]
    roles[:, kernel.INSTANT] = (is_dying | (is_unseen & exact[source])) * instant[source]
    event = np.where(new.event == 1 + kernel.AFTER, new.event, 0)  # the others are in the kernel's factor
    return _with_events(replace(new, start=start, stop=stop, state=state, event=event), roles)
