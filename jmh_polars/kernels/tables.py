"""Tables of visits or time points, packed a block of subjects at a time, and linear algebra on their columns."""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, across, every, local, view, where

TILE = 24  # rows


class PackedTable(NamedTuple):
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
def combine(table: PackedTable, block: int, coefficients: Floats, out: Grid) -> None:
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
def project(table: PackedTable, block: int, entries: Entries, values: Grid, slots: int, out: Grid) -> None:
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
def contract(table: PackedTable, entries: Entries, values: Floats, out: Floats) -> None:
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
def add_by_subject(offsets: Ints, left: Floats, right: Floats, out: Floats) -> None:
    """Add each row's left_i * right_j to `out` (blocks, causes, i, j, WIDTH). Both are (rows, causes, any, WIDTH)."""
    causes, n_left, n_right = left.shape[1], left.shape[2], right.shape[2]
    for block in range(len(offsets) - 1):
        sums = view(out, block * causes * n_left, n_right)
        for row in range(offsets[block], offsets[block + 1]):
            a, b = view(left, row * causes, n_left), view(right, row * causes, n_right)
            for cause in range(causes):
                for i in range(n_left):
                    for j in range(n_right):
                        sums[cause * n_left + i, j] += a[cause, i] * b[cause, j]


@kernel
def add_products(table: PackedTable, weights: Floats, whole: Floats, between: Floats) -> None:
    """Add sum_row weight * column_i * column_j to the lower triangle of `whole` (columns, columns, WIDTH).

    `between` gets the same for the varying columns alone, with each replaced by its subject's weighted mean.
    """
    n_fixed, n_varying = table.fixed.shape[1], table.varying.shape[1]
    fixed, varying, weight = view(table.fixed, 0, n_fixed), view(table.varying, 0, n_varying), view(weights, 0, 1)
    sums, of_means = view(whole, 0, n_fixed + n_varying), view(between, 0, n_varying)
    totals = local(1, n_fixed + n_varying)  # of weight * column over a subject's rows
    for block in range(len(table.offsets) - 1):
        start, end, mass = table.offsets[block], table.offsets[block + 1], every(0.0)
        clear(totals, n_fixed + n_varying)
        for row in range(start, end):
            mass += weight[row]
            for i in range(n_varying):
                weighted = weight[row] * varying[row, i]
                totals[n_fixed + i] += weighted
                for j in range(i + 1):
                    sums[n_fixed + i, n_fixed + j] += weighted * varying[row, j]
        for i in range(n_fixed + n_varying):
            if i < n_fixed:
                totals[i] = mass * fixed[block, i]
            for j in range(min(i + 1, n_fixed)):
                sums[i, j] += totals[i] * fixed[block, j]
            for j in range(n_fixed, i + 1):
                of_means[i - n_fixed, j - n_fixed] += where(abs(mass) > 0, totals[i] * totals[j] / mass, 0.0)


@kernel
def add_crossed(values: Floats, weights: Floats, space: Floats, out: Floats) -> None:
    """Add sum weight * value_i * value_j, over the rows and lanes of `values`, to the lower triangle of `out`.

    A tile of rows stays in the cache, in `space`, and three i at a time in the registers. `out` has two spare rows.
    """
    columns, weight = values.shape[1], view(weights, 0, 1)
    tile, weighted = view(space, 0, TILE), local(3, TILE)
    for first in range(0, len(values), TILE):
        rows, value = min(TILE, len(values) - first), view(values, first, columns)
        for row in range(rows):
            for i in range(columns):
                tile[i, row] = value[row, i]
        for i in range(0, columns, 3):
            for k in range(3):
                for row in range(rows):
                    weighted[k, row] = weight[first + row] * tile[min(i + k, columns - 1), row]
            for j in range(min(i + 3, columns)):
                a, b, c = every(0.0), every(0.0), every(0.0)
                for row in range(rows):
                    other = tile[j, row]
                    a, b, c = a + weighted[0, row] * other, b + weighted[1, row] * other, c + weighted[2, row] * other
                out[i, j] += across(a)
                out[i + 1, j] += across(b)
                out[i + 2, j] += across(c)
