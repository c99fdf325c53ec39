"""The Hessian's rows for all parameters but the residuals' own, from one pass. See `kernels.curvature`."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels.curvature.covariates import combine_marks, mark_products, sum_products
from jmh_polars.kernels.curvature.louis import BATCH, Curvatures, Directions, subject_curvatures
from jmh_polars.kernels.curvature.shifts import GRIDS, Shifts
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.nodes import MOST_NODES, Rule, rule_from
from jmh_polars.kernels.placement import Placement
from jmh_polars.kernels.workspace import Blocks, longest
from jmh_polars.likelihood.directions import Chart
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.quadrature import Accuracy, Integrand
from jmh_polars.likelihood.shard import Request, Shard

_FEWEST_INNER = 4  # nodes a direction: the squared score of a variance has the sixth power of an effect
_TILE_BYTES, _TILE_BLOCKS = 4e6, 48  # the most that is kept of subjects before it is added up


class Curvature(NamedTuple):
    hessian: Floats  # (parameters, parameters)
    marks: Floats  # of d E[exp(eta)] by each parameter, and then by a shift of each cause's log jumps


class _Tile(NamedTuple):
    chunk: Chunk
    blocks: Blocks
    rule: Rule
    start: int
    stop: int


def curvature(shard: Shard, request: Request) -> Curvature:
    shard.keep_only(request.state.grid)
    chart = Chart(shard.packer, request.state.predictors)
    grid, size = request.state.grid, len(chart.products.direction)
    sums, marks = np.zeros((size + 1, size)), np.zeros((1 + len(grid.jumps.free), grid.points, size))
    for own, asked, factor in shard.levels(request):
        sums += factor * _sum_subjects(own, asked, chart, factor, marks)
    by_parameter, places = np.zeros((len(chart.mix), *marks.shape[1::-1])), chart.mix.nonzero()
    combine_marks(marks, np.array(places).T.copy(), chart.mix[places], by_parameter)
    return Curvature(chart.hessian(sums[:-1] + np.tril(sums[:-1], -1).T, sums[-1]), by_parameter)


def _sum_subjects(shard: Shard, request: Request, chart: Chart, factor: int, marks: Floats) -> Floats:
    """The Hessian's lower triangle with the scores under it, by the chart's products. Adds `factor` times the marks."""
    integrand, grid = shard.integrand(request.state), request.state.grid
    chunks = shard.chunks(grid)
    size, jumps = len(chart.products.direction), len(grid.jumps.free)

    def tiles(pair: tuple[Chunk, Placement]) -> list[_Tile]:
        chunk, count = pair[0], len(pair[0].weights)
        each = 8 * lanes.WIDTH * len(chart.shift) * (len(chart.shift) + chunk.events[:, :, 0].size / count)
        step, blocks, rule = (
            int(np.clip(_TILE_BYTES // each, 1, _TILE_BLOCKS)),
            integrand.blocks(chunk),
            _rule(request.accuracy, pair[1]),
        )
        return [_Tile(chunk, blocks, rule, start, min(start + step, count)) for start in range(0, count, step)]

    work = [
        tile
        for some in shard.threads.map(tiles, list(zip(chunks, shard.placements(request.anchor), strict=True)))
        for tile in some
    ]
    sums, row = np.zeros((size + 1, size)), np.empty((2, size))
    answers = shard.threads.stream(lambda tile: _sum_tile(integrand, chart, tile), work)
    for (chunk, _, _, start, stop), (part, rates, columns) in zip(work, answers, strict=True):
        sums += part
        if not jumps:
            continue
        cells = chunk.points.offsets[start : stop + 1] // grid.points
        mark_products(
            rates if factor == 1 else factor * rates,
            columns,
            cells,
            chunk.cell_weights,
            (chunk.lower, chunk.upper),
            chart.products,
            row,
            marks,
        )
    return sums


def _rule(accuracy: Accuracy, placement: Placement) -> Rule:
    """The dense rule of `for_curvature` for the outer effects. The inner ones get a node more than its usual one.

    A rule that a sample corrects is taken as it is.
    """
    if accuracy.stride > 1:
        return rule_from(placement, np.maximum(accuracy.counts(placement), _FEWEST_INNER - 1))
    (usual, dense), inner = accuracy.for_curvature(), np.s_[:, placement.centre.shape[1] :]
    counts = dense.counts(placement)
    counts[inner] = np.clip(usual.counts(placement)[inner] + 1, _FEWEST_INNER, MOST_NODES)
    return rule_from(placement, counts)


def _sum_tile(integrand: Integrand, chart: Chart, tile: _Tile) -> tuple[Floats, Floats, Floats]:
    """The tile's sums of products, and its rates and constant columns for the marks."""
    chunk, blocks, rule, start, stop = tile
    count, causes, products = len(chart.shift), chunk.events.shape[1], chart.products
    terms = causes * (chunk.points.offsets[stop] - chunk.points.offsets[start])
    found = Curvatures(
        lanes.empty(stop - start, count),
        lanes.empty(stop - start, count, count),
        lanes.empty(terms, count + integrand.size),
    )
    rows = max(longest(chunk.visits), longest(chunk.points) * causes)
    width = 1 + len(chart.columns)
    spaces = lanes.empty(GRIDS * rows, width), lanes.empty(width * width, integrand.size**2)
    shifts = Shifts(chart.columns, chart.of_residuals, chart.of_a_cause, *spaces)
    directions = Directions(
        chart.shift,
        chart.position,
        chart.first_related,
        np.zeros(1, np.int64),
        lanes.empty(chart.shifts, chart.shifts),
        *lanes.empty(2, count + max(rows, integrand.size), BATCH),
    )
    rule = rule._replace(space=np.empty_like(rule.space))  # tiles of one chunk may run at once
    subject_curvatures(integrand.inputs(chunk, blocks), start, rule, shifts, directions, found)
    columns = (
        np.concatenate([chunk.points.fixed[start:stop], chunk.visits.fixed[start:stop]], axis=1).swapaxes(0, 1).copy()
    )
    sums = np.zeros((len(products.direction) + 1, len(products.direction)))
    sum_products(found, columns, chunk.weights[start:stop], products, sums)
    return sums, found.rates, columns
