"""Tables of visits or time points, packed a block of subjects at a time, and linear algebra on their columns."""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.compile import kernel, routine
from jmh_polars.kernels.lanes import Grid, every, local, view


class Table(NamedTuple):
    """Columns are numbered fixed first. A lane with fewer rows than its block is padded with rows of no weight."""

    offsets: Ints  # block b owns rows offsets[b]:offsets[b + 1], at least one
    fixed: Floats  # (blocks, columns, WIDTH): one value a subject
    varying: Floats  # (rows, columns, WIDTH)


class Entries(NamedTuple):
    """A sparse bilinear form: output[i] += coefficient * slot[j] * column[k] for each (i, j, k) in `places`."""

    places: Ints  # (entries, 3)
    coefficients: Floats


@routine
def clear(grid: Grid, cells: int) -> None:
    for cell in range(cells):
        grid[cell] = 0.0


@routine
def combine(table: Table, block: int, coefficients: Floats, out: Grid) -> None:
    """Fill `out`, as a (rows, targets) matrix, with the block's columns times coefficients (targets, columns)."""
    rows, targets = table.offsets[block + 1] - table.offsets[block], coefficients.shape[0]
    n_fixed, n_varying = table.fixed.shape[1], table.varying.shape[1]
    fixed, varying = view(table.fixed, block, n_fixed), view(table.varying, table.offsets[block], n_varying)
    for target in range(targets):
        shared = every(0.0)
        for column in range(n_fixed):
            shared += coefficients[target, column] * fixed[column]
        for row in range(rows):
            out[row * targets + target] = shared
        for column in range(n_varying):
            coefficient = coefficients[target, n_fixed + column]
            if coefficient != 0:
                for row in range(rows):
                    out[row * targets + target] += coefficient * varying[row, column]


@routine
def project(table: Table, block: int, entries: Entries, values: Grid, slots: int, out: Grid) -> None:
    """Add the form of `values` (rows, slots) and the block's columns, summed over rows, to `out`."""
    rows, n_fixed = table.offsets[block + 1] - table.offsets[block], table.fixed.shape[1]
    fixed, varying = (
        view(table.fixed, block, n_fixed),
        view(table.varying, table.offsets[block], table.varying.shape[1]),
    )
    totals = local(1, slots)
    for slot in range(slots):
        total = every(0.0)
        for row in range(rows):
            total += values[row * slots + slot]
        totals[slot] = total
    for entry in range(len(entries.coefficients)):
        slot, column = entries.places[entry, 1], entries.places[entry, 2]
        if column < n_fixed:
            total = totals[slot] * fixed[column]
        else:
            total = every(0.0)
            for row in range(rows):
                total += values[row * slots + slot] * varying[row, column - n_fixed]
        out[entries.places[entry, 0]] += entries.coefficients[entry] * total


@kernel
def contract(table: Table, entries: Entries, values: Floats, out: Floats) -> None:
    """Add the form of `values` (rows, slots, WIDTH) and the columns, row by row, to `out` (rows, outputs, WIDTH)."""
    n_fixed = table.fixed.shape[1]
    fixed, varying = view(table.fixed, 0, n_fixed), view(table.varying, 0, table.varying.shape[1])
    slots, outputs = view(values, 0, values.shape[1]), view(out, 0, out.shape[1])
    for block in range(len(table.offsets) - 1):
        for row in range(table.offsets[block], table.offsets[block + 1]):
            for entry in range(len(entries.coefficients)):
                slot, column = entries.places[entry, 1], entries.places[entry, 2]
                value = fixed[block, column] if column < n_fixed else varying[row, column - n_fixed]
                outputs[row, entries.places[entry, 0]] += entries.coefficients[entry] * slots[row, slot] * value


@kernel
def add_products(values: Floats, weights: Floats, out: Floats) -> None:
    """Add sum_row weight * value_i * value_j to the lower triangle of `out` (columns, columns, WIDTH)."""
    columns = values.shape[1]
    x, weight, sums = view(values, 0, columns), view(weights, 0, 1), view(out, 0, columns)
    for first in range(0, len(values), 8):  # a few rows at a time, so that they stay in cache and sums in registers
        for i in range(columns):
            for j in range(i + 1):
                total = sums[i, j]
                for row in range(first, min(first + 8, len(values))):
                    total += weight[row] * x[row, i] * x[row, j]
                sums[i, j] = total
