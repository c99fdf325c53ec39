"""Small positive definite systems, one for each lane."""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, maximum, sqrt


@routine
def inverse_root(matrix: Grid, n: int, floor: float, out: Grid) -> Lanes:
    """Fill the upper triangle of `out` so that out out' = matrix^-1, and return its determinant.

    The lower triangle of `matrix` is read and spoilt. Cholesky pivots are raised to `floor`.
    """
    determinant = every(1.0)
    for i in range(n):
        pivot = matrix[i, i]
        for j in range(i):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value * out[j, j]
            pivot -= matrix[i, j] * matrix[i, j]
        out[i, i] = 1 / sqrt(maximum(pivot, floor))
        determinant *= out[i, i]
        for j in range(i):
            value = every(0.0)
            for k in range(j, i):
                value -= matrix[i, k] * out[j, k]
            out[j, i] = value * out[i, i]
    return determinant


@routine
def solve(root: Grid, n: int, vector: Grid) -> Lanes:
    """Replace `vector` by root root' vector, and return the squared length of root' vector."""
    length = every(0.0)
    for i in range(n - 1, -1, -1):
        value = every(0.0)
        for j in range(i + 1):
            value += root[j, i] * vector[j]
        vector[i] = value
        length += value * value
    for j in range(n):
        value = every(0.0)
        for i in range(j, n):
            value += root[j, i] * vector[i]
        vector[j] = value
    return length
