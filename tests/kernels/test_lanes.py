import numba
import numpy as np
import pytest

from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.lanes import any_of, exp, local, log, lookup, maximum, sqrt, view, where


@numba.njit
def _functions(values, table, out):
    x, y, held = view(values, 0, 1), view(out, 0, 5), local(1, 1)
    for row in range(len(values)):
        held[0] = 2
        held[0] *= x[row]
        y[row, 0] = exp(x[row])
        y[row, 1] = log(x[row])
        y[row, 2] = where(x[row] > 0, sqrt(abs(held[0])), -maximum(x[row], -1.0) / 3)
        y[row, 3] = lookup(table, where(x[row] < 0, 1, 2))
        y[row, 4] = 1.0 if any_of(x[row] > 400) else 0.0


def _apply(values):
    values = np.resize(values, (-(-len(values) // lanes.WIDTH), lanes.WIDTH))
    out = lanes.empty(len(values), 5)
    _functions(values, np.array([5.0, 6.0, 7.0]), out)
    return values, out.transpose(1, 0, 2)


def test_functions_agree_with_numpy():
    x, (exps, _, mixed, found, flagged) = _apply(np.linspace(-499, 499, 4096))
    np.testing.assert_allclose(exps, np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(mixed, np.where(x > 0, np.sqrt(np.abs(2 * x)), -np.maximum(x, -1) / 3), rtol=1e-15)
    np.testing.assert_array_equal(found, np.where(x < 0, 6, 7))
    np.testing.assert_array_equal(flagged[:, 0], (x > 400).any(axis=1))
    x, out = _apply(np.concatenate([np.geomspace(1e-300, 1e300, 2048), np.linspace(0.5, 2, 2048)]))
    np.testing.assert_allclose(out[1], np.log(x), rtol=2e-15, atol=1e-16)


def test_edges_of_exp_and_log():
    _, out = _apply(np.array([np.nan, -np.inf, np.inf, 0.0, -1.0]))
    assert out[0, 0, :4] == pytest.approx([np.nan, 0, np.exp(500), 1], nan_ok=True)
    assert np.isnan(out[1, 0, :5]).all()
