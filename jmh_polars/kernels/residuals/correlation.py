"""Whiten a subject's residuals by Kalman's filter, in time linear in its visits.

    cor(e_j, e_k) = serial exp(-rate |t_j - t_k|) + same_time [t_j = t_k],      own = 1 - serial - same_time

The m readings of one time give m - 1 Helmert contrasts, each of variance `own`, in their first rows. Their last row
*closes* the time: it has their mean less its prediction, whose variance is P + same_time + own / m, where P is the
variance of the serial part given the earlier times. So the order of readings within a time does not matter.

Each of several biomarkers has a filter of its own, which passes over the visits at which it was not read.
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, log, maximum, sqrt, where
from jmh_polars.kernels.workspace import CONSTANT, Law, Work

# The columns of `work.filter`. SO_FAR counts this time's readings up to the row, and JOINS is 1 if another follows.
SO_FAR, JOINS, GAP, KEEP, PRIOR, GAIN, SD, INVERSE_SD = range(8)
SCALE = 8  # 1 / the row's own SD
BY_GAIN, BY_LOG_INVERSE_SD, BY_LOG_KEEP = range(9, 12)  # derivatives of the log likelihood
FIRST_FREE = 12
_LEAST_OWN = 1e-12


@routine
def _mark_repeats(work: Work, law: Law, biomarker: int) -> None:
    later, time = every(0.0), every(0.0)
    for visit in range(work.visits - work.biomarkers + biomarker, -1, -work.biomarkers):
        present, work.filter[visit, JOINS] = work.columns[visit, 0], every(0.0)
        if law.correlated:
            work.filter[visit, JOINS] = where(abs(work.columns[visit, 2] - time) > 0, 0.0, present * later)
            later, time = maximum(later, present), where(present > 0, work.columns[visit, 2], time)


@routine
def prepare_filter(work: Work, law: Law) -> None:
    """Fill what depends on the times alone, and put -log det(correlation) / 2 in `totals`."""
    own, table, log_determinant = max(1 - law.serial - law.same_time, _LEAST_OWN), work.filter, every(0.0)
    for biomarker in range(work.biomarkers):
        _mark_repeats(work, law, biomarker)
        variance, so_far, last = every(law.serial), every(1.0), work.columns[0, 2] if law.correlated else every(0.0)
        for visit in range(biomarker, work.visits, work.biomarkers):
            present, joins = work.columns[visit, 0], table[visit, JOINS]
            closes, time = present - joins, work.columns[visit, 2] if law.correlated else last
            gap = closes * (time - last)
            keep = exp(-law.rate * gap)
            prior = law.serial + keep * keep * (variance - law.serial)
            of_mean = maximum(prior + law.same_time + own / so_far, _LEAST_OWN)
            spread = where(joins > 0, own * (so_far + 1) / so_far, of_mean)
            gain = closes * prior / spread
            log_determinant += present * log(where(joins > 0, own, so_far * spread))
            table[visit, SO_FAR], table[visit, GAP], table[visit, KEEP] = so_far, gap, keep
            table[visit, PRIOR], table[visit, GAIN], table[visit, SD] = prior, gain, sqrt(spread)
            table[visit, INVERSE_SD] = present / table[visit, SD]
            table[visit, BY_GAIN] = table[visit, BY_LOG_INVERSE_SD] = table[visit, BY_LOG_KEEP] = 0.0
            variance, last = prior * (1 - gain), where(closes > 0, time, last)
            so_far = where(closes > 0, 1.0, so_far + joins)
    work.totals[CONSTANT] = -0.5 * log_determinant


@routine
def whiten(work: Work, rows: Grid, predicted: Grid, columns: int) -> None:
    """Replace each column of standardised rows by its innovations, and keep the serial part's predictions."""
    table, step = work.filter, work.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        state, mean, following = every(0.0), every(0.0), every(0.0)
        for visit in range(work.visits - step + biomarker, -1, -step):
            predicted[visit, a], following = following, where(work.columns[visit, 0] > 0, rows[visit, a], following)
        for visit in range(biomarker, work.visits, step):
            so_far = table[visit, SO_FAR]
            mean = where(so_far > 1.5, mean + work.columns[visit, 0] * (rows[visit, a] - mean) / so_far, rows[visit, a])
            state *= table[visit, KEEP]
            surprise = mean - where(table[visit, JOINS] > 0, predicted[visit, a], state)
            predicted[visit, a], rows[visit, a] = state, surprise * table[visit, INVERSE_SD]
            state += table[visit, GAIN] * surprise


@routine
def unwhiten(work: Work, pull: Grid, rows: Grid, predicted: Grid, columns: int) -> None:
    """`whiten` in reverse: turn derivatives by the innovations into those by the rows, and add to the BY_ columns.

    `predicted` is spoilt.
    """
    table, step = work.filter, work.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        by_state, by_sum, owed = every(0.0), every(0.0), every(0.0)
        for visit in range(work.visits - step + biomarker, -1, -step):
            present, joins, innovation = work.columns[visit, 0], table[visit, JOINS], rows[visit, a]
            by_surprise = pull[visit, a] * table[visit, INVERSE_SD] + by_state * table[visit, GAIN]
            table[visit, BY_LOG_INVERSE_SD] += pull[visit, a] * innovation
            table[visit, BY_GAIN] += by_state * innovation * table[visit, SD]
            by_state -= (1 - joins) * by_surprise
            table[visit, BY_LOG_KEEP] += by_state * predicted[visit, a]
            by_state *= table[visit, KEEP]
            by_sum = (1 - present + joins) * by_sum + by_surprise / table[visit, SO_FAR]
            pull[visit, a], predicted[visit, a] = present * by_sum, joins * by_surprise
        for visit in range(biomarker, work.visits, step):  # a contrast also holds the next reading
            pull[visit, a] -= work.columns[visit, 0] * owed
            owed = where(work.columns[visit, 0] > 0, predicted[visit, a], owed)


@routine
def score_correlation(work: Work, law: Law, share: Lanes, out: Grid) -> None:
    """`prepare_filter` in reverse: the scores of serial, same_time and rate, from `share` times the BY_ columns."""
    own, table = max(1 - law.serial - law.same_time, _LEAST_OWN), work.filter
    by_serial, by_same, by_own, by_rate = every(0.0), every(0.0), every(0.0), every(0.0)
    for biomarker in range(work.biomarkers):
        by_variance = every(0.0)
        for visit in range(work.visits - work.biomarkers + biomarker, -1, -work.biomarkers):
            present, joins, prior = work.columns[visit, 0], table[visit, JOINS], table[visit, PRIOR]
            inverse = (present - joins) * table[visit, INVERSE_SD] * table[visit, INVERSE_SD]
            by_log_spread = -0.5 * (present + share * table[visit, BY_LOG_INVERSE_SD])
            by_gain = share * table[visit, BY_GAIN] - by_variance * prior
            by_spread = inverse * (by_log_spread - by_gain * table[visit, GAIN])
            by_prior = by_variance * (1 - table[visit, GAIN]) + by_gain * inverse + by_spread
            by_variance = by_prior * table[visit, KEEP] * table[visit, KEEP]
            by_serial += by_prior - by_variance
            by_same += by_spread
            by_own += by_spread / table[visit, SO_FAR] + joins * by_log_spread / own
            by_rate -= table[visit, GAP] * (share * table[visit, BY_LOG_KEEP] + 2 * by_prior * (prior - law.serial))
        by_serial += by_variance
    out[0], out[1], out[2] = by_serial - by_own, by_same - by_own, by_rate
