"""Sums of products of the subjects' own scores, for the empirical information and the sandwich."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.intervals import sum_intervals
from jmh_polars.kernels.machine import lanes
from jmh_polars.likelihood.baselines import Mesh
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.products import products, total
from jmh_polars.likelihood.shard import Request, Shard


def score_products(shard: Shard, request: Request, directions: Floats) -> Floats:
    """The weighted products of each subject's scores, followed by its slopes along (rows, jumps) directions of the
    log jumps, a cause at a time.
    """

    def chunk_products(chunk: Chunk, scores: Floats, slopes: Floats) -> Floats:
        slopes = slopes.reshape(len(scores), slopes.shape[1] * slopes.shape[2], lanes.WIDTH)
        return products(np.concatenate([scores, slopes], axis=1), chunk.weights[: len(scores)])

    return total(_with_scores(shard, request, directions, chunk_products))


def cluster_scores(shard: Shard, request: Request, directions: Floats) -> tuple[pl.Series | None, Floats]:
    """Weighted scores, with the log jumps moving along the first `directions`, one for each parameter; then the
    slopes along any further ones, a cause at a time.

    Returns the clusters and their sums or, without clusters, None and the sum of the subjects' products.
    """
    cluster = shard.packer.cohort.cluster

    def chunk_scores(chunk: Chunk, scores: Floats, slopes: Floats) -> Floats:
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
    """use(chunk, scores, slopes) for each chunk, a ghost's taken from its subject's."""
    integrand, rules, grid = shard.integrand(request.state), shard.rules(request), request.state.grid
    chunks, layout, rows, of_events = shard.chunks(grid), shard.packer.layout, len(directions), directions
    if smooth := isinstance(grid.jumps, Mesh):
        places, directions, of_events = grid.jumps.directions(request.state.setting.vector[layout.baseline])
    at_event = np.vstack([np.zeros(len(of_events)), of_events.T])
    scans = grid.accumulate(-directions * request.state.jumps).T.copy()

    def chunk_scores(index: int) -> Floats:
        chunk = chunks[index]
        results = integrand.integrate(chunk, rules[index], subjects=True)
        scores, slopes = integrand.split(results.subjects)[2], at_event[chunk.event_jump]
        sum_intervals(
            scans, results.hazard_moments, chunk.points.offsets // grid.points, chunk.lower, chunk.upper, slopes
        )
        slopes = slopes.swapaxes(2, 3)
        if smooth:  # the slopes are the baselines' scores, and no jump is free to move
            scores[:, layout.baseline[places[places >= 0]]] = slopes[:, places >= 0]
            slopes = np.zeros((len(scores), layout.n_causes, rows, lanes.WIDTH))
        if chunk.ghosts:
            scores, slopes = (np.subtract(*np.split(both, 2)) for both in (scores, slopes))
        return use(chunk, scores, slopes)

    return shard.threads.map(chunk_scores, range(len(chunks)))


def sum_by_cluster(labels: pl.Series, rows: Floats) -> tuple[pl.Series, Floats]:
    """The distinct labels, and the sum of each one's rows."""
    table = labels.to_frame("label").with_row_index("row")
    index: Ints = table.select(pl.col("row").min().over("label")).to_series().to_numpy()
    first = np.flatnonzero(np.bincount(index))
    return labels.gather(first), np.stack([np.bincount(index, column)[first] for column in rows.T], axis=1)
