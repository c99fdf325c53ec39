"""Several biomarkers with normal residuals and no slopes in omega: the visits reduce to sums for each pair of them.

Each biomarker's rows are whitened in columns of their own. At a node biomarker m is scaled by f_m = exp(-omega_m / 2),
so the sum of squares is that over m >= n of f_m f_n point' S_mn point. No node then loops over the visits.
"""

from typing import NamedTuple

from jmh_polars.kernels.conditional import least_squares
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, within
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.residuals.innovations import (
    Whitening,
    fill_innovations,
    open_innovations,
    score_innovations,
    score_whitening,
)
from jmh_polars.kernels.residuals.interface import Residuals
from jmh_polars.kernels.tables import PackedTable, clear
from jmh_polars.kernels.workspace import FACTOR, LOG_VARIANCE, PRESENT, Work

# For each pair, `work.innovations.pairs` has these rows: S's lower triangle, that of E[f_m f_n point point'],
# and, for the pair (m, m), f_m and its number of readings.
SUMS, MOMENTS, OWN = range(3)


@routine
def _of_pair(work: Work, m: int, n: int, kind: int) -> Grid:
    return within(work.innovations.pairs, ((m * work.biomarkers + n) * 3 + kind) * work.size * work.size, work.size)


@routine
def _sum_pairs(work: Work) -> None:
    size, rows = work.size, work.innovations.whitened
    for m in range(work.biomarkers):
        count = every(0.0)
        for visit in range(m, work.visits, work.biomarkers):
            count += work.columns[visit, PRESENT]
        if size > 1:
            _of_pair(work, m, m, OWN)[1] = count
        for n in range(m + 1):
            sums = _of_pair(work, m, n, SUMS)
            clear(_of_pair(work, m, n, MOMENTS), size * size)
            for a in range(size):
                for b in range(a + 1):
                    total = every(0.0)
                    for visit in range(work.visits):
                        total += rows[visit, m * size + a] * rows[visit, n * size + b]
                        if n < m:
                            total += rows[visit, n * size + a] * rows[visit, m * size + b]
                    sums[a, b] = total


@routine
def _scale_pairs(work: Work) -> Lanes:
    """Fill `work.squares` at the outer effects in `work.mean`. Returns what they add to the sum of log variances."""
    log_variances = every(0.0)
    clear(work.squares, work.size * work.size)
    for m in range(work.biomarkers):
        shift, own = every(0.0), _of_pair(work, m, m, OWN)
        for a in range(1, 1 + work.outer):
            shift += work.log_variance[m, a] * work.mean[a]
        own[0] = exp(-0.5 * shift)
        if work.outer > 0:
            log_variances += own[1] * shift
        for n in range(m + 1):
            scale, sums = own[0] * _of_pair(work, n, n, OWN)[0], _of_pair(work, m, n, SUMS)
            for a in range(work.size):
                for b in range(a + 1):
                    work.squares[a, b] += scale * sums[a, b]
    return log_variances


@routine
def _add_pairs_node(work: Work, node: Grid, out: Grid) -> None:
    """Add an outer node's moments. The scores of a biomarker's loadings on the outer effects go in its first row."""
    for m in range(work.biomarkers):
        for n in range(m + 1):
            scale, squares = _of_pair(work, m, m, OWN)[0] * _of_pair(work, n, n, OWN)[0], every(0.0)
            sums, moments = _of_pair(work, m, n, SUMS), _of_pair(work, m, n, MOMENTS)
            for a in range(work.size):
                for b in range(a + 1):
                    moment = scale * node[a, b]
                    moments[a, b] += moment
                    squares += (1 if a == b else 2) * sums[a, b] * moment
            for c in range(1, 1 + work.outer):
                out[m, work.size + c] += 0.25 * squares * work.mean[c]
                out[n, work.size + c] += 0.25 * squares * work.mean[c]


@routine
def _fill_slopes(work: Work) -> None:
    """Fill `work.innovations.slopes` from the moments of all nodes."""
    size, width = work.size, work.biomarkers * work.size
    for column in range(width):
        m, a = divmod(column, size)
        for other in range(width):
            n, b = divmod(other, size)
            moment = _of_pair(work, max(m, n), min(m, n), MOMENTS)[max(a, b), min(a, b)]
            for visit in range(work.visits):
                work.innovations.slopes[visit, column] -= moment * work.innovations.whitened[visit, other]


@part(Residuals)
class Paired(NamedTuple):
    whitening: Whitening

    def open_visits(self, visits: PackedTable, block: int, work: Work) -> None:
        open_innovations(work, self.whitening)

    def sum_visits(self, work: Work) -> None:
        fill_innovations(work, self.whitening, work.size * work.biomarkers)
        _sum_pairs(work)
        work.totals[FACTOR] = 1.0

    def fit_other_effects(self, work: Work) -> tuple[Lanes, Lanes]:
        log_variances = work.totals[LOG_VARIANCE] + _scale_pairs(work)
        squares, determinant = least_squares(work, every(1.0))
        return squares + log_variances, determinant

    def add_outer_node(self, work: Work, node: Grid, out: Grid) -> None:
        _add_pairs_node(work, node, out)

    def score_visits(self, work: Work, out: Grid) -> None:
        _fill_slopes(work)
        score_innovations(work, self.whitening, work.size * work.biomarkers, out)
        for visit in range(work.visits):
            m = visit % work.biomarkers
            out[visit, work.size + 1 + work.outer] += work.precision[visit] * _of_pair(work, m, m, MOMENTS)[0, 0]

    def score_parameters(self, work: Work, share: Lanes, scores: Grid) -> None:
        score_whitening(work, self.whitening, share, every(0.0), scores)
