"""Splines and polynomials with the columns of R's bs(), ns() and poly().

A basis is learnt from a sample once. Its state is plain JSON data, from which `Spline` or `polynomial` gives the
columns at any values.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.errors import DataError
from jmh_polars.formula.functions import fewest_columns
from jmh_polars.formula.sample import Values

State = dict[str, Any]


def learn_spline(function: str, options: dict, sample: Values, label: str) -> State:
    """R's knots: the boundary at the range, and the rest at evenly spaced quantiles of what lies inside it."""
    low, high = options.get("boundary_knots") or sample.extremes()
    knots = list(options.get("knots", ()))
    count = options.get("df", 0) - fewest_columns(function, options)
    if count > 0 and "knots" not in options:
        inside = sample.between(low, high)
        if not inside.size:
            raise DataError(f"No value of {label} lies between its boundary knots. Check their units.")
        knots = _off_boundary(inside.quantiles(np.arange(1, count + 1) / (count + 1)), low, high).tolist()
    if low == high:
        raise DataError(f"{label} needs values that differ, but they are constant at {low:g}. Remove the term.")
    if knots and not low < knots[0] <= knots[-1] < high:
        raise DataError(
            f"The knots of {label} ({', '.join(f'{knot:g}' for knot in knots)}) must lie strictly between its boundary "
            f"knots, {low:g} and {high:g}. Lower df, or choose knots=[...] inside that range."
        )
    return {"knots": [low, *knots, high], "degree": options.get("degree", 3)}


def _off_boundary(knots: Floats, low: float, high: float) -> Floats:
    """Many visits at time zero put quantiles on the boundary. These move an eighth of the way to the next knot."""
    inner = knots[(knots > low) & (knots < high)]
    if not len(inner):
        return knots
    return np.select([knots == low, knots == high], [low + (inner[0] - low) / 8, high - (high - inner[-1]) / 8], knots)


@dataclass(frozen=True)
class Spline:
    """Columns that are polynomials between breaks, and straight lines before the first and after the last."""

    breaks: Floats
    coefficients: Floats  # (column, power, piece), in powers of the distance from the piece's origin

    @classmethod
    def from_state(cls, state: State, natural: bool) -> "Spline":
        knots, degree = np.array(state["knots"], dtype=np.float64), state["degree"]
        breaks = np.unique(knots)
        padded = np.concatenate([np.repeat(knots[0], degree), knots, np.repeat(knots[-1], degree)])
        pieces = [_b_splines(padded, degree, origin)[1:] for origin in breaks[:-1]]  # [1:] leaves the intercept out
        after = _shifted(pieces[-1], breaks[-1] - breaks[-2])
        coefficients = np.stack([pieces[0], *pieces, after], axis=2)
        if natural:
            # As R does: the last columns of Q in the QR of the second derivatives at the boundary.
            curvature = coefficients[:, 2, [0, -1]] + 0.0
            curvature[:-3, 1] = 0  # zero but for rounding, whose sign would choose Q's reflections
            q = np.linalg.qr(curvature, mode="complete").Q
            coefficients = np.einsum("jk,jpi->kpi", q[:, 2:], coefficients)
        coefficients[:, 2:, [0, -1]] = 0
        return cls(breaks, coefficients)

    def __call__(self, values: Floats) -> list[Floats]:
        piece = np.searchsorted(self.breaks, values, side="right")
        distance = values - np.concatenate([self.breaks[:1], self.breaks])[piece]
        columns = []
        for powers in self.coefficients:
            column = powers[-1][piece]
            for coefficient in powers[-2::-1]:
                column *= distance
                column += coefficient[piece]
            columns.append(column)
        return columns


def _b_splines(knots: Floats, degree: int, origin: float) -> Floats:
    """Cox and de Boor's recursion on polynomials: (spline, power) on the piece that starts at `origin`."""
    splines = np.zeros((len(knots) - 1, degree + 1))
    splines[np.searchsorted(knots, origin, side="right") - 1, 0] = 1
    for order in range(1, degree + 1):
        width = (knots[order:] - knots[:-order])[:, None]
        scaled = np.divide(splines, width, out=np.zeros_like(splines), where=width > 0)
        rising = np.roll(scaled, 1, axis=1) + (origin - knots[:-order, None]) * scaled  # (x - knot) / width * spline
        splines = rising[:-1] + (splines - rising)[1:]
    return splines


def _shifted(polynomials: Floats, distance: float) -> Floats:
    """The same polynomials about an origin `distance` further on, by repeated synthetic division."""
    shifted = polynomials.copy()
    degree = shifted.shape[1] - 1
    for lowest in range(degree):
        for power in range(degree - 1, lowest - 1, -1):
            shifted[:, power] += distance * shifted[:, power + 1]
    return shifted


def learn_polynomial(options: dict, sample: Values, label: str) -> State:
    """The three-term recurrence of the polynomials that are orthonormal over the sample."""
    degree = options.get("degree", 1)
    if options.get("raw"):
        return {"degree": degree}
    if len(sample.distinct(degree + 1)) <= degree:
        raise DataError(f"{label} needs more than {degree} distinct values. Lower its degree.")
    centre = float(sample.total(np.asarray)) / sample.size
    state: State = {"degree": degree, "centres": [centre], "norms": [sample.size**0.5]}

    def squares(values: Floats) -> Floats:
        square = _recurrence(state, values)[-1] ** 2
        return np.stack([square, values * square])

    for _ in range(degree):
        total, moment = sample.total(squares).tolist()
        state["norms"].append(total**0.5)
        state["centres"].append(moment / total)
    state["centres"].pop()
    return state


def polynomial(state: State, values: Floats) -> list[Floats]:
    if "norms" not in state:
        return [values**power for power in range(1, state["degree"] + 1)]
    return _recurrence(state, values)


def _recurrence(state: State, values: Floats) -> list[Floats]:
    """A column for each centre. One whose norm is still to be learnt is left unscaled."""
    norms = [*state["norms"], 1.0]
    columns: list[Any] = [0.0, 1 / norms[0]]
    for k, centre in enumerate(state["centres"]):
        columns.append(((values - centre) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return columns[2:]
