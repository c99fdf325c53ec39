"""The one pass over a variant's dosages, which sums the subjects' rows. Only carriers and missing calls cost time.

A dosage between two genotypes gives its subject to both, in proportion.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe import numbers
from numpy.typing import NDArray

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import WIDTH, Grid, Lanes, every, intrinsic, view

Dosages = NDArray[Any]  # (variants, subjects) of int8 or float32, with -9 or NaN where missing
Marks = NDArray[np.uint64]

trailing_zeros: Any = numbers.trailing_zeros  # its own annotation counts the typing context as an argument

_TILE = 512  # subjects whose rows stay in the cache while the variants pass
_WORD = 64  # subjects who are marked by the bits of one integer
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
    found, powers = np.zeros((len(dosages), 3, len(total))), np.zeros((len(dosages), 3, 3))
    _add_up(dosages, 2.0 * flipped, rows, np.empty((3, _TILE // _WORD), np.uint64), found, powers)
    counts = powers[:, :, 0].copy()
    for sums, everyone in ((found, total), (counts, dosages.shape[1])):
        sums[:, 1] -= 2 * sums[:, 2]
        sums[:, 0] = everyone - sums.sum(axis=1)
    found[counts < 1e-6] = 0  # what rounding leaves in a class that is empty
    return Sums(flipped, counts, powers[:, 1], found)


@intrinsic
def _classify(typing: Any, calls: Any, first: Any, common: Any) -> Any:
    """`_classify_each` for a whole word of calls, in a few vector instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(calls.dtype), _WORD)
        start = builder.gep(context.make_array(calls)(context, builder, values[0]).data, [values[1]])
        word, whole = builder.load(builder.bitcast(start, kind.as_pointer()), align=1), calls.dtype == types.int8

        def bits(relation: str, limit: int) -> Any:
            compare = builder.icmp_signed if whole else builder.fcmp_ordered
            return builder.bitcast(compare(relation, word, ir.Constant(kind, [limit] * _WORD)), ir.IntType(_WORD))

        known, flipped = bits(">", -1), context.is_true(builder, common, values[2])
        beyond = (builder.select(flipped, builder.and_(known, bits("<", 2 - d)), bits(">", d)) for d in (0, 1))
        return context.make_tuple(builder, signature.return_type, [builder.not_(known), *beyond])

    return types.UniTuple(types.uint64, 3)(calls, types.int64, common), emit


@routine
def _classify_each(calls: Dosages, common: float) -> tuple[Any, Any, Any]:
    """A bit for each call: whether it is missing, has more than 0 copies, and has more than 1."""
    missing = carriers = doubles = np.uint64(0)
    for j in range(len(calls)):
        known, d = calls[j] > -1, abs(calls[j] - common)
        missing |= np.uint64(not known) << np.uint64(j)
        carriers |= np.uint64(known and d > 0) << np.uint64(j)
        doubles |= np.uint64(known and d > 1) << np.uint64(j)
    return missing, carriers, doubles


@routine
def _sum(table: Grid, calls: Dosages, common: float, marks: Marks, kind: int) -> tuple[Lanes, float, float, float]:
    """Over the marked subjects: of their rows times the weight of this kind, and of its first three powers."""
    total, plain, squares, cubes = every(0.0), 0.0, 0.0, 0.0
    for word in range(-(-len(calls) // _WORD)):
        bits = marks[kind, word]
        while bits:
            subject = np.uint64(word * _WORD) + trailing_zeros(bits)  # unsigned, so numba does not test its sign
            bits &= bits - np.uint64(1)
            weight = abs(np.float64(calls[subject]) - common) - (kind - 1) if kind else 1.0
            total += weight * table[subject]
            plain, squares, cubes = plain + weight, squares + weight * weight, cubes + weight * weight * weight
    return total, plain, squares, cubes


@kernel
def _add_up(dosages: Dosages, usual: Floats, rows: Floats, marks: Marks, out: Floats, powers: Floats) -> None:
    """Three kinds of sum: over the missing, with the weight d of the dosage, and with the weight max(d - 1, 0)."""
    groups, subjects, _ = rows.shape
    for start in range(0, subjects, _TILE):
        for variant in range(len(dosages)):
            calls, common, sums = (
                dosages[variant, start : start + _TILE],
                usual[variant],
                view(out, 3 * variant, groups),
            )
            for first in range(0, len(calls), _WORD):
                whole = first + _WORD <= len(calls)
                found = _classify(calls, first, common) if whole else _classify_each(calls[first:], common)
                marks[0, first // _WORD], marks[1, first // _WORD], marks[2, first // _WORD] = found
            for group in range(groups):
                table = view(rows, group * subjects + start, 1)
                for kind in range(3):
                    total, plain, squares, cubes = _sum(table, calls, common, marks, kind)
                    sums[kind, group] += total
                    if group == 0:
                        for j, value in enumerate((plain, squares, cubes)):
                            powers[variant, kind, j] += value
