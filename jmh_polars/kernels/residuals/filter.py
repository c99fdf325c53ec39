"""Whiten a subject's residuals by Kalman's filter, in time linear in its visits.

    cor(e_j, e_k) = serial exp(-rate |t_j - t_k|) + same_time [t_j = t_k],      own = 1 - serial - same_time

The m readings of one time give m - 1 Helmert contrasts, each of variance `own`, in their first rows. Their last row
*closes* the time: it has their mean less its prediction, whose variance is P + same_time + own / m, where P is the
variance of the serial part given the earlier times. So the order of readings within a time does not matter.

Each of several biomarkers has a filter of its own, which passes over the visits at which it was not read.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, log, maximum, sqrt, view, where, within
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.kernels.workspace import PRESENT, TIME, Work

# The columns of `Series.table`. SO_FAR counts this time's readings up to the row, and JOINS is 1 if another follows.
SO_FAR, JOINS, GAP, KEEP, PRIOR, GAIN, SD, INVERSE_SD = range(8)
SCALE = 8  # 1 / the row's own SD
BY_GAIN, BY_LOG_INVERSE_SD, BY_LOG_KEEP = range(9, 12)  # derivatives of the log likelihood
FIRST_FREE = 12
_LEAST_OWN = 1e-12


class InTime(NamedTuple):
    """The correlation of one biomarker's residuals."""

    used: bool  # else the visits' times are not at hand
    serial: float
    same_time: float
    rate: float  # 1 / range


class Series(NamedTuple):
    """One block's rows, as in `Work`."""

    visits: int
    biomarkers: int
    columns: Grid
    table: Grid


@routine
def series_of(work: Work) -> Series:
    return Series(work.visits, work.biomarkers, work.columns, work.innovations.table)


@routine
def _mark_repeats(series: Series, correlation: InTime, biomarker: int) -> None:
    later, time = every(0.0), every(0.0)
    for visit in range(series.visits - series.biomarkers + biomarker, -1, -series.biomarkers):
        present, series.table[visit, JOINS] = series.columns[visit, PRESENT], every(0.0)
        if correlation.used:
            series.table[visit, JOINS] = where(abs(series.columns[visit, TIME] - time) > 0, 0.0, present * later)
            later, time = maximum(later, present), where(present > 0, series.columns[visit, TIME], time)


@routine
def prepare_filter(series: Series, correlation: InTime) -> Lanes:
    """Fill what depends on the times alone, and return -log det(correlation) / 2."""
    own, table, log_determinant = (
        max(1 - correlation.serial - correlation.same_time, _LEAST_OWN),
        series.table,
        every(0.0),
    )
    for biomarker in range(series.biomarkers):
        _mark_repeats(series, correlation, biomarker)
        variance, so_far, last = (
            every(correlation.serial),
            every(1.0),
            series.columns[0, TIME] if correlation.used else every(0.0),
        )
        for visit in range(biomarker, series.visits, series.biomarkers):
            present, joins = series.columns[visit, PRESENT], table[visit, JOINS]
            closes, time = present - joins, series.columns[visit, TIME] if correlation.used else last
            gap = closes * (time - last)
            keep = exp(-correlation.rate * gap)
            prior = correlation.serial + keep * keep * (variance - correlation.serial)
            of_mean = maximum(prior + correlation.same_time + own / so_far, _LEAST_OWN)
            spread = where(joins > 0, own * (so_far + 1) / so_far, of_mean)
            gain = closes * prior / spread
            log_determinant += present * log(where(joins > 0, own, so_far * spread))
            table[visit, SO_FAR], table[visit, GAP], table[visit, KEEP] = so_far, gap, keep
            table[visit, PRIOR], table[visit, GAIN], table[visit, SD] = prior, gain, sqrt(spread)
            table[visit, INVERSE_SD] = present / table[visit, SD]
            table[visit, BY_GAIN] = table[visit, BY_LOG_INVERSE_SD] = table[visit, BY_LOG_KEEP] = 0.0
            variance, last = prior * (1 - gain), where(closes > 0, time, last)
            so_far = where(closes > 0, 1.0, so_far + joins)
    return -0.5 * log_determinant


