"""The two ends of every risk-set sum: reading a forward scan over an interval, and feeding a reverse scan from one.

A cell is a stretch of one subject's follow-up. For cause k it covers the jumps lower[cell, k] < l <= upper[cell, k],
counted from 1; a bound of 0 means the start of the scan. Each cell has one row for each of its time points.
"""

from jmh_polars.arrays import Bounds, Floats, Ints
from jmh_polars.kernels.machine.compile import kernel
from jmh_polars.kernels.machine.lanes import WIDTH


@kernel
def read_intervals(scans: Floats, lower: Bounds, upper: Bounds, out: Floats) -> None:
    """Fill `out` (rows, causes, columns, WIDTH) from forward scans (columns, points, 1 + jumps)."""
    columns, points, _ = scans.shape
    for cell in range(len(upper)):
        for cause in range(upper.shape[1]):
            for column in range(columns):
                for point in range(points):
                    for lane in range(WIDTH):
                        end = scans[column, point, upper[cell, cause, lane]]
                        start = scans[column, point, lower[cell, cause, lane]]
                        out[cell * points + point, cause, column, lane] = end - start


@kernel
def mark_intervals(values: Floats, weights: Floats, lower: Bounds, upper: Bounds, marks: Floats) -> None:
    """Add weighted `values` (rows, causes, columns or more, WIDTH) to `marks` (columns, points, 1 + jumps).

    A value goes in at its cell's last jump and out before its first, so the marks' reverse scan is the risk-set sum.
    """
    columns, points, _ = marks.shape
    for cell in range(len(upper)):
        for cause in range(upper.shape[1]):
            for column in range(columns):
                for point in range(points):
                    for lane in range(WIDTH):
                        start, end = lower[cell, cause, lane], upper[cell, cause, lane]
                        if end > 0:
                            value = weights[cell, lane] * values[cell * points + point, cause, column, lane]
                            marks[column, point, end] += value
                            if start > 0:
                                marks[column, point, start] -= value


@kernel
def sum_intervals(scans: Floats, values: Floats, cells: Ints, lower: Bounds, upper: Bounds, out: Floats) -> None:
    """Add to `out` (blocks, causes, WIDTH, columns) each subject's sum over its time points of value * scans' increase.

    `scans` is (1 + jumps, points, columns), `values` as in `mark_intervals`, and block b owns cells[b]:cells[b + 1].
    """
    _, points, columns = scans.shape
    for block in range(len(out)):
        for cell in range(cells[block], cells[block + 1]):
            for cause in range(upper.shape[1]):
                for lane in range(WIDTH):
                    start, end = lower[cell, cause, lane], upper[cell, cause, lane]
                    for point in range(points if end > 0 else 0):
                        value = values[cell * points + point, cause, 0, lane]
                        for column in range(columns):
                            out[block, cause, lane, column] += value * (
                                scans[end, point, column] - scans[start, point, column]
                            )
