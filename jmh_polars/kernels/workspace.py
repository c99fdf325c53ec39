"""What the quadrature kernels are given, and the space in which they work on one block of subjects.

The kernels integrate over standard normal effects xi, with theta = R xi and R R' = Sigma. Everything that a subject's
likelihood depends on is affine in xi, and so a row of loadings on the *point* (1, xi):

    position 0          the constant
    1 .. outer          the effects that the log variance depends on; these get the outer nodes
    up to `known`       what `skewed` derives from the effects, if a level is skewed
    then the free ones  which only the visits' mean depends on; these are integrated exactly
    the last `inner`    the other effects that the hazards depend on, and then any frailties; these get the inner nodes

A *term* is one cause at one time point of the follow-up. It adds events * eta - exposure * exp(eta) to the log
likelihood, where exposure is the baseline's mass that the time point stands for.
"""

from itertools import accumulate
from typing import Any, NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, view, within
from jmh_polars.kernels.tables import PackedTable, clear, combine


class Blocks(NamedTuple):
    """The data of some blocks of subjects."""

    visits: PackedTable  # the first varying column is 1 for a visit and 0 for padding
    points: PackedTable
    exposure: Floats  # (rows of points, causes, WIDTH)
    events: Floats  # likewise
    closing: Floats  # likewise with grouped ties, else without rows: 1 for the terms of the interval that has the event
    shifts: Floats  # (blocks or none, 2 * biomarkers + causes, WIDTH): added to the means, log variances and etas
    roles: Floats  # (cells or none, any, WIDTH): see `between_exams`


class Skews(NamedTuple):
    skew: Floats  # (skewed levels,)
    unit: Floats  # (skewed levels, size): the loadings of each one's standard normal z


class Loadings(NamedTuple):
    """The parameters, as coefficients (targets, columns) that turn a table's columns into loadings on the point."""

    residual: Floats  # y - mean: a target for each biomarker and position
    log_variance: Floats  # for each biomarker, a target for the constant and each outer effect
    noise: Floats  # the same for the log variance within a visit; without targets if the model has none
    hazard: Floats  # eta, or its linear part: a target for each cause and position
    inner: int
    slopes: bool  # whether the visits must be summed anew at each outer node
    biomarkers: int
    residuals: Any  # a part of `kernels.residuals`
    skews: Skews


class Space(NamedTuple):
    """Memory for `Work`, enough for the largest block."""

    residual: Floats
    log_variance: Floats
    precision: Floats
    hazard: Floats
    profile: Floats
    rate: Floats
    small: Floats
    precise: Floats
    innovations: Floats
    path: Floats


class Inputs(NamedTuple):
    """What every kernel of the quadrature is given. `inputs_for` makes it."""

    blocks: Blocks
    loadings: Loadings
    features: Any  # a part of `kernels.features`
    space: Space


class Innovations(NamedTuple):
    """Space for residuals that are whitened. Those of no stated shape are (visits, biomarkers * size)."""

    table: Grid  # (visits, TABLE_COLUMNS + biomarkers): what the filters keep of each row
    whitened: Grid  # the loadings of the innovations, before sqrt(FACTOR)
    in_time: Grid  # the same, whitened in time but not yet across biomarkers
    predicted: Grid  # those of the serial part, given the earlier visits
    slopes: Grid  # d log likelihood / d whitened
    pairs: Grid  # (biomarkers * biomarkers * 3, size * size): see `residuals.paired`
    sums: Grid  # (2 + outer + pairs of biomarkers,): see `residuals.innovations`
    noise: Grid  # (visits, 1 + outer): see `residuals.within_visit`
    has_noise: bool


class Exams(NamedTuple):
    """One block's events whose times are known only to an interval: by grouped ties, or by `between_exams`."""

    grouped: bool
    closing: Grid  # (terms,)
    cells: int  # 0 unless illness is found between exams
    roles: Grid  # (cells, any)
    path: Grid  # (cells, PATH_COLUMNS)


