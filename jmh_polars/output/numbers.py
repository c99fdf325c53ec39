"""Numbers as a reader wants them. A missing one is a dash."""

import math

MISSING = "-"


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with an exponent only for the tiny and the huge."""
    if value is None or math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return str(value) if value else "0"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if not -4 <= exponent < 7:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}"


def to_precision(value: float | None, precision: float | None) -> str:
    """To about a tenth of `precision`, and to three significant digits at least."""
    if not value or not precision or not math.isfinite(value) or not 0 < precision < math.inf:
        return number(value)
    return number(value, min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(precision)) + 2, 3), 10))


def interval(low: float | None, high: float | None, precision: float | None = None) -> str:
    if low is None or high is None:
        return MISSING
    return f"{to_precision(low, precision)} to {to_precision(high, precision)}"


def p_value(value: float | None) -> str:
    """Three decimals, or as many more as tell it from 0.05."""
    if value is None or math.isnan(value):
        return MISSING
    if value < 0.001:
        return "<0.001"
    return next((text for places in (3, 4, 5) if float(text := f"{value:.{places}f}") != 0.05), "0.050")
