"""How model columns depend on time: where they are not smooth, and their degree in between."""

from collections.abc import Iterable

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.formula.coder import Coder, operand
from jmh_polars.formula.syntax import (
    COMPARISONS,
    LOGICAL,
    Call,
    Constant,
    Name,
    Node,
    Operation,
    Variable,
    columns_of,
    walk,
)

_GRID = 1024  # each round of the search for a crossing narrows it this many times
_ROUNDS = 6
_FOLLOWED = 0.01  # of a variable's SD over the span
_GRADES = 7


def degree_in_time(node: Node, time: str) -> int | None:
    """A node's degree as a polynomial in time between its knots, or None if it is no polynomial."""
    if time not in columns_of(node) or isinstance(node, Constant):
        return 0
    if isinstance(node, Name):
        return 1
    inner = [degree_in_time(part, time) for part in ([node.argument] if isinstance(node, Call) else node.operands)]
    if isinstance(node, Operation) and node.symbol in LOGICAL:
        return 0 if columns_of(node) == (time,) else None  # with other columns the step has no common knot
    degrees = [degree for degree in inner if degree is not None]
    if len(degrees) < len(inner):
        return None
    return _degree_of_call(node, degrees[0], time) if isinstance(node, Call) else _degree_of_operation(node, degrees)


def _degree_of_call(call: Call, inner: int, time: str) -> int | None:
    if call.function in ("I", "scale", "center") or inner == 0:
        return inner
    if call.function == "poly":
        return inner * int(str(dict(call.options).get("degree", 1)))
    if columns_of(call) != (time,):
        return None
    return {"abs": inner, "ns": 3 * inner, "bs": inner * int(str(dict(call.options).get("degree", 3)))}.get(
        call.function
    )


def _degree_of_operation(node: Operation, degrees: list[int]) -> int | None:
    if node.symbol in ("+", "-"):
        return max(degrees)
    if node.symbol == "*":
        return sum(degrees)
    if node.symbol == "/":
        return None if degrees[1] else degrees[0]
    power = node.operands[1].value if isinstance(node.operands[1], Constant) else None
    return degrees[0] * int(power) if isinstance(power, float) and power.is_integer() else None


def find_time_knots(
    variables: Iterable[Variable], coder: Coder, time: str, span: tuple[float, float]
) -> tuple[float, ...]:
    """The times, common to all subjects, at which a variable has a knot, a corner or a step.

    Those of a transformed time, as in bs(log(time + 1)), are found numerically and only within `span`.
    """
    crossings: list[tuple[Node, float]] = []
    for variable in variables:
        crossings += [(operand(variable), knot) for knot in coder.knots(variable)]
        for node in walk(variable):
            if isinstance(node, Call) and node.function == "abs":
                crossings.append((node.argument, 0.0))
            elif isinstance(node, Operation) and node.symbol in COMPARISONS and columns_of(node) == (time,):
                left, right = node.operands
                level = right.value if isinstance(right, Constant) else None
                crossings.append((left, level) if isinstance(level, float) else (Operation("-", (left, right)), 0.0))
    knots: set[float] = set()
    for node, level in crossings:
        if node == Name(time):
            knots.add(level)
        elif columns_of(node) == (time,):
            knots.update(_crossings(node, level, coder, time, np.linspace(*span, _GRID + 1), _ROUNDS))
    return tuple(sorted(knots))


def graded_knots(variables: Iterable[Variable], coder: Coder, time: str, span: tuple[float, float]) -> set[float]:
    """Times that close in on the start of `span`, for as long as no polynomial follows a variable such as log(time)."""
    knots, shares = set(), (np.arange(64) + 0.5) / 64
    for node in {operand(one) for one in variables if columns_of(one) == (time,) and degree_in_time(one, time) is None}:
        length = (span[1] - span[0]) / 2
        with np.errstate(all="ignore"):
            allowed = _FOLLOWED * np.std(coder.values(node, {time: span[0] + 2 * length * shares}))
        for _ in range(_GRADES if np.isfinite(allowed) and degree_in_time(node, time) is None else 0):
            values = coder.values(node, {time: span[0] + length * shares})
            if not np.abs(np.polynomial.Chebyshev.fit(shares, values, 5)(shares) - values).max() > allowed:
                break
            length /= 4
            knots.add(float(span[0] + length))
    return knots


def _crossings(node: Node, level: float, coder: Coder, time: str, grid: Floats, rounds: int) -> list[float]:
    side = np.sign(coder.values(node, {time: grid}) - level)
    exact = grid[side == 0]
    found = [float(exact[0]), float(exact[-1])] if len(exact) and rounds == _ROUNDS else exact[:1].tolist()
    for j in np.flatnonzero(side[:-1] * side[1:] < 0)[: _GRID if rounds == _ROUNDS else 1]:
        finer = np.linspace(grid[j], grid[j + 1], _GRID + 1)
        found += _crossings(node, level, coder, time, finer, rounds - 1)[:1] if rounds else [float(grid[j])]
    return found
