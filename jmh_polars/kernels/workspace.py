"""What the quadrature kernels are given, and the space in which they work on one block of subjects.

The kernels integrate over standard normal effects xi, with theta = R xi and R R' = Sigma. Everything that a subject's
likelihood depends on is affine in xi, and so a row of loadings on the *point* (1, xi):

    position 0          the constant
    1 .. outer          the effects that the log variance depends on; these get the outer nodes
    then the free ones  which only the visits' mean depends on; these are integrated exactly
    the last `inner`    the other effects that the hazards depend on; these get the inner nodes

A *term* is one cause at one time point of the follow-up. It adds events * eta - exposure * exp(eta) to the log
likelihood, where exposure is the baseline's mass that the time point stands for.
"""

from itertools import accumulate
from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, view, within
from jmh_polars.kernels.tables import PackedTable, clear, combine


class Blocks(NamedTuple):
    """The data of some blocks of subjects."""

    visits: (
        PackedTable  # the first varying column is 1 for a visit and 0 for padding; so are its last for each biomarker
    )
    points: PackedTable
    exposure: Floats  # (rows of points, causes, WIDTH)
    events: Floats  # likewise
    closing: Floats  # likewise with grouped ties, else without rows: 1 for the terms of the interval that has the event


class Law(NamedTuple):
    """Of standardised residuals that are not independent normals. See `kernels.residuals`."""

    correlated: bool  # then the visits' third varying column is their time
    serial: float
    same_time: float
    rate: float  # 1 / range
    df: float  # 0 for normal innovations
    across: Floats  # (biomarkers, biomarkers): the correlation of the errors of one visit
    joined: bool  # whether that is in the model
    paired: bool  # whether the visits reduce to sums for each pair of biomarkers; see `residuals.pairs`
    constants: Floats  # (2, dimensions): what a t variable's k-th dimension adds to its log density, and its d / d df
    chain: Floats  # (parameters, 4 + pairs): the derivatives of serial, same_time, rate, df and `across` by them
    first: int  # where those parameters start in the vector


class Loadings(NamedTuple):
    """The parameters, as coefficients (targets, columns) that turn a table's columns into loadings on the point."""

    residual: Floats  # y - mean: a target for each position
    log_variance: Floats  # a target for the constant and each outer effect
    hazard: Floats  # eta, or its linear part: a target for each cause and position
    inner: int
    slopes: bool  # whether the log variance's loadings on xi differ between a subject's visits
    biomarkers: int  # with several, each has its own targets, and there is a law
    law: Law | None  # kernels are compiled apart for None, so that the usual model pays nothing


class Space(NamedTuple):
    """Memory for `Work`, enough for the largest block."""

    residual: Floats
    log_variance: Floats
    precision: Floats
    hazard: Floats
    profile: Floats
    rate: Floats
    kept: Floats
    small: Floats
    filter: Floats
    pairs: Floats


class Closing(NamedTuple):
    """One block's part of `Blocks.closing`."""

    grouped: bool
    terms: Grid


class Work(NamedTuple):
    """One block at one outer node. Every small Grid is `size` by `size`. numba allows 30 fields at most."""

    visits: int  # with several biomarkers, a "visit" is one of them at one visit
    biomarkers: int
    terms: int
    size: int  # 1 + the number of effects
    outer: int
    inner: int
    slopes: bool
    columns: Grid  # the visits' varying columns
    residual: Grid  # (visits, size)
    log_variance: Grid  # (visits, 1 + outer)
    precision: Grid  # (visits,): 1 / variance; without slopes, at xi = 0
    hazard: Grid  # (terms, size)
    exposure: Grid  # (terms,)
    events: Grid  # (terms,)
    closing: Closing
    profile: Grid  # (terms, size): eta's loadings on the inner standard normals u, then eta at u = 0
    rate: Grid  # (terms,): exp(eta) at the latest node
    kept: Grid  # (terms,): free for the caller's use
    squares: Grid  # sum over visits of precision * residual residual', lower triangle
    totals: Grid  # at the places named below
    mean: Grid  # the point's mean, given the outer effects and the visits
    root: Grid  # upper triangular: the other effects are mean + root @ N(0, I), of which u is the last part
    mode: Grid  # of u, given the survival too
    spread: Grid  # upper triangular: the inner nodes lie at u = mode + spread @ x
    point: Grid  # the latest node
    law: Law | None
    filter: Grid  # (visits, FILTER_COLUMNS + biomarkers); this and the rest only with a law
    whitened: Grid  # (visits, biomarkers * size): the loadings of the innovations, before sqrt(FACTOR)
    serial: Grid  # likewise, whitened in time but not yet across biomarkers
    predicted: Grid  # likewise: those of the serial part, given the earlier visits
    pull: Grid  # likewise: d log likelihood / d whitened
    pairs: Grid  # (biomarkers * biomarkers * 3, size * size): see `residuals.pairs`


