"""Cut follow-up into cells: stretches with one stratum, one piece of the time grid and no change of covariates."""

from dataclasses import dataclass, fields

import numpy as np

from jmh_polars.arrays import Ints
from jmh_polars.cohort.cohort import FollowUp, ranges
from jmh_polars.likelihood.packing.timegrid import TimeGrid


@dataclass(frozen=True)
class Cells:
    """In lane and time order, at least one a lane. A cell covers the event times with start < rank <= stop."""

    lane: Ints
    row: Ints  # of the follow-up
    start: Ints
    stop: Ints
    entry: Ints  # the subject is at risk at the cell's ranks above this

    def take(self, index: Ints) -> "Cells":
        return Cells(*(getattr(self, field.name)[index] for field in fields(self)))

    def holding(self, lane: Ints, row: Ints, rank: Ints) -> Ints:
        """The first of the cells of each lane and row that reaches the rank."""
        opens = np.flatnonzero(np.diff(self.lane, prepend=-1) | np.diff(self.row, prepend=-1))
        first = np.searchsorted(self.lane[opens], lane)
        stride, run = self.stop.max() + 1, np.repeat(np.arange(len(opens)), np.diff(opens, append=len(self.row)))
        return np.searchsorted(run * stride + self.stop, (first + row - self.row[opens[first]]) * stride + rank)


def follow_up_cells(follow_up: FollowUp, subjects: Ints, grid: TimeGrid, truncated: bool) -> tuple[Cells, bool]:
    """A cell for each row of these subjects, and whether a second set of lanes, their ghosts, follows them.

    Under delayed entry the likelihood is that of surviving from the origin, over that of surviving to entry with no
    visits. The second is a *ghost's*: a subject of negative weight, censored at entry. They cancel where the hazard
    has no random effects, which `truncated=False` says.
    """
    first = follow_up.offsets[subjects]
    counts = follow_up.offsets[subjects + 1] - first
    row, offsets = ranges(first, counts)
    lane = np.repeat(np.arange(len(subjects)), counts)
    start, stop = grid.rank(follow_up.start[row]), grid.rank(follow_up.stop[row])
    entry = start[offsets[:-1]]
    if not (truncated and entry.any()):
        return Cells(lane, row, start, stop, start), False
    from_origin = start.copy()
    from_origin[offsets[:-1]] = 0
    ghosts = len(subjects) + np.arange(len(subjects)), first, np.zeros_like(entry), entry, entry
    return Cells(*map(np.concatenate, zip((lane, row, from_origin, stop, start), ghosts, strict=True))), True


def cut(cells: Cells, keys: Ints, stride: int) -> Cells:
    """Cut cells after given ranks. `keys` are lane * stride + rank, sorted and distinct; a stride of 0 is all lanes."""
    if not len(keys):
        return cells
    base = cells.lane * stride
    first = np.searchsorted(keys, base + cells.start, side="right")
    inside = np.maximum(np.searchsorted(keys, base + cells.stop, side="left") - first, 0)
    position, offsets = ranges(first, inside + 1)
    parent = np.repeat(np.arange(len(first)), inside + 1)
    stop = keys[np.minimum(position, len(keys) - 1)] - base[parent]
    stop[offsets[1:] - 1] = cells.stop
    start = np.roll(stop, 1)
    start[offsets[:-1]] = cells.start
    return Cells(cells.lane[parent], cells.row[parent], start, stop, cells.entry[parent])
