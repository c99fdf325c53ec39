"""From the visits' loadings to those of independent innovations, and the scores back again.

`Innovations.sums` has E[c Q] / 2 for c = 1 and each outer effect, where Q is the weighted sum of squared innovations;
then a place for the t's own use; and last, what `unwhiten_across` gathers for each pair of biomarkers.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.conditional import fill_precisions
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, local, sqrt, within
from jmh_polars.kernels.residuals.across import (
    contrasts_to_readings,
    has_repeats,
    prepare_across,
    readings_to_contrasts,
    score_across,
    unwhiten_across,
    whiten_across,
)
from jmh_polars.kernels.residuals.filter import (
    SCALE,
    InTime,
    prepare_filter,
    score_correlation,
    series_of,
    unwhiten,
    whiten,
)
from jmh_polars.kernels.residuals.within_visit import to_contrasts
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import CONSTANT, Work

BY_SERIAL, BY_SAME_TIME, BY_RATE, BY_DF, BY_PAIRS = range(5)  # the columns of `Whitening.chain`


class Whitening(NamedTuple):
    """How standardised residuals are correlated, and how that follows from the parameters."""

    in_time: InTime
    joined: bool  # whether the biomarkers of one visit are correlated
    across: Floats  # (biomarkers, biomarkers): that correlation, below the diagonal
    chain: Floats  # (parameters, BY_PAIRS + pairs or more): d (serial, same_time, rate, df, across) / d parameter
    first: int  # where those parameters start in the vector


@routine
def open_innovations(work: Work, whitening: Whitening) -> None:
    if work.innovations.has_noise:
        to_contrasts(work)
    else:
        work.totals[CONSTANT] = prepare_filter(series_of(work), whitening.in_time)
    if whitening.joined:
        work.totals[CONSTANT] += prepare_across(series_of(work), whitening.across)
    clear(work.innovations.slopes, work.visits * work.biomarkers * work.size)
    clear(work.innovations.sums, 2 + work.outer + work.biomarkers * work.biomarkers)


@routine
def fill_innovations(work: Work, whitening: Whitening, columns: int) -> None:
    """`columns` is `work.size`, or that times the biomarkers to keep each one's loadings apart."""
    series, space = series_of(work), work.innovations
    fill_precisions(work)
    for visit in range(work.visits):
        space.table[visit, SCALE], first = sqrt(work.precision[visit]), visit * work.size % columns
        for a in range(columns):
            space.whitened[visit, a] = 0.0
        for a in range(work.size):
            space.whitened[visit, first + a] = space.table[visit, SCALE] * work.residual[visit, a]
    if whitening.in_time.used and not space.has_noise:
        whiten(series, space.whitened, space.predicted, columns)
    if whitening.in_time.used and whitening.joined:
        for visit in range(work.visits):
            for a in range(columns):
                space.in_time[visit, a] = space.whitened[visit, a]
        if has_repeats(series):
            contrasts_to_readings(series, space.in_time, columns, space.whitened)
    if whitening.joined:
        whiten_across(series, space.whitened, columns)


@routine
def score_innovations(work: Work, whitening: Whitening, columns: int, out: Grid) -> None:
    """Carry `Innovations.slopes` back to the slots of the residuals' and, but for c Q, the log variances' loadings."""
    series, space, size = series_of(work), work.innovations, work.size
    if whitening.joined:
        unwhiten_across(series, space.slopes, space.whitened, columns, within(work.innovations.sums, work.outer + 2, 1))
    if whitening.in_time.used and whitening.joined and has_repeats(series):
        readings_to_contrasts(series, space.slopes, columns)
    if whitening.in_time.used and not space.has_noise:
        unwhiten(series, space.slopes, space.in_time if whitening.joined else space.whitened, space.predicted, columns)
    for visit in range(work.visits):
        by_log_variance = every(0.0)
        for a in range(size):
            by_loading = space.slopes[visit, visit * size % columns + a] * space.table[visit, SCALE]
            out[visit, a] += by_loading
            by_log_variance -= 0.5 * by_loading * work.residual[visit, a]
        for c in range(1 + work.outer if work.slopes else 1):
            out[visit, size + c] += by_log_variance * work.mean[c]
    clear(space.slopes, work.visits * work.biomarkers * size)


@routine
def score_with_one_factor(work: Work, whitening: Whitening, out: Grid) -> None:
    """`Residuals.score_visits`, where the outer effects scale all visits by FACTOR or are in `sum_visits` already."""
    score_innovations(work, whitening, work.size, out)
    for visit in range(work.visits):
        out[visit, work.size + 1 + work.outer] += work.precision[visit] * work.precise[0, 0]
    for c in range(1, 1 if work.slopes else 1 + work.outer):  # only the sum over the visits matters
        out[0, work.size + c] += work.innovations.sums[c]


@routine
def score_whitening(work: Work, whitening: Whitening, share: Lanes, by_df: Lanes, scores: Grid) -> None:
    slopes = local(1, whitening.chain.shape[1])
    clear(slopes, whitening.chain.shape[1])
    slopes[BY_DF] = by_df
    if whitening.joined:
        score_across(
            series_of(work), share, within(work.innovations.sums, work.outer + 2, 1), within(slopes, BY_PAIRS, 1)
        )
    if whitening.in_time.used and not work.innovations.has_noise:
        score_correlation(series_of(work), whitening.in_time, share, slopes)
    for parameter in range(len(whitening.chain)):
        for k in range(whitening.chain.shape[1]):
            scores[whitening.first + parameter] += whitening.chain[parameter, k] * slopes[k]
