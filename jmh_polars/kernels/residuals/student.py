"""Student's t density of the innovations.

A *unit* is one t variable: an innovation, all d contrasts of one time, or the d correlated biomarkers of a visit.
With Q its sum of squares, it adds -(df + d) / 2 log(1 + Q / df) and a constant to the log likelihood.
Its rows then have the weight (df + d) / (df + Q). No effect is normal given omega, so none is free, and reweighted
least squares only places the inner nodes.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.conditional import least_squares, scale_precisions, sum_squares
from jmh_polars.kernels.curvature.innovations import WHITENED, derive_innovations, scale_visits
from jmh_polars.kernels.curvature.shifts import SPARE, Shifts, dot, grid
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import (
    Grid,
    Lanes,
    every,
    local,
    log,
    lookup,
    maximum,
    minimum,
    sqrt,
    where,
    within,
)
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.residuals.filter import FIRST_FREE, JOINS, SO_FAR, series_of
from jmh_polars.kernels.residuals.innovations import (
    Whitening,
    fill_innovations,
    open_innovations,
    score_whitening,
    score_with_one_factor,
)
from jmh_polars.kernels.residuals.interface import Residuals
from jmh_polars.kernels.skewed import inner_slope, move_mean
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.kernels.workspace import CONSTANT, FACTOR, LOG_UNITS, PEAK, PRESENT, TABLE_COLUMNS, Work

# More columns of `Innovations.table`. EXTENDS is 1 where a row is in the unit of the row before; SHAPE is 1 + d / df.
# PLACE counts the unit's readings up to the row, and is 0 where there is none.
EXTENDS, SHAPE, PLACE, DEVIATE, BASE, WEIGHT = range(FIRST_FREE, FIRST_FREE + 6)
_ROWS_A_LOG, _LARGEST = 16, 1e18  # so many factors of this size can be multiplied before a logarithm is due
_REWEIGHTINGS = 3  # a fixed number, so that the nodes move smoothly with the parameters
_POLES = 2.0


@part(Residuals)
class Student(NamedTuple):
    whitening: Whitening
    df: float
    constants: Floats  # (2, dimensions): what a t variable's k-th dimension adds to its log density, and its d / d df

    def open_visits(self, visits: PackedTable, block: int, work: Work) -> None:
        open_innovations(work, self.whitening)
        _mark_units(work, self)

    def sum_visits(self, work: Work) -> None:
        fill_innovations(work, self.whitening, work.size)

    def fit_other_effects(self, work: Work) -> tuple[Lanes, Lanes]:
        """The root is widened, since a t variable has (df + 1) / (df + 3) of the information of its weight."""
        log_variances, squares = scale_precisions(work), every(0.0)
        factor, kept = work.totals[FACTOR], local(1, work.size)
        _first_weights(work, self)
        for _ in range(_REWEIGHTINGS):
            sum_squares(work, work.innovations.whitened, _weights(work))
            least_squares(work, factor)
            squares = -2 * _weigh(work, self, work.mean)
        for a in range(work.size):
            kept[a] = work.mean[a]
        determinant = least_squares(work, factor * (self.df + 1) / (self.df + 3))[1]
        for a in range(work.size - work.inner, work.size):
            work.mean[a] = kept[a]
            squares += kept[a] * kept[a]
        move_mean(work)
        work.totals[PEAK] = -0.5 * squares
        return squares + log_variances, determinant

    def add_reach(self, work: Work, reach: Grid) -> None:
        """A t density has poles at +-i sqrt(df), so a residual's move counts as 1 / sqrt(df) of a log hazard's."""
        scale = _POLES * sqrt(work.totals[FACTOR] / self.df)
        for i in range(work.inner):
            for visit in range(work.visits):
                move = every(0.0)
                for a in range(i + 1):
                    move += inner_slope(work, work.innovations.whitened, visit, a) * work.root[a, i]
                reach[work.outer + i] = maximum(reach[work.outer + i], scale * abs(move))

    def inner_density(self, work: Work, u: Grid) -> Lanes:
        value = _weigh(work, self, work.point) - work.totals[PEAK]
        for a in range(work.size - work.inner, work.size):
            value -= 0.5 * work.point[a] * work.point[a]
        return value

    def add_inner_node(self, work: Work, weight: Lanes) -> None:
        table, scaled, squares = work.innovations.table, weight * sqrt(work.totals[FACTOR]), every(0.0)
        for visit in range(work.visits):
            weighted = table[visit, WEIGHT] * table[visit, DEVIATE]
            squares += weighted * table[visit, DEVIATE]
            for a in range(work.size):
                work.innovations.slopes[visit, a] -= scaled * weighted * work.point[a]
        for c in range(1 + work.outer):
            work.innovations.sums[c] += 0.5 * weight * squares * work.point[c]
        work.innovations.sums[1 + work.outer] += (
            weight * work.totals[LOG_UNITS]
        )  # the sum over units of log(1 + Q / df)

    def score_visits(self, work: Work, out: Grid) -> None:
        score_with_one_factor(work, self.whitening, out)

    def score_parameters(self, work: Work, share: Lanes, scores: Grid) -> None:
        by_df = share * (work.innovations.sums[0] / self.df - 0.5 * work.innovations.sums[1 + work.outer])
        for visit in range(work.visits):
            by_df += lookup(self.constants, work.innovations.table[visit, PLACE] + self.constants.shape[1])
        score_whitening(work, self.whitening, share, by_df, scores)

    def open_derivatives(self, work: Work, shifts: Shifts, is_first: bool) -> None:
        scale_visits(work, shifts)

    def derive_visits(self, work: Work, shifts: Shifts, first: Grid, second: Grid) -> None:
        """With z a unit's innovations, the weights' own change adds 2 weight / (df + Q) (z' slope)(z' slope)."""
        derive_innovations(work, series_of(work), self.whitening.in_time.used, _weights(work), shifts, first, second)
        table, count = work.innovations.table, len(shifts.columns)
        whitened, products = grid(work, shifts, WHITENED), grid(work, shifts, SPARE)
        for visit in range(work.visits):
            for m in range(1, 1 + count):
                products[visit, m] = whitened[visit, 0] * whitened[visit, m]
                if visit > 0:
                    products[visit, m] += table[visit, EXTENDS] * products[visit - 1, m]
            ends = 1 - table[visit + 1, EXTENDS] if visit + 1 < work.visits else every(1.0)
            share = ends * table[visit, WEIGHT] / (0.5 * self.df * table[visit, BASE])
            for m in range(1, 1 + count):
                whitened[visit, m] = share * products[visit, m]
        for m in range(count):
            for n in range(m + 1):
                second[m, n] += dot(whitened, 1 + m, products, 1 + n, work.visits)


@routine
def _weights(work: Work) -> Grid:
    return within(work.innovations.table, WEIGHT, TABLE_COLUMNS + work.biomarkers)


@routine
def _mark_units(work: Work, student: Student) -> None:
    table, so_far = work.innovations.table, every(0.0)
    for visit in range(work.visits):
        extends = table[visit, JOINS] * where(table[visit, SO_FAR] > 1.5, 1.0, 0.0)
        table[visit, EXTENDS] = every(1.0) if student.whitening.joined and visit % work.biomarkers else extends
        so_far = table[visit, EXTENDS] * so_far + work.columns[visit, PRESENT]
        table[visit, PLACE] = so_far * work.columns[visit, PRESENT]
        work.totals[CONSTANT] += lookup(student.constants, table[visit, PLACE])
    dimensions, extended = every(0.0), every(0.0)
    for visit in range(work.visits - 1, -1, -1):
        dimensions, extended = maximum(extended * dimensions, table[visit, PLACE]), table[visit, EXTENDS]
        table[visit, SHAPE] = 1 + dimensions / student.df


@routine
def _first_weights(work: Work, student: Student) -> None:
    """First weights, at the prior mean of the other effects. Their prior variance is added to each row's."""
    for visit in range(work.visits):
        deviate, open_ = every(0.0), every(0.0)
        for a in range(1 + work.outer):
            deviate += work.innovations.whitened[visit, a] * work.mean[a]
        for a in range(work.size - work.inner, work.size):
            open_ += work.innovations.whitened[visit, a] * work.innovations.whitened[visit, a]
        work.innovations.table[visit, WEIGHT] = (student.df + 1) / (
            student.df + deviate * deviate / (1 / work.totals[FACTOR] + open_)
        )


