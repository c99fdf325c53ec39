"""The visits' derivatives by the shifts, for residuals that are whitened or weighted."""

from jmh_polars.kernels.curvature.shifts import SPARE, Shifts, dot, grid
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, sqrt
from jmh_polars.kernels.residuals.filter import Series, unwhiten, whiten
from jmh_polars.kernels.workspace import FACTOR, PRESENT, Work

# In each of these grids, column 0 is of the standardised residuals e, and column 1 + m of their slopes by shift m.
_PLAIN, WHITENED, _WEIGHTED, _BY_RESIDUAL = range(4)


@routine
def scale_visits(work: Work, shifts: Shifts) -> None:
    """At an outer node: the slopes by the shifts of the residuals."""
    slopes = grid(work, shifts, _PLAIN)
    for visit in range(work.visits):
        scale = sqrt(work.precision[visit] * work.totals[FACTOR])
        for m in range(shifts.of_residuals):
            slopes[visit, 1 + m] = scale * work.columns[visit, shifts.columns[m]]


@routine
def derive_innovations(
    work: Work, series: Series, in_time: bool, weights: Grid, shifts: Shifts, first: Grid, second: Grid
) -> None:
    """`Residuals.derive_visits`, as if the innovations were normal with the precisions `weights[:, 0]`.

    A shift of the log variance by column c has d e = -c e / 2. So with any other shift it has d d e = -c (d e) / 2.
    """
    count, slopes, whitened = len(shifts.columns), grid(work, shifts, _PLAIN), grid(work, shifts, WHITENED)
    weighted, by_residual = grid(work, shifts, _WEIGHTED), grid(work, shifts, _BY_RESIDUAL)  # -d log density / d e
    for visit in range(work.visits):
        residual = work.residual[visit, 0]
        for a in range(1, work.size):
            residual += work.residual[visit, a] * work.point[a]
        slopes[visit, 0] = residual * slopes[visit, 1]
        for m in range(shifts.of_residuals, count):
            slopes[visit, 1 + m] = -0.5 * slopes[visit, 0] * work.columns[visit, shifts.columns[m]]
        for m in range(1 + count):
            whitened[visit, m] = slopes[visit, m]
    if in_time:
        whiten(series, whitened, grid(work, shifts, SPARE), 1 + count)
    for visit in range(work.visits):
        for m in range(1 + count):
            weighted[visit, m] = weights[visit, 0] * whitened[visit, m]
        by_residual[visit, 0] = weighted[visit, 0]
    if in_time:
        unwhiten(series, by_residual, whitened, grid(work, shifts, SPARE), 1)
    for m in range(count):
        first[m] = -dot(by_residual, 0, slopes, 1 + m, work.visits)
        if m >= shifts.of_residuals:
            first[m] -= 0.5 * dot(work.columns, PRESENT, work.columns, shifts.columns[m], work.visits)
        for n in range(m + 1):
            value = -dot(weighted, 1 + m, whitened, 1 + n, work.visits)
            if m >= shifts.of_residuals:
                for visit in range(work.visits):
                    value += 0.5 * by_residual[visit, 0] * work.columns[visit, shifts.columns[m]] * slopes[visit, 1 + n]
            second[m, n] = value
