"""Weighted sums of products over packed rows. None goes through BLAS, whose bits can depend on its threads."""

from collections.abc import Sequence

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.tables import TILE, PackedTable, add_crossed, add_products

_MANY = 48


def products(values: Floats, weights: Floats) -> Floats:
    """sum of weight * value value' over the rows and lanes of (rows, columns, WIDTH) values."""
    columns = values.shape[1]
    sums = np.zeros((columns + 2, columns))
    add_crossed(np.ascontiguousarray(values), np.ascontiguousarray(weights), lanes.empty(columns, TILE), sums)
    lower = np.tril(sums[:columns])
    return lower + np.tril(lower, -1).T


def table_products(table: PackedTable, weights: Floats) -> tuple[Floats, Floats]:
    """The same for a table's columns, and the part of it that comes from rows about their subjects' means."""
    fixed, varying = table.fixed.shape[1], table.varying.shape[1]
    if fixed > _MANY:  # their products go quicker by tiles
        own, within = table_products(table._replace(fixed=table.fixed[:, :0].copy()), weights)
        mass, totals = (
            np.add.reduceat(rows, table.offsets[:-1]) for rows in (weights, table.varying * weights[:, None])
        )
        crossed = np.einsum("bfw,bvw->fv", table.fixed, totals)
        return np.block([[products(table.fixed, mass), crossed], [crossed.T, own]]), np.pad(within, (fixed, 0))
    sums, between = lanes.empty(fixed + varying, fixed + varying), lanes.empty(varying, varying)
    sums[:] = between[:] = 0
    add_products(table, np.ascontiguousarray(weights), sums, between)
    whole, within = _symmetric(sums), np.zeros(sums.shape[:2])
    within[fixed:, fixed:] = whole[fixed:, fixed:] - _symmetric(between)
    return whole, within


def _symmetric(lower: Floats) -> Floats:
    half = lower.sum(axis=2)
    half.flat[:: len(half) + 1] /= 2
    return half + half.T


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
