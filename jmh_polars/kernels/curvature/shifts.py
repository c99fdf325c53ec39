"""The first and second derivatives of a subject's log likelihood by its shifts, given the effects."""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, view
from jmh_polars.kernels.workspace import Work


class Shifts(NamedTuple):
    """Those of the residuals, of the log variances, then of each cause: a constant and the points' varying columns."""

    columns: Ints  # the visits' varying column of each of the first two kinds. Column 0 is the constant
    of_residuals: int
    of_a_cause: int
    space: Floats  # (GRIDS * the most visits or terms, the most shifts of either table + 1, WIDTH)
    polynomials: Floats  # space for `normal`: (shifts of the visits * (as many + 1), size * size, WIDTH)


GRIDS, SPARE = 5, 4


@routine
def grid(work: Work, shifts: Shifts, number: int) -> Grid:
    return view(shifts.space, number * max(work.visits, work.terms), shifts.space.shape[1])


@routine
def dot(left: Grid, a: int, right: Grid, b: int, rows: int) -> Lanes:
    total = every(0.0)
    for row in range(rows):
        total += left[row, a] * right[row, b]
    return total


@routine
def derive_hazards(work: Work, shifts: Shifts, columns: Grid, causes: int, first: Grid, second: Grid) -> None:
    """For each cause, sum (events - expected) c into `first` and -expected c c' into `second`, for columns c."""
    count, expected = shifts.of_a_cause, grid(work, shifts, SPARE)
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
                second[at + m, at + n] = -dot(expected, 1, columns, n - 1, times)
