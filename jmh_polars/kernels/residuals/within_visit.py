"""Readings of one visit share a residual of variance sigma^2, and each has its own of variance k^2.

Helmert's orthogonal matrix turns a visit's n readings into n - 1 contrasts of variance k^2 and, in the last row,
sqrt(n) times their mean, of variance n sigma^2 + k^2. These rows are independent, so other kernels take them as visits.
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, any_of, every, exp, log, where
from jmh_polars.kernels.residuals.filter import JOINS, SO_FAR, InTime, prepare_filter, series_of, unwhiten, whiten
from jmh_polars.kernels.workspace import COUNT, LOG_VARIANCE, OF_VISITS, PRESENT, Work

# More columns of `Innovations.table`: n sigma^2 / k^2 and 1 / k^2 at xi = 0; k^2's share of the row's variance at the
# latest node; and the row's score for its log variance over the earlier nodes.
RATIO, PRECISION, SHARE, SCORED = range(OF_VISITS, OF_VISITS + 4)
_ROWS_A_LOG = 8


@routine
def to_contrasts(work: Work) -> None:
    """The filter is Helmert's matrix where there is no correlation."""
    table, noise = work.innovations.table, work.innovations.noise
    prepare_filter(series_of(work), InTime(True, 0.0, 0.0, 0.0))
    whiten(series_of(work), work.residual, work.innovations.predicted, work.size)
    for row in range(work.visits):
        readings = (work.columns[row, PRESENT] - table[row, JOINS]) * table[row, SO_FAR]
        table[row, RATIO] = where(readings > 0, readings * exp(work.log_variance[row, 0] - noise[row, 0]), 0.0)
        table[row, PRECISION], table[row, SCORED] = work.columns[row, PRESENT] * exp(-noise[row, 0]), every(0.0)


@routine
def fill_visit_precisions(work: Work) -> None:
    """As `conditional.fill_precisions`. Rows that the outer effects move alike share their exponentials."""
    table, noise, count, total = work.innovations.table, work.innovations.noise, every(0.0), every(0.0)
    shift, noise_shift, between, within, product = every(0.0), every(0.0), every(1.0), every(1.0), every(1.0)
    for row in range(work.visits):
        new, new_noise, present = every(0.0), every(0.0), work.columns[row, PRESENT]
        for a in range(1, 1 + work.outer):
            new, new_noise = new + work.log_variance[row, a] * work.mean[a], new_noise + noise[row, a] * work.mean[a]
        if any_of(abs(new - shift) + abs(new_noise - noise_shift) > 0):
            shift, noise_shift, between, within = new, new_noise, exp(new), exp(new_noise)
        variance = where(present > 0, table[row, RATIO] * between + within, 1.0)  # over k^2 at xi = 0
        inverse = 1 / variance
        work.precision[row], table[row, SHARE] = table[row, PRECISION] * inverse, within * inverse
        count, total, product = count + present, total + present * noise[row, 0], product * variance
        if row % _ROWS_A_LOG == _ROWS_A_LOG - 1 or row == work.visits - 1:
            total, product = total + log(product), every(1.0)
    work.totals[COUNT], work.totals[LOG_VARIANCE] = count, total


@routine
def share_scores(work: Work, node: Grid, out: Grid) -> None:
    """Of what an outer node has added to each row's scores for its log variance, pass k^2's share to k's slots."""
    table, known = work.innovations.table, 1 + work.outer
    for row in range(work.visits):
        added = out[row, work.size] - table[row, SCORED] - 0.5 * node[0, 0] * work.columns[row, PRESENT]
        for c in range(known):
            moved = added * table[row, SHARE] * work.mean[c]
            out[row, work.size + c] -= moved
            out[row, work.size + known + 1 + c] += moved
        table[row, SCORED] = out[row, work.size]


@routine
def to_readings(work: Work, out: Grid) -> None:
    """Turn the scores of the rows' loadings into those of the readings'."""
    unwhiten(series_of(work), out, work.residual, work.innovations.predicted, work.size)
