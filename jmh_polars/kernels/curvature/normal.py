"""The visits' derivatives by the shifts, for independent normal residuals. They are then polynomials in the point.

With p a visit's precision, r its residual's loadings, and c and d two shifts' columns, each pair of shifts needs one of
sum p c d, sum p c d r and sum p c d r r', as none, one or both shift the log variance. No node loops over the visits.
"""

from jmh_polars.kernels.curvature.shifts import Shifts
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, view
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import FACTOR, Work


@routine
def sum_polynomials(work: Work, shifts: Shifts) -> None:
    """Row (m, n) has those coefficients. Row (m, last) has sum p c r for a shift of the residuals, else sum c."""
    count, size = len(shifts.columns), work.size
    for m in range(count):
        alone = view(shifts.polynomials, m * (count + 1) + count, size * size)
        clear(alone, size)
        for visit in range(work.visits):
            column = work.columns[visit, shifts.columns[m]]
            if m < shifts.of_residuals:
                for a in range(size):
                    alone[a] += work.precision[visit] * column * work.residual[visit, a]
            else:
                alone[0] += column
        for n in range(m + 1):
            sums = view(shifts.polynomials, m * (count + 1) + n, size * size)
            clear(sums, size * size if m >= shifts.of_residuals else 1)
            for visit in range(work.visits):
                weight = (
                    work.precision[visit]
                    * work.columns[visit, shifts.columns[m]]
                    * work.columns[visit, shifts.columns[n]]
                )
                if m < shifts.of_residuals:
                    sums[0] += weight
                    continue
                for a in range(size):
                    weighted = weight * work.residual[visit, a]
                    if n < shifts.of_residuals:
                        sums[a] += weighted
                    else:
                        for b in range(a + 1):
                            sums[a * size + b] += weighted * work.residual[visit, b]


@routine
def _linear(work: Work, sums: Grid) -> Lanes:
    value = sums[0]
    for a in range(1, work.size):
        value += sums[a] * work.point[a]
    return work.totals[FACTOR] * value


@routine
def _half_quadratic(work: Work, sums: Grid) -> Lanes:
    value = every(0.0)
    for a in range(work.size):
        row = 0.5 * sums[a * work.size + a] * work.point[a]
        for b in range(a):
            row += sums[a * work.size + b] * work.point[b]
        value += row * work.point[a]
    return work.totals[FACTOR] * value


@routine
def derive_normal(work: Work, shifts: Shifts, first: Grid, second: Grid) -> None:
    """Fill the visits' part of `first`, and of the lower triangle of `second`, at the latest node."""
    count, width = len(shifts.columns), work.size * work.size
    for m in range(count):
        for n in range(m + 1):
            sums = view(shifts.polynomials, m * (count + 1) + n, width)
            if m < shifts.of_residuals:
                second[m, n] = -work.totals[FACTOR] * sums[0]
            else:
                second[m, n] = _linear(work, sums) if n < shifts.of_residuals else -_half_quadratic(work, sums)
        alone = view(shifts.polynomials, m * (count + 1) + count, width)
        if m < shifts.of_residuals:
            first[m] = -_linear(work, alone)
        else:  # the first shift of the log variance is the constant one
            first[m] = -second[m, shifts.of_residuals] - 0.5 * alone[0]
