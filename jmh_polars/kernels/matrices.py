"""Products of matrices with long rows. BLAS's last bits can depend on its threads, and these do not.

einsum serves for a few rows. With many it waits on memory, so the kernels keep several sums in the registers.
"""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.compile import kernel
from jmh_polars.kernels.machine.lanes import WIDTH, across, every, view

_MANY = 24  # rows
_TILE = 496  # columns worked at once. At a power of two, the rows would compete for the same places in the cache


def row_products(a: Floats, b: Floats, weights: Floats | None = None) -> Floats:
    """(a * weights) @ b.T, of which only half is worked out if `a` is `b`."""
    if min(len(a), len(b)) < _MANY:
        return np.einsum("il,jl->ij", a, b if weights is None else b * weights)
    sums = np.zeros((_round_up(len(a), 3), _round_up(len(b), 2)))
    for part in _tiles(a):
        weighted = b[:, part] if weights is None else b[:, part] * weights[part]
        add_row_products(_padded(a[:, part], sums.shape[0]), _padded(weighted, sums.shape[1]), a is b, sums)
    sums = sums[: len(a), : len(b)]
    return np.tril(sums) + np.tril(sums, -1).T if a is b else sums


def mix_rows(mix: Floats, rows: Floats, out: Floats) -> None:
    """out[:] = mix @ rows. `out` may be `rows` itself."""
    if mix.ndim != 2 or min(mix.shape) < _MANY:
        np.copyto(out, np.einsum("...i,il->...l", mix, rows))
        return
    shares = np.zeros((_round_up(len(mix), 4), len(rows)))
    shares[: len(mix)] = mix
    for part in _tiles(rows):
        tile, target = _padded(rows[:, part], len(rows)), out[:, part]
        mixed = lanes.empty(len(shares), tile.shape[1])
        mix_tile(shares, tile, mixed)
        target[:] = mixed.reshape(len(shares), -1)[: len(mix), : target.shape[1]]


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _tiles(rows: Floats) -> list[slice]:
    return [slice(start, start + _TILE) for start in range(0, rows.shape[1], _TILE)]


def _padded(values: Floats, rows: int) -> Floats:
    """(rows, steps, WIDTH), filled up with zeros."""
    tile = lanes.empty(rows, _round_up(values.shape[1], WIDTH) // WIDTH)
    flat = tile.reshape(rows, -1)
    flat[len(values) :] = flat[:, values.shape[1] :] = 0
    flat[: len(values), : values.shape[1]] = values
    return tile


@kernel
def add_row_products(left: Floats, right: Floats, lower: bool, out: Floats) -> None:
    """out[i, j] += sum of left[i] * right[j], three i by two j at a time. With `lower`, j need not pass i."""
    steps = left.shape[1]
    for i in range(0, len(left), 3):
        a = view(left, i, steps)
        for j in range(0, min(i + 3, len(right)) if lower else len(right), 2):
            b = view(right, j, steps)
            s00 = s01 = s10 = s11 = s20 = s21 = every(0.0)
            for step in range(steps):
                b0, b1 = b[0, step], b[1, step]
                s00, s01 = s00 + a[0, step] * b0, s01 + a[0, step] * b1
                s10, s11 = s10 + a[1, step] * b0, s11 + a[1, step] * b1
                s20, s21 = s20 + a[2, step] * b0, s21 + a[2, step] * b1
            out[i, j], out[i, j + 1] = out[i, j] + across(s00), out[i, j + 1] + across(s01)
            out[i + 1, j], out[i + 1, j + 1] = out[i + 1, j] + across(s10), out[i + 1, j + 1] + across(s11)
            out[i + 2, j], out[i + 2, j + 1] = out[i + 2, j] + across(s20), out[i + 2, j + 1] + across(s21)


@kernel
def mix_tile(shares: Floats, tile: Floats, out: Floats) -> None:
    """out[i] = sum over k of shares[i, k] * tile[k], four i at a time."""
    steps = tile.shape[1]
    rows, mixed = view(tile, 0, steps), view(out, 0, steps)
    for step in range(steps):
        for i in range(0, len(shares), 4):
            a = b = c = d = every(0.0)
            for k in range(len(tile)):
                row = rows[k, step]
                a, b = a + shares[i, k] * row, b + shares[i + 1, k] * row
                c, d = c + shares[i + 2, k] * row, d + shares[i + 3, k] * row
            mixed[i, step], mixed[i + 1, step], mixed[i + 2, step], mixed[i + 3, step] = a, b, c, d