class Work(NamedTuple):
    """One block at one outer node. Every small Grid is `size` by `size`. numba allows 30 fields at most."""

    visits: int  # with several biomarkers, a "visit" is one of them at one visit
    biomarkers: int
    terms: int
    size: int  # of the point
    outer: int
    known: int  # the first position of the other effects
    inner: int
    skews: Skews
    slopes: bool
    residuals: Any
    features: Any
    columns: Grid  # the visits' varying columns
    residual: Grid  # (visits, size)
    log_variance: Grid  # (visits, 1 + outer)
    precision: Grid  # (visits,): 1 / variance; without slopes, at xi = 0
    innovations: Innovations
    hazard: Grid  # (terms, size)
    exposure: Grid  # (terms,)
    events: Grid  # (terms,)
    exams: Exams
    profile: Grid  # (terms, size + 1): eta's loadings on the inner standard normals u, then eta at u = 0, then a spare
    rate: Grid  # (terms,): exp(eta) at the latest node
    squares: Grid  # sum over visits of precision * residual residual', lower triangle
    totals: Grid  # at the places named below
    mean: Grid  # the point's mean, given the outer effects and the visits
    root: Grid  # upper triangular: the other effects are mean + root @ N(0, I), of which u is the last part
    mode: Grid  # of u, given the survival too
    spread: Grid  # upper triangular: the inner nodes lie at u = mode + spread @ x
    point: Grid  # the latest node
    precise: Grid  # (1 + outer) matrices E[c * FACTOR * point point'], for c = 1 and each outer effect


COUNT, LOG_VARIANCE, FACTOR = range(3)  # the number of visits, the sum of log variances, and what scales `precision`
CONSTANT, PEAK, LOG_UNITS = range(3, 6)  # what the density has beside a normal's constants; see `residuals.student`
SKEW_SLOPES = 6  # from here, see `skewed`
PRESENT, TIME = 0, 2  # among `columns`. The time is there only for residuals that need it
TABLE_COLUMNS, PATH_COLUMNS = 26, 10
OF_VISITS = 19  # from here, four columns of `Innovations.table` serve `residuals.within_visit`
_STACKED = 23  # from here, three columns of `Innovations.table` stand for `columns` where there are several biomarkers


def inputs_for(blocks: Blocks, loadings: Loadings, features: Any) -> Inputs:
    count = loadings.biomarkers
    visits, terms = longest(blocks.visits) * count, longest(blocks.points) * blocks.events.shape[1]
    size = len(loadings.residual) // count
    rows = [visits * size, visits * size, visits, terms * size, terms * (size + 1), terms, 6 * size * size + 6 + size]
    rows += [size**3, visits * (TABLE_COLUMNS + count + 5 * count * size) + 4 * (count * size + 1) ** 2]
    rows += [PATH_COLUMNS * longest(blocks.points) * (len(blocks.roles) > 0)]
    whole = lanes.empty(sum(rows))
    space = Space(*(whole[end - length : end] for length, end in zip(rows, accumulate(rows), strict=True)))
    return Inputs(blocks, loadings, features, space)


def longest(table: PackedTable) -> int:
    """The most rows that any block has."""
    return int((table.offsets[1:] - table.offsets[:-1]).max())


@routine
def _visit_columns(visits: PackedTable, block: int, count: int, table: Grid) -> Grid:
    """The varying columns, or with several biomarkers a row for each. The table's last columns say which were read."""
    width = visits.varying.shape[1]
    columns = view(visits.varying, visits.offsets[block], width)
    if count == 1:
        return columns
    stacked = within(table, _STACKED, TABLE_COLUMNS + count)
    for row in range(visits.offsets[block + 1] - visits.offsets[block]):
        for m in range(count):
            stacked[row * count + m, PRESENT] = columns[row, width - count + m]
            stacked[row * count + m, TIME] = columns[row, TIME]
    return stacked


