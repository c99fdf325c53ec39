"""Sums over those at risk, from which come Breslow's formula and Cox's information."""

from collections.abc import Callable

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.intervals import mark_intervals
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.matrices import row_products
from jmh_polars.kernels.tables import contract
from jmh_polars.likelihood.loadings import entries
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.products import products, table_products, total
from jmh_polars.likelihood.quadrature import read_scans
from jmh_polars.likelihood.questions.value import hazard_moments_of
from jmh_polars.likelihood.shard import Request, Shard


def numbers_at_risk(shard: Shard, grid: TimeGrid) -> Floats:
    """Marks whose `TimeGrid.risk_sums` are sum_i weight_i [i is at risk at t], at each jump t."""
    marks = np.zeros((1, grid.points, 1 + len(grid.jumps)))
    for chunk in shard.chunks(grid):
        mark_intervals(np.ones_like(chunk.events[:, :, None]), chunk.cell_weights, *chunk.at_risk, marks)
    return marks


def risk_moments(shard: Shard, request: Request, moving: Ints) -> Floats:
    """Marks of sum_i [i is at risk at t] E[exp(eta_i(t)) (1, d eta_i(t) / d p)], for each p of `moving`."""
    grid, slopes = request.state.grid, _slopes(shard, request, moving)
    chunks, hazard_moments = shard.chunks(grid), hazard_moments_of(shard, request)
    marks = np.zeros((1 + moving.shape[1], grid.points, 1 + len(grid.jumps)))
    answers = shard.threads.stream(lambda index: slopes(chunks[index], hazard_moments[index]), range(len(chunks)))
    for chunk, values in zip(chunks, answers, strict=True):
        mark_intervals(values, chunk.cell_weights, *chunk.at_risk, marks)
    return marks


def hazard_products(shard: Shard, request: Request, moving: Ints, scans: Floats) -> Floats:
    """(causes, moving, moving): the sum over time at risk of dL E[exp(eta) d eta d eta'], for jumps of these scans.

    Only the length of an EM step depends on it, so xi's posterior covariance is taken to be half its prior's.
    """
    coordinates, slopes = request.state.predictors.coordinates, _slopes(shard, request, moving)
    derivatives = _moving_derivatives(shard, request, moving)[:, :, 1:]
    fixed = derivatives[..., : shard.packer.point_columns.n_fixed].any(
        axis=(0, 1, 2)
    )  # those that an effect multiplies
    derivatives = np.delete(derivatives, np.flatnonzero(~fixed), axis=3)
    flat = moving.shape[1], derivatives.shape[2] * derivatives.shape[3]

    def chunk_products(pair: tuple[Chunk, Floats]) -> Floats:
        chunk, hazard_moments = pair
        values, exposure = slopes(chunk, hazard_moments), read_scans(scans, chunk.at_risk)[:, :, 0]
        exposure *= chunk.point_weights()[:, None]
        points = chunk.points._replace(fixed=np.ascontiguousarray(chunk.points.fixed[:, fixed]))
        rate = np.maximum(values[:, :, 0], 1e-300)
        sums = np.zeros((len(moving), *moving.shape[1:] * 2))
        for cause, by_effect in enumerate(derivatives):
            weights = exposure[:, cause] * rate[:, cause]
            sums[cause] = products(values[:, cause, 1:] / rate[:, cause, None], weights)
            if not coordinates.nonlinear:
                spread = 0.5 * by_effect @ table_products(points, weights)[0]
                sums[cause] += row_products(spread.reshape(flat), by_effect.reshape(flat))
        return sums

    pairs = list(zip(shard.chunks(request.state.grid), hazard_moments_of(shard, request), strict=True))
    return total(shard.threads.map(chunk_products, pairs))


def _moving_derivatives(shard: Shard, request: Request, moving: Ints) -> Floats:
    """(causes, moving, slots, columns)"""
    causes = np.arange(shard.packer.layout.n_causes)[:, None]
    return shard.integrand(request.state).derivatives[moving, causes]


def _slopes(shard: Shard, request: Request, moving: Ints) -> Callable[[Chunk, Floats], Floats]:
    """A function that gives (rows of points, causes, 1 + moving, WIDTH): E[exp(eta) (1, d eta)]."""
    derivatives = _moving_derivatives(shard, request, moving)
    causes, count, slots, columns = derivatives.shape
    form = np.zeros((causes, 1 + count, causes, slots, columns))
    form[np.arange(causes), 0, np.arange(causes), 0, 0] = 1
    form[np.arange(causes), 1:, np.arange(causes)] = derivatives
    nonzeros = entries(form.reshape(causes * (1 + count), causes * slots, columns))

    def slopes(chunk: Chunk, hazard_moments: Floats) -> Floats:
        out = np.zeros((len(hazard_moments), causes * (1 + count), lanes.WIDTH))
        contract(chunk.points, nonzeros, hazard_moments.reshape(len(hazard_moments), causes * slots, lanes.WIDTH), out)
        return out.reshape(len(hazard_moments), causes, 1 + count, lanes.WIDTH)

    return slopes
