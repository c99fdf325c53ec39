"""The one pass over a variant's dosages, which sums the subjects' rows. Only carriers and missing calls cost time.

A dosage between two genotypes gives its subject to both, in proportion.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import WIDTH, Grid, Lanes, every, view

Dosages = NDArray[Any]  # (variants, subjects) of int8 or float32, with -9 or NaN where missing

_TILE = 1024  # subjects whose rows stay in the cache while the variants pass
_RUN = 32  # subjects who are skipped at once if none is a carrier
_LOOK = 256  # subjects who show which allele is the rarer. That changes the time taken, and no result


class Sums(NamedTuple):
    """By variant. They count the other allele where `flipped`."""

    flipped: NDArray[np.bool_]
    counts: Floats  # (variants, 3): of those with 0, 1 and 2 copies
    powers: Floats  # (variants, 3): the sums of the dosage, its square and its cube
    rows: Floats  # (variants, 3, columns): the sum of their rows

    def take(self, index: Any) -> "Sums":
        return Sums(*(part[index] for part in self))


def in_lanes(columns: list[Floats], order: Ints) -> Floats:
    """(groups of columns, subjects in this order, WIDTH)"""
    rows = lanes.empty(-(-len(columns) // WIDTH), len(order))
    rows.fill(0)
    for j, column in enumerate(columns):
        rows[j // WIDTH, :, j % WIDTH] = column[order]
    return rows


def sums_of(dosages: Dosages, rows: Floats, total: Floats) -> Sums:
    some = dosages[:, :: max(dosages.shape[1] // _LOOK, 1)]
    flipped = (some > 1).sum(axis=1) > (np.abs(some) < 1).sum(axis=1)
    found, scalars = np.zeros((len(dosages), 3, len(total))), np.zeros((len(dosages), 5))
    space = np.empty((3, _TILE + 1), np.uint32), np.empty((3, _TILE + 1))
    _add_up(dosages, (2 * flipped).astype(dosages.dtype), rows, *space, found, scalars)
    counts = scalars[:, :3].copy()
    for sums, everyone in ((found, total), (counts, dosages.shape[1])):
        sums[:, 1] -= 2 * sums[:, 2]
        sums[:, 0] = everyone - sums.sum(axis=1)
    found[counts < 1e-6] = 0  # what rounding leaves in a class that is empty
    return Sums(flipped, counts, scalars[:, [1, 3, 4]], found)


@routine
def _weighted_sum(table: Grid, who: NDArray[np.uint32], weights: Floats, count: int) -> Lanes:
    even, odd = every(0.0), every(0.0)
    for pair in range(count // 2):
        j = np.uint64(2 * pair)
        even += weights[j] * table[who[j]]
        odd += weights[j + np.uint64(1)] * table[who[j + np.uint64(1)]]
    if count % 2:
        even += weights[count - 1] * table[who[count - 1]]
    return even + odd


@kernel
def _add_up(
    dosages: Dosages,
    usual: Dosages,
    rows: Floats,
    who: NDArray[np.uint32],
    weights: Floats,
    out: Floats,
    scalars: Floats,
) -> None:
    """Three sums of rows: of the missing, times the dosage d, and times max(d - 1, 0). `scalars` has those three
    weights' sums, then those of d^2 and d^3. Indices are unsigned, which spares numba's test for a negative one.
    """
    (groups, subjects, _), zero = rows.shape, np.uint64(0)
    weights[0, :] = 1.0
    absent, carriers, doubles, copies, seconds = who[0], who[1], who[2], weights[1], weights[2]
    for start in range(0, subjects, _TILE):
        for variant in range(len(dosages)):
            calls, common, found = dosages[variant, start : start + _TILE], usual[variant], zero
            for first in range(0, len(calls), _RUN):
                run, differs = calls[first : first + _RUN], False
                for j in range(len(run)):
                    differs |= run[j] != common
                if differs:
                    for j in range(len(run)):
                        carriers[found] = first + j
                        found += np.uint64(run[j] != common)
            missing, twice, plain, beyond, squares, cubes = zero, zero, 0.0, 0.0, 0.0, 0.0
            for j in range(found):
                subject = carriers[j]
                known = calls[subject] > -1
                d = abs(np.float64(calls[subject]) - common) if known else 0.0
                copies[j], absent[missing], doubles[twice], seconds[twice] = d, subject, subject, d - 1
                missing, twice = missing + np.uint64(not known), twice + np.uint64(d > 1)
                plain, squares, cubes = plain + d, squares + d * d, cubes + d * d * d
            for j in range(twice):
                beyond += seconds[j]
            for j, value in enumerate((np.float64(missing), plain, beyond, squares, cubes)):
                scalars[variant, j] += value
            sums = view(out, 3 * variant, groups)
            for group in range(groups):
                table = view(rows, group * subjects + start, 1)
                for kind, count in enumerate((missing, found, twice)):
                    sums[kind, group] += _weighted_sum(table, who[kind], weights[kind], np.int64(count))