@routine
def _weigh(work: Work, student: Student, point: Grid) -> Lanes:
    """Fill each row's DEVIATE and WEIGHT at a point, and return the log density there, but for its constants."""
    table, scale, squares = work.innovations.table, sqrt(work.totals[FACTOR]), every(0.0)
    for visit in range(work.visits):
        deviate = work.innovations.whitened[visit, 0]
        for a in range(1, work.size):
            deviate += work.innovations.whitened[visit, a] * point[a]
        deviate *= scale
        squares = table[visit, EXTENDS] * squares + deviate * deviate
        table[visit, DEVIATE], table[visit, BASE] = deviate, minimum(1 + squares * (1 / student.df), _LARGEST)
    base, extended, rows, units = every(1.0), every(0.0), every(1.0), every(1.0)
    log_rows, log_units = every(0.0), every(0.0)
    for visit in range(work.visits - 1, -1, -1):
        base = where(extended > 0, base, table[visit, BASE])
        rows, units = rows * where(work.columns[visit, PRESENT] > 0, base, 1.0), units * where(extended > 0, 1.0, base)
        table[visit, WEIGHT], extended = table[visit, SHAPE] / base, table[visit, EXTENDS]
        if visit % _ROWS_A_LOG == 0:
            logged = log(units)
            log_rows, log_units = (
                log_rows + (log(rows) if student.whitening.in_time.used or student.whitening.joined else logged),
                log_units + logged,
            )
            rows, units = every(1.0), every(1.0)
    work.totals[LOG_UNITS] = log_units
    return -0.5 * (student.df * log_units + log_rows)
