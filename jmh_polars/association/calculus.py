"""Rules for derivatives and integrals in time that are exact for splines and never straddle a knot."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre, polynomial

from jmh_polars.arrays import Floats

Degree = int | None  # of a polynomial in time between knots; None for any other function

_STENCIL = 5  # points, where the function is no polynomial
_STEP = 1e-4  # of the time itself: it balances the truncation and rounding errors of that stencil
_TIED = 1e-7  # of the largest knot: a time this near a knot is on it
_NODES = 16  # of Gauss-Legendre between breaks, where the function is no polynomial


def stencil(time: Floats, as_of: Floats, knots: Floats, degree: Degree, order: int) -> list[tuple[Floats, Floats]]:
    """(times, weights) pairs whose weighted sum of f(times) is f's derivative of the given order at `time`.

    At a knot it is the derivative on the side where `as_of` lies, or from the left where that is the knot too.
    """
    size = max(_STENCIL, order + 3) if degree is None else degree + 1
    step = _STEP * np.maximum(np.abs(time), 0.01) if degree is None else 0.25 * np.maximum(np.abs(time), 1.0)
    first = time - step * (size - 1) / 2
    if degree is None:  # a root or a logarithm of time has no values before zero
        first = np.where((time > 0) & (first <= 0), step / 2, first)
    if len(knots):
        slack = _TIED * np.abs(knots).max()
        piece = np.searchsorted(knots, np.where(as_of > time + slack, time + slack, time - slack))
        edges = np.concatenate([[-np.inf], knots, [np.inf]])
        low, high = edges[piece], edges[piece + 1]
        step = np.minimum(step, (high - low) / size)
        first = np.clip(first, low + step / 2, high - step * (size - 0.5))
    position = (time - first) / step
    return [
        (first + j * step, polynomial.polyval(position, basis) / step**order)
        for j, basis in enumerate(_lagrange_derivatives(size, order))
    ]


@cache
def gauss_legendre(degree: Degree) -> tuple[tuple[float, float], ...]:
    """(node, weight) pairs on [0, 1]: the fewest that integrate a polynomial of this degree exactly."""
    nodes, weights = legendre.leggauss(_NODES if degree is None else degree // 2 + 1)
    return tuple(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


@cache
def _lagrange_derivatives(size: int, order: int) -> tuple[Floats, ...]:
    """The coefficients of the derivatives of the Lagrange polynomials on 0, 1, ..., size - 1."""
    nodes = np.arange(size)
    products = [polynomial.polyfromroots(np.delete(nodes, j)) for j in nodes]
    return tuple(
        polynomial.polyder(p / polynomial.polyval(j, p), order).astype(np.float64) for j, p in enumerate(products)
    )