@routine
def whiten(series: Series, rows: Grid, predicted: Grid, columns: int) -> None:
    """Replace each column of standardised rows by its innovations, and keep the serial part's predictions."""
    table, step = series.table, series.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        state, mean, following = every(0.0), every(0.0), every(0.0)
        for visit in range(series.visits - step + biomarker, -1, -step):
            predicted[visit, a], following = (
                following,
                where(series.columns[visit, PRESENT] > 0, rows[visit, a], following),
            )
        for visit in range(biomarker, series.visits, step):
            so_far = table[visit, SO_FAR]
            mean = where(
                so_far > 1.5, mean + series.columns[visit, PRESENT] * (rows[visit, a] - mean) / so_far, rows[visit, a]
            )
            state *= table[visit, KEEP]
            surprise = mean - where(table[visit, JOINS] > 0, predicted[visit, a], state)
            predicted[visit, a], rows[visit, a] = state, surprise * table[visit, INVERSE_SD]
            state += table[visit, GAIN] * surprise


@routine
def unwhiten(series: Series, slopes: Grid, rows: Grid, predicted: Grid, columns: int) -> None:
    """`whiten` in reverse: turn derivatives by the innovations into those by the rows, and add to the BY_ columns.

    `predicted` is spoilt.
    """
    table, step = series.table, series.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        by_state, by_sum, owed = every(0.0), every(0.0), every(0.0)
        for visit in range(series.visits - step + biomarker, -1, -step):
            present, joins, innovation = series.columns[visit, PRESENT], table[visit, JOINS], rows[visit, a]
            by_surprise = slopes[visit, a] * table[visit, INVERSE_SD] + by_state * table[visit, GAIN]
            table[visit, BY_LOG_INVERSE_SD] += slopes[visit, a] * innovation
            table[visit, BY_GAIN] += by_state * innovation * table[visit, SD]
            by_state -= (1 - joins) * by_surprise
            table[visit, BY_LOG_KEEP] += by_state * predicted[visit, a]
            by_state *= table[visit, KEEP]
            by_sum = (1 - present + joins) * by_sum + by_surprise / table[visit, SO_FAR]
            slopes[visit, a], predicted[visit, a] = present * by_sum, joins * by_surprise
        for visit in range(biomarker, series.visits, step):  # a contrast also holds the next reading
            slopes[visit, a] -= series.columns[visit, PRESENT] * owed
            owed = where(series.columns[visit, PRESENT] > 0, predicted[visit, a], owed)


@routine
def score_correlation(series: Series, correlation: InTime, share: Lanes, out: Grid) -> None:
    """`prepare_filter` in reverse: the scores of serial, same_time and rate, from `share` times the BY_ columns."""
    own, table = max(1 - correlation.serial - correlation.same_time, _LEAST_OWN), series.table
    by_serial, by_same, by_own, by_rate = every(0.0), every(0.0), every(0.0), every(0.0)
    for biomarker in range(series.biomarkers):
        by_variance = every(0.0)
        for visit in range(series.visits - series.biomarkers + biomarker, -1, -series.biomarkers):
            present, joins, prior = series.columns[visit, PRESENT], table[visit, JOINS], table[visit, PRIOR]
            inverse = (present - joins) * table[visit, INVERSE_SD] * table[visit, INVERSE_SD]
            by_log_spread = -0.5 * (present + share * table[visit, BY_LOG_INVERSE_SD])
            by_gain = share * table[visit, BY_GAIN] - by_variance * prior
            by_spread = inverse * (by_log_spread - by_gain * table[visit, GAIN])
            by_prior = by_variance * (1 - table[visit, GAIN]) + by_gain * inverse + by_spread
            by_variance = by_prior * table[visit, KEEP] * table[visit, KEEP]
            by_serial += by_prior - by_variance
            by_same += by_spread
            by_own += by_spread / table[visit, SO_FAR] + joins * by_log_spread / own
            by_rate -= table[visit, GAP] * (
                share * table[visit, BY_LOG_KEEP] + 2 * by_prior * (prior - correlation.serial)
            )
        by_serial += by_variance
    out[0], out[1], out[2] = by_serial - by_own, by_same - by_own, by_rate


@kernel
def whiten_table(rows: PackedTable, correlation: InTime, space: Floats, out: Floats) -> None:
    """Whiten `out` (rows, columns, WIDTH) outside a fit. `space` is (rows of a block, 12 + columns, WIDTH)."""
    for block in range(len(rows.offsets) - 1):
        first, width = rows.offsets[block], out.shape[1]
        count = rows.offsets[block + 1] - first
        series = Series(count, 1, view(rows.varying, first, rows.varying.shape[1]), view(space, 0, space.shape[1]))
        prepare_filter(series, correlation)
        whiten(series, view(out, first, width), within(series.table, FIRST_FREE, space.shape[1]), width)
