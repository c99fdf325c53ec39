"""Weighted sums of products over packed rows. None goes through BLAS, whose bits can depend on its threads."""

from collections.abc import Sequence

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels import lanes
from jmh_polars.kernels.tables import Table, add_products


def products(values: Floats, weights: Floats) -> Floats:
    """sum of weight * value value' over the rows and lanes of (rows, columns, WIDTH) values."""
    sums = lanes.empty(values.shape[1], values.shape[1])
    sums.fill(0)
    add_products(np.ascontiguousarray(values), np.ascontiguousarray(weights), sums)
    lower = sums.sum(axis=2)
    return lower + np.tril(lower, -1).T


def table_products(table: Table, weights: Floats) -> tuple[Floats, Floats]:
    """The same for a table's columns: the part from the subjects' means, and the part from rows about those means."""
    first = table.offsets[:-1]
    mass = np.add.reduceat(weights, first)
    means = np.add.reduceat(table.varying * weights[:, None], first) / np.where(mass != 0, mass, 1)[:, None]
    between = products(np.concatenate([table.fixed, means], axis=1), mass)
    within, fixed = np.zeros_like(between), table.fixed.shape[1]
    within[fixed:, fixed:] = products(table.varying, weights) - between[fixed:, fixed:]
    return between, within


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """NumPy's, except that a matrix that is not finite gives NaN, which fails the step that needed it."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix)


def total(parts: Sequence[Floats]) -> Floats:
    """The sum, taken in order."""
    return sum(parts[1:], parts[0])


def dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))


def row_products(a: Floats, b: Floats) -> Floats:
    """a @ b.T for a few long rows."""
    return np.einsum("il,jl->ij", a, b)


def mix_rows(mix: Floats, rows: Floats) -> Floats:
    """mix @ rows for a few long rows."""
    return np.einsum("...i,il->...l", mix, rows)
