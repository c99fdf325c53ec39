"""Student's t density of the innovations.

A *unit* is one t variable: an innovation, or all d contrasts of one time. With Q its sum of squares, it adds
-(df + d) / 2 log(1 + Q / df) and a constant to the log likelihood. Its rows then have the weight (df + d) / (df + Q).
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, log, lookup, minimum, sqrt, where
from jmh_polars.kernels.residuals.correlation import FIRST_FREE, JOINS, SO_FAR
from jmh_polars.kernels.workspace import CONSTANT, FACTOR, LOG_UNITS, Law, Work

# More columns of `work.filter`. EXTENDS is 1 where a row is in the unit of the row before, and SHAPE is 1 + d / df.
EXTENDS, SHAPE, DEVIATE, BASE, WEIGHT = range(FIRST_FREE, FIRST_FREE + 5)
_ROWS_A_LOG, _LARGEST = 16, 1e18  # so many factors of this size can be multiplied before a logarithm is due


@routine
def _dimension(work: Work, visit: int) -> Lanes:
    """The row's place in its unit, from 1; 0 for padding."""
    return where(work.filter[visit, JOINS] > 0, work.filter[visit, SO_FAR], work.columns[visit, 0])


@routine
def prepare_tails(work: Work, law: Law) -> None:
    dimensions, extended = every(0.0), every(0.0)
    for visit in range(work.visits - 1, -1, -1):
        place = _dimension(work, visit)
        dimensions, extended = where(extended > 0, dimensions, place), where(place > 1.5, 1.0, 0.0)
        work.filter[visit, EXTENDS], work.filter[visit, SHAPE] = extended, 1 + dimensions / law.df
        work.totals[CONSTANT] += lookup(law.constants, place)


@routine
def constants_slope(work: Work, law: Law) -> Lanes:
    """The derivative by df of the constants in the log density."""
    slope = every(0.0)
    for visit in range(work.visits):
        slope += lookup(law.constants, _dimension(work, visit) + law.constants.shape[1])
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
        rows, units = rows * base, units * where(extended > 0, 1.0, base)
        table[visit, WEIGHT], extended = table[visit, SHAPE] / base, table[visit, EXTENDS]
        if visit % _ROWS_A_LOG == 0:
            logged = log(units)
            log_rows, log_units = log_rows + (log(rows) if law.correlated else logged), log_units + logged
            rows, units = every(1.0), every(1.0)
    work.totals[LOG_UNITS] = log_units
    return -0.5 * (law.df * log_units + log_rows)