@routine
def _innovations(space: Floats, visits: int, count: int, size: int, outer: int, has_noise: bool) -> Innovations:
    table, first, width = view(space, 0, TABLE_COLUMNS + count), visits * (TABLE_COLUMNS + count), count * size
    return Innovations(
        table,
        within(table, first, width),
        within(table, first + visits * width, width),
        within(table, first + 2 * visits * width, width),
        within(table, first + 3 * visits * width, width),
        within(table, first + 5 * visits * width, size * size),
        within(table, first + 5 * visits * width + 3 * width * width, 1),
        within(table, first + 4 * visits * width, 1 + outer),
        has_noise,
    )


@routine
def _exams(blocks: Blocks, block: int, space: Floats) -> Exams:
    first, end, rows = blocks.points.offsets[block], blocks.points.offsets[block + 1], len(blocks.events)
    closing = view(blocks.closing, min(first, len(blocks.closing)), blocks.events.shape[1])
    roles = view(blocks.roles, first * len(blocks.roles) // rows, blocks.roles.shape[1])
    cells = (end - first) * len(blocks.roles) // rows
    return Exams(len(blocks.closing) > 0, closing, cells, roles, view(space, 0, PATH_COLUMNS))


@routine
def _add_shifts(work: Work, shifts: Grid, causes: int) -> None:
    for visit in range(work.visits):
        work.residual[visit, 0] -= work.columns[visit, PRESENT] * shifts[visit % work.biomarkers]
        work.log_variance[visit, 0] += shifts[work.biomarkers + visit % work.biomarkers]
    for term in range(work.terms):
        work.hazard[term, 0] += shifts[2 * work.biomarkers + term % causes]


@routine
def open_block(inputs: Inputs, block: int) -> Work:
    """Work out the block's loadings, and all else that is the same at every node."""
    blocks, loadings, features, space = inputs
    count, causes, first_point = loadings.biomarkers, blocks.events.shape[1], blocks.points.offsets[block]
    size, outer = len(loadings.residual) // count, len(loadings.log_variance) // count - 1
    visits = (blocks.visits.offsets[block + 1] - blocks.visits.offsets[block]) * count
    innovations = _innovations(space.innovations, visits, count, size, outer, len(loadings.noise) > 0)
    work = Work(
        visits,
        count,
        (blocks.points.offsets[block + 1] - first_point) * causes,
        size,
        outer,
        size - loadings.inner if len(loadings.skews.skew) else 1 + outer,
        loadings.inner,
        loadings.skews,
        loadings.slopes,
        loadings.residuals,
        features,
        _visit_columns(blocks.visits, block, count, innovations.table),
        view(space.residual, 0, size),
        view(space.log_variance, 0, 1 + outer),
        view(space.precision, 0, 1),
        innovations,
        view(space.hazard, 0, size),
        view(blocks.exposure, first_point, causes),
        view(blocks.events, first_point, causes),
        _exams(blocks, block, space.path),
        view(space.profile, 0, size + 1),
        view(space.rate, 0, 1),
        view(space.small, 0, size),
        view(space.small, 6 * size, size),
        view(space.small, size, size),
        view(space.small, 2 * size, size),
        view(space.small, 3 * size, size),
        view(space.small, 4 * size, size),
        view(space.small, 5 * size, size),
        view(space.precise, 0, size),
    )
    combine(blocks.visits, block, loadings.residual, work.residual)
    combine(blocks.visits, block, loadings.log_variance, work.log_variance)
    combine(blocks.points, block, loadings.hazard, work.hazard)
    combine(blocks.visits, block, loadings.noise, innovations.noise)
    if len(blocks.shifts):
        _add_shifts(work, view(blocks.shifts, block, blocks.shifts.shape[1]), causes)
    clear(work.mode, size)
    clear(work.mean, size)
    clear(work.precise, (1 + outer) * size * size)
    work.mean[0], work.totals[CONSTANT] = 1.0, 0.0
    features.open_features(blocks.points, block, work)
    work.residuals.open_visits(blocks.visits, block, work)
    if not work.slopes:
        work.residuals.sum_visits(work)
    return work
