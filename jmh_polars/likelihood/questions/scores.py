"""Sums of products of the subjects' own scores, for the empirical information and the sandwich."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.integrate import Results
from jmh_polars.kernels.intervals import sum_intervals
from jmh_polars.kernels.machine import lanes
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.products import products, total
from jmh_polars.likelihood.shard import Request, Shard, State


def score_products(shard: Shard, request: Request, directions: Floats) -> Floats:
    """The weighted products of each subject's scores, followed by its slopes along (rows, jumps) directions of the
    log jumps, a cause at a time.
    """

    def chunk_products(chunk: Chunk, scores: Floats, slopes: Floats, _: Results) -> Floats:
        slopes = slopes.reshape(len(scores), slopes.shape[1] * slopes.shape[2], lanes.WIDTH)
        return products(np.concatenate([scores, slopes], axis=1), chunk.weights[: len(scores)])

    return total(_with_scores(shard, request, directions, chunk_products))


def site_products(shard: Shard, request: Request, directions: Floats) -> Floats:
    """(sites, shifts, any): the products of the subjects' scores for the shifts with these, and with those above."""

    def chunk_products(chunk: Chunk, scores: Floats, slopes: Floats, results: Results) -> Floats:
        own = shard.integrand(request.state).shift_scores(chunk, results)
        rows = np.hstack(
            [own, *(part.mT.reshape(len(own), part.shape[1]) for part in (scores, *slopes.swapaxes(0, 1)))]
        )
        return np.stack([shard.packer.sum_by_site(chunk, rows * column[:, None]) for column in own.T], axis=1)

    return total(_with_scores(shard, request, directions, chunk_products))


def cluster_scores(shard: Shard, request: Request, directions: Floats) -> tuple[pl.Series | None, Floats]:
    """Weighted scores, with the log jumps moving along the first `directions`, one for each parameter; then the
    slopes along any further ones, a cause at a time.

    Returns the clusters and their sums or, without clusters, None and the sum of the subjects' products.
    Sites are clusters.
    """
    cohort = shard.packer.cohort
    cluster = pl.Series(cohort.site) if shard.packer.layout.sited else cohort.cluster

    def chunk_scores(chunk: Chunk, scores: Floats, slopes: Floats, _: Results) -> Floats:
        following, further = np.split(slopes, [scores.shape[1]], axis=2)
        scores = np.concatenate([scores + following.sum(axis=1), *further.swapaxes(0, 1)], axis=1)
        scores *= chunk.weights[: len(scores), None]
        if cluster is None:
            return products(scores, np.ones_like(scores[:, 0]))
        return scores.mT.reshape(-1, scores.shape[1])[: len(chunk.subjects)]

    parts = _with_scores(shard, request, directions, chunk_scores)
    if cluster is None:
        return None, total(parts)
    return sum_by_cluster(cluster.gather(np.concatenate(shard.packer.chunks)), np.concatenate(parts))


def _with_scores(shard: Shard, request: Request, directions: Floats, use: Callable[..., Floats]) -> list[Any]:
    """use(chunk, scores, slopes, results) for each chunk, a ghost's taken from its subject's."""
    integrand, rules, grid = shard.integrand(request.state), shard.rules(request), request.state.grid
    chunks, layout = shard.chunks(grid), shard.packer.layout
    theta, free = request.state.predictors.vector[layout.baseline], _Slopes(request.state, directions, directions)
    own = _Slopes(request.state, grid.jumps.masses(theta, theta[:0]).slopes, grid.jumps.event_slopes(theta))

    def chunk_scores(index: int) -> Floats:
        chunk = chunks[index]
        results = integrand.integrate(chunk, rules[index], subjects=True)
        scores, slopes = integrand.split(results.subjects)[2], free.by_subject(chunk, results.hazard_moments)
        if len(theta):
            scores[:, layout.baseline] = own.by_coefficient(chunk, results.hazard_moments, len(theta))
        if chunk.ghosts:
            scores, slopes = (np.subtract(*np.split(both, 2)) for both in (scores, slopes))
        return use(chunk, scores, slopes, results)

    return shard.threads.map(chunk_scores, range(len(chunks)))


class _Slopes:
    """Of the subjects' log likelihoods, along (rows, jumps) directions of the log jumps and of the events' own."""

    def __init__(self, state: State, directions: Floats, of_events: Floats) -> None:
        self._grid, self._rows, self._any = state.grid, len(directions), directions.size > 0
        if self._any:
            self._at_event = np.vstack([np.zeros(len(of_events)), of_events.T])
            self._scans = state.grid.accumulate(-directions * state.jumps).T.copy()

    def by_subject(self, chunk: Chunk, hazard_moments: Floats) -> Floats:
        """(blocks, causes, rows, WIDTH)"""
        shape = len(chunk.weights), chunk.upper.shape[1]
        if not self._any:
            return np.zeros((*shape, self._rows, lanes.WIDTH))
        slopes, cells = np.zeros((*shape, lanes.WIDTH, self._rows)), chunk.points.offsets // self._grid.points
        chunk.event_list.add_to(slopes, self._at_event[chunk.event_list.jump])
        sum_intervals(self._scans, hazard_moments, cells, chunk.lower, chunk.upper, slopes)
        return slopes.swapaxes(2, 3)

    def by_coefficient(self, chunk: Chunk, hazard_moments: Floats, count: int) -> Floats:
        """(blocks, coefficients, WIDTH), where the rows are the coefficients of each jump's own baseline."""
        blocks, slopes = np.arange(len(chunk.weights)), np.zeros((*chunk.upper.shape, self._rows))
        sum_intervals(self._scans, hazard_moments, np.arange(len(slopes) + 1), chunk.lower, chunk.upper, slopes)
        owner, events = np.repeat(blocks, np.diff(chunk.points.offsets) // self._grid.points), chunk.event_list
        places, size = self._grid.jumps.places.T, len(blocks) * count * lanes.WIDTH
        keys = (owner[:, None, None, None] * count + places[chunk.upper - 1]) * lanes.WIDTH
        sums = np.bincount((keys + np.arange(lanes.WIDTH)[:, None]).ravel(), slopes.ravel(), size)
        keys = (events.block[:, None] * count + places[events.jump - 1]) * lanes.WIDTH + events.lane[:, None]
        sums = sums + np.bincount(keys.ravel(), self._at_event[events.jump].ravel(), size)
        return sums.astype(np.float64, copy=False).reshape(-1, count, lanes.WIDTH)


def sum_by_cluster(labels: pl.Series, rows: Floats) -> tuple[pl.Series, Floats]:
    """The distinct labels, and the sum of each one's rows."""
    table = labels.to_frame("label").with_row_index("row")
    index: Ints = table.select(pl.col("row").min().over("label")).to_series().to_numpy()
    first = np.flatnonzero(np.bincount(index))
    return labels.gather(first), np.stack([np.bincount(index, column)[first] for column in rows.T], axis=1)
