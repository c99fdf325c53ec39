"""Whiten the errors of the biomarkers of one visit, and join that to the whitening in time.

With R the correlation of those that were read, and U U' = R^-1 for an upper triangular U, the innovations are U' e.
Row m of a visit keeps column m of U after the filter's own columns.
"""

from jmh_polars.kernels.linear import inverse_root
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, local, log
from jmh_polars.kernels.residuals.correlation import unwhiten, whiten
from jmh_polars.kernels.workspace import CONSTANT, FILTER_COLUMNS, Law, Work

_LEAST_PIVOT = 1e-12


@routine
def prepare_across(work: Work, law: Law) -> None:
    count = work.biomarkers
    matrix, root = local(count, count), local(count, count)
    for first in range(0, work.visits, count):
        for m in range(count):
            for n in range(m):
                matrix[m, n] = law.across[m, n] * work.columns[first + m, 0] * work.columns[first + n, 0]
            matrix[m, m] = 1.0
        work.totals[CONSTANT] += log(inverse_root(matrix, count, _LEAST_PIVOT, root))
        for m in range(count):
            for n in range(m + 1):
                work.filter[first + m, FILTER_COLUMNS + n] = root[n, m]


@routine
def whiten_rows(work: Work, law: Law, columns: int) -> None:
    """Replace the standardised rows in `work.whitened` by their innovations."""
    if law.correlated:
        whiten(work, work.whitened, work.predicted, columns)
    if law.joined:
        for visit in range(work.visits):
            m = visit % work.biomarkers
            for a in range(columns):
                work.serial[visit, a], value = work.whitened[visit, a], every(0.0)
                for n in range(m + 1):
                    value += work.filter[visit, FILTER_COLUMNS + n] * work.serial[visit - m + n, a]
                work.whitened[visit, a] = value


@routine
def _times_root(work: Work, first: int, rows: Grid, a: int, out: Grid) -> None:
    """U times a column of one visit's rows."""
    for n in range(work.biomarkers):
        out[n] = 0.0
        for m in range(n, work.biomarkers):
            out[n] += work.filter[first + m, FILTER_COLUMNS + n] * rows[first + m, a]


@routine
def unwhiten_rows(work: Work, law: Law, columns: int, by_across: Grid) -> None:
    """The same in reverse, on `work.pull`. Adds E[weight (R^-1 e)(R^-1 e)'] to `by_across`, pair by pair."""
    count = work.biomarkers
    if law.joined:
        pulled, solved = local(1, count), local(1, count)
        for first in range(0, work.visits, count):
            for a in range(columns):
                _times_root(work, first, work.pull, a, pulled)
                _times_root(work, first, work.whitened, a, solved)
                for m in range(count):
                    work.pull[first + m, a] = pulled[m]
                    for n in range(m):
                        by_across[m * (m - 1) // 2 + n] -= pulled[m] * solved[n]
    if law.correlated:
        unwhiten(work, work.pull, work.serial if law.joined else work.whitened, work.predicted, columns)


@routine
def score_across(work: Work, share: Lanes, by_across: Grid, out: Grid) -> None:
    """Each correlation's score: what `unwhiten_rows` gathered, less the entries of R^-1."""
    count = work.biomarkers
    for m in range(count):
        for n in range(m):
            score = share * by_across[m * (m - 1) // 2 + n]
            for first in range(0, work.visits, count):
                for k in range(m, count):
                    score -= work.filter[first + k, FILTER_COLUMNS + m] * work.filter[first + k, FILTER_COLUMNS + n]
            out[m * (m - 1) // 2 + n] = score