COUNT, LOG_VARIANCE, FACTOR = range(3)  # the number of visits, the sum of log variances, and what scales `precision`
CONSTANT, PEAK, LOG_UNITS = range(3, 6)  # with a law: see `kernels.residuals`
FILTER_COLUMNS = 22
AS_VISITS = 19  # from here, three of them stand for the varying columns of several biomarkers: present, unused, time


def space_for(blocks: Blocks, loadings: Loadings) -> Space:
    count, has_law = loadings.biomarkers, loadings.law is not None
    visits, terms = longest(blocks.visits) * count, longest(blocks.points) * blocks.events.shape[1]
    size = len(loadings.residual) // count
    rows = [visits * size, visits * size, visits, terms * size, terms * size, terms, terms, 6 * size * size + 6]
    rows += [has_law * visits * (FILTER_COLUMNS + count + 4 * count * size), has_law * 3 * (count * size) ** 2]
    whole = lanes.empty(sum(rows))
    return Space(*(whole[end - length : end] for length, end in zip(rows, accumulate(rows), strict=True)))


def longest(table: PackedTable) -> int:
    """The most rows that any block has."""
    return int((table.offsets[1:] - table.offsets[:-1]).max())


@routine
def _visit_columns(visits: PackedTable, block: int, count: int, law: Law | None, table: Grid) -> Grid:
    """The varying columns, or with several biomarkers a row of them for each."""
    width = visits.varying.shape[1]
    columns = view(visits.varying, visits.offsets[block], width)
    if law is not None and count > 1:
        stacked = within(table, AS_VISITS, FILTER_COLUMNS + count)
        for row in range(visits.offsets[block + 1] - visits.offsets[block]):
            for m in range(count):
                stacked[row * count + m, 0], stacked[row * count + m, 2] = (
                    columns[row, width - count + m],
                    columns[row, 2],
                )
        return stacked
    return columns


@routine
def open_block(blocks: Blocks, block: int, loadings: Loadings, space: Space) -> Work:
    """Work out the block's loadings."""
    count, causes, first_point = loadings.biomarkers, blocks.events.shape[1], blocks.points.offsets[block]
    size, outer = len(loadings.residual) // count, len(loadings.log_variance) // count - 1
    visits, width = (blocks.visits.offsets[block + 1] - blocks.visits.offsets[block]) * count, count * size
    table, first = view(space.filter, 0, FILTER_COLUMNS + count), visits * (FILTER_COLUMNS + count)
    work = Work(
        visits,
        count,
        (blocks.points.offsets[block + 1] - first_point) * causes,
        size,
        outer,
        loadings.inner,
        loadings.slopes,
        _visit_columns(blocks.visits, block, count, loadings.law, table),
        view(space.residual, 0, size),
        view(space.log_variance, 0, 1 + outer),
        view(space.precision, 0, 1),
        view(space.hazard, 0, size),
        view(blocks.exposure, first_point, causes),
        view(blocks.events, first_point, causes),
        Closing(len(blocks.closing) > 0, view(blocks.closing, min(first_point, len(blocks.closing)), causes)),
        view(space.profile, 0, size),
        view(space.rate, 0, 1),
        view(space.kept, 0, 1),
        view(space.small, 0, size),
        view(space.small, 6 * size, size),
        view(space.small, size, size),
        view(space.small, 2 * size, size),
        view(space.small, 3 * size, size),
        view(space.small, 4 * size, size),
        view(space.small, 5 * size, size),
        loadings.law,
        table,
        within(table, first, width),
        within(table, first + visits * width, width),
        within(table, first + 2 * visits * width, width),
        within(table, first + 3 * visits * width, width),
        view(space.pairs, 0, size * size),
    )
    combine(blocks.visits, block, loadings.residual, work.residual)
    combine(blocks.visits, block, loadings.log_variance, work.log_variance)
    combine(blocks.points, block, loadings.hazard, work.hazard)
    clear(work.mode, size)
    clear(work.mean, size)
    work.mean[0] = 1.0
    return work
