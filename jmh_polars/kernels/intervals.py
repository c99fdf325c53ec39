"""The two ends of every risk-set sum: reading a forward scan over an interval, and feeding a reverse scan from one.

A cell is a stretch of one subject's follow-up. For cause k it covers the jumps lower[cell, k] < l <= upper[cell, k],
counted from 1; a bound of 0 means the start of the scan. Each cell has one row for each of its time points.
"""

from jmh_polars.arrays import Bounds, Floats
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
