"""The first and second derivatives of a subject's log likelihood by its shifts, given the effects."""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, sqrt, view
from jmh_polars.kernels.residuals.correlation import unwhiten, whiten
from jmh_polars.kernels.residuals.tails import BASE, EXTENDS, WEIGHT
from jmh_polars.kernels.workspace import FACTOR, Law, Work


class Shifts(NamedTuple):
    """Those of the residuals, of the log variances, then of each cause: a constant and the points' varying columns."""

    columns: Ints  # the visits' varying column of each of the first two kinds. Column 0 is the constant
    of_residuals: int
    of_a_cause: int
    space: Floats  # (GRIDS * the most visits or terms, the most shifts of either table + 1, WIDTH)
    polynomials: Floats  # space for `normal`: (shifts of the visits * (as many + 1), size * size, WIDTH)


GRIDS = 5


@routine
def _grid(work: Work, shifts: Shifts, number: int) -> Grid:
    return view(shifts.space, number * max(work.visits, work.terms), shifts.space.shape[1])


@routine
def _dot(left: Grid, a: int, right: Grid, b: int, rows: int) -> Lanes:
    total = every(0.0)
    for row in range(rows):
        total += left[row, a] * right[row, b]
    return total


@routine
def scale_visits(work: Work, shifts: Shifts) -> None:
    """At an outer node: column 1 + m of the first grid is the slope of each standardised residual e by shift m."""
    slopes = _grid(work, shifts, 0)
    for visit in range(work.visits):
        scale = sqrt(work.precision[visit] * work.totals[FACTOR])
        for m in range(shifts.of_residuals):
            slopes[visit, 1 + m] = scale * work.columns[visit, shifts.columns[m]]


@routine
def _weigh_innovations(work: Work, law: Law, shifts: Shifts, second: Grid) -> tuple[Grid, Grid, Grid]:
    """The innovations z with their slopes, the same times their weights, and -d log density / d e.

    Under t errors, also start `second` at 2 weight / (df + Q) (z' slope)(z' slope), summed over units.
    """
    count, slopes = len(shifts.columns), _grid(work, shifts, 0)
    whitened, weighted, pull, spare = (
        _grid(work, shifts, 1),
        _grid(work, shifts, 2),
        _grid(work, shifts, 3),
        _grid(work, shifts, 4),
    )
    for visit in range(work.visits):
        for m in range(1 + count):
            whitened[visit, m] = slopes[visit, m]
    if law.correlated:
        whiten(work, whitened, spare, 1 + count)
    for visit in range(work.visits):
        weight = work.filter[visit, WEIGHT] if law.df > 0 else every(1.0)
        for m in range(1 + count):
            weighted[visit, m] = weight * whitened[visit, m]
        pull[visit, 0] = weighted[visit, 0]
    if law.correlated:
        unwhiten(work, pull, whitened, spare, 1)
    if law.df > 0:
        for visit in range(work.visits):
            ends = 1 - work.filter[visit + 1, EXTENDS] if visit + 1 < work.visits else every(1.0)
            share = ends * work.filter[visit, WEIGHT] / (0.5 * law.df * work.filter[visit, BASE])
            for m in range(1, 1 + count):
                spare[visit, m] = whitened[visit, 0] * whitened[visit, m]
                if visit > 0:
                    spare[visit, m] += work.filter[visit, EXTENDS] * spare[visit - 1, m]
                pull[visit, m] = share * spare[visit, m]
        for m in range(count):
            for n in range(m + 1):
                second[m, n] = _dot(pull, 1 + m, spare, 1 + n, work.visits)
    return whitened, weighted, pull


@routine
def derive_visits(work: Work, law: Law, shifts: Shifts, first: Grid, second: Grid) -> None:
    """Fill the visits' part of `first`, and of the lower triangle of `second`, at the latest node and under a law.

    A shift of the log variance by column c has d e = -c e / 2. So with any other shift it has d d e = -c (d e) / 2.
    """
    count, slopes = len(shifts.columns), _grid(work, shifts, 0)
    for visit in range(work.visits):
        residual = work.residual[visit, 0]
        for a in range(1, work.size):
            residual += work.residual[visit, a] * work.point[a]
        slopes[visit, 0] = residual * slopes[visit, 1]
        for m in range(shifts.of_residuals, count):
            slopes[visit, 1 + m] = -0.5 * slopes[visit, 0] * work.columns[visit, shifts.columns[m]]
    whitened, weighted, pull = _weigh_innovations(work, law, shifts, second)
    for m in range(count):
        first[m] = -_dot(pull, 0, slopes, 1 + m, work.visits)
        if m >= shifts.of_residuals:
            first[m] -= 0.5 * _dot(work.columns, 0, work.columns, shifts.columns[m], work.visits)
        for n in range(m + 1):
            value = -_dot(weighted, 1 + m, whitened, 1 + n, work.visits)
            if m >= shifts.of_residuals:
                for visit in range(work.visits):
                    value += 0.5 * pull[visit, 0] * work.columns[visit, shifts.columns[m]] * slopes[visit, 1 + n]
            second[m, n] = second[m, n] + value if law.df > 0 else value


@routine
def derive_hazards(work: Work, shifts: Shifts, columns: Grid, causes: int, first: Grid, second: Grid) -> None:
    """The same for each cause: the sums of (events - expected) c, and of -expected c c'. `columns` are the points'."""
    count, expected = shifts.of_a_cause, _grid(work, shifts, 4)
    times = work.terms // max(causes, 1)
    for cause in range(causes):
        at, excess, total = len(shifts.columns) + cause * count, every(0.0), every(0.0)
        for time in range(times):
            term = time * causes + cause
            expected[time, 0] = work.exposure[term] * work.rate[term]
            excess, total = excess + work.events[term], total + expected[time, 0]
        first[at], second[at, at] = excess - total, -total
        for m in range(1, count):
            excess, total = every(0.0), every(0.0)
            for time in range(times):
                expected[time, 1] = expected[time, 0] * columns[time, m - 1]
                excess, total = (
                    excess + work.events[time * causes + cause] * columns[time, m - 1],
                    total + expected[time, 1],
                )
            first[at + m], second[at + m, at] = excess - total, -total
            for n in range(1, m + 1):
                second[at + m, at + n] = -_dot(expected, 1, columns, n - 1, times)
