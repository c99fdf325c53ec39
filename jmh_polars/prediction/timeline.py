"""A fit's event times, laid out so that any stretch of them can be pooled into a bin in constant time."""

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.scans import forward_scan
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.prediction.bins import Bins, Spans, Timeline, cut_bins
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.packing.timegrid import TimeGrid

_NEVER_POOLED = 64  # a stratum's last event times, where jumps are large; with no more than this, all sums are exact
_FEWEST_BINS = 48  # over the whole follow-up, so that rates and the mix of causes change little within one
_USUAL_BINS = 128  # a block: the room that is tried first


class Baselines:
    """The causes' baselines on one timeline for each stratum."""

    def __init__(self, grid: TimeGrid, log_jump: Floats, causes: int) -> None:
        self._grid, self._causes, jumps = grid, causes, grid.jumps
        self._keys, position = np.unique(self._key(jumps.stratum, jumps.time), return_inverse=True)
        self._after_jump = np.append(0, position + 1)
        stratum, rank = np.divmod(self._keys, len(grid.times) + 1)
        mass = np.zeros((len(rank), causes))
        mass[position, jumps.cause] = np.exp(log_jump)
        cumulative = _running(mass, stratum)
        crossed = _running(mass[:, :, None] * cumulative.mean(axis=0)[:, None, :], stratum)
        lower, upper = (
            np.column_stack([grid.bound(cause, stratum, grid.piece(rank), to) for cause in range(causes)])
            for to in (rank - 1, rank)
        )
        widest = (grid.times[-1] - grid.times[0]) / _FEWEST_BINS
        limit = np.minimum(
            self.stop(stratum, grid.times[rank - 1] + widest), self.stop(stratum, np.inf) - _NEVER_POOLED
        )
        self._timeline = Timeline(lower, upper, limit, cumulative.sum(axis=2), cumulative, crossed)

    def _key(self, stratum: Ints, time: Floats | float) -> Ints:
        return stratum * (len(self._grid.times) + 1) + self._grid.rank(np.asarray(time))

    def stop(self, stratum: Ints, time: Floats | float) -> Ints:
        """The position after the stratum's last event time up to `time`."""
        return np.searchsorted(self._keys, self._key(stratum, time), side="right")

    def bins(self, chunk: Chunk, start: Ints, horizons: Ints) -> Bins:
        """The bins of a chunk whose bounds cover only the future. `start` and `horizons` are as in `Spans`."""
        stops = self._after_jump[chunk.upper].max(axis=1)
        spans = Spans(chunk.points.offsets // self._grid.points, start, horizons, stops)
        bins = self._cut(spans, _USUAL_BINS * len(start))
        count = bins.offsets[-1]
        if count > len(bins.horizon):
            return self._cut(spans, count)
        return Bins(bins.offsets, bins.lower[:count], bins.upper[:count], bins.lead[:count], bins.horizon[:count])

    def _cut(self, spans: Spans, room: int) -> Bins:
        bounds: np.ndarray = np.zeros((2, room, self._causes, WIDTH), np.int32)
        lead = np.zeros((room, self._causes, self._causes, WIDTH))
        bins = Bins(np.zeros(len(spans.stops) + 1, np.int64), bounds[0], bounds[1], lead, np.zeros((room, WIDTH)))
        cut_bins(self._timeline, spans, np.empty((2, WIDTH), np.int64), bins)
        return bins


def _running(values: Floats, stratum: Ints) -> Floats:
    """(2, *values.shape): sums down each stratum, without and with each row's own values."""
    scan = forward_scan(pl.all())
    if stratum[0] != stratum[-1]:
        scan = scan.over(pl.lit(pl.Series(stratum).set_sorted()))
    sums = np.zeros((2, *values.shape))
    sums[1] = pl.from_numpy(values.reshape(len(values), -1), orient="row").select(scan).to_numpy().reshape(values.shape)
    continues = np.flatnonzero(np.diff(stratum) == 0)
    sums[0, continues + 1] = sums[1, continues]
    return sums
