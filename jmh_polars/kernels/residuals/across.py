"""Whiten the residuals of the biomarkers of one visit.

With R the correlation of those that were read, and U U' = R^-1 for an upper triangular U, the innovations are U' e.
Row m of a visit keeps column m of U after the table's own columns.

Under a correlation in time, e is what the filter leaves. The contrasts of a repeated reading belong to no one row, so
they are first turned back: reading j of n has (e_j - mean) / sqrt(own) + (the mean's innovation) / sqrt(n).
"""

from jmh_polars.arrays import Floats
from jmh_polars.kernels.linear import inverse_root
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, any_of, every, local, log, sqrt, where
from jmh_polars.kernels.residuals.filter import JOINS, SO_FAR, Series
from jmh_polars.kernels.workspace import PRESENT, TABLE_COLUMNS

_LEAST_PIVOT = 1e-12


@routine
def prepare_across(series: Series, correlations: Floats) -> Lanes:
    """Fill each visit's U, and return -log det(R) / 2 over all of them."""
    count, total = series.biomarkers, every(0.0)
    matrix, root = local(count, count), local(count, count)
    for first in range(0, series.visits, count):
        for m in range(count):
            for n in range(m):
                both = series.columns[first + m, PRESENT] * series.columns[first + n, PRESENT]
                matrix[m, n] = correlations[m, n] * both
            matrix[m, m] = 1.0
        total += log(inverse_root(matrix, count, _LEAST_PIVOT, root))
        for m in range(count):
            for n in range(m + 1):
                series.table[first + m, TABLE_COLUMNS + n] = root[n, m]
    return total


@routine
def has_repeats(series: Series) -> bool:
    joins = every(0.0)
    for visit in range(series.visits):
        joins += series.table[visit, JOINS]
    return any_of(joins > 0)


@routine
def contrasts_to_readings(series: Series, contrasts: Grid, columns: int, out: Grid) -> None:
    """The inverse of Helmert's orthogonal matrix, on each time's rows."""
    step = series.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        earlier, later = every(0.0), every(0.0)
        for visit in range(biomarker, series.visits, step):
            j, joins, out[visit, a] = series.table[visit, SO_FAR], series.table[visit, JOINS], -earlier
            earlier = where(
                series.columns[visit, PRESENT] > 0, joins * contrasts[visit, a] * sqrt(j / (j + 1)), earlier
            )
        for visit in range(series.visits - step + biomarker, -1, -step):
            j, joins, present = series.table[visit, SO_FAR], series.table[visit, JOINS], series.columns[visit, PRESENT]
            later = where(present > 0, joins * later + contrasts[visit, a] / sqrt(j * (1 + joins * j)), later)
            out[visit, a] = present * (out[visit, a] + later)


@routine
def readings_to_contrasts(series: Series, rows: Grid, columns: int) -> None:
    """Helmert's matrix itself, which is that inverse's transpose."""
    step = series.biomarkers
    for task in range(columns * step):
        a, biomarker = divmod(task, step)
        total = every(0.0)
        for visit in range(biomarker, series.visits, step):
            total = (
                where(series.table[visit, SO_FAR] > 1.5, total, 0.0) + series.columns[visit, PRESENT] * rows[visit, a]
            )
            rows[visit, a] = total
        for visit in range(series.visits - step + biomarker, -1, -step):
            j, joins, present = series.table[visit, SO_FAR], series.table[visit, JOINS], series.columns[visit, PRESENT]
            own = rows[visit, a]
            rows[visit, a] = present * (own - joins * j * (total - own)) / sqrt(j * (1 + joins * j))
            total = where(present > 0, own, total)


@routine
def whiten_across(series: Series, rows: Grid, columns: int) -> None:
    """Replace each visit's rows e by U' e."""
    for visit in range(series.visits - 1, -1, -1):
        m = visit % series.biomarkers
        for a in range(columns):
            value = every(0.0)
            for n in range(m + 1):
                value += series.table[visit, TABLE_COLUMNS + n] * rows[visit - m + n, a]
            rows[visit, a] = value


@routine
def _times_root(series: Series, first: int, rows: Grid, a: int, out: Grid) -> None:
    """U times a column of one visit's rows."""
    for n in range(series.biomarkers):
        out[n] = 0.0
        for m in range(n, series.biomarkers):
            out[n] += series.table[first + m, TABLE_COLUMNS + n] * rows[first + m, a]


@routine
def unwhiten_across(series: Series, slopes: Grid, whitened: Grid, columns: int, by_across: Grid) -> None:
    """The same in reverse, on `slopes`. Adds E[weight (R^-1 e)(R^-1 e)'] to `by_across`, pair by pair."""
    count = series.biomarkers
    by_row, solved = local(1, count), local(1, count)
    for first in range(0, series.visits, count):
        for a in range(columns):
            _times_root(series, first, slopes, a, by_row)
            _times_root(series, first, whitened, a, solved)
            for m in range(count):
                slopes[first + m, a] = by_row[m]
                for n in range(m):
                    by_across[m * (m - 1) // 2 + n] -= by_row[m] * solved[n]


@routine
def score_across(series: Series, share: Lanes, by_across: Grid, out: Grid) -> None:
    """Each correlation's score: what `unwhiten_across` gathered, less the entries of R^-1."""
    count = series.biomarkers
    for m in range(count):
        for n in range(m):
            score = share * by_across[m * (m - 1) // 2 + n]
            for first in range(0, series.visits, count):
                for k in range(m, count):
                    score -= series.table[first + k, TABLE_COLUMNS + m] * series.table[first + k, TABLE_COLUMNS + n]
            out[m * (m - 1) // 2 + n] = score
