"""Pool the event times between a subject's landmark and its horizons into a bounded number of bins.

Bins widen with the baseline that has gone by since the landmark. Whatever a subject's rate, a bin then holds a small
hazard, or comes when little survival is left.
"""

from typing import NamedTuple

from jmh_polars.arrays import Bounds, Floats, Ints
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import WIDTH

_FIRST_WIDTH = 4e-4  # in the cumulative hazard of an average subject
_GROWTH = 0.15
_NEAR = 400  # among a landmark's first so many event times, bins hold too few to mix well, and grow more slowly


class Timeline(NamedTuple):
    """The distinct event times of each stratum in turn. A *position* is an index into them.

    Sums run over a stratum, with an axis for their values before and after each position's own jumps.
    """

    lower: Ints  # (positions, causes): as in kernels.intervals, for a stretch that starts at the position
    upper: Ints  # likewise, for one that ends with it
    limit: Ints  # (positions,): a bin that starts here stops before this position
    clock: Floats  # (2, positions): the sum of all causes' cumulative baselines
    cumulative: Floats  # (2, positions, causes)
    crossed: Floats  # (2, positions, causes, causes): at [k, j], the sum of dL_k L_j, with L_j halfway up its jump


class Spans(NamedTuple):
    """Where each subject's future lies on the timeline. A stop is the position after the last one covered."""

    cells: Ints  # block b owns cells[b]:cells[b + 1]
    start: Ints  # (blocks, WIDTH)
    horizons: Ints  # (blocks, horizons, WIDTH): stops
    stops: Ints  # (cells, WIDTH), or 0 for a cell with no event time after the landmark


class Bins(NamedTuple):
    """In time order. A lane with fewer bins in a cell than its block is padded with empty ones."""

    offsets: Ints  # cell c owns offsets[c]:offsets[c + 1]
    lower: Bounds  # (bins, causes, WIDTH)
    upper: Bounds
    lead: Floats  # (bins, causes, causes, WIDTH): at [k, j], P(a jump of j comes before one of k) - 1 / 2
    horizon: Floats  # (bins, WIDTH): the index of the first horizon that covers the bin


@routine
def _stop(timeline: Timeline, start: int, first: int, limit: int) -> int:
    """The stop of the bin that starts at `first`. It holds that event time at least."""
    before, growth = timeline.clock[0, first], _GROWTH * min(max((first - start) / _NEAR, 0.25), 1.0)
    ceiling = before + _FIRST_WIDTH + growth * (before - timeline.clock[0, start])
    low, high = first + 1, min(limit, timeline.limit[first])
    while low < high:
        middle = (low + high) // 2
        if timeline.clock[1, middle] <= ceiling:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def _fill(timeline: Timeline, first: int, last: int, row: int, lane: int, out: Bins) -> None:
    cumulative, crossed = timeline.cumulative, timeline.crossed
    for k in range(timeline.lower.shape[1]):
        out.lower[row, k, lane], out.upper[row, k, lane] = timeline.lower[first, k], timeline.upper[last, k]
        mass = cumulative[1, last, k] - cumulative[0, first, k]
        for j in range(k):
            pairs = mass * (cumulative[1, last, j] - cumulative[0, first, j])
            if last > first and pairs > 0:
                in_order = crossed[1, last, k, j] - crossed[0, first, k, j] - mass * cumulative[0, first, j]
                lead = min(max(in_order / pairs, 0.0), 1.0) - 0.5
                out.lead[row, k, j, lane], out.lead[row, j, k, lane] = lead, -lead


@kernel
def cut_bins(timeline: Timeline, spans: Spans, cursor: Ints, out: Bins) -> None:
    """Fill `out.offsets`, and as much of the rest as has room, which must be zero. `cursor` is (2, WIDTH) of space."""
    for block in range(len(spans.start)):
        for lane in range(WIDTH):
            cursor[0, lane], cursor[1, lane] = spans.start[block, lane], 0
        for cell in range(spans.cells[block], spans.cells[block + 1]):
            out.offsets[cell + 1] = out.offsets[cell]
            for lane in range(WIDTH):
                first, horizon, row = cursor[0, lane], cursor[1, lane], out.offsets[cell]
                while first < spans.stops[cell, lane]:
                    while spans.horizons[block, horizon, lane] <= first:
                        horizon += 1
                    limit = min(spans.stops[cell, lane], spans.horizons[block, horizon, lane])
                    stop = _stop(timeline, spans.start[block, lane], first, limit)
                    if row < len(out.horizon):
                        _fill(timeline, first, stop - 1, row, lane, out)
                        out.horizon[row, lane] = horizon
                    first, row = stop, row + 1
                cursor[0, lane], cursor[1, lane] = first, horizon
                out.offsets[cell + 1] = max(out.offsets[cell + 1], row)
