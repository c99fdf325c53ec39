"""Student's t density of the innovations.

A *unit* is one t variable: an innovation, all d contrasts of one time, or the d correlated biomarkers of a visit.
With Q its sum of squares, it adds -(df + d) / 2 log(1 + Q / df) and a constant to the log likelihood.
Its rows then have the weight (df + d) / (df + Q).
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, log, lookup, maximum, minimum, sqrt, where
from jmh_polars.kernels.residuals.correlation import FIRST_FREE, JOINS, SO_FAR
from jmh_polars.kernels.workspace import CONSTANT, FACTOR, LOG_UNITS, Law, Work

# More columns of `work.filter`. EXTENDS is 1 where a row is in the unit of the row before, and SHAPE is 1 + d / df.
# PLACE counts the unit's readings up to the row, and is 0 where there is none.
EXTENDS, SHAPE, PLACE, DEVIATE, BASE, WEIGHT = range(FIRST_FREE, FIRST_FREE + 6)
_ROWS_A_LOG, _LARGEST = 16, 1e18  # so many factors of this size can be multiplied before a logarithm is due


@routine
def prepare_tails(work: Work, law: Law) -> None:
    table, so_far = work.filter, every(0.0)
    for visit in range(work.visits):
        extends = table[visit, JOINS] * where(table[visit, SO_FAR] > 1.5, 1.0, 0.0)
        table[visit, EXTENDS] = every(1.0) if law.joined and visit % work.biomarkers else extends
        so_far = table[visit, EXTENDS] * so_far + work.columns[visit, 0]
        table[visit, PLACE] = so_far * work.columns[visit, 0]
        work.totals[CONSTANT] += lookup(law.constants, table[visit, PLACE])
    dimensions, extended = every(0.0), every(0.0)
    for visit in range(work.visits - 1, -1, -1):
        dimensions, extended = maximum(extended * dimensions, table[visit, PLACE]), table[visit, EXTENDS]
        table[visit, SHAPE] = 1 + dimensions / law.df


@routine
def constants_slope(work: Work, law: Law) -> Lanes:
    """The derivative by df of the constants in the log density."""
    slope = every(0.0)
    for visit in range(work.visits):
        slope += lookup(law.constants, work.filter[visit, PLACE] + law.constants.shape[1])
    return slope


@routine
def weigh_warily(work: Work, law: Law) -> None:
    """First weights, at the prior mean of the other effects. What those may yet explain is not held against a row."""
    for visit in range(work.visits):
        deviate, open_ = every(0.0), every(0.0)
        for a in range(1 + work.outer):
            deviate += work.whitened[visit, a] * work.mean[a]
        for a in range(1 + work.outer, work.size):
            open_ += work.whitened[visit, a] * work.whitened[visit, a]
        work.filter[visit, WEIGHT] = (law.df + 1) / (law.df + deviate * deviate / (1 / work.totals[FACTOR] + open_))


@routine
def weigh(work: Work, law: Law, point: Grid) -> Lanes:
    """Fill each row's DEVIATE and WEIGHT at a point, and return the log density there, but for its constants."""
    table, scale, squares = work.filter, sqrt(work.totals[FACTOR]), every(0.0)
    for visit in range(work.visits):
        deviate = work.whitened[visit, 0]
        for a in range(1, work.size):
            deviate += work.whitened[visit, a] * point[a]
        deviate *= scale
        squares = table[visit, EXTENDS] * squares + deviate * deviate
        table[visit, DEVIATE], table[visit, BASE] = deviate, minimum(1 + squares * (1 / law.df), _LARGEST)
    base, extended, rows, units = every(1.0), every(0.0), every(1.0), every(1.0)
    log_rows, log_units = every(0.0), every(0.0)
    for visit in range(work.visits - 1, -1, -1):
        base = where(extended > 0, base, table[visit, BASE])
        rows, units = rows * where(work.columns[visit, 0] > 0, base, 1.0), units * where(extended > 0, 1.0, base)
        table[visit, WEIGHT], extended = table[visit, SHAPE] / base, table[visit, EXTENDS]
        if visit % _ROWS_A_LOG == 0:
            logged = log(units)
            log_rows, log_units = log_rows + (log(rows) if law.correlated or law.joined else logged), log_units + logged
            rows, units = every(1.0), every(1.0)
    work.totals[LOG_UNITS] = log_units
    return -0.5 * (law.df * log_units + log_rows)
