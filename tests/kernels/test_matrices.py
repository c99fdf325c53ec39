"""Products of long rows against NumPy's, at sizes on either side of each edge of a tile."""

import numpy as np
import pytest

from jmh_polars.kernels.matrices import mix_rows, row_products

SIZES = pytest.mark.parametrize(("m", "n"), [(1, 30), (23, 24), (24, 24), (25, 29), (50, 27)])
LENGTHS = pytest.mark.parametrize("length", [0, 1, 17, 496, 1_001])


@SIZES
@LENGTHS
@pytest.mark.parametrize("weighted", [False, True])
def test_products_of_rows(m, n, length, weighted):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(m, length + 3))[:, 3:], rng.normal(size=(length, n)).T
    weights = rng.normal(size=length) if weighted else None
    for other in (b, a):
        expected = (a * weights if weighted else a) @ other.T
        np.testing.assert_allclose(row_products(a, other, weights), expected, rtol=0, atol=1e-11)


@SIZES
@LENGTHS
def test_mixing_rows_apart_and_in_place(m, n, length):
    rng = np.random.default_rng(2)
    mix, square, rows = rng.normal(size=(m, n)), rng.normal(size=(n, n)).T, rng.normal(size=(n, length + 3))[:, 3:]
    out, expected = np.full((m, length), np.nan), square @ rows
    mix_rows(mix, rows, out)
    np.testing.assert_allclose(out, mix @ rows, rtol=0, atol=1e-12)
    mix_rows(square, rows, rows)
    np.testing.assert_allclose(rows, expected, rtol=0, atol=1e-12)


def test_a_row_that_overflows_spoils_no_other():
    rows = np.random.default_rng(3).normal(size=(25, 40))
    rows[7, 5] = np.inf
    spoilt = ~np.isfinite(row_products(rows, rows))
    assert spoilt[7].all()
    assert spoilt.sum() == 2 * 25 - 1
