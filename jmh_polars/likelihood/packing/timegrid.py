"""Sums over event times and over risk sets, in time linear in the data.

Event times are divided into pieces. On each, a subject's exp(eta(t)) is interpolated from a few time points, so that
both kinds of sum become scans over the jumps with one column a point. A hazard that is constant in time needs one
piece and one point. A piece with no more event times than points uses those times, and is exact.
"""

import itertools

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.scans import forward_scan, reverse_scan
from jmh_polars.cohort.ties import distinct_times
from jmh_polars.likelihood.baselines import Jumps

POINTS = 6  # a piece, where the hazard varies in time
_ANGLES = np.pi * (np.arange(POINTS) + 0.5) / POINTS
_ROWS_A_QUERY = 250_000
_ROWS_A_WINDOW = 2_000  # a plain scan of each window is the quicker where they are this long, or very few


class TimeGrid:
    """A time's *rank* is the number of distinct event times up to it. Piece p holds ranks edges[p] + 1 .. edges[p + 1].

    `knots` is None for hazards that are constant in time. Else `pieces` equal lengths are cut again at the knots;
    0 asks for exact sums, which are also used where they are cheaper.
    """

    def __init__(self, jumps: Jumps, knots: Floats | None, pieces: int) -> None:
        self.jumps, self.knots = jumps, knots
        self.times = distinct_times(jumps.time)
        self.pieces = 0 if knots is None or pieces * POINTS >= len(self.times) else pieces
        self.edges = self._edges()
        self.nodes = None if knots is None else self._nodes()
        self.points = 1 if knots is None else POINTS
        self._strata = int(jumps.stratum.max(initial=0)) + 2  # the last stands for any stratum without events
        rank = self.rank(jumps.time)
        self._keys = self._baseline(jumps.cause, jumps.stratum) * (len(self.times) + 1) + rank
        piece = self.piece(rank)
        self._group = np.concatenate([[-1], self._baseline(jumps.cause, jumps.stratum) * len(self.edges) + piece])
        self._starts = np.flatnonzero(np.diff(self._group))
        self._queries: dict[tuple[int, bool], pl.Expr] = {}
        self._lagrange = None if knots is None else self.weights(piece, jumps.middle).T.copy()

    def _edges(self) -> Ints:
        count = len(self.times)
        if self.knots is None:
            return np.array([0, count])
        if self.pieces == 0:
            return np.append(np.arange(0, count, POINTS), count)
        first, last = self.times[[0, -1]]
        breaks = [first, *self.knots[(self.knots > first) & (self.knots < last)], last]
        cuts = [
            np.linspace(start, end, 1 + int(np.ceil(self.pieces * (end - start) / (last - first) - 1e-6)))[1:]
            for start, end in itertools.pairwise(breaks)
        ]
        return np.unique(np.concatenate([[0], self.rank(np.concatenate([*cuts, self.knots])), [count]]))

    def _nodes(self) -> Floats:
        """(pieces, POINTS): Chebyshev times over the piece's events, or those events, the last repeated to fill up."""
        start, end = self.edges[:-1, None], self.edges[1:, None]
        events = self.times[np.minimum(start + np.arange(POINTS), end - 1)]
        share = (1 - np.cos(_ANGLES)) / 2
        return np.where(
            end - start <= POINTS, events, self.times[start] + share * (self.times[end - 1] - events[:, :1])
        )

    def _baseline(self, cause: Ints | int, stratum: Ints) -> Ints:
        return cause * self._strata + np.minimum(stratum, self._strata - 1)

    def finer(self) -> "TimeGrid":
        return TimeGrid(self.jumps, self.knots, 2 * self.pieces) if self.pieces else self

    def rank(self, time: Floats) -> Ints:
        return np.searchsorted(self.times, time, side="right")

    def piece(self, rank: Ints) -> Ints:
        return np.searchsorted(self.edges[1:-1], rank, side="left")

    def weights(self, piece: Ints, time: Floats) -> Floats:
        """(times, points): the weights that give a function at `time` from its values at the piece's nodes.

        They are Lagrange's, but linear in a piece whose nodes are its own times: two of those may all but coincide.
        """
        if self.nodes is None:
            return np.ones((len(time), 1))
        nodes, own = self.nodes[piece].T, np.diff(self.edges)[piece] <= POINTS
        time = np.clip(time, self.times[self.edges[piece]], self.times[self.edges[piece + 1] - 1])
        weights = np.ones(nodes.shape)
        for point, other in itertools.permutations(range(POINTS), 2):
            weights[point] *= np.divide(
                time - nodes[other], nodes[point] - nodes[other], np.ones(len(time)), where=~own
            )
        gaps = np.diff(nodes[:, own], axis=0)
        passed = np.divide(time[own] - nodes[:-1, own], gaps, np.zeros(gaps.shape), where=gaps > 0).clip(0, 1)
        weights[:, own] = -np.diff(passed, axis=0, prepend=1, append=0)
        return weights.T

    def roughness(self, values: Floats, exposure: Floats) -> Floats:
        """(cells, ...) from (cells * points, ...): about how wrong the sum of exposure * values over a cell may be.

        It is the values' last Chebyshev coefficient times the negative exposure, which only a part of a piece has.
        """
        values, exposure = (part.reshape(-1, POINTS, *part.shape[1:]) for part in (values, exposure))
        last = np.einsum("g,cg...->c...", np.cos((POINTS - 1) * _ANGLES) * 2 / POINTS, values)
        return last * np.minimum(exposure, 0).sum(axis=1)

    def bound(self, cause: int, stratum: Ints, piece: Ints, rank: Ints) -> Ints:
        """The last of that baseline's jumps in the piece and up to the rank, counted from 1; 0 if there is none."""
        baseline = self._baseline(cause, stratum)
        last = np.searchsorted(self._keys, baseline * (len(self.times) + 1) + rank, side="right")
        return np.where(self._group[last] == baseline * len(self.edges) + piece, last, 0)

    def accumulate(self, values: Floats) -> Floats:
        """(columns, jumps) to (columns, points, 1 + jumps): sums so far in the piece of values times weights."""
        weighted = values[:, None] if self._lagrange is None else values[:, None] * self._lagrange
        scans = np.zeros((len(values), self.points, 1 + len(self.jumps)))
        self._scan(weighted, scans[:, :, 1:], reverse=False)
        return scans

    def risk_sums(self, marks: Floats) -> Floats:
        """(columns, points, 1 + jumps), as `mark_intervals` leaves them, to (columns, jumps) sums over risk sets.

        The marks are overwritten.
        """
        scans = np.require(marks, requirements="W")[:, :, 1:]  # what a worker sent may be read-only
        self._scan(scans, scans, reverse=True)
        return scans[:, 0] if self._lagrange is None else np.einsum("cgl,gl->cl", scans, self._lagrange)

    def _scan(self, values: Floats, out: Floats, *, reverse: bool) -> None:
        """Scan along the last axis, afresh in each window: a cause, stratum and piece. A few columns go end to end."""
        step = max(_ROWS_A_QUERY // max(len(self.jumps) * self.points, 1), 1)
        for first in range(0, len(values) if len(self.jumps) else 0, step):
            some = values[first : first + step]
            if (key := (len(some) * self.points, reverse)) not in self._queries:
                self._queries[key] = self._query(*key)
            sums = pl.Series("value", some.ravel()).to_frame().select(self._queries[key])
            out[first : first + step] = sums.to_series().to_numpy().reshape(some.shape)

    def _query(self, columns: int, reverse: bool) -> pl.Expr:
        scan, value, count = reverse_scan if reverse else forward_scan, pl.col("value"), len(self.jumps)
        starts = (count * np.arange(columns)[:, None] + self._starts).ravel()
        lengths = np.diff(starts, append=count * columns)
        if len(starts) <= 4 + count * columns / _ROWS_A_WINDOW:
            return pl.concat(
                [scan(value.slice(*window)) for window in zip(starts.tolist(), lengths.tolist(), strict=True)]
            )
        return scan(value).over(
            pl.lit(pl.Series(np.repeat(np.arange(len(starts), dtype=np.uint32), lengths)).set_sorted())
        )
